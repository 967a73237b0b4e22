import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import bioreactor_jax as bj
from benchmarks.feeding import INHIBITED
from bioreactor_jax.filters import ekf, moving_horizon, next_knot


def linear():
    model = bj.Model(
        variables={"a": {"initial": 1, "sd": 0.5}, "b": {"initial": -1, "sd": 2}},
        inputs={"u": 0.0},
        derivatives={"a": "u - a + 0.3 * b", "b": "a - b / 2"},
        noise={"diffusion": {"a": 0.2}},
        sensors={"y": {"measures": "a + b", "sd": 0.1}, "b": {"sd": 0.3}},
    )
    random = np.random.default_rng(0)
    readings = np.where(random.random((2, 9)) < 0.3, np.nan, random.normal(size=(2, 9)) * 0.1)
    times, events = np.cumsum(random.random(9)), [{"time": 2.0, "add": {"a": 0.3}}]
    return model, bj.Experiment(
        times, dict(zip("yb", readings, strict=True)), inputs={"u": [[1.1, 0.4]]}, events=events
    )


@pytest.mark.filterwarnings("ignore:.*innovations")
@pytest.mark.slow
@pytest.mark.parametrize(("window", "smooth"), [(3, False), (11, True)])
def test_a_linear_model_gives_the_kalman_filter_and_its_smoother(window, smooth):
    ours, kalman = (
        bj.estimate(*linear(), own, smooth=smooth) for own in (moving_horizon(window, rtol=1e-11), ekf(rtol=1e-11))
    )
    for name in "ab":
        np.testing.assert_allclose([ours.mean[name], ours.sd[name]], [kalman.mean[name], kalman.sd[name]], atol=1e-8)
    np.testing.assert_allclose(ours.log_likelihood, kalman.log_likelihood, 1e-8)


def dimerisation(signed=False):
    """2 A -> B of Haseltine and Rawlings (2005). Its ODE gives their steps exactly."""
    model = bj.Model(
        species={"A": {"initial": 0.1, "sd": 6, "signed": signed}, "B": {"initial": 4.5, "sd": 6, "signed": signed}},
        reactions={"pairing": {"equation": "2 A -> B", "rate": "0.016 * A**2"}},
        noise={"diffusion": {"A": 0.001, "B": 0.001}},
        sensors={"y": {"measures": "A + B", "sd": 0.1}},
    )
    left = 3 / (1 + 0.096 * np.arange(101))
    return model, bj.Experiment(np.arange(101.0), {"y": left + 1 + (3 - left) / 2}), left


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*innovations")
def test_bounds_find_the_state_that_the_kalman_filter_misses():
    model, run, truth = dimerisation()
    found = bj.estimate(model, run, moving_horizon(10))
    np.testing.assert_allclose(found.mean["A"][np.array([1, 10])], [2.283597, 1.527799], atol=1e-4)
    np.testing.assert_allclose(found.mean["B"][np.array([1, 10])], [1.606115, 1.739004], atol=1e-4)
    np.testing.assert_allclose(found.mean["A"][-1], truth[-1], atol=0.01)
    assert bj.estimate(dimerisation(signed=True)[0], run, ekf()).mean["A"][-1] < -2


@pytest.mark.filterwarnings("ignore:.*innovations")
@pytest.mark.slow
def test_a_yield_is_found_on_line():
    times, noise = np.arange(1.0, 61), {"X": (0.02, 7), "S": (0.02, 11), "V": (0.1, 13)}

    def path(values, until):
        def slope(_, state):
            x, s, p, v = state
            mu, dilution = 0.02 * s / (0.05 + s + s * s / 5), 0.05 / v
            uptake = mu * x / values[4] + x / 300
            return [(mu - dilution) * x, dilution * (200 - s) - uptake, 0.004 * x - dilution * p, 0.05]

        return solve_ivp(slope, (0, until), values[:4], t_eval=times[:until], rtol=1e-11, atol=1e-13).y

    truth = dict(zip("XSPV", path([1, 0.5, 0, 120, 0.4], 60), strict=True))
    run = bj.Experiment(times, {name: truth[name] + sd * np.sin(k * times) for name, (sd, k) in noise.items()})
    tables = INHIBITED.model().declaration() | {"sensors": {name: {"sd": sd} for name, (sd, _) in noise.items()}}
    start, sds = np.array([1.2, 0.3, 0, 120, 0.5]), np.array([0.1, 0.1, 0.1, 1, 0.1])

    def estimated(widening):
        model = bj.Model(**tables).set({"X.initial": 1.2, "S.initial": 0.3, "V.initial": 120}, F=0.05)
        model = model.set({f"{name}.sd": widening * sd for name, sd in zip("XSPV", sds, strict=False)})
        estimator = moving_horizon(10, bounds={"Y": (0.2, 0.8), "S": (0, np.inf)})
        return bj.estimate(model, run, estimator, drifting={"Y": {"sd": 0.2 * widening, "drift": 0}}).mean

    def misfits(values):
        read = np.array(list(run.samples.values()))[:, :10] - path(values, 10)[[0, 1, 3]]
        return np.r_[(values - start) / sds, (read / [[0.02], [0.02], [0.1]]).ravel()]

    found = estimated(1)
    np.testing.assert_allclose(found["Y"][np.array([29, 59])], 0.4, atol=0.002)
    np.testing.assert_allclose([found[name][-1] for name in "XSP"], [truth[name][-1] for name in "XSP"], atol=0.01)
    # After ten readings the prior still counts. An estimator that centres it anew at each step has forgotten it.
    np.testing.assert_allclose(found["Y"][9], least_squares(misfits, start, x_scale=sds, xtol=1e-12).x[4], 1e-4)
    np.testing.assert_allclose(estimated(10)["Y"][np.array([9, 29, 59])], 0.4, atol=0.002)


@pytest.mark.slow
def test_a_live_loop_gives_the_same_and_keeps_its_bounds():
    model, run, _ = dimerisation()
    estimator, knot = moving_horizon(2, bounds={"B": (0, 3)}), None
    state, step = estimator.init(model), jax.jit(estimator.step)
    for time, reading in zip(run.times[:4], run.samples["y"], strict=False):
        state, info = step(model, state, knot := next_knot(model, knot, time, {"y": reading}))
        assert info.summary.quantiles[1].max() <= 3 and info.summary.quantiles.min() >= 0
    whole = bj.estimate(model, run.rows(np.arange(4)), estimator)
    np.testing.assert_allclose(info.summary.mean, [whole.mean[name][-1] for name in "AB"], 1e-9)


@pytest.mark.long
def test_bounds_that_the_model_cannot_keep_are_reported():
    model = bj.Model(species={"X": 1}, derivatives={"X": 1}, sensors={"X": {"sd": 5}})
    with pytest.warns(bj.BioreactorWarning, match="did not converge within its bounds .* first at t = 2"):
        bj.estimate(model, bj.Experiment([1, 2, 3], {"X": [2, 3, 4]}), moving_horizon(2, bounds={"X": (0, 2.5)}))


@pytest.mark.slow
def test_only_a_drifting_parameter_keeps_the_models_bounds():
    model = bj.Model(
        species={"X": {"initial": 1, "bounds": [0, 2]}},
        parameters={"r": {"value": 1, "bounds": [0, 1.2]}},
        derivatives={"X": "r"},
        sensors={"X": {"sd": 0.5}},
    )
    found = bj.estimate(model, bj.Experiment([1, 2], {"X": [2.5, 4]}), moving_horizon(2), drifting={"r": {"drift": 0}})
    np.testing.assert_allclose([found.mean["r"][-1], found.mean["X"][-1]], [1.2, 3.4], 1e-6)


def test_what_it_cannot_do_is_refused():
    model, run, _ = dimerisation()
    with pytest.raises(bj.InputError, match="Did you mean 'A'"):
        bj.estimate(model, run, moving_horizon(bounds={"a": (0, 1)}))
    with pytest.raises(bj.InputError, match="lie below zero"):
        bj.estimate(model, run, moving_horizon(bounds={"A": (-5, -1)}))
    with pytest.raises(bj.InputError, match="cannot follow an event"):
        bj.estimate(
            bj.Model(**model.declaration() | {"events": {"refill": {"when": "A < 1", "set": {"A": 3}}}}),
            run,
            moving_horizon(),
        )
    with pytest.raises(bj.InputError, match="has no derivative"):
        bj.fit(model, run, "A.initial", estimator=moving_horizon(2))
