import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq, least_squares, minimize_scalar

import bioreactor_jax as bj
from bioreactor_jax import identification
from tests.identification.test_fit import DECAY, FREE, TIMES, decay_run
from tests.models import assert_exports, drain, lag, monod

RUN = decay_run()


def chi2(rate, start=None):
    shape = np.exp(-rate * TIMES)
    start = shape @ RUN.samples["y"] / (shape @ shape) if start is None else start
    return np.sum((start * shape - RUN.samples["y"]) ** 2) / 0.01


def test_sensitivities_and_bands_of_a_decay():
    fitted = bj.fit(DECAY, RUN, FREE)
    rate, start = fitted.values.values()
    slopes = np.c_[-start * TIMES, np.ones(12)] * np.exp(-rate * TIMES)[:, None]
    np.testing.assert_allclose(fitted.sensitivities[0]["y"], slopes, atol=1e-7)
    np.testing.assert_allclose(fitted.information, slopes.T @ slopes / 0.01, rtol=1e-7)
    linearised = np.sqrt(np.einsum("ti,ij,tj->t", slopes, fitted.covariance, slopes))
    np.testing.assert_allclose(identification.predict(fitted).sensors.sd["y"], linearised, rtol=2e-3)
    assert_exports(fitted, "sd")
    assert fitted.unit("k") == ""


@pytest.mark.slow
def test_profile_and_contour_follow_the_true_cost():
    fitted = bj.fit(DECAY, RUN, FREE)
    best, found = fitted.values["k"], identification.profile(fitted)["k"]
    ends = [brentq(lambda k: chi2(k) - fitted.chi2 - 3.841459, best, far) for far in (0.1, 3)]
    np.testing.assert_allclose(found.interval, ends, atol=0.01 * fitted.sd["k"])
    np.testing.assert_allclose(found.rise, [chi2(k) - fitted.chi2 for k in found.values], atol=1e-4)
    rescaled = bj.fit(DECAY, RUN, FREE, rescale=True)
    region = identification.contour(rescaled, "k", "y.initial", points=4)
    cost = np.array([[chi2(k, start) for start in region.second] for k in region.first])
    np.testing.assert_allclose(region.rise, (cost - fitted.chi2) / rescaled.noise_factor, rtol=1e-5)
    assert region.threshold == pytest.approx(2 * stats.f.ppf(0.95, 2, 10))


def test_a_flat_profile_is_open_and_its_direction_named():
    model = lag().set({"y.initial": 2, "k": "c * u", "u": 1, "c": 1})
    model = bj.Model(**model.declaration() | {"derivatives": {"y": "-k * y"}})
    with pytest.warns(bj.BioreactorWarning, match="do not determine c, u"):
        fitted = bj.fit(model, RUN, ["c", "u", "y.initial"])
    [direction] = fitted.null_directions
    assert direction["c"] == pytest.approx(-direction["u"])
    profiles = identification.profile(fitted, ["c", "y.initial"])
    assert (profiles["c"].interval, profiles["c"].open, profiles["y.initial"].open) == (
        (0, np.inf),
        (True, True),
        (False, False),
    )


@pytest.mark.slow
def test_a_profile_that_cannot_be_followed_is_not_called_open_in_silence():
    """The data would allow a far larger value, but the model is undefined beyond 1.5."""
    sensors = {"y": {"measures": "y * sqrt(1.5 - c) / sqrt(1.5 - c) * c", "sd": 0.4}}
    model = bj.Model(variables={"y": 1}, parameters={"c": 1}, sensors=sensors)
    fitted = bj.fit(model, bj.Experiment([1], {"y": [1.2]}), "c")
    with pytest.warns(bj.BioreactorWarning, match=r"profile of c could not be followed beyond 1\.(5|49)"):
        found = identification.profile(fitted)["c"]
    assert found.open == (False, True) and found.interval[0] == pytest.approx(1.2 - 1.96 * 0.4, abs=0.01)


def test_a_profile_that_finds_a_better_fit_says_so():
    with pytest.warns(bj.BioreactorWarning):
        unfinished = bj.fit(DECAY.set({"k": 2.5}), RUN, FREE, iterations=1)
    with pytest.warns(bj.BioreactorWarning, match="not the optimum.* at (k|y.initial) = "):
        identification.profile(unfinished)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_standard_errors():
    fitted = bj.fit(DECAY, RUN, FREE)
    copies = identification.bootstrap(fitted, 400, key=0)
    assert copies.failed == 0
    np.testing.assert_allclose(list(copies.sd.values()), list(fitted.sd.values()), rtol=4.5 / np.sqrt(800))


@pytest.mark.long
@pytest.mark.parametrize(("loss", "scale"), [("huber", 1.345), ("cauchy", 2.385)])
def test_robust_losses(loss, scale):
    readings = RUN.samples["y"] + 5 * (np.arange(12) == 4)
    fitted = bj.fit(DECAY, RUN.replace(samples={"y": readings}), FREE, loss=loss)
    exact = least_squares(
        lambda v: (v[1] * np.exp(-v[0] * TIMES) - readings) / 0.1,
        [1, 3],
        loss=loss,
        f_scale=scale,
        xtol=1e-15,
        ftol=1e-15,
    )
    np.testing.assert_allclose(list(fitted.values.values()), exact.x, rtol=1e-5)


@pytest.mark.slow
def test_rival_kinetics_by_aic_and_on_held_out_data():
    times = np.linspace(0.5, 14, 28)
    calibration, validation = identification.split(bj.measure(bj.simulate(monod().set(Ks=2), times), key=0), by="turns")
    assert sorted([*calibration.times, *validation.times]) == list(times)
    fits = {
        "Monod": bj.fit(monod(), calibration, ["mu_max", "Ks"], rescale=True),
        "Ks fixed": bj.fit(monod(), calibration, ["mu_max", "Y"], rescale=True),
    }
    table = identification.compare(fits, validation)
    assert list(table.index) == ["Monod", "Ks fixed"]
    assert table["aic"]["Monod"] == pytest.approx(6 - 2 * fits["Monod"].log_likelihood)
    assert abs(table["held_out_rms"]["Monod"] - 1) < 4.5 / np.sqrt(56) < table["held_out_rms"]["Ks fixed"]


def test_linear_regression():
    x = np.arange(1.0, 9)
    y = 2 + 3 / x + np.sin(7 * x) / 10
    found, exact = identification.regress("y", {"a": 1, "b": "1 / x"}, {"x": x, "y": y}), stats.linregress(1 / x, y)
    np.testing.assert_allclose(
        [*found.values.values(), *found.sd.values()],
        [exact.intercept, exact.slope, exact.intercept_stderr, exact.stderr],
    )
    with pytest.raises(bj.InputError, match="cannot tell a, b apart"):
        identification.regress("y", {"a": "x", "b": "2 * x"}, {"x": x, "y": y})


@pytest.mark.parametrize(
    "cost", ["output-error", "weighted-sum", "product", pytest.param("whitened-product", marks=pytest.mark.slow)]
)
def test_a_compromise_for_estimation_of_a_decay(cost):
    """The one state is measured, so there is no penalty. A product divides by the length of dy/dy(0)."""
    fitted = bj.fit(DECAY, RUN, FREE)
    found = identification.for_estimation(fitted, "y", cost=cost, weight=1 if cost == "weighted-sum" else None)

    def exact(rate):
        length = np.linalg.norm(np.exp(-rate * TIMES)) / (0.1 if cost == "whitened-product" else 1)
        return np.sqrt(chi2(rate) / 24) / length if "product" in cost else chi2(rate) / 24

    best = minimize_scalar(exact, bounds=(0.1, 2), options={"xatol": 1e-9})
    assert (found.values["k"], found.cost) == pytest.approx((best.x, best.fun), rel=1e-4)


@pytest.mark.parametrize("starts", [(2.5,), (2.5, 1.0)])
def test_a_run_takes_over_its_fitted_values_unless_they_were_changed(starts):
    runs = [decay_run(start=1.2 * start, set={"y.initial": start}, name=f"from {start}") for start in starts]
    fitted = bj.fit(DECAY, runs, FREE)
    rate, found, *_ = fitted.values.values()
    cases = [
        (runs[0], rate, found),
        (fitted.experiments[0], rate, found),
        (runs[0].replace(set={}), rate, found),
        (fitted.experiments[0].replace(set={"y.initial": 5}), rate, 5),
        (runs[0].replace(set={"y.initial": 2.5, "k": DECAY["k"]}), DECAY["k"], found),
        (runs[0].replace(name="another"), rate, 2.5),
    ]
    for run, k, start in cases:
        curve = identification.predict(fitted, experiment=run).states.mean["y"]
        np.testing.assert_allclose(curve, start * np.exp(-k * TIMES), rtol=1e-6)
        held_out = identification.compare({"decay": fitted}, run)["held_out_rms"]["decay"]
        assert held_out == pytest.approx(np.sqrt(chi2(k, start) / 12), rel=1e-6)


def test_a_score_a_prediction_and_the_bootstrap_tell_of_clipping():
    with pytest.warns(bj.BioreactorWarning, match="below zero .* the scored run"):
        total, _, readings, _ = identification.evaluate(drain(), bj.Experiment([5.0], {"S": [-4.0]}))
    assert (total, readings) == (pytest.approx(1600), 1)
    with pytest.warns(bj.BioreactorWarning, match="below zero"):
        fitted = bj.fit(drain(), bj.Experiment([0.2, 0.5, 2], {"S": [0.8, 0.5, 0]}), "r")
    with pytest.warns(bj.BioreactorWarning, match="below zero .* the prediction"):
        identification.predict(fitted)
    identification.predict(fitted, [0.1, 0.2, 0.3])
    with pytest.warns(bj.BioreactorWarning, match="below zero .* the simulated copies"):
        copies = identification.bootstrap(fitted, 50, key=0)
    assert copies.sd["r"] == pytest.approx(0.1 / np.hypot(0.2, 0.5), rel=4.5 / np.sqrt(100))


def test_a_contour_of_a_split_run():
    early, late = identification.split(decay_run(24))
    assert early.times.max() < late.times.min()
    fitted = bj.fit(DECAY, early, FREE)
    region = identification.contour(fitted, "k", "y.initial", points=1)
    residuals = (region.second[0] * np.exp(-region.first[0] * early.times) - early.samples["y"]) / 0.1
    assert region.rise[0, 0] == pytest.approx(residuals @ residuals - fitted.chi2, rel=1e-5)


def test_a_later_regression_uses_an_earlier_one():
    x = np.arange(1.0, 5)
    stages = [{"target": "y", "terms": {"a": "x"}, "then": {"b": "1 / a"}}, {"target": "z", "terms": {"c": "b * x"}}]
    found = identification.regress_in_stages(stages, {"x": x, "y": 2 * x, "z": 3 * x})
    assert dict(found) == pytest.approx({"a": 2, "b": 0.5, "c": 6})
