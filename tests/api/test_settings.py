"""Every entry point runs under JAX's aids to debugging, and with any kind of key."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp


def density(x):
    return -jnp.cosh(x).sum()


def stepped(key, **options):
    kernel = pdmp.kernel(density, **options)
    state, _ = kernel.step(key, kernel.init(np.zeros(2), key))
    return jax.jit(kernel.step)(key, state)[0].position


def summarised(key):
    path = pdmp.simulate(density, np.zeros(2), key, num_events=200)
    return path.mean(), path.cov(), path.ess(), path.discretize(5), path.times


def gradient(key):
    def mean(t):
        return pdmp.expectation(
            lambda x, _: x, lambda x, t: density(x - t), t, 0.0, key
        )

    return jax.grad(mean)(1.0)


def under_jit(key):
    return jax.jit(lambda key: pdmp.sample(density, np.zeros(2), key).draws)(key)


def by_numpyro(key):
    numpyro = pytest.importorskip("numpyro")
    kernel = pdmp.NumPyroKernel(
        lambda: numpyro.sample("x", numpyro.distributions.Normal())
    )
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=5, num_samples=20, progress_bar=False)
    mcmc.run(key)
    return mcmc.get_samples()


def extended(key):
    result = pdmp.sample(density, np.zeros(2), key).extend(10)
    assert "r_hat" in str(result.summary()).lower().replace("-", "_")
    return result.draws


CALLS = {
    "kernel": stepped,
    "observe": lambda key: (
        pdmp.observe(
            density,
            np.zeros(2),
            key,
            duration=50.0,
            observers=pdmp.observers.BatchMeans(),
        ).observed
    ),
    "simulate": summarised,
    "adjusted kernel": lambda key: stepped(key, engine="adjusted"),
    "expectation": gradient,
    "sample": extended,
    "sample under jit": under_jit,
    "NumPyroKernel": by_numpyro,
    "ars": lambda key: pdmp.ars.sample(density, key=key, num_draws=100),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_strict_settings_and_another_generator(name):
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.debug_nans(True))
        stack.enter_context(jax.numpy_dtype_promotion("strict"))
        stack.enter_context(jax.numpy_rank_promotion("raise"))
        stack.enter_context(jax.default_prng_impl("rbg"))
        found = CALLS[name](jax.random.key(0))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
