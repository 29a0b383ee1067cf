"""Warm-up borrows the setting of NumPy's threads, and gives it back."""

import jax.numpy as jnp
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pdmpjax as pdmp
from pdmpjax.blas_threads import one_blas_thread
from pdmpjax.warmup.survey import Survey


def fewest_threads():
    return min(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, user_api="blas"):
        yield


def test_a_call_that_fails_in_warm_up_restores_the_threads(monkeypatch):
    seen = []

    def interrupted(*args):
        seen.append(fewest_threads())
        raise KeyboardInterrupt

    monkeypatch.setattr(Survey, "found", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pdmp.sample(lambda x: -jnp.sum(x**2), jnp.ones(2), key=0)
    assert seen == [1]
    assert fewest_threads() == 2


def test_calls_that_overlap_may_end_in_either_order():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert fewest_threads() == 1
    second.__exit__(None, None, None)
    assert fewest_threads() == 2
