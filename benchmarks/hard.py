"""Two posteriors from posteriordb (Stan developers, BSD-3) that no linear map fits.

One has a funnel over a whole time series. The other is small, skewed and costly.
"""

from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.experimental.ode import odeint
from numpyro.distributions import constraints

from benchmarks.posteriors import Data, floats, read_data

Model = Callable[[], None]


def _unweighted(name: str, support: constraints.Constraint, *shape: int) -> Array:
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def _uk_drivers(data: Data) -> Model:
    """Monthly deaths, as a wandering level and wandering seasons with two effects."""
    deaths, petrol, belts = floats(data, "y", "x", "w")
    limits = deaths.mean() + 3 * deaths.std(ddof=1) * jnp.array([-1, 1])

    def model() -> None:
        level = _unweighted("mu", constraints.interval(*limits), len(deaths))
        seasons = _unweighted("seasonal", constraints.real, len(deaths))
        effects = _unweighted("effects", constraints.real, 2)
        # The three scales are ordered.
        scales = _unweighted("sigma_gaps", constraints.positive, 3).cumsum()
        years = jnp.convolve(seasons, jnp.ones(12), "valid")
        errors = deaths - level - seasons - effects[0] * petrol - effects[1] * belts
        parts = zip(scales, (years, jnp.diff(level), errors), strict=True)
        total = sum(dist.Normal(0, scale).log_prob(x).sum() for scale, x in parts)
        numpyro.factor("all", total + dist.StudentT(4).log_prob(scales).sum())

    return model


def _one_compartment(data: Data) -> Model:
    """A drug's concentration, with an elimination that saturates."""
    times = jnp.hstack(floats(data, "t0", "times"))
    dose, volume, measured = floats(data, "D", "V", "C_hat")

    def slope(amount: Array, time: Array, rates: Array) -> Array:
        absorption, half_way, fastest = rates
        inflow = dose * absorption * jnp.exp(-absorption * time)
        return (inflow - fastest * amount / (half_way + amount)) / volume

    def model() -> None:
        rates = numpyro.sample("rates", dist.HalfCauchy(jnp.ones(3)))
        sigma = numpyro.sample("sigma", dist.HalfCauchy(1.0))
        course = odeint(slope, 0.0, times, rates, rtol=1e-8, atol=1e-8, mxstep=1000)
        residuals = jnp.log(measured / course[1:]) / sigma
        numpyro.factor("errors", -jnp.sum(residuals**2 / 2 + jnp.log(sigma)))

    return model


_BUILDERS = {
    "uk_drivers-state_space_stochastic_level_stochastic_seasonal": _uk_drivers,
    "one_comp_mm_elim_abs-one_comp_mm_elim_abs": _one_compartment,
}
NAMES = tuple(_BUILDERS)


def load(name: str, data_dir: str | Path) -> Model:
    """Build the posterior called `name`, from posteriordb's folder."""
    return _BUILDERS[name](read_data(name, data_dir))
