import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pdmpjax.enclosure.rules import RULES
from pdmpjax.program import trace
from pdmpjax.program.rewrites import EXPANDED
from tests.enclosure.cases import CASES
from tests.enclosure.harness import (
    SIZE,
    Case,
    assert_encloses,
    box,
    curve,
    ellipse,
    line,
    program_of,
    together,
)

# A curve uses every term of an enclosure. The other paths leave some out, and so take
# other branches of the rules: here on a sample of them, and on all in the slow tests.
SAMPLE = Case(
    together(*(CASES[name].function for name in ("gather with fill", "huber", "scan"))),
    -1,
    1,
)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.one_in(4)
def test_holds_along_curves(name):
    assert_encloses(CASES[name], [curve])


@pytest.mark.parametrize("path", [line, ellipse, box])
@pytest.mark.one_in(3)
def test_sample_holds_along_other_paths(path):
    assert_encloses(SAMPLE, [path])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_holds_along_other_paths(name):
    assert_encloses(CASES[name], [line, ellipse, box])
    jax.clear_caches()


def test_every_rule_has_a_case():
    used = {n.op for case in CASES.values() for n in program_of(case).graph.walk()}
    assert set(RULES) - used == set()


def test_every_expansion_has_a_case():
    raw = (trace(case.function, jnp.zeros(SIZE)) for case in CASES.values())
    used = {node.op for program in raw for node in program.graph.walk()}
    # JAX 0.10 lacks some. `custom_lin` arises only in slopes (see test_limits.py), and
    # `stage` only inside JAX.
    newer = {"one_minus_square", "polynomial", "log2", "log2p1", "exp2m1"}
    newer |= {op for op in EXPANDED if op.endswith("pi") or op.startswith("fm")}
    absent = {op for op in newer if not hasattr(lax, op)}
    assert EXPANDED - used - absent == {"custom_lin", "stage"}


@pytest.fixture
def single_precision():
    def forget():
        # JAX remembers the type that it gave a NumPy array, while any trace holds it.
        program_of.cache_clear()
        jax.clear_caches()
        gc.collect()

    forget()
    with jax.enable_x64(False):
        yield
    forget()


def test_sample_holds_in_single_precision(single_precision):
    assert_encloses(SAMPLE, [line], np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_holds_in_single_precision(name, single_precision):
    assert_encloses(CASES[name], [line], np.float32)
