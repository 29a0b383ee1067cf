"""PyMC models with an operation that JAX cannot run or differentiate."""

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from scipy import stats

import pdmpjax as pdmp
from tests.statistics import assert_mean


class BlackBox(Op):
    """A likelihood in NumPy with no gradient, which PyMC would slice-sample."""

    itypes, otypes = [pt.dvector], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(-np.sum((inputs[0] - [2, -4]) ** 2) / 2)


def black_box():
    pm.Potential("likelihood", BlackBox()(pm.Normal("x", shape=2)))
    return [1, -2], 0.2


def interpolated():
    knots = np.linspace(0, 3, 7)
    pm.Interpolated("x", knots, knots)
    return 2, 0.2


def censored_student():
    y = np.minimum(np.random.default_rng(0).standard_t(3, 40), 1)
    nu = pm.Gamma("nu", 2, 0.3)
    pm.Censored("y", pm.StudentT.dist(nu), None, 1, observed=y)
    pm.Deterministic("x", pt.log(nu))
    grid = np.linspace(0.02, 80, 4000)[:, None]
    terms = np.where(y < 1, stats.t.logpdf(y, grid), stats.t.logsf(y, grid))
    weights = np.exp(terms.sum(axis=1)) * stats.gamma.pdf(grid[:, 0], 2, scale=1 / 0.3)
    return np.average(np.log(grid[:, 0]), weights=weights), 0.15


def test_an_operation_with_no_gradient_is_steered_by_differences():
    with pm.Model(), pytest.warns(UserWarning, match="BlackBox.*slower"):
        black_box()
        slopes = jax.grad(pdmp.from_pymc().potential_at)({"x": np.array([0.0, 3.0])})
    np.testing.assert_allclose(slopes["x"], [-2, 10], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("build", [black_box, interpolated, censored_student])
def test_pytensor_is_called_back_and_the_draws_are_right(build, tmp_path):
    with pm.Model() as model:
        mean, within = build()
    with pytest.warns(UserWarning, match="PyTensor is called.*slower"):
        result = pdmp.sample(model, key=0, num_draws=300)
    assert result.engine == "adjusted" and result.ok
    result.save(tmp_path / "run.npz")
    longer = pdmp.load(tmp_path / "run.npz", model).extend(100)
    assert_mean(longer.draws["x"], mean, within=within)
