"""Models that differ must differ in their digests, compiled code and data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pdmpjax as pdmp
from pdmpjax.program.compiling.compiled import Compiled
from pdmpjax.targets import as_model
from pdmpjax.targets.identity import model_digest


def limits(order, low, high):
    return -9.0, 9.0


def scan_outputs(k):
    def f(x):
        def step(level, _):
            new = level + x
            return new, (new, level)[k]

        return jnp.sum(lax.scan(step, jnp.zeros(()), length=3)[1] ** 2)

    return f


def branch_outputs(k):
    return lambda x: lax.cond(x > 0, lambda *xs: xs[k], jnp.multiply, x, x**2)


def callback(k):
    def shifted(x):
        return np.sin(x + k)

    return lambda x: jax.pure_callback(
        shifted, jax.ShapeDtypeStruct(x.shape, x.dtype), x
    )


def custom_rule(k):
    f = jax.custom_jvp(lambda x: x**2)
    f.defjvps(lambda dx, out, x: (2 * x + k) * dx)
    return f


def in_a_ref(k):
    def f(x):
        cells = jax.new_ref(jnp.zeros(2))
        cells[...] += x * np.array([1.0, k])
        return jnp.sum(cells[...])

    return f


def nested_data(k):
    def f(x):
        def solve(_, b):
            return b / np.array([1.0, 2.0 + k])

        return jnp.sum(lax.custom_linear_solve(lambda z: z, jnp.full(2, x), solve))

    return f


def fixed_noise(k):
    key = jax.random.key(k)
    return lambda x: x * jax.random.normal(key)


FAMILIES = {
    "outputs of a loop": scan_outputs,
    "outputs of a branch": branch_outputs,
    "registered": lambda k: pdmp.register_rule(lambda x: (x - k) ** 2, limits),
    "callback": callback,
    "registered callback": lambda k: pdmp.register_rule(
        callback(k), limits, derivatives=[jnp.cos, jnp.sin]
    ),
    "custom derivative": custom_rule,
    "ref": in_a_ref,
    "data of a solver": nested_data,
    "key": fixed_noise,
}


@pytest.mark.parametrize("name", FAMILIES)
def test_digests_tell_models_apart_but_not_their_starts(name):
    def digest(k, start):
        return model_digest(as_model(FAMILIES[name](k), start))

    assert digest(0, 0.5) == digest(0, 2.0) != digest(1, 0.5)


def test_compiled_code_follows_what_a_registered_function_reads():
    read = {"shift": 0.0, "slope": 1.0}
    f = pdmp.register_rule(
        lambda x: x - read["shift"],
        limits,
        derivatives=[lambda x: 0 * x + read["slope"]],
    )

    def results():
        compiled = Compiled(jax.value_and_grad(f), 1.0)
        return compiled.compile(), tuple(compiled(1.0))

    executable, found = results()
    assert found == (1, 1) and results()[0] is executable
    read["shift"] = 3.0
    assert results()[1] == (-2, 1)
    read["slope"] = 2.0
    assert results()[1] == (-2, 2)


def shared_with_jax(size):
    """JAX reads a buffer in place if it starts on a multiple of 64 bytes."""
    raw = np.zeros(size + 16)
    return raw[(-raw.ctypes.data % 64) // 8 :][:size]


@pytest.mark.parametrize("convert", [np.asarray, jax.device_put])
def test_models_and_compiled_code_own_their_data(convert):
    buffer = shared_with_jax(2)
    y = convert(buffer)
    model = as_model(lambda x: -jnp.sum((x - y) ** 2), jnp.ones(2))
    compiled = Compiled(lambda x: x - y, model.start)
    buffer[:] = 5
    if isinstance(y, jax.Array):
        y.delete()
    assert model.potential(model.start) == model.written(model.start) == 2
    assert compiled(model.start).tolist() == [1, 1]


def test_the_data_are_copied_once():
    y = np.arange(4.0)
    model = as_model(lambda x: -jnp.sum(jnp.cos(x - y)), jnp.ones(4))
    (copy,) = model.potential.consts
    assert model.written.consts[0] is copy
    assert Compiled(model.potential, model.start).consts[0] is copy


def test_a_new_model_reads_a_refilled_array_while_an_old_one_lives():
    # JAX remembers its float32 version of an array for as long as anything holds that.
    y = np.zeros(3)

    def f(x):
        return lax.scan(lambda c, z: (c + x * z, None), jnp.sum(x * y), y)[0]

    with jax.enable_x64(False):
        old = as_model(f, 1.0)
        y[:] = 2
        new = as_model(f, 1.0)
        assert (old.potential(old.start), new.potential(new.start)) == (0, -12)
