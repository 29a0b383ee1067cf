"""Bambi models in the styles of its examples, beside its own fit."""

import pickle

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pytest

import pdmpjax as pdmp
from tests.statistics import assert_mean, assert_same_moments, standard_error

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def table(rows=120):
    rng = np.random.default_rng(0)
    x, group = rng.normal(3, 1, rows), np.arange(rows) % 8
    kind, noise = rng.choice(["low", "mid", "top"], rows), rng.normal(size=rows)
    own = rng.normal(0, 1, 8)[group] + rng.normal(0, 0.5, 8)[group] * (x - 3)
    levels = pd.cut(x + noise, [-np.inf, 2, 3, 4, np.inf], labels=list("abcd"))
    return pd.DataFrame(
        {
            "x": x,
            "centred": x - 3,
            "g": [f"g{i}" for i in group],
            "kind": kind,
            "y": 1 + 2 * x + (kind == "top") * x + noise,
            "grouped": 2 * x + own + noise / 2,
            "wavy": np.sin(2 * x) + noise / 3,
            "spreading": x + np.exp(0.4 * x - 1) * noise,
            "rating": levels,
            "choice": levels.astype(str),
        }
    )


MODELS = {
    "interaction": lambda data: bmb.Model("y ~ x * kind", data),
    "group slopes": lambda data: bmb.Model("grouped ~ x + (centred | g)", data),
    "spline": lambda data: bmb.Model("wavy ~ bs(x, df=6)", data),
    "ordinal": lambda data: bmb.Model("rating ~ centred", data, family="cumulative"),
    "distributional": lambda data: bmb.Model(
        bmb.Formula("spreading ~ x", "sigma ~ x"), data
    ),
    "categorical outcome": lambda data: bmb.Model(
        "choice ~ x + kind", data, family="categorical"
    ),
}


def predicted(model, fit, data):
    parent = model.family.likelihood.parent
    return model.predict(fit, data=data, inplace=False)["posterior"][parent].values


def test_the_export_predicts_the_least_squares_fit():
    data = table()
    model = MODELS["interaction"](data)
    result = pdmp.sample(model, key=0)
    fit = result.to_arviz(log_likelihood=True)
    assert set(result.draws) == {"Intercept", "kind", "sigma", "x", "x:kind"}
    assert list(fit["posterior"]["kind_dim"]) == ["mid", "top"]
    low = data[data.kind == "low"]
    line = np.polyval(np.polyfit(low.x, low.y, 1), low.x[:5])
    # Bambi's priors are wide, and pull a mean by far less than its sd of 0.2.
    assert_mean(predicted(model, fit, low[:5]), line, 0.005, within=0.05)
    assert 5 < az.loo(fit)["p" if hasattr(az.loo(fit), "p") else "p_loo"] < 9


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_bambis_own_fit_and_predicts_alike(name):
    data = table()
    model = MODELS[name](data)
    result = pickle.loads(pickle.dumps(pdmp.sample(model, key=0)))
    ours = result.to_arviz(log_likelihood=True)
    options = {"chains": 2, "cores": 1, "draws": 2000, "progressbar": False}
    theirs = model.fit(random_seed=0, target_accept=0.9, **options)
    assert set(ours["posterior"].data_vars) == set(theirs["posterior"].data_vars)
    for variable, reference in theirs["posterior"].data_vars.items():
        own = ours["posterior"][variable].transpose(*reference.dims)
        for axis in reference.dims[2:]:
            assert list(own[axis].values) == list(reference[axis].values)
        assert_same_moments(*(np.atleast_3d(x.values) for x in (own, reference)))
    reference = predicted(model, theirs, data[:8])
    assert_mean(
        predicted(model, ours, data[:8]),
        reference.mean(axis=(0, 1)),
        standard_error(reference),
    )
    again = model.compute_log_likelihood(ours, inplace=False)["log_likelihood"]
    for variable, own in ours["log_likelihood"].data_vars.items():
        np.testing.assert_allclose(own, again[variable], 1e-6, 1e-8)
    model.predict(ours, kind="response")
    if name == "interaction":
        assert bmb.interpret.plot_predictions(model, ours, ["x", "kind"])
