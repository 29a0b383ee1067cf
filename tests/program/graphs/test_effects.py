import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback

from pdmpjax.enclosure import enclose
from pdmpjax.errors import UnsupportedOperationError
from pdmpjax.targets import as_model
from pdmpjax.targets.potential import value_and_gradient


def through_a_ref(x):
    total = jax.new_ref(jnp.zeros(()))
    total[...] += -((x - 4) ** 2) / 2
    return total[...] - x**2 / 2


def written_by_a_loop(x):
    total = jax.new_ref(jnp.zeros(()))

    def add(i, _):
        total[...] -= (x - i) ** 2

    lax.fori_loop(0, 3, add, None)
    return total[...]


def in_a_loop(x):
    return lax.scan(lambda c, y: (c + through_a_ref(x * y), None), 0.0, np.arange(3.0))[
        0
    ]


@pytest.mark.parametrize(
    "f", [through_a_ref, jax.jit(through_a_ref), written_by_a_loop, in_a_loop]
)
def test_refs_keep_their_reads_and_writes_and_end_the_proof(f):
    model = as_model(f, 0.5)
    value, gradient = value_and_gradient(model.potential, model.start)(model.start)
    np.testing.assert_allclose([-value, -gradient[0]], jax.value_and_grad(f)(0.5))
    assert model.may_jump
    with pytest.raises(UnsupportedOperationError, match=r"`new_ref` at .*test_effects"):
        enclose(f, 0.5, 1.0, 0.1)


def test_a_ref_from_outside_is_refused():
    calls = jax.new_ref(jnp.zeros(()))

    def f(x):
        calls[...] += 1
        return -((x - calls[...]) ** 2)

    with pytest.raises(TypeError, match=r"Ref .* created outside"):
        as_model(f, 0.0)


@pytest.mark.parametrize(
    ("name", "draw"),
    [
        ("io_callback", lambda: io_callback(np.random.rand, jnp.zeros(()))),
        ("rng_uniform", lambda: lax.rng_uniform(0.0, 1.0, ())),
    ],
)
def test_values_that_change_from_call_to_call_are_refused(name, draw):
    with pytest.raises(TypeError, match=f"`{name}` at .*test_effects.* side effect"):
        as_model(lambda x: -((x - jax.jit(draw)()) ** 2), 0.0)


def test_printing_is_dropped(capsys):
    def f(x):
        jax.debug.print("at {}", x)
        jax.debug.callback(print, x)
        return -(x**2)

    model = as_model(f, 3.0)
    assert model.potential(model.start) == 9
    assert not model.may_jump and not capsys.readouterr().out
