import numpy as np
import pytest

from examples import eight_schools, empirical_bayes
from tests.statistics import assert_mean


def test_the_demo_prints_a_summary(capsys):
    eight_schools.main()
    printed = capsys.readouterr()
    assert "log_tau" in printed.out
    assert "certified: True" in printed.out
    assert not printed.err


@pytest.mark.slow
def test_empirical_bayes_reaches_the_exact_optimum():
    scales = np.asarray(empirical_bayes.fit())[None, 50:]
    assert_mean(scales, empirical_bayes.EXACT, within=0.01)
