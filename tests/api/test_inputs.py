from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pdmpjax as pdmp
from tests.statistics import normal


class Pair(NamedTuple):
    first: float
    second: float


def joined(position):
    return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(position)])


def draws(target=normal, init=None, key=3):
    init = jnp.array([1.0, 2.0]) if init is None else init
    found = pdmp.sample(target, init, key=key, num_draws=10).draws
    return np.concatenate([x.reshape(4, 10, -1) for x in jax.tree.leaves(found)], -1)


@pytest.fixture(scope="module")
def clean():
    return draws()


@pytest.mark.parametrize(
    "init",
    [[1, 2], [1.0, np.float32(2)], np.array([1, 2]), pd.Series([1.0, 2.0]), [[1], [2]]],
    ids=["ints", "list", "numpy", "pandas", "nested list"],
)
@pytest.mark.one_in(2)
def test_arrays_as_people_give_them(init, clean):
    np.testing.assert_allclose(draws(init=init), clean, atol=1e-9)


@pytest.mark.parametrize(
    "init",
    [
        {"a": 1, "b": {"c": 2.0}},
        Pair(1.0, 2),
        (np.float32(1), np.array([2.0])),
    ],
    ids=["nested dict", "named tuple", "mixed precision"],
)
def test_pytrees_of_scalars(init, clean):
    target = lambda p: normal(joined(p))  # noqa: E731
    np.testing.assert_allclose(draws(target, init), clean, atol=1e-9)
    result = pdmp.sample(target, init, key=3, num_draws=10)
    assert jax.tree.structure(result.draws) == jax.tree.structure(init)


@pytest.mark.parametrize(
    "key", [np.int64(3), jax.random.key(3), jax.random.PRNGKey(3), np.uint32([0, 3])]
)
def test_keys_of_every_style(key, clean):
    np.testing.assert_array_equal(draws(key=key), clean)


@pytest.mark.parametrize(
    "target",
    [
        lambda x: normal(x)[None],
        pdmp.Target(normal),
        pdmp.Target(potential=lambda x: -normal(x)),
    ],
)
def test_forms_of_the_density(target, clean):
    np.testing.assert_allclose(draws(target), clean, atol=1e-9)


def test_float32_positions_with_float64_data():
    data = np.array([1.0, 2.0])
    result = pdmp.sample(lambda x: normal(x - data), np.zeros(2, "f"), key=0)
    assert result.draws.dtype == np.float32
    np.testing.assert_allclose(
        result.draws.mean((0, 1)), data, atol=4.5 / np.sqrt(1500)
    )


@pytest.mark.parametrize("run", [pdmp.sample, pdmp.simulate])
@pytest.mark.parametrize(
    ("target", "init", "error", "message"),
    [
        (lambda x: -(x**2), [0, 0], ValueError, r"scalar.*shape \(2,\).*jnp\.sum"),
        (lambda x: (x, x), 0.0, TypeError, "one number"),
        (jnp.log, 0.0, ValueError, "-inf at init"),
        (jnp.log, -1.0, ValueError, "nan at init"),
        (
            lambda p: -jnp.sqrt(p["a"][1]),
            {"a": [1, 0]},
            ValueError,
            r"gradient.*a\[1\]",
        ),
        (lambda x: normal(x - np.array([1, np.nan])), 0.0, ValueError, "data.*NaN"),
        (lambda x: -x if x > 0 else x, 1.0, TypeError, r"Python `if`.*jnp\.where"),
        (lambda x: -np.exp(x), 1.0, TypeError, r"NumPy.*jax\.numpy"),
        (normal, np.nan, ValueError, "init must be finite"),
        (normal, "zero", TypeError, "real numbers"),
        (normal, {}, ValueError, "no numbers"),
        (normal, None, TypeError, "needs `init`"),
        (3.0, 0.0, TypeError, "must be a function"),
    ],
)
def test_bad_models(run, target, init, error, message):
    with pytest.raises(error, match=message):
        run(target, init, key=0)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"num_draws": 0}, ValueError, "num_draws must be positive"),
        ({"num_chains": -1}, ValueError, "num_chains must be positive"),
        ({"num_draws": 2.5}, TypeError, "whole number"),
        ({"key": None}, TypeError, "key=0"),
        ({"sampler": pdmp.ZigZag}, TypeError, "brackets"),
        ({"bound": 3.0}, TypeError, r"pdmp\.bounds"),
        ({"preconditioner": "full"}, ValueError, "dense"),
        ({"observers": {"mean": jnp.mean}}, TypeError, "observers"),
        ({"stop": 100}, TypeError, r"pdmp\.Stop"),
        ({"stop": pdmp.Stop(time=1e12)}, ValueError, r"Stop\(time"),
        ({"key": 2**70}, ValueError, "key must fit"),
        ({"warmup": [1, 2]}, TypeError, "warmup must be one number"),
        ({"devices": 2}, TypeError, r"jax\.devices"),
        ({"checkpoint": "no/such/folder/run.npz"}, ValueError, "does not exist"),
        ({"num_draws": 10**13}, ValueError, r"320,000\.0 GB.*fewer draws"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        pdmp.sample(normal, 0.0, **{"key": 0, **options})


def test_bad_options_of_simulate():
    with pytest.raises(ValueError, match="num_events must be positive"):
        pdmp.simulate(normal, 0.0, key=0, num_events=0)
    with pytest.raises(ValueError, match=r"GB.*pdmp\.observe"):
        pdmp.simulate(normal, np.zeros(10**5), key=0, num_events=10**9)
    with pytest.raises(ValueError, match="invertible"):
        pdmp.simulate(normal, [0, 0], key=0, preconditioner=np.ones((2, 2)))
