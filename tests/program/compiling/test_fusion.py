"""Loops as one native function, and arguments on which XLA would abort there."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdmpjax.program.compiling import cache, fusion
from pdmpjax.program.compiling.compiled import Compiled, run_compiled
from pdmpjax.program.compiling.keyed import keyed

DATA, EMPTY = np.arange(1000.0), np.zeros((0, 3))


def looped(x, count, unused, empty):
    step = lambda _, total: total + jnp.sum(x * DATA) + jnp.sum(empty)  # noqa: E731
    return jax.lax.fori_loop(0, count, step, 0.0), x, empty


def call(x, count):
    return run_compiled(looped, x, count, np.ones(5), EMPTY, fuse=True)


@pytest.mark.parametrize(
    "run",
    [
        lambda: call(np.ones(1000), 3),
        jax.jit(lambda: call(np.ones(1000), 3)),
        lambda: jax.jit(lambda n: call(jnp.ones(1000), n))(3),
        lambda: jax.jit(lambda x: jax.lax.map(lambda n: call(x, n), jnp.array([3])))(
            np.ones(1000)
        ),
    ],
    ids=["eager", "all constant", "some constant", "in a loop"],
)
def test_constant_unused_and_empty_arguments(run):
    total, x, empty = run()
    assert total == 3 * DATA.sum()
    assert np.all(x == 1)
    assert empty.size == 0


def is_one_function():
    """Whether the mark is on a loop far larger than those that XLA marks by itself."""
    step = lambda _, x: jnp.sin(x) + jnp.sum(x)  # noqa: E731
    loop = lambda x, count: jax.lax.fori_loop(0, count, step, x)  # noqa: E731
    executable = Compiled(loop, np.ones(50_000), np.int32(3)).compile()
    return "xla_cpu_small_call" in executable.run.as_text()


@pytest.mark.parametrize("is_rejected", [False, True])
def test_xla_takes_the_options_that_one_function_needs(is_rejected, monkeypatch):
    if is_rejected:
        monkeypatch.setitem(fusion._OPTIONS, "xla_cpu_no_such_option", True)
    assert is_one_function() != is_rejected


@pytest.mark.parametrize("quick", [False, True])
def test_a_forgotten_executable_is_freed(quick, monkeypatch):
    def live():
        while gc.collect():
            pass
        return len(jax.devices()[0].client.live_executables())

    monkeypatch.setenv("PDMPJAX_CACHE", "off")
    monkeypatch.setattr(cache, "_kept", type(cache._kept)())
    before = live()
    for size in range(1, 4):
        Compiled(jnp.sum, np.ones(size), quick=quick).compile()
    held = live()
    cache.forget()
    assert live() <= min(before, held - 3)


def test_functions_that_read_different_arguments_do_not_share_code():
    pair = np.ones(3), np.zeros(3)
    assert Compiled(lambda x, y: x + 1, *pair)(*pair)[0] == 2
    assert Compiled(lambda x, y: y + 1, *pair)(*pair)[0] == 1


def test_an_option_that_cannot_be_keyed_gives_no_shared_key():
    class Opaque:
        pass

    x = np.ones(())
    for key, factor in [("twice", 2), ("thrice", 3)]:
        scaled = keyed(key, lambda _, x, f=factor: f * x, (), x, quick=Opaque())
        assert scaled(x) == factor


def test_a_cpu_is_not_asked_for_the_precision_that_it_always_gives():
    def power(matrix, x):
        def step(_, x):
            product = jax.jit(lambda x: jnp.matmul(matrix, x, precision="highest"))
            return jax.lax.cond(x[0] > 0, product, jnp.negative, x)

        return jax.lax.fori_loop(0, 3, step, x)

    args = 2 * np.eye(3), np.ones(3)
    whole = jax.jit(
        lambda *args: fusion.call_whole(jax.make_jaxpr(power)(*args), *args)
    )
    np.testing.assert_array_equal(whole(*args)[0], [8, 8, 8])
    for platform, is_asked in (("cpu", False), ("cuda", True)):
        text = whole.trace(*args).lower(lowering_platforms=(platform,)).as_text()
        assert ("HIGHEST" in text) == is_asked
