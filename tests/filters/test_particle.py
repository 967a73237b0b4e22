import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.model.timeline import build_timeline
from tests.models import assert_exports, kalman, lag, last, monod

CHEMOSTAT_RUN = bj.Experiment([1, 2, 3, 4, 5], {"S": [2.4, 1.1, 0.95, 0.7, 0.85]})
AM2_RUN = bj.Experiment([1, 2, 3], {"S1": [1.2, 0.9, 1.1], "S2": [24, 30, 26]})
AM2_PRIOR = {"X1": (0.7, 0.05), "S1": (1, 0.1), "X2": (0.5, 0.05), "S2": (27, 2)}
AM2 = bj.load_model("am2_split").set(
    {
        f"{name}.{key}": value
        for name, law in AM2_PRIOR.items()
        for key, value in zip(("initial", "sd"), law, strict=True)
    }
)

LINEAR = lag().set({"c": 0.2, "k": 0.5, "y.sd": 0.3})
TIMES = np.array([0, 0.1, 0.5, 0.5, 1.3, 2, 5, 5.2])
READINGS = np.array([0.2, 0.3, 0.1, 0.25, np.nan, -0.1, 0.2, 0.15])
FILTER = bj.filters.particle(50_000, dt=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "run", "dt", "expected", "error"),
    [
        (bj.load_model("chemostat"), CHEMOSTAT_RUN, 0.1, [4.7408, 0.77174, 1.4240], [12e-4, 24e-5, 24e-4]),
        (AM2, AM2_RUN, 0.02, [0.70980, 1.06388, 0.50416, 27.021, -7.2915], [7e-5, 14e-5, 7e-5, 6e-3, 16e-4]),
    ],
)
def test_reference_values(model, run, dt, expected, error):
    """The references are means of 20 runs of 10,000 particles: one run of 200,000 has the same error."""
    result = bj.estimate(model, run, bj.filters.particle(200_000, dt=dt, threshold=1, quantiles=()), key=0)
    found = [*last(result.mean, model.states), result.log_likelihood]
    np.testing.assert_array_less(np.abs(np.subtract(found, expected)), 4.5 * np.sqrt(2) * np.array(error))


def test_a_linear_model_gives_the_kalman_filter_from_unsorted_rows():
    order = np.random.default_rng(0).permutation(len(TIMES))
    result = bj.estimate(LINEAR, bj.Experiment(TIMES[order], {"y": READINGS[order]}), FILTER, key=0)
    exact = kalman(TIMES, READINGS, k=0.5, c=0.2, sd=0.1, variance=0.09, dt=0.1)
    mean, variance, _ = np.delete(exact, 2, 0).T
    error = 4.5 * np.sqrt(variance / 10_000)  # The effective size stays above 10,000.
    assert result.effective_size.min() > 10_000
    np.testing.assert_array_equal(result.times, np.unique(TIMES))
    np.testing.assert_array_less(np.abs(result.mean["y"] - mean), error)
    np.testing.assert_array_less(np.abs(result.sd["y"] - np.sqrt(variance)), error)
    np.testing.assert_array_less(np.abs(result.quantiles[0.95]["y"] - mean - 1.6449 * np.sqrt(variance)), 2.2 * error)
    assert result.log_likelihood == pytest.approx(exact[:, 2].sum(), abs=4.5 * np.sqrt(7 / 10_000))


@pytest.mark.long
def test_the_gradient_is_the_score_and_ignores_a_sensor_that_is_always_missing():
    def log_likelihood(c, twice, key):
        run = bj.Experiment(TIMES, {"y": READINGS, "twice": twice})
        return bj.estimate(LINEAR.set(c=c), run, bj.filters.particle(5000, dt=0.1, threshold=1), key=key).log_likelihood

    def exact(c):
        return kalman(TIMES, READINGS, k=0.5, c=c, sd=0.1, variance=0.09, dt=0.1)[:, 2].sum()

    keys = jax.random.split(jax.random.key(0), 20)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood), (None, None, 0)))(
        0.2, np.full(8, np.nan), keys
    )
    values, slopes = np.asarray(values), np.asarray(slopes)
    assert values.mean() == pytest.approx(exact(0.2), abs=4.5 * values.std() / np.sqrt(20))
    assert slopes.mean() == pytest.approx(
        (exact(0.2001) - exact(0.1999)) / 0.0002, abs=4.5 * slopes.std() / np.sqrt(20)
    )


def test_empty_rows_change_nothing():
    result = bj.estimate(LINEAR, bj.Experiment(TIMES, {"y": np.full(8, np.nan)}), FILTER, key=0)
    assert result.log_likelihood == 0
    np.testing.assert_allclose(result.effective_size, 50_000)


def test_each_sensor_is_used_at_its_own_time():
    times = np.r_[np.arange(481) / 60, 3.37, 7.9]
    run = bj.Experiment(
        times, {"y": np.r_[times[:-2], np.nan, np.nan], "twice": np.r_[np.full(481, np.nan), 6.74, 15.8]}
    )
    result = bj.estimate(lag().set(k=0, u=1), run, bj.filters.particle(10, quantiles=()), key=0)
    np.testing.assert_allclose(result.innovations["twice"][-2:], 0, atol=1e-9)
    assert result.log_likelihood == pytest.approx(-481 * np.log(0.1) - 2 * np.log(0.3) - 483 * np.log(2 * np.pi) / 2)


def test_an_outlier_and_an_impossible_value_are_survived_and_reported():
    model = monod(noise={"size": 1e4}).set({"X.sd": 0.01})
    run = bj.Experiment([1, 2, 3, 4], {"X": [0.15, 5e4, 1e200, 0.45]})
    with pytest.warns(bj.BioreactorWarning) as caught:
        result = bj.estimate(model, run, bj.filters.particle(1000, dt=0.05, quantiles=()), key=0)
    assert "collapsed at t = 2, 3" in str(caught[0].message)
    assert np.isfinite([*result.mean.values(), *result.sd.values()]).all()
    assert result.log_likelihood == -np.inf


@pytest.mark.slow
def test_the_same_pair_runs_live():
    run, estimator = bj.Experiment(TIMES, {"y": READINGS}), bj.filters.particle(100, dt=0.1, quantiles=())
    knots, state, total = build_timeline(LINEAR, run).knots, estimator.init(LINEAR, 4), 0
    step = jax.jit(estimator.step)
    for index in range(len(TIMES)):
        state, info = step(LINEAR, state, jax.tree.map(lambda leaf, index=index: leaf[index], knots))
        total += info.log_likelihood
    np.testing.assert_allclose(total, bj.estimate(LINEAR, run, estimator, key=4).log_likelihood, rtol=1e-6)


@pytest.mark.slow
def test_a_long_gradient_fits_in_memory():
    run = bj.Experiment(np.arange(1, 201) * 0.5, {"S1": np.ones(200)})

    def log_likelihood(model):
        return bj.estimate(model, run, bj.filters.particle(10_000, dt=0.01), key=0).log_likelihood

    assert jax.jit(jax.grad(log_likelihood)).lower(AM2).compile().memory_analysis().temp_size_in_bytes < 2e9


def test_a_sensor_needs_a_noise_level():
    with pytest.raises(bj.InputError, match="'X' needs a noise level"):
        bj.estimate(monod(sensors={"X": {}}), bj.Experiment([1], {"X": [1]}), FILTER, key=0)


@pytest.mark.slow
def test_no_particle_retraces_a_simulation_with_the_same_key():
    """A particle that is the true path explains sharp readings far better than the exact filter can."""
    plant, times = LINEAR.set({"c": 1, "y.sd": 1, "sensors.y.sd": 0.003}), np.arange(1.0, 6)
    truth = bj.simulate(plant, times, method="sde", dt=0.05, paths=1, key=0)
    run = bj.measure(truth, key=100, sensors="y")
    with pytest.warns(bj.BioreactorWarning):
        found = bj.estimate(plant, run, bj.filters.particle(50, dt=0.05, threshold=0), key=0)
    exact = kalman(times, run.samples["y"], k=0.5, c=1, sd=0.003, variance=1, dt=0.05)
    assert found.log_likelihood < exact[:, 2].sum() + 5


def test_a_forecast_does_not_repeat_the_noise_of_a_simulation_with_the_same_key():
    plant, settings = LINEAR.set({"y.sd": 0}), {"method": "sde", "dt": 0.1, "paths": 400, "key": 0}
    known = bj.estimate(plant, bj.Experiment([0.0], {"y": [0.0]}), bj.filters.ekf(dt=0.1))
    ahead = bj.forecast(known, [1.0], **settings).final["y"]
    plain = bj.simulate(plant, [1.0], origin=(0.0, {"y": np.zeros(400)}), **settings).final["y"]
    variance = kalman([1.0], [np.nan], k=0.5, c=0.2, sd=0.1, dt=0.1)[0, 1]
    assert np.var(ahead) == pytest.approx(variance, rel=4.5 * np.sqrt(2 / 400))
    assert abs(np.corrcoef(ahead, plain)[0, 1]) < 4.5 / np.sqrt(400)
    assert_exports(known, "y")
