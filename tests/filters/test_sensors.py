import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import bioreactor_jax as bj

GRID = np.linspace(0.01, 6, 60_000)
LAWS = {
    "student": (
        {"sd": 0.2, "noise": "student-t", "degrees_of_freedom": 3},
        3.4,
        lambda y, x: stats.t.pdf(y, 3, x, 0.2),
    ),
    "outlier": ({"sd": 0.2, "degrees_of_freedom": 3}, 2e5, lambda y, x: stats.t.pdf(y, 3, x, 0.2)),
    "censored": ({"sd": 0.2, "detection_limit": 2.8}, 0.0, lambda y, x: stats.norm.cdf(2.8, x, 0.2)),
    "log-normal": ({"relative_sd": 0.1, "noise": "log-normal"}, 3.3, lambda y, x: stats.lognorm.pdf(y, 0.1, scale=x)),
}


def model_with(sensor):
    return bj.Model(species={"x": {"initial": 3, "sd": 0.3}}, sensors={"x": sensor})


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_one_reading_against_numerical_integration(name):
    sensor, reading, likelihood = LAWS[name]
    joint = stats.norm.pdf(GRID, 3, 0.3) * likelihood(reading, GRID) * (GRID[1] - GRID[0])
    mean = joint @ GRID / joint.sum()
    exact = [mean, np.sqrt(joint @ (GRID - mean) ** 2 / joint.sum()), np.log(joint.sum())]
    # A Gaussian filter matches the moments exactly, but for the curvature of the logarithm.
    for estimator, error in (
        (bj.filters.ukf(dt=1), 0.05 if name == "log-normal" else 1e-5),
        (bj.filters.particle(100_000, dt=1, quantiles=()), 4.5 / np.sqrt(30_000)),
    ):
        result = bj.estimate(model_with(sensor), bj.Experiment([0], {"x": [reading]}), estimator, key=0)
        np.testing.assert_allclose([result.mean["x"][0], result.sd["x"][0], result.log_likelihood], exact, atol=error)


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param("student", marks=pytest.mark.slow), "censored", "log-normal"])
def test_a_fit_maximises_the_sensors_own_likelihood(name):
    sensor, _, likelihood = LAWS[name]
    model = model_with(sensor)
    run = bj.measure(bj.simulate(model, np.zeros(200)), key=0)

    def cost(x):
        y = np.asarray(run.samples["x"])
        return -np.log(
            np.where(y > 2.8, stats.norm.pdf(y, x, 0.2), likelihood(y, x)) if name == "censored" else likelihood(y, x)
        ).sum()

    fitted, exact = bj.fit(model, run, "x.initial"), minimize_scalar(cost, bounds=(2, 4), options={"xatol": 1e-10})
    np.testing.assert_allclose([fitted.values["x.initial"], fitted.log_likelihood], [exact.x, -exact.fun], rtol=1e-6)
    assert abs(exact.x - 3) < 4.5 * fitted.sd["x.initial"]


@pytest.mark.long
def test_lag_and_drifting_bias():
    sensor = {"measures": "x", "sd": 0.1, "lag": 0.5, "bias_sd": 0.4, "bias_time": 2, "bias_initial_sd": 0}
    model, times = bj.Model(species={"x": 1}, derivatives={"x": 1}, sensors={"probe": sensor}), np.array([1.0, 3.0])
    result = bj.estimate(model, bj.Experiment(times, {"probe": [np.nan] * 2}), bj.filters.ekf())
    np.testing.assert_allclose(result.predicted["probe"], 1 + times - 0.5 * (1 - np.exp(-2 * times)), rtol=1e-6)
    np.testing.assert_allclose(result.predicted_sd["probe"] ** 2, 0.01 + 0.16 * (1 - np.exp(-times)), rtol=1e-6)
    assert list(result.mean) == ["x", "probe_lagged", "probe_bias"]


def test_a_cell_below_detection_sets_the_limit():
    run = bj.load_experiment({"time": [1, 2], "x": ["<0.05", "0.3"]}, model_with({"sd": 0.1}))
    assert run.numbers == {"sensors.x.detection_limit": 0.05}
    run = bj.load_experiment({"time": [1, 2], "x": ["<0.05", "<0.3"]}, model_with({"sd": 0.1}))
    assert list(run.per_sample["sensors.x.detection_limit"]) == [0.05, 0.3]


def test_a_log_normal_sensor_cannot_read_zero():
    with pytest.raises(bj.InputError, match="t = 2"):
        bj.estimate(model_with(LAWS["log-normal"][0]), bj.Experiment([1, 2], {"x": [1, 0]}), bj.filters.ekf())
