import warnings

import jax
import numpy as np
import optax
import pytest
from scipy import stats
from scipy.optimize import least_squares

import bioreactor_jax as bj
from tests.models import lag, monod

DECAY = lag().set({"y.initial": 2.0, "k": 0.5})
TIMES = np.linspace(0, 4, 12)
FREE = ["k", "y.initial"]


def decay_run(samples=12, start=3.0, seed=0, **options):
    times = np.linspace(0, 4, samples)
    readings = start * np.exp(-0.8 * times) + 0.1 * np.random.default_rng(seed).normal(size=samples)
    return bj.Experiment(times, {"y": readings}, **options)


def reference(run):
    def residuals(values):
        return (values[1] * np.exp(-values[0] * run.times) - run.samples["y"]) / 0.1

    return least_squares(residuals, [1, 1], jac="cs", xtol=1e-15, ftol=1e-15, gtol=1e-15)


def test_values_errors_and_intervals_match_an_independent_fit():
    run = decay_run()
    fitted, exact = bj.fit(DECAY, run, FREE), reference(run)
    sd = np.sqrt(np.diag(np.linalg.inv(exact.jac.T @ exact.jac)))
    table = fitted.to_dataframe()
    np.testing.assert_allclose(table["value"], exact.x, rtol=1e-7)
    np.testing.assert_allclose(table["sd"], sd, rtol=1e-6)
    np.testing.assert_allclose(table["upper"], exact.x + stats.t.ppf(0.975, 10) * sd, rtol=1e-6)
    np.testing.assert_allclose(fitted.residuals[0]["y"], -exact.fun, atol=1e-6)
    assert fitted.log_likelihood == pytest.approx(stats.norm.logpdf(0.1 * exact.fun, scale=0.1).sum())
    assert fitted.model["k"] == fitted.values["k"]
    rescaled = bj.fit(DECAY, run, FREE, rescale=True)
    np.testing.assert_allclose(list(rescaled.sd.values()), sd * np.sqrt(2 * exact.cost / 10), rtol=1e-6)


def test_information_of_a_straight_line():
    fitted = bj.fit(lag().set(k=0, u=-1), bj.Experiment([1, 2], {"y": [-3, -6]}), "u")
    assert (fitted.values["u"], fitted.sd["u"] ** -2) == pytest.approx((-3, 500))


def test_bounds_hold_and_are_reported():
    with pytest.warns(bj.BioreactorWarning, match="At a bound.*: k"):
        fitted = bj.fit(DECAY, run := decay_run(), FREE, bounds={"k": (0.1, 0.7)}, rescale=True)
    shape = np.exp(-0.7 * run.times)
    assert list(fitted.values.values()) == pytest.approx([0.7, shape @ run.samples["y"] / (shape @ shape)])


def test_the_joint_loss_is_the_sum_over_runs_of_different_lengths():
    runs = [decay_run(samples, start, samples, name=f"r{samples}") for samples, start in ((5, 1), (12, 2), (40, 3))]
    fitted = bj.fit(DECAY, runs, "k", per_experiment="y.initial")
    assert list(fitted.values) == ["k", "y.initial[r5]", "y.initial[r12]", "y.initial[r40]"]

    def residuals(values):
        parts = [
            start * np.exp(-values[0] * r.times) - r.samples["y"] for start, r in zip(values[1:], runs, strict=True)
        ]
        return np.concatenate(parts) / 0.1

    exact = least_squares(residuals, np.ones(4), jac="cs", xtol=1e-15, ftol=1e-15)
    np.testing.assert_allclose(list(fitted.values.values()), exact.x, rtol=1e-7)
    assert fitted.chi2 == pytest.approx(2 * exact.cost)
    assert fitted.experiments[1].applied_to(fitted.model)["y.initial"] == fitted.values["y.initial[r12]"]


def test_starts_that_overflow_are_flagged_and_the_best_of_the_rest_returned():
    model = bj.Model(species={"y": 1}, parameters={"a": 0.1}, derivatives={"y": "a * y^2"}, sensors={"y": {"sd": 0.1}})
    starts = np.r_[np.linspace(0.01, 0.24, 17), 1, 5, 50]
    with pytest.warns(bj.BioreactorWarning, match="3 of 20 starts"):
        fitted = bj.fit(model, bj.Experiment(TIMES, {"y": 1 / (1 - 0.2 * TIMES)}), "a", starts={"a": starts})
    assert list(np.flatnonzero(fitted.starts.failed)) == [17, 18, 19]
    assert fitted.values["a"] == pytest.approx(0.2, rel=1e-7)


@pytest.mark.slow
def test_many_starts_are_regrouped_and_each_keeps_its_place():
    starts = {"k": np.geomspace(0.01, 50, 40)}
    with warnings.catch_warnings(action="ignore", category=bj.BioreactorWarning):
        many, few = (
            bj.fit(DECAY, decay_run(), FREE, starts={"k": own}, iterations=7).starts
            for own in (starts["k"], starts["k"][::13])
        )
    np.testing.assert_allclose(many.values["k"][::13], few.values["k"], rtol=1e-5)


@pytest.mark.long
def test_what_the_data_cannot_determine_gets_an_open_interval():
    run = bj.measure(bj.simulate(monod(), np.linspace(1, 14, 27)), key=0, sensors="X")
    with pytest.warns(bj.BioreactorWarning, match="do not determine Ks, Y, S.initial"):
        fitted = bj.fit(monod(), run, ["mu_max", "Ks", "Y", "S.initial"], starts=4)
    assert fitted.parameters["Y"].interval == (0, np.inf)
    assert abs(fitted.values["mu_max"] - 0.4) < 4.5 * fitted.sd["mu_max"] < 0.1


@pytest.mark.slow
def test_relative_noise_does_not_bias_the_fit():
    """Minimising chi2 through its weights would give 2 (1 + 0.3^2), over 12 standard errors too high."""
    readings = 2 * (1 + 0.3 * np.random.default_rng(0).normal(size=2000))
    model = bj.Model(species={"y": 1}, sensors={"y": {"relative_sd": 0.3}})
    fitted = bj.fit(model, bj.Experiment(np.zeros(2000), {"y": readings}), "y.initial")
    assert fitted.values["y.initial"] == pytest.approx(readings.mean(), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimiser", "iterations"),
    [(optax.adam(0.05), 600), pytest.param(optax.lbfgs(), 25, marks=pytest.mark.slow)],
    ids=["adam", "lbfgs"],
)
def test_optax_optimisers(optimiser, iterations):
    fitted = bj.fit(DECAY, decay_run(), FREE, optimiser=optimiser, iterations=iterations)
    np.testing.assert_allclose(list(fitted.values.values()), reference(decay_run()).x, rtol=1e-5)


def test_stopping_early_is_reported():
    with pytest.warns(bj.BioreactorWarning, match="stopped short"):
        bj.fit(DECAY, decay_run(), FREE, iterations=1, rescale=True)


@pytest.mark.slow
def test_fits_run_under_jit_and_vmap():
    runs = [decay_run(seed=seed) for seed in range(3)]
    rates = jax.jit(jax.vmap(lambda y: bj.fit(DECAY, bj.Experiment(TIMES, {"y": y}), FREE).values["k"]))
    np.testing.assert_allclose(rates(np.array([r.samples["y"] for r in runs])), [reference(r).x[0] for r in runs], 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["kk"]}, "Did you mean 'k'"),
        ({"free": []}, "nothing to fit"),
        ({"free": ["y.sd"]}, "knows nothing of y.sd"),
        ({"free": ["k"], "bounds": {"k": (1, 2)}}, r"k starts at 0.5, outside its bounds \[1, 2\]"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.fit(DECAY, decay_run(), **options)


def test_a_relative_sensor_on_a_product_that_starts_at_zero():
    model = bj.Model(species={"P": 0}, parameters={"a": 1}, derivatives={"P": "a"}, sensors={"P": {"relative_sd": 0.1}})
    score = bj.identification.evaluate(model, bj.Experiment([0, 1], {"P": [0, 1.1]}))
    assert score.log_likelihood == pytest.approx(stats.norm.logpdf(1.1, 1, 0.1))
    with pytest.raises(bj.InputError, match="Give the sensor an `sd`"):
        bj.fit(model, bj.Experiment([0, 1], {"P": [0.02, 1.1]}), "a")
