"""Files that earlier code wrote keep opening, and their chains keep going."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pdmpjax as pdmp
from pdmpjax.results import format_1
from tests.results.saved_runs import OPTIONS, funnel, logistic, shifted
from tests.statistics import assert_mean

HERE = Path(__file__).parent
# Written by the first and by the last code that had format 1.
FORMAT_1 = "format_1_first.npz", "format_1_last.npz"


@pytest.mark.parametrize("name", FORMAT_1)
def test_format_1_extends_and_is_saved_again(name, tmp_path):
    old = pdmp.load(HERE / name)
    assert old.engine == "thinning"
    assert old.stats.acceptance.tolist() == [1, 1]
    assert "Preconditioner: dense" in str(old.tuning)
    old.save(tmp_path / "again")
    longer = pdmp.load(tmp_path / "again", logistic).extend(3000)
    np.testing.assert_array_equal(longer.draws[:, :5], old.draws)
    assert_mean(longer.draws**2, np.pi**2 / 3, within=0.6)
    with pytest.raises(ValueError, match="another model"):
        pdmp.load(HERE / name, lambda x: shifted(x - 50))


def test_format_1_goes_on_as_its_own_release_did():
    draws = pdmp.load(HERE / "format_1_last.npz", logistic).extend(3).draws
    np.testing.assert_allclose(draws[0, -1], [1.2367530937453, -6.275985844454], 1e-6)


def test_a_checkpoint_of_format_1_belongs_to_the_same_call(tmp_path):
    path = shutil.copy(HERE / "format_1_last.npz", tmp_path)
    resumed = pdmp.sample(logistic, np.zeros(2), checkpoint=path, **OPTIONS)
    np.testing.assert_array_equal(resumed.draws, pdmp.load(path).draws)
    for change in ({"engine": "adjusted"}, {"preconditioner": "diagonal"}):
        with pytest.raises(ValueError, match=f"another {next(iter(change))}"):
            pdmp.sample(logistic, np.zeros(2), checkpoint=path, **OPTIONS, **change)


def test_a_first_file_whose_rewrites_have_changed_is_judged_by_its_draws(monkeypatch):
    monkeypatch.setattr(format_1, "_digest", lambda model, program: "changed")
    with pytest.warns(pdmp.SamplingWarning, match="cannot confirm"):
        run = pdmp.load(HERE / "format_1_first.npz", logistic)
    assert run.extend(3).draws.shape == (2, 8, 2)
    with pytest.raises(ValueError, match="another model"):
        pdmp.load(HERE / "format_1_last.npz", logistic)


@pytest.mark.parametrize("name", ["format_2", "format_3", "format_4"])
def test_a_run_with_hubs_opens_and_goes_on_as_it_did(name, tmp_path):
    expected = json.loads((HERE / f"{name}.json").read_text())
    pdmp.load(HERE / f"{name}.npz").save(tmp_path / "again")
    run = pdmp.load(tmp_path / "again", funnel)
    assert run.engine == "adjusted"
    assert "scales of other parameters follow x[0]" in str(run.tuning)
    assert run.draws.tolist() == expected["draws"]
    np.testing.assert_allclose(run.extend(3).draws[:, -1], expected["later"], 1e-6)
