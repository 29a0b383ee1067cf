"""JAX reads an index past the end as the last one, which would merge two groups."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import pdmpjax as pdmp
from pdmpjax.targets import as_model
from tests.statistics import normal

GROUPS, Y = np.array([0, 1, 2, 3]), np.array([0.0, 1.0, 2.0, 5.0])
START = np.zeros(3)


def grouped():
    level = numpyro.sample("level", dist.Normal().expand([3]))
    numpyro.sample("y", dist.Normal(level[GROUPS]), obs=Y)


def in_a_loop(x):
    def step(total, row):
        return total / 2 + x[row[0]], normal(total - row[1] + x[row[0]])

    return jax.lax.scan(step, 0.0, (GROUPS, Y))[1].sum()


def by_a_counter(x):
    groups = jnp.asarray(GROUPS)
    return jax.lax.fori_loop(0, 4, lambda i, t: t / 2 + normal(x[groups[i]] - i), 0.0)


def by_rows(x, row):
    return normal(x[row["group"]] - row["y"])


@pytest.mark.parametrize(
    ("target", "init"),
    [
        (lambda x: normal(x[GROUPS] - Y), START),
        (lambda x: normal(x) + x[3], START),
        (lambda x: normal(x) + jax.jit(lambda x, i: x[i])(x, 3), START),
        (lambda x: normal(x[:, GROUPS] - Y), np.zeros((2, 3))),
        (in_a_loop, START),
        (by_a_counter, START),
        (pdmp.DataTarget(normal, by_rows, {"group": GROUPS, "y": Y}), START),
        (pdmp.SpikeAndSlab(lambda x: normal(x[GROUPS] - Y)), START),
        (pdmp.from_numpyro(grouped), None),
    ],
)
def test_it_is_refused(target, init):
    with pytest.raises(ValueError, match=r"index 3 of an axis that has only 3"):
        pdmp.sample(target, init, key=0)


def test_other_entry_points_refuse_it_and_name_the_line():
    with pytest.raises(ValueError, match=r"index -4 .*test_indices\.py"):
        pdmp.simulate(lambda x: normal(x[-1 - GROUPS] - Y), START, 0, num_events=9)


@pytest.mark.parametrize(
    "density",
    [
        lambda x: normal(jnp.where(GROUPS < 3, x[GROUPS] - Y, 0)),
        lambda x: normal((GROUPS < 3) * (x[GROUPS] - Y)),
        lambda x: normal(x.at[GROUPS].get(mode="clip") - Y),
        lambda x: normal(x.at[GROUPS].get(mode="fill", fill_value=0) - Y),
        lambda x: normal(x[GROUPS - 3] - Y),
        lambda x: in_a_loop(jnp.append(x, 0)),
    ],
)
def test_masked_padding_and_an_explicit_mode_pass(density):
    model = as_model(density, START)
    assert model.potential(model.start) == pytest.approx(-density(model.start))
