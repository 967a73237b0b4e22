"""The observers that need the yields and no kinetics."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bioreactor_jax as bj
from tests.models import at, exact_run, growth, monod


@pytest.mark.long
def test_ethanol_reference_values():
    model = bj.Model(
        reactor={"dilution": "D"},
        species={"S": {"initial": 90, "feed": 100}, "X": 0.365, "P": 5.1},
        inputs={"D": 0.1},
        reactions={
            "growth": {
                "equation": "27.4 S -> X + 14 P",
                "rate": "haldane(S, 0.23, 0.26, 297) * inhibition(P, 7.77) * levenspiel(P, 85.81, 1) * X",
            }
        },
        sensors={"P": {}},
    )
    truth, run = exact_run(model, [20.0, 40.0], ["P"], inputs={"D": [[20, 0.05], [40, 0.1]]})
    guess = model.set({"X.initial": 6.1 / 14, "S.initial": 80 - 27.4 * 6.1 / 14})
    found = bj.estimate(guess, run, bj.observers.asymptotic())
    np.testing.assert_allclose([truth.mean["S"], truth.mean["X"]], [[90.005287, 80.665269], [0.364775, 0.705649]], 1e-5)
    np.testing.assert_allclose([found.mean["S"], found.mean["X"]], [[87.036224, 79.573012], [0.374346, 0.709170]], 1e-5)
    assert list(found.columns()) == ["time", "S", "X", "P"]
    assert np.isnan(found.log_likelihood)


def random_scheme(species=5, reactions=2):
    """Every yield is a parameter, so that one compiled model serves all schemes of this size."""
    names, pairs = [f"x{i}" for i in range(species)], list(np.ndindex(species, reactions))
    return bj.Model(
        reactor={"dilution": "D"},
        species={name: {"initial": 1, "feed": f"feed_{name}", "signed": True} for name in names},
        parameters={f"k{i}_{j}": 1 for i, j in pairs},
        inputs={"D": 0.3} | {f"feed_{name}": 1 for name in names},
        reactions={
            f"r{j}": {
                "equation": "-> " + " + ".join(f"k{i}_{j} {name}" for i, name in enumerate(names)),
                "rate": f"1 + sin(x{j + 2} * x{j})",
            }
            for j in range(reactions)
        },
        sensors={"x0": {}, "x1": {}, "both": {"measures": "x2 + 2 * x3"}},
        expressions={"both": "x2 + 2 * x3"},
    )


@pytest.mark.filterwarnings("ignore:The sensors barely", "ignore:There is little")
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
@pytest.mark.slow
def test_on_random_schemes_errors_fade_with_dilution_and_bounds_hold(seed):
    random, times = np.random.default_rng(seed), np.arange(1.0, 11)
    model = random_scheme()
    model = model.set({name: random.normal() for name in model.values if name.startswith("k")})
    dilution, feed = random.uniform(0, 0.6, 10), random.uniform(1, 3, 10)
    inputs = {"D": np.c_[times - 1, dilution], "feed_x0": np.c_[times - 1, feed]}
    events = [{"time": 4.0, "add": {"x0": 1.0, "x4": 2.0}}]
    truth, run = exact_run(model, times, model.sensors, inputs=inputs, events=events)

    error = random.normal()
    wrong = {"x2.initial": 1 - 2 * error, "x3.initial": 1 + error, "x4.initial": 1 + 3 * error}
    found = bj.estimate(model.set(wrong), run, bj.observers.asymptotic())
    for name, first in zip(model.states, (0, 0, -2 * error, error, 3 * error), strict=True):
        np.testing.assert_allclose(found.mean[name] - truth.mean[name], first * np.exp(-dilution.cumsum()), atol=1e-6)

    noisy = run.replace(
        samples={name: y + random.uniform(-0.05, 0.05, 10) for name, y in run.samples.items()},
        inputs={"D": inputs["D"]},
    )
    observer = bj.observers.interval(
        initial={name: (1 - random.random(), 1 + random.random()) for name in model.states},
        inputs={"feed_x0": (1, 3)},
        noise=dict.fromkeys(model.sensors, 0.05),
    )
    lower, upper = bj.estimate(model, noisy, observer).quantiles.values()
    for name in model.states:
        assert np.all(lower[name] <= truth.mean[name] + 1e-7) and np.all(truth.mean[name] <= upper[name] + 1e-7)
    np.testing.assert_allclose(upper["x0"] - lower["x0"], 0.1)


@pytest.mark.slow
def test_a_measured_gas_flow_stands_in_for_a_sensor_and_the_kinetics_are_not_read():
    model = bj.load_model("digestion")
    truth, run = exact_run(
        model, np.linspace(0, 30, 601), ["S2", "methane", "carbon_dioxide"], inputs={"S_in": [[5, 14]]}
    )
    wrong = model.set({"mu1_max": 5, "mu2_max": 0.01, "beta": 1, "X1.initial": 3.8})
    found = bj.estimate(wrong, run, bj.observers.asymptotic())
    np.testing.assert_allclose(found.mean["X1"] - truth.mean["X1"], np.exp(-0.1 * truth.times), atol=1e-4)
    for name in ("S1", "X2", "P2"):
        np.testing.assert_allclose(found.mean[name], truth.mean[name], atol=3e-4)
    assert "mu2" not in found.mean


@pytest.mark.slow
def test_retained_biomass_and_sensors_read_at_different_times():
    model, times = bj.load_model("am2"), np.linspace(0, 30, 601)
    truth, run = exact_run(model, times, ["S1", "S2"])
    run = run.replace(samples={"S1": run.samples["S1"], "S2": np.where(np.arange(601) % 4, np.nan, run.samples["S2"])})
    found = bj.estimate(model.set({"X2.initial": 1.0}), run, bj.observers.asymptotic())
    np.testing.assert_allclose(found.mean["X2"] - truth.mean["X2"], 0.5 * np.exp(-0.2 * times), atol=1e-3)
    np.testing.assert_allclose(found.mean["S2"], np.interp(times, times[::4], run.samples["S2"][::4]))


@pytest.mark.slow
def test_phases_let_one_sensor_follow_two_reactions():
    model = bj.load_model("phb")
    truth, run = exact_run(model, np.linspace(0, 30, 1501), ["C", "oxygen_in"])
    with pytest.raises(bj.InputError, match="too few sensors"):
        bj.estimate(model, run, bj.observers.asymptotic())
    observer = bj.observers.asymptotic(phases={"S2 > 0": ["growth"], "S2 <= 0": ["storage"]})
    with pytest.warns(bj.BioreactorWarning, match="little dilution"):
        found = bj.estimate(model, run, observer)
    # The plant's reactions overlap a little, as the ammonia runs out.
    for name in ("X", "S1", "P1"):
        np.testing.assert_allclose(found.mean[name], truth.mean[name], atol=0.03 * truth.mean[name].max())


@pytest.mark.long
def test_euler_steps_and_live_use():
    model, times = growth(mu_max=0.3, Ks=1, sensors=["S"]), np.arange(1.0, 13)
    truth, run = exact_run(model, times, ["S"])
    observer, knot, live = bj.observers.asymptotic(dt=1.0), None, []
    state, step = observer.init(model), jax.jit(observer.step)
    for time, reading in zip(times, run.samples["S"], strict=True):
        knot = bj.filters.next_knot(model, knot, time, {"S": reading})
        state, info = step(model, state, knot)
        live.append(info.summary.mean[observer.reported(model).index("X")])
    np.testing.assert_allclose(live, (5 + (3 - 5) * 0.9**times - truth.mean["S"]) / 2, 1e-10)
    knot = bj.filters.next_knot(model, None, 1.0, {"S": 1.0}, {"D": 2.5})
    assert step(model.set(D=2.5), observer.init(model), knot)[1].health.coarseness > 1


@pytest.mark.slow
def test_a_yield_can_be_differentiated():
    model = growth(mu_max=0.3, Ks=1, sensors=["S"])
    truth, run = exact_run(model, [5.0, 10.0], ["S"])
    slope = jax.grad(lambda k1: bj.estimate(model.set(k1=k1), run, bj.observers.asymptotic()).mean["X"][-1])(2.0)
    np.testing.assert_allclose(slope, -(5 - 4 * np.exp(-1) - at(truth, "S", 10)[0]) / 4, 1e-6)


def test_nothing_that_rests_on_the_kinetics_is_reported():
    model = bj.load_model("yeast_overflow")
    assert bj.observers.asymptotic().reported(model) == ("X", "S", "E", "V", "CO2_bias")
    assert bj.observers.rates().reported(model) == ("X", "S", "E", "V", "CO2_bias", "q_ox", "q_red", "qe", "mu")


def test_conditions_that_fail_are_named():
    def run_of(*sensors):
        return bj.Experiment([1.0], dict.fromkeys(sensors, np.ones(1)))

    digester = bj.Model(**bj.load_model("digestion").declaration() | {"sensors": {"S1": {}, "X1": {}}})
    with pytest.raises(bj.InputError, match=r"rank defect.*1 of the 2.*Measure also"):
        bj.estimate(digester, run_of("S1", "X1"), bj.observers.asymptotic())
    with pytest.raises(bj.InputError, match=r"X2, S2, P2 cannot be found.*too few sensors"):
        bj.estimate(digester, run_of("S1"), bj.observers.asymptotic())
    with pytest.raises(bj.InputError, match="rank defect"):
        bj.estimate(bj.load_model("phb"), run_of("C", "P2"), bj.observers.asymptotic())
    with pytest.raises(bj.InputError, match="linear in what is uncertain"):
        bj.estimate(digester, run_of("S1"), bj.observers.interval(inputs={"D": (0, 1)}, species=["X1"]))
    with pytest.raises(bj.InputError, match="no likelihood"):
        bj.fit(monod(), run_of("S"), "Ks", estimator=bj.observers.asymptotic())
    with pytest.warns(bj.BioreactorWarning, match="no dilution, so 100% of any error in the initial X"):
        bj.estimate(monod(), run_of("S"), bj.observers.asymptotic())


@pytest.mark.slow
def test_bounds_allow_for_a_detection_limit_and_say_where_they_may_fail():
    model = growth(mu_max=0.3, Ks=1, sensors=["S"]).set({"S.detection_limit": 0.8, "X.sd": 0.01})
    truth, run = exact_run(model, np.arange(40.0), ["S"])
    readings = np.where(run.times == 2, np.nan, np.maximum(run.samples["S"], 0.8))
    with pytest.warns(bj.BioreactorWarning) as caught:
        lower, upper = bj.estimate(
            model, run.replace(samples={"S": readings}), bj.observers.interval()
        ).quantiles.values()
    assert "below detection" in str(caught[0].message) and "not guaranteed at 1 of 40" in str(caught[1].message)
    assert (lower["S"][-1], upper["S"][-1]) == (0, 0.8) and lower["X"][-1] < truth.mean["X"][-1] < upper["X"][-1]
