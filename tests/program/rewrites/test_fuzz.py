"""The rewrites against JAX on generated programs. `-m slow` runs many more.

Programs run under `vmap`, in `scan` and with broadcasting, at positions from 10⁻⁴ to
10⁴. Values, gradients and enclosures must be within 32 times JAX's own float32 error of
its float64 result. A rewrite that no generated program sets off fails the tests.
"""

import gc
from collections import Counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pdmpjax.program import REWRITES
from pdmpjax.program.graphs.builder import Builder, Replacement
from pdmpjax.program.rewrites import composites
from pdmpjax.program.rewrites.cpu import CPU_REWRITES
from pdmpjax.targets import model
from tests.program.rewrites.fuzz.generator import in_programs, plain, random_terms
from tests.program.rewrites.fuzz.motifs import MOTIFS
from tests.program.rewrites.fuzz.oracle import by_slopes, examine, programs

PLAIN = in_programs([plain(name) for name in MOTIFS], 12)
WRAPPED = in_programs(random_terms(0, 16), 16)
ENCLOSED = [g for g in in_programs(random_terms(1, 4), 4) if g[0].provable]
FORWARD = [plain(name) for name in ("custom derivative", "many successes", "solve")]
LONG = in_programs(random_terms(2, 2 * len(MOTIFS)), 8)
# What one version of JAX has no function or primitive for.
ABSENT = {
    (0, 10): {"_ndtr", "_ndtri", "_betaln", "_log_ndtr", "_det_2x2", "_det_3x3"}
    | {"gamma_real"},
    (0, 12): {"_unnamed_ndtr", "_unnamed_betaln", "_log_ndtr"},
}


@pytest.fixture(autouse=True)
def failures(monkeypatch):
    """A rewrite that raises is skipped in use, but here it fails the test."""
    raised = []
    rewritten = Builder._rewritten

    def watched(function):
        def call(*args):
            try:
                return function(*args)
            except Exception as error:
                raised.append(error)
                raise

        return call

    def strictly(self, attempt, *args):
        return rewritten(self, watched(attempt), *args)

    monkeypatch.setattr(Builder, "_rewritten", strictly)
    monkeypatch.setattr(Builder, "_replaced", watched(Builder._replaced))
    monkeypatch.setattr(model, "_traced", watched(model._traced))
    for name in ("with_loops_trimmed", "with_sums_folded"):
        monkeypatch.setattr(model, name, watched(getattr(model, name)))
    yield
    assert not raised


@pytest.mark.parametrize("number", range(len(PLAIN)))
def test_each_motif(number):
    assert not examine(PLAIN[number], np.float32, number, enclose=False).faults


@pytest.mark.parametrize("number", range(len(WRAPPED)))
@pytest.mark.slow
def test_motifs_mapped_or_looped(number):
    dtype = (np.float32, np.float64)[number % 2]
    assert not examine(WRAPPED[number], dtype, number, enclose=False).faults


@pytest.mark.parametrize("number", range(len(ENCLOSED)))
def test_enclosures(number):
    assert examine(ENCLOSED[number], np.float32, number) == ([], True)


def test_slopes():
    assert not examine(FORWARD, np.float32, 0, enclose=False, forward=True).faults


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(PLAIN)))
def test_enclosures_of_each_motif(number):
    provable = PLAIN[number][0].provable
    found = examine(PLAIN[number], np.float32, number, provable, validate=True)
    assert found == ([], provable)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(LONG)))
def test_long(number):
    dtype = np.float64 if number % 4 == 3 else np.float32
    enclose = LONG[number][0].provable and number % 3 == 0
    assert not examine(LONG[number], dtype, number, enclose, validate=True).faults
    jax.clear_caches()
    gc.collect()


def test_every_rewrite_has_a_case(monkeypatch):
    applied: Counter[Any] = Counter()

    def counted(name, rewrite):
        def call(*args):
            found = rewrite(*args)
            applied[name] += found is not None
            return found

        applied[name] += 0
        return call

    def named(op, rewrite):
        # An expansion is a function of its own for each operation.
        return op if rewrite.__name__ == "replacement" else rewrite.__name__

    for table in (REWRITES, CPU_REWRITES):
        for op, rewrites in table.by_op.items():
            watched = [counted(named(op, r), r) for r in rewrites]
            monkeypatch.setitem(table.by_op, op, watched)
        for name, rewrite in table.by_call.items():
            monkeypatch.setitem(table.by_call, name, counted(name, rewrite))
    for name in ("with_loops_trimmed", "with_sums_folded"):
        monkeypatch.setattr(model, name, counted(name, getattr(model, name)))

    for terms in (*PLAIN, FORWARD):
        traced, _, _ = programs(terms, jnp.ones(sum(1 + term.size for term in terms)))
    by_slopes(traced)
    unused = {name for name, count in applied.items() if not count}
    newer = {op for op in unused & set(REWRITES.by_op) if not hasattr(lax, op)}
    absent = ABSENT.get(jax.__version_info__[:2], set().union(*ABSENT.values()))
    assert sorted(unused - newer - absent) == []


def test_a_wrong_rewrite_is_caught(monkeypatch):
    def slightly_wrong(node):
        return Replacement(lambda x: composites.softplus(1.001 * x), *node.inputs)

    monkeypatch.setitem(REWRITES.by_op, "log1p", [slightly_wrong])
    faults = examine([plain("stable softplus")], np.float32, 0, enclose=False).faults
    assert "result of stable softplus" in faults[0]


def test_a_rewrite_that_is_true_but_cancels_is_caught(monkeypatch):
    def cancelling(node):
        return Replacement(lambda k, m, z: k - (k + m) * lax.logistic(z), *node.inputs)

    monkeypatch.setitem(REWRITES.by_op, "outcomes_slope", [cancelling])
    faults = examine([plain("many successes")], np.float32, 0, enclose=False).faults
    assert "result of many successes" in faults[0]
