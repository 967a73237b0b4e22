"""The observer studies, and ADM1 against its published steady state."""

import numpy as np
import pandas
import pytest

import bioreactor_jax as bj
from experiments.nitrification import __main__ as nitrification
from experiments.yeast_microfedbatch.__main__ import strain_rates
from tests.models import at


def biomasses(means):
    return np.array([np.asarray(means[name])[[100, 500, 1200]] for name in ("X1", "X2")])


@pytest.mark.slow
def test_nitrification_reference_values():
    truth, run = nitrification.plant_run({})
    np.testing.assert_allclose(
        biomasses(truth.mean), [[2.01085, 2.44867, 1.43333], [0.0530159, 0.0656785, 0.0438160]], 1e-5
    )
    point, bounds = (nitrification.observe(name, run) for name in ("asymptotic", "interval"))
    for found, expected in (
        (point.mean, [[3.01633, 2.65167, 1.44567], [0.0865319, 0.0724453, 0.0442275]]),
        (bounds.quantiles[0], [[1.58997, 2.15619, 1.28376], [0.0148844, 0.0468065, 0.0355724]]),
        (bounds.quantiles[1], [[3.10205, 2.87648, 1.59113], [0.0911474, 0.0845506, 0.0520597]]),
    ):
        np.testing.assert_allclose(biomasses(found), expected, 1e-5)
    assert list(bounds.columns())[:4] == ["time", "X1", "X1_lower", "X1_upper"]


@pytest.mark.slow
def test_the_algebraic_observer_and_its_noise():
    truth, run = nitrification.plant_run({})
    found = nitrification.observe("algebraic, 3 readings", run)
    np.testing.assert_allclose(
        biomasses(found.mean), [[2.01081, 2.44866, 1.43334], [0.0529703, 0.0656644, 0.0438321]], 1e-3
    )
    truth, run = nitrification.plant_run({}, 1e-3)
    plain, smooth = (
        nitrification.late_errors(nitrification.observe(f"algebraic, {count} readings", run), truth)
        for count in (2, 80)
    )
    assert min(plain) > 0.1 and max(smooth) < 0.05


@pytest.mark.slow
def test_wrong_kinetics_do_no_harm_and_wrong_yields_scale_the_estimate():
    for label, factors in (("other growth rates", 1), ("other affinities", 1), ("other yields", [0.4996, 0.0499])):
        truth, run = nitrification.plant_run(nitrification.PLANTS[label])
        found = nitrification.observe("asymptotic", run)
        left = (np.array([2, 0.1]) - np.multiply(factors, [0.5, 0.05])) * np.exp(-0.04 * 120)
        ends = [[at(own, name, 120)[0] for name in ("X1", "X2")] for own in (found, truth)]
        np.testing.assert_allclose(ends[0] - left, np.multiply(factors, ends[1]), 1e-3)


@pytest.mark.slow
def test_growth_rates_of_real_wells(data):
    strains = strain_rates(data / "yeast_microfedbatch")[0].groupby("strain")
    published, spread = np.array([[0.0665, 0.0667, 0.0638, 0.0581], [0.0039, 0.0043, 0.0062, 0.0038]])
    np.testing.assert_allclose(strains.regression.mean(), published, atol=5e-5)
    np.testing.assert_array_less(np.abs(strains.estimator.mean() - published), spread / np.sqrt(8))


def test_adm1_has_the_published_numbers_and_closed_balances(data):
    model = bj.load_model("adm1")
    for file, form in (("parameters", "{}"), ("initial_state", "{}.initial"), ("influent", "{}_in")):
        for name, value, _ in pandas.read_csv(data / "adm1_bsm2" / f"{file}.csv").to_numpy():
            if not name.startswith("k_a_b"):  # The rates of acid-base reactions, which are at equilibrium here.
                assert model[name if name == "q_in" else form.format(name)] == pytest.approx(value, 1e-12, 1e-40)
    shares = bj.analysis.balances(model)
    assert list(shares) == ["COD", "C", "N"]
    np.testing.assert_allclose([list(own.values()) for own in shares.values()], np.zeros((3, 19)), atol=1e-10)


@pytest.mark.slow
def test_adm1_reaches_the_published_steady_state(data):
    published = pandas.read_csv(data / "adm1_bsm2" / "steady_state.csv")
    result = bj.simulate(bj.load_model("adm1"), [400.0])
    np.testing.assert_allclose([result.mean[name][-1] for name in published.name], published.value, 1e-5)


@pytest.mark.slow
def test_an_unscented_filter_tracks_adm1():
    model = bj.load_model("adm1")
    truth = bj.simulate(model.set({"X_ac.initial": 0.75}), np.arange(1.0, 11))
    found = bj.estimate(model, bj.measure(truth, key=0), bj.filters.ukf())
    assert abs(found.mean["X_ac"][-1] - truth.mean["X_ac"][-1]) < 3 * found.sd["X_ac"][-1] < 0.02
