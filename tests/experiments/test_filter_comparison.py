import numpy as np
import pytest

import bioreactor_jax as bj
from experiments.filter_comparison.trials import am2, am2b, chemostat, three_filters, trials

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("case", "references"),
    [
        (chemostat(), [(0.320, 0.009), (0.298, 0.008), (0.298, 0.008)]),
        (chemostat(sigma=0.6), [(0.577, 0.026), (0.445, 0.018), (0.407, 0.016)]),
        (chemostat(sigma=1), [(0.470, 0.020), (0.493, 0.022), (0.434, 0.017)]),
        (chemostat(noise=0.09), [(0.573, 0.009), (0.550, 0.010), (0.555, 0.010)]),
        (chemostat(period=10), [(0.452, 0.016), (0.443, 0.015), (0.441, 0.015)]),
        (am2(), [(2.17, 0.22), (2.02, 0.17), (1.98, 0.15)]),
        (am2b(), [(0.0201, 0.0006), (0.0199, 0.0005), (0.0197, 0.0005)]),
    ],
)
def test_rms_errors(case, references):
    for estimator, (expected, error) in zip(three_filters(case.dt).values(), references, strict=True):
        score, own_error, lost = trials(case, estimator).score()
        assert lost == 0
        assert abs(score - expected) < 4.5 * np.hypot(error, own_error)


@pytest.mark.parametrize("case", [chemostat(), am2(), am2b()], ids=["chemostat", "am2", "am2b"])
@pytest.mark.parametrize("name", ["EKF", "UKF", "PF"])
def test_bands_cover_the_truth(case, name):
    estimators = {
        "EKF": bj.filters.ekf(dt=case.dt),
        "UKF": bj.filters.ukf(dt=case.dt),
        "PF": bj.filters.particle(1000, dt=case.dt),
    }
    assert 0.87 <= trials(case, estimators[name], 400).coverage <= 0.93
