import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from tests.filters.test_particle import AM2, AM2_RUN, CHEMOSTAT_RUN, LINEAR, READINGS, TIMES
from tests.models import kalman, lag, last, monod

CHEMOSTAT = bj.load_model("chemostat")
RUN = bj.Experiment(TIMES, {"y": READINGS})
ekf, ukf = bj.filters.ekf, bj.filters.ukf


@pytest.mark.parametrize(
    ("model", "run", "estimator", "expected"),
    [
        (
            CHEMOSTAT,
            CHEMOSTAT_RUN,
            ekf(dt=0.1, log=True, first_order=True),
            [4.6969676, 0.7759394, 0.2905730, 0.0556143, 1.4456395],
        ),
        (CHEMOSTAT, CHEMOSTAT_RUN, ekf(dt=0.1, log=True), [4.6975238, 0.7758594, 0.2926343, 0.0560286, 1.4297604]),
        (CHEMOSTAT, CHEMOSTAT_RUN, ekf(dt=0.1), [4.6780358, 0.7797719, 0.2920258, 0.0564677, 1.3753066]),
        (CHEMOSTAT, CHEMOSTAT_RUN, ukf(dt=0.1), [4.7059614, 0.7799752, 0.2935203, 0.0564888, 1.3274895]),
        (
            AM2,
            AM2_RUN,
            ekf(dt=0.02, log=True),
            [0.7090762, 1.0641464, 0.5019015, 27.1209072, 0.0184186, 0.0388742, 0.0264403, 2.5557189, -7.2584896],
        ),
        (
            AM2,
            AM2_RUN,
            ekf(dt=0.02),
            [0.7086337, 1.0650583, 0.5009442, 27.2108314, 0.0184213, 0.0389441, 0.0264951, 2.5694285, -7.2991400],
        ),
        (
            AM2,
            AM2_RUN,
            ukf(dt=0.02),
            [0.7087025, 1.0663032, 0.5005638, 27.4151852, 0.0184424, 0.0389330, 0.0264068, 2.4654302, -7.2756861],
        ),
    ],
)
def test_reference_values(model, run, estimator, expected):
    result = bj.estimate(model, run, estimator)
    found = [*last(result.mean, model.states), *last(result.sd, model.states), result.log_likelihood]
    np.testing.assert_allclose(found, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("estimator", [ekf(), pytest.param(ukf(), marks=pytest.mark.slow)], ids=["ekf", "ukf"])
def test_value_and_gradient_are_kalmans_with_a_sensor_always_missing(estimator):
    def log_likelihood(c):
        run = bj.Experiment(TIMES, {"y": READINGS, "twice": np.full(8, np.nan)})
        return bj.estimate(LINEAR.set(c=c), run, estimator).log_likelihood

    def exact(c):
        return kalman(TIMES, READINGS, k=0.5, c=c, sd=0.1, variance=0.09)[:, 2].sum()

    noises = np.array([0.2, 0.4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood)))(noises)
    np.testing.assert_allclose(values, [exact(c) for c in noises], rtol=1e-6)
    np.testing.assert_allclose(slopes, [(exact(c + 1e-5) - exact(c - 1e-5)) / 2e-5 for c in noises], rtol=1e-5)


@pytest.mark.long
def test_empty_rows_add_no_likelihood_and_the_variance_grows_with_time():
    result = bj.estimate(lag().set(k=0, c=0.2), bj.Experiment([0, 0.1, 5], {"y": [np.nan] * 3}), ukf())
    np.testing.assert_allclose(result.sd["y"] ** 2, [0, 0.004, 0.2], atol=1e-12)
    assert result.log_likelihood == 0


@pytest.mark.parametrize("estimator", [ekf(dt=0.01), ukf(dt=0.01)], ids=["ekf", "ukf"])
def test_a_singular_prior_and_a_very_sharp_sensor(estimator):
    model, times = monod().set({"X.sd": 1, "sensors.X.sd": 1e-6}), 0.01 * np.arange(1, 1001)
    truth = bj.simulate(monod().set({"X.initial": 0.12}), times, method="sde", paths=1, dt=0.01, key=0)
    result = jax.jit(lambda y: bj.estimate(model, bj.Experiment(times, {"X": y}), estimator))(truth.mean["X"])
    assert np.isfinite([*result.mean.values(), *result.sd.values()]).all()
    assert np.isfinite(result.log_likelihood)
    assert result.sd["X"].max() <= 1e-6 * (1 + 1e-6) or estimator.rule.kind == "unscented"
    np.testing.assert_allclose(result.mean["X"][100:], truth.mean["X"][100:], rtol=0.01)


def smoothed_exactly(dt=None):
    """Condition the joint Gaussian of the states at all sample times on all readings."""
    prior = kalman(TIMES, np.full(8, np.nan), k=0.5, c=0.2, sd=0.1, variance=0.09, dt=dt)[:, 1]
    gaps = np.abs(TIMES[:, None] - TIMES)
    joint = prior[np.minimum.outer(range(8), range(8))] * (
        np.exp(-0.5 * gaps) if dt is None else (1 - 0.5 * dt) ** (gaps / dt)
    )
    seen = ~np.isnan(READINGS)
    gain = joint[:, seen] @ np.linalg.inv(joint[seen][:, seen] + 0.01 * np.eye(seen.sum()))
    return np.delete(gain @ READINGS[seen], 2), np.delete(np.diag(joint - gain @ joint[seen]), 2) ** 0.5


@pytest.mark.parametrize(("estimator", "dt"), [(ekf(), None), (ukf(), None), (bj.filters.gauss_hermite(dt=0.1), 0.1)])
@pytest.mark.long
def test_the_gaussian_smoother(estimator, dt):
    result = bj.estimate(LINEAR, RUN, estimator, smooth=True)
    np.testing.assert_allclose([result.mean["y"], result.sd["y"]], smoothed_exactly(dt), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [None, 5])
def test_the_particle_smoother(lag):
    result = bj.estimate(LINEAR, RUN, bj.filters.particle(20_000, dt=0.1, quantiles=()), key=0, smooth=True, lag=lag)
    mean, sd = smoothed_exactly(0.1)
    np.testing.assert_array_less(
        np.abs([result.mean["y"] - mean, result.sd["y"] - sd]) / sd, 4.5 / np.sqrt(result.effective_size.min())
    )


def test_the_bound_of_a_linear_model_is_the_kalman_variance():
    bound = bj.filters.cramer_rao(LINEAR, RUN, dt=0.1, key=0, paths=10)
    exact = kalman(TIMES, READINGS, k=0.5, c=0.2, sd=0.1, variance=0.09, dt=0.1)[:, 1]
    np.testing.assert_allclose(bound["y"] ** 2, np.delete(exact, 2), rtol=1e-8)


@pytest.mark.parametrize("estimator", [ekf(), ukf()], ids=["ekf", "ukf"])
@pytest.mark.long
def test_a_state_that_is_known_at_first_takes_up_the_uncertainty_of_another(estimator):
    states = {"position": 0, "speed": {"initial": 1, "sd": 0.5}}
    model = bj.Model(variables=states, derivatives={"position": "speed"}, sensors={"position": {"sd": 1}})
    np.testing.assert_allclose(
        bj.estimate(model, bj.Experiment([3], {"position": [np.nan]}), estimator).sd["position"], 1.5
    )


@pytest.mark.slow
def test_a_drifting_parameter_is_tracked():
    times = np.arange(0.5, 60, 0.5)
    plant = bj.Experiment(inputs={"D": 0.15, "mu_max": [[30, 0.3]]})
    run = bj.measure(bj.simulate(monod(), times, experiment=plant), key=0).replace(inputs={})
    result = bj.estimate(monod().set(mu_max=0.33, D=0.15), run, ukf(), drifting={"mu_max": {"drift": 0.05}})
    for index, truth in ((20, 0.4), (-1, 0.3)):
        assert abs(result.mean["mu_max"][index] - truth) < 3 * result.sd["mu_max"][index] < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [ekf(), pytest.param(bj.filters.particle(20_000, dt=0.1, quantiles=()), marks=pytest.mark.slow)],
    ids=["ekf", "pf"],
)
def test_a_forecast_under_a_planned_feed(estimator):
    run = RUN.replace(inputs={"u": [[5.1, 0], [9, 5]]}, events=[{"time": 5.2, "add": {"y": 1}}])
    now = bj.estimate(LINEAR, run, estimator, key=0)
    later = bj.forecast(now, [5.2, 7.2], inputs={"u": 1}, key=1, paths=20_000, quantiles=(), watch={"low": "y < 5"})
    mean, variance = now.mean["y"][-1], now.sd["y"][-1] ** 2
    sd = np.sqrt([variance, variance * np.exp(-2) + 0.04 * (1 - np.exp(-2))])
    expected = [mean, (mean + 1) / np.e + 2 * (1 - 1 / np.e)]
    np.testing.assert_array_less(
        np.abs([later.mean["y"] - np.array(expected), later.sd["y"] - sd]) / sd, 4.5 / np.sqrt(20_000)
    )
    np.testing.assert_array_equal(later.passage_times["low"], 5.2)


def test_knots_built_live():
    estimator, knot, total = ekf(), None, 0
    step, state = jax.jit(estimator.step), estimator.init(LINEAR)
    for time, reading in zip(TIMES, READINGS, strict=True):
        knot = bj.filters.next_knot(LINEAR, knot, time, {"y": reading})
        state, info = step(LINEAR, state, knot)
        total += info.log_likelihood
    np.testing.assert_allclose(
        total, kalman(TIMES, READINGS, k=0.5, c=0.2, sd=0.1, variance=0.09)[:, 2].sum(), rtol=1e-6
    )
    with pytest.raises(bj.InputError, match="late"):
        bj.filters.next_knot(LINEAR, knot, 1.0, {})


@pytest.mark.slow
def test_overconfidence_and_correlation_are_told():
    times = np.arange(1.0, 201)
    run = bj.measure(bj.simulate(LINEAR.set(k=0.05), times, method="sde", paths=1, key=0), key=1, sensors="y")
    right = bj.estimate(LINEAR.set(k=0.05), run, ekf()).diagnostics["y"]
    assert abs(right.rms - 1) < 4.5 / np.sqrt(400)
    with pytest.warns(bj.BioreactorWarning) as caught:
        bj.estimate(LINEAR.set(k=0.05, c=0.01), run, ekf())
    text = " ".join(str(warning.message) for warning in caught)
    assert "overconfident" in text
    assert "not white" in text


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [ekf(), ukf()])
def test_a_stiff_linear_model_gives_the_kalman_filter(estimator):
    tables = lag().set(c=0.5).declaration() | {"solver": "stiff"}
    tables["variables"], tables["derivatives"]["follower"] = {"follower": 0}, "1e7 * (y - follower)"
    found = bj.estimate(bj.Model(**tables), RUN, estimator)
    mean, variance, score = kalman(TIMES, READINGS, k=1, c=0.5, sd=0.1).T
    rows = np.append(np.diff(TIMES) > 0, True)
    np.testing.assert_allclose([found.mean["follower"], found.sd["y"] ** 2], [mean[rows], variance[rows]], 1e-5, 1e-6)
    np.testing.assert_allclose(found.log_likelihood, score.sum(), 1e-5)
