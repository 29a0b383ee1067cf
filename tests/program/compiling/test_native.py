"""A loop that touches rows of several large tables, on which XLA may ignore a mark."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdmpjax.program.compiling.barrier import computed_once
from pdmpjax.program.compiling.compiled import run_compiled
from pdmpjax.program.compiling.fusion import compile_whole
from pdmpjax.program.compiling.native import as_one_function

STAGES = 12
TABLES = np.random.default_rng(0).normal(size=(3, 10_000, 4))


def filled(source, first, second, count):
    def step(i, carry):
        row, first, second = carry
        row += source[i]
        for stage in range(STAGES):
            row = computed_once(jnp.cos(row + stage))
        return row, first.at[i].set(row), second.at[jnp.stack([i, 0])].add(row[::-1])

    return jax.lax.fori_loop(1, count, step, (source[0], first, second))[1:]


def expected(count):
    source, first, second = TABLES.copy()
    row = source[0]
    for i in range(1, count):
        row = row + source[i]
        for stage in range(STAGES):
            row = np.cos(row + stage)
        first[i] = row
        second[[i, 0]] += row[::-1]
    return first, second


@pytest.mark.parametrize("around", [lambda f: f, jax.jit], ids=["eager", "in jit"])
def test_the_tables_are_read_and_written_as_before(around):
    run = around(lambda count: run_compiled(filled, *TABLES, count, fuse=True))
    np.testing.assert_allclose(run(np.int32(50)), expected(50), atol=1e-12)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="older XLA always obeys")
def test_the_stages_of_the_loop_are_not_kernels_of_their_own(tmp_path):
    args = *TABLES, np.int32(50)
    function = as_one_function(jax.make_jaxpr(filled)(*args))
    jax.jit(function).lower(*args).compile({"xla_dump_to": str(tmp_path)})
    assert 0 < len(list(tmp_path.glob("*.o"))) < STAGES


@pytest.mark.parametrize(
    ("formula", "left", "right"),
    [
        ("ij,jk->ik", (3, 4), (4, 5)),
        ("ji,kj->ik", (4, 3), (5, 4)),
        ("ibj,jkb->bik", (3, 2, 4), (4, 5, 2)),
        ("bi,ib->b", (2, 3), (3, 2)),
        ("ijkl,lmjn->ikmn", (2, 3, 4, 5), (5, 2, 3, 3)),
        ("bi,bk->bik", (2, 3), (2, 4)),
        ("ij,jk->ik", (3, 1), (1, 5)),
    ],
)
def test_a_small_product_is_written_out_with_the_same_value(formula, left, right):
    rng = np.random.default_rng(0)
    args = rng.normal(size=left), rng.normal(size=right)
    jaxpr = jax.make_jaxpr(lambda a, b: jnp.einsum(formula, a, b))(*args)
    run = compile_whole(jaxpr, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in args])
    np.testing.assert_allclose(run(*args)[0], np.einsum(formula, *args))
    if jax.__version_info__ >= (0, 12):
        function = jax.jit(as_one_function(jaxpr))
        assert "stablehlo.dot_general" not in function.lower(*args).as_text()
