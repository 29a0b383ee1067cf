"""A result goes on after `pickle`, and a checkpoint goes on to more draws."""

import pickle
import sys
import threading
from typing import Any, NamedTuple

import numpy as np
import pytest

import pdmpjax as pdmp
from tests.statistics import normal

ENGINES = ["thinning", "adjusted"]


class Point(NamedTuple):
    x: Any


def run(target=normal, init=(0.0, 0.0), **options):
    return pdmp.sample(target, np.array(init), key=0, **{"num_draws": 300} | options)


def copied(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_pickled_result_goes_on_as_the_live_one_does(engine):
    result = run(lambda x: normal(x), engine=engine)
    copy = copied(copied(result))
    np.testing.assert_array_equal(copy.draws, result.draws)
    np.testing.assert_array_equal(copy.stats.events, result.stats.events)
    assert str(copy.tuning) == str(result.tuning)
    longer = copied(copy.extend(50)).extend(50)
    np.testing.assert_array_equal(longer.draws, result.extend(50).extend(50).draws)


def test_without_cloudpickle_a_plain_function_still_goes_on(monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    assert copied(run()).extend(10).draws.shape == (4, 310, 2)


def test_code_that_cannot_be_pickled_costs_no_draws(tmp_path):
    lock = threading.Lock()

    def locked(x):
        with lock:
            return normal(x)

    result = run(locked)
    copy = copied(result)
    with pytest.raises(ValueError, match=r"pdmp\.load\(path, target\)"):
        copy.extend(10)
    copy.save(tmp_path / "run")
    np.testing.assert_array_equal(
        pdmp.load(tmp_path / "run", locked).extend(10).draws, result.extend(10).draws
    )


def test_a_result_from_a_file_can_be_pickled(tmp_path):
    result = pdmp.sample(lambda p: normal(p.x), Point(np.zeros(2)), key=0)
    result.save(tmp_path / "run")
    for copy in map(copied, (result, pdmp.load(tmp_path / "run"))):
        np.testing.assert_array_equal(copy.draws.x, result.draws.x)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_checkpoint_is_lengthened_by_asking_for_more(engine, tmp_path, monkeypatch):
    options = {"engine": engine, "checkpoint": tmp_path / "run"}
    expected = run(**options).extend(200).draws
    monkeypatch.delattr("pdmpjax.api.on_host.prepare")
    for _ in range(2):
        np.testing.assert_array_equal(run(num_draws=500, **options).draws, expected)
    with pytest.raises(ValueError, match="another num_draws"):
        run(num_draws=400, **options)
    with pytest.raises(ValueError, match="another init"):
        run(init=(1.0, 0.0), num_draws=600, **options)
    np.testing.assert_array_equal(pdmp.load(tmp_path / "run").draws, expected)
