import numpy as np
import pytest
from scipy import stats

import bioreactor_jax as bj
from experiments.dsmts.__main__ import PATHS, attempts, exact_case_3

QUICK = (28,)
ALL = (1, 2, 5, 6, 8, 9, 10, 12, 13, 15, 16, 18, 19, 20, 22, 23, 25, 26, 28, 30, 32, 34, 36, 37, 39)


@pytest.mark.parametrize(
    "case", [case if case in QUICK else pytest.param(case, marks=pytest.mark.slow) for case in ALL]
)
def test_case(case, data, tmp_path):
    assert attempts(f"{case:05}", tmp_path)[-1] <= 1


@pytest.mark.slow
def test_case_3_against_its_exact_law(data):
    """The suite's criterion for the variance does not hold for this case, so the whole distribution is compared."""
    model = bj.load_model(data / "dsmts/00003/00003-sbml-l3v1.xml")
    ours = bj.simulate(model, np.arange(51), method="ssa", paths=10 * PATHS, key=0, keep_paths=True, quantiles=())
    exact = np.hstack([exact_case_3(generator) for generator in np.random.default_rng(0).spawn(10)])
    for time in (1, 10, 25, 50):
        assert stats.ks_2samp(ours.paths["X"][:, time], exact[time]).pvalue > 1e-4
        square = ours.average("X^2", time)
        assert abs(square.value - np.mean(exact[time] ** 2)) < 4.5 * np.sqrt(2) * square.error
