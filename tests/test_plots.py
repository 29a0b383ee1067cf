import sys

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import pdmpjax as pdmp
from pdmpjax import plots
from tests.statistics import banana


@pytest.fixture
def ax():
    return Figure().subplots()


def density(x):
    return -((x["a"] - 1) ** 2 + jnp.sum(x["b"] ** 2)) / 2


@pytest.fixture(scope="module")
def arcs():
    init = {"a": 0.0, "b": np.ones(2)}
    return pdmp.simulate(density, init, 0, pdmp.Boomerang(), 30, centre=0.5)


def test_a_trace_follows_ellipses(arcs, ax):
    assert plots.trace(arcs, ["b[1]", 0], ax=ax) is ax
    assert [line.get_label() for line in ax.lines] == ["b[1]", "a"]
    times = np.linspace(0, arcs.times[-1], 999)
    drawn = np.interp(times, *ax.lines[0].get_data())
    np.testing.assert_allclose(drawn, arcs.at(times)["b"][:, 1], atol=0.01)


def test_contours_are_those_of_the_chosen_coordinates(arcs, ax):
    assert plots.path(arcs, density, ("b[0]", "a"), ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b[0]", "a")
    np.testing.assert_allclose(ax.lines[0].get_xydata()[0], [1, 0])
    innermost = ax.collections[0].get_paths()[-1].vertices
    np.testing.assert_allclose(np.hypot(*(innermost - [0, 1]).T), 0.5, atol=0.01)


@pytest.mark.parametrize(
    ("bound", "holds"),
    [
        (None, True),
        (pdmp.bounds.Polynomial(3, abscissae=3), True),
        (pdmp.bounds.Constant(1.0), False),
    ],
)
def test_an_envelope_is_drawn_over_the_true_rate(bound, holds, ax):
    assert plots.envelope(banana, [0, 0], [1, 1], 2.0, bound=bound, ax=ax) is ax
    (t, rate), (_, top) = (line.get_data() for line in ax.lines[:2])
    partials = 2 * (t - 1) - 4 * t * (t - t**2), 2 * (t - t**2)
    np.testing.assert_allclose(rate, np.maximum(partials, 0).sum(axis=0), atol=1e-9)
    assert np.all(top >= rate - 1e-9) == holds
    assert ("violation" in ax.get_legend_handles_labels()[1]) != holds


def test_thinning_shows_costs_and_violations(ax):
    stats = pdmp.process.Stats(np.array([10, 10]), np.array([20, 40]), [0, 3], 0, False)
    assert plots.thinning(stats, ax=ax) is ax
    assert [bar.get_width() for bar in ax.patches] == [1, 1, 1, 3]
    plots.thinning({"both": stats}, ax=ax)
    notes = [text.get_text() for text in ax.texts]
    assert notes == ["50%", "25%, 3 violations", "33%, 3 violations"]


def test_mistakes_are_named(arcs, monkeypatch):
    with pytest.raises(ValueError, match="no coordinate 'c'"):
        plots.trace(arcs, "c")
    with pytest.raises(TypeError, match="simulate"):
        plots.path(np.zeros((5, 2)))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plots.thinning(arcs)
