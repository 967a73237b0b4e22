"""The observers that run the model: Luenberger, Kalman and algebraic."""

import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.numerics.ranks import observability_indices
from bioreactor_jax.observers.luenberger import placed_gain
from tests.models import at, exact_run, growth


@pytest.fixture(scope="module")
def contois():
    model = growth("contois(S, X, 0.3, 0.2)", X=2.49, S=0.25, S_in=50, k1=20, sensors=["S"])
    truth, run = exact_run(model, np.linspace(0, 25, 12501), ["S"], inputs={"S_in": [[20, 40], [40, 50]]})
    np.testing.assert_allclose(at(truth, "X", 5, 25), [2.489082, 2.294138], 1e-6)
    return model.set({"X.initial": 2}), run


@pytest.mark.filterwarnings("ignore:The estimate does not follow")  # The slowest pole has not converged by the end.
@pytest.mark.parametrize(
    ("pole", "expected"), [(-1, [2.382399, 2.294138]), (-0.5, [2.240753, 2.292068]), (-0.1, [2.185466, 2.252452])]
)
@pytest.mark.long
def test_luenberger_reference_values(contois, pole, expected):
    found = bj.estimate(*contois, bj.observers.luenberger(poles=[pole, pole]))
    np.testing.assert_allclose(at(found, "X", 5, 25), expected, 1e-5)


@pytest.mark.parametrize(
    ("first", "expected"), [(500, [2.430591, 2.288282]), (100, [2.350020, 2.278529]), (20, [2.259356, 2.265528])]
)
def test_kalman_reference_values(contois, first, expected):
    found = bj.estimate(*contois, bj.observers.kalman(covariance=first, noise=1))
    np.testing.assert_allclose(at(found, "X", 5, 25), expected, 1e-5)


@pytest.mark.slow
def test_poles_are_placed_with_several_outputs():
    random, poles = np.random.default_rng(0), -np.arange(1.0, 6)
    slopes, outputs = random.normal(size=(5, 5)), random.normal(size=(2, 5))
    outputs = np.vstack([outputs[0], 2 * outputs[0], outputs[1]])
    gain = placed_gain(slopes, outputs, observability_indices(slopes, outputs), poles)
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(slopes - gain @ outputs)), poles[::-1], 1e-6)


def test_an_unobservable_model_is_refused():
    run = bj.Experiment([1.0], {"S1": [1.0]})
    with pytest.raises(bj.InputError, match="reveals 2 of its 5"):
        bj.estimate(bj.load_model("nitrification"), run, bj.observers.luenberger())


@pytest.mark.slow
def test_a_poor_start_ruins_the_kalman_rate_estimator_for_a_long_time():
    model = bj.Model(
        reactor={"dilution": 0.05},
        species={"X": 0},
        parameters={"mu": 0},
        reactions={"growth": {"equation": "-> X", "rate": "mu * X"}},
        sensors={"X": {}},
    )
    run = bj.Experiment([0, 5, 20, 100, 200], {"X": np.full(5, 2.05)})
    observer = bj.observers.kalman(free="mu", covariance=[[1, -99], [-99, 1e4]], drift=0.01, noise=1)
    with pytest.warns(bj.BioreactorWarning, match="does not follow"):
        found = bj.estimate(model, run, observer)
    np.testing.assert_allclose(found.mean["mu"][1:], [22.582, 21.965, 6.921, 0.05], atol=6e-4)
    tuned = bj.estimate(model, run, bj.observers.rates(speed="X", gain=0.24))
    np.testing.assert_allclose(at(tuned, "mu", 20), 0.05, atol=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "observer",
    [
        bj.observers.kalman(free=["alpha", "k1"]),
        bj.observers.luenberger(free="alpha", speed=1),
        bj.observers.luenberger(free="alpha", gain=[[0, 0], [0, 2]], adaptation=[[0, 0], [0, 20]]),
    ],
)
def test_adaptive_observers_recover_a_known_truth(observer):
    model = growth("alpha * S", X=0.7, S=0.25, S_in=2, k1=2.5, alpha=0.4, sensors=["S", "X"])
    feed = np.c_[np.arange(0, 200, 10), 2 + np.arange(20) % 2]
    truth, run = exact_run(model, np.linspace(0, 200, 2001), ["S", "X"], inputs={"S_in": feed})
    wrong = model.set(alpha=0.25, k1=2 if "k1" in observer.wanted.unknown else 2.5)
    found = bj.estimate(wrong, run, observer)
    for name in observer.wanted.unknown:
        np.testing.assert_allclose(found.mean[name][-1], model[name], 2e-3)
    np.testing.assert_allclose(found.mean["S"][-1], truth.mean["S"][-1], 2e-3)


@pytest.mark.slow
def test_a_fast_mode_does_not_upset_the_luenberger_observer():
    model = bj.load_model("yeast")
    truth = bj.simulate(model, np.linspace(0, 30, 301))
    run = bj.measure(truth, key=0, sensors=["E", "C", "P"])
    found = bj.estimate(model.set({"X.initial": 2.5}), run, bj.observers.luenberger())
    np.testing.assert_allclose(found.mean["X"][150:], truth.mean["X"][150:], 0.02)
    with pytest.warns(bj.BioreactorWarning, match="does not follow the later readings"):
        bj.estimate(model.set(k4=1), run, bj.observers.luenberger(gain=0))


def test_the_algebraic_observer_reads_a_speed_from_positions():
    model = bj.Model(variables={"x": 0, "v": 1}, derivatives={"x": "v", "v": "0"}, sensors={"x": {}})
    times = np.arange(6.0)
    found = bj.estimate(model, bj.Experiment(times, {"x": 3 * times}), bj.observers.algebraic(window=3))
    assert found.mean["v"][-1] == pytest.approx(3)
