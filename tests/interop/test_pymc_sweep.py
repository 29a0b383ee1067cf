"""PyMC's continuous distributions, plain, truncated and censored, against its own."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest

import pdmpjax as pdmp
from pdmpjax.targets import as_model
from pdmpjax.targets.evaluator import Evaluator

REAL, POSITIVE, UNIT = (-1.5, 2.0), (0.4, 2.5), (0.2, 0.7)
KNOTS = np.linspace(-4, 4, 9)
# Each has its real parameters, its positive ones, and limits that suit its support.
LAWS = {
    "Normal": ("mu", "sigma", REAL),
    "AsymmetricLaplace": ("mu", "b kappa", REAL),
    "Beta": ("", "alpha beta", UNIT),
    "Cauchy": ("alpha", "beta", REAL),
    "ChiSquared": ("", "nu", POSITIVE),
    "ExGaussian": ("mu", "sigma nu", REAL),
    "Exponential": ("", "lam", POSITIVE),
    "Gamma": ("", "alpha beta", POSITIVE),
    "Gumbel": ("mu", "beta", REAL),
    "HalfCauchy": ("", "beta", POSITIVE),
    "HalfNormal": ("", "sigma", POSITIVE),
    "HalfStudentT": ("", "nu sigma", POSITIVE),
    "InverseGamma": ("", "alpha beta", POSITIVE),
    "Kumaraswamy": ("", "a b", UNIT),
    "Laplace": ("mu", "b", REAL),
    "LogNormal": ("mu", "sigma", POSITIVE),
    "Logistic": ("mu", "s", REAL),
    "LogitNormal": ("mu", "sigma", UNIT),
    "Moyal": ("mu", "sigma", REAL),
    "Pareto": ("", "alpha", POSITIVE),
    "Rice": ("", "nu sigma", POSITIVE),
    "SkewNormal": ("mu alpha", "sigma", REAL),
    "SkewStudentT": ("mu", "a b sigma", REAL),
    "StudentT": ("mu", "nu sigma", REAL),
    "Triangular": ("", "c", POSITIVE),
    "TruncatedNormal": ("mu", "sigma", REAL),
    "Uniform": ("", "upper", UNIT),
    "VonMises": ("mu", "kappa", REAL),
    "Wald": ("", "mu lam", POSITIVE),
    "Weibull": ("", "alpha beta", POSITIVE),
    "Interpolated": ("", "", REAL),
}
FIXED = {
    "Pareto": {"m": 0.3},
    "Triangular": {"lower": 0, "upper": 30},
    "TruncatedNormal": {"lower": -3, "upper": 4},
    "Interpolated": {"x_points": KNOTS, "pdf_points": np.exp(-np.abs(KNOTS))},
}
# Without these PyMC has no density for the other two forms.
NEEDS = {"truncated": pm.logcdf, "censored": pm.logcdf, "plain": pm.logp}


def model_of(name, form):
    reals, positives, (low, high) = LAWS[name]
    y, kind = np.linspace(low, high, 5), getattr(pm, name)
    with pm.Model() as model:
        given = {p: pm.Flat(p) for p in reals.split()} | FIXED.get(name, {})
        given |= {p: pm.HalfFlat(p) for p in positives.split()}
        try:
            NEEDS[form](kind.dist(**given), low)
        except NotImplementedError:
            pytest.skip(f"PyMC has no distribution function for {name}")
        if form == "plain":
            kind("free", **given)
            kind("y", **given, observed=y)
            return model
        limited = pm.Truncated if form == "truncated" else pm.Censored
        for i, limits in enumerate([(low, high), (low, None), (None, high)]):
            limited(f"y{i}", kind.dist(**given), *limits, observed=y)
        if form == "truncated":
            pm.Truncated("free", kind.dist(**given), low, high, initval=y[2])
    return model


def pymcs_own(model):
    """Its value and gradient, with the rewrites of `pm.sample` and no compiler."""
    python = pytensor.compile.Mode("py", "fast_run").excluding("fusion", "cxx_only")
    inputs = sorted(model.value_vars, key=lambda x: x.name)
    outputs = [model.logp(), model.dlogp([model.values_to_rvs[x] for x in inputs])]
    return model.compile_fn(
        outputs, inputs=inputs, mode=python, on_unused_input="ignore"
    )


@pytest.mark.one_in(31)
@pytest.mark.parametrize(("name", "form"), list(itertools.product(LAWS, NEEDS)))
@pytest.mark.filterwarnings("ignore:JAX cannot run or differentiate")
def test_the_value_and_the_gradient_are_pymcs(name, form):
    model = model_of(name, form)
    ours, theirs = as_model(pdmp.from_pymc(model), None), pymcs_own(model)
    scales = np.repeat([0.5, 1.5, 4.0], 8)[:, None]
    points = scales * np.random.default_rng(0).normal(size=(24, ours.layout.size))
    rng, compared = np.random.default_rng(1), 0

    def at(x):
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return np.append(*theirs(ours.layout.unflatten(x)))

    for x, *found in zip(points, *Evaluator(ours)(points), strict=True):
        right, found = at(x), -np.append(*found)
        if not np.isfinite(right[0]):
            continue
        allowed = 1e-5 * (1 + np.abs(right))
        if np.all(np.abs(found - right) <= allowed):
            compared += 1
            continue
        # In a far tail PyMC's own formulae cancel, and then its result is as unsure.
        nearby = [at(x * (1 + 1e-12 * rng.normal(size=x.shape))) for _ in range(6)]
        with np.errstate(invalid="ignore"):
            allowed += 30 * np.abs(nearby - right).max(axis=0)
            differs = np.isfinite(allowed) & ~(np.abs(found - right) <= allowed)
        assert not differs[0], (x, found, right)
        # Its series for the slopes of a tiny incomplete beta function stop too soon. So
        # where its gradient is not that of its own values, those decide.
        for i in np.flatnonzero(differs):
            shift = 1e-3 * np.eye(len(x))[i - 1]
            slope = (at(x + shift)[0] - at(x - shift)[0]) / 2e-3
            assert abs(found[i] - slope) <= allowed[i], (x, i, found, right, slope)
    assert compared >= 4
