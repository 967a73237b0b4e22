"""No step passes over a pulse, a brief condition or a narrow band, wherever the output times lie."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import i0e

import bioreactor_jax as bj
from tests.models import final, one_reaction

slow = pytest.mark.slow
DAYS = np.arange(1, 11) * 24.0
EMPTY = {"initial": 0, "signed": True}  # A diffusion that starts at zero would be clipped.
RANDOM = {"paths": 200, "key": 0, "quantiles": ()}
METHODS = {
    "ode": {},
    "stiff": {"solver": "stiff"},
    "lna": {"method": "lna"},
    "sde": {"method": "sde", **RANDOM},
    "tau-leap": {"method": "tau-leap", **RANDOM},
    "ssa": {"method": "ssa", **RANDOM},
}


def methods(quick, without=()):
    return [name if name in quick else pytest.param(name, marks=slow) for name in METHODS if name not in without]


def assert_mean(result, name, expected, rtol=1e-6):
    """Random methods add their sampling error, and the 0.3% that their steps may cost."""
    paths = result.health.status.size
    error = 0 if paths == 1 else 4.5 * final(result, name, "sd") / np.sqrt(paths) + 3e-3 * expected
    assert final(result, name) == pytest.approx(expected, abs=error + rtol * expected)


@pytest.mark.parametrize("method", methods(["ode"]))
def test_a_daily_bolus_with_daily_output(method):
    bolus = {"when": "t - 24 * floor(t / 24) > 23", "set": {"S": "S + 2"}}
    tank = one_reaction("S ->", "0.002 * S", {"S": 10}, events={"bolus": bolus}, noise={"size": 100})
    expected = 10 * np.exp(-0.48) + 2 * np.exp(-0.002 * (241 - DAYS)).sum()
    assert_mean(bj.simulate(tank, DAYS, **METHODS[method]), "S", expected)


@pytest.mark.parametrize("method", methods(["sde"]))
def test_daylight(method):
    pond = one_reaction("-> X", "0.3 * max(sin(2 * pi * t), 0) * X", {"X": 1}, noise={"size": 1e3})
    assert_mean(bj.simulate(pond, np.arange(1.0, 21), **METHODS[method]), "X", np.exp(6 / np.pi))


@pytest.mark.parametrize("method", methods([]))
def test_pulses_written_in_many_ways(method):
    pulses = {
        "square": ("100 * (t - floor(t) < 0.01)", 10),
        "crest": ("sin(2 * pi * t) > 0.9999", 10 * np.arccos(0.9999) / np.pi),
        "smooth": ("exp(1000 * (cos(2 * pi * t) - 1))", 10 * i0e(1000)),
        "bell": ("exp(-(t - 3.3) * (t - 3.3) / 1e-6)", np.sqrt(np.pi) * 1e-3),
        "sigmoids": ("1 / (1 + exp(-(t - 4.2) / 1e-3)) - 1 / (1 + exp(-(t - 4.21) / 1e-3))", 0.01),
    }
    reactions = {
        name: {"equation": f"-> {name}", "rate": f"({rate}) / {dose}"} for name, (rate, dose) in pulses.items()
    }
    model = bj.Model(species=dict.fromkeys(pulses, EMPTY), reactions=reactions, noise={"size": 1e3})
    result = bj.simulate(model, [10.0], **METHODS[method])
    for name in pulses:
        assert_mean(result, name, 1, 1e-5)


@pytest.mark.parametrize("method", methods(["ode"]))
def test_a_narrow_band_of_a_state(method):
    model = bj.Model(
        species={"P": EMPTY, "Q": EMPTY},
        variables={"x": 0, "hits": 0},
        derivatives={"x": "1 + x / 10"},
        reactions={
            "band": {"equation": "-> P", "rate": "500 * (abs(x - 5) < 0.001) * (1 + x / 10)"},
            "bell": {"equation": "-> Q", "rate": "exp(-((x - 7) / 0.001)^2) * 1000 / sqrt(pi) * (1 + x / 10)"},
        },
        events={"hit": {"when": "3 < x < 3.0001", "set": {"hits": "hits + 1"}}},
        noise={"size": 1e3},
    )
    result = bj.simulate(model, [10.0], **METHODS[method])
    for name in ("P", "Q", "hits"):
        assert_mean(result, name, 1)


@pytest.mark.long
def test_conditions_that_hold_at_a_peak_or_for_an_instant():
    conditions = {
        "peak": "y > 0.999999",
        "level": "y == 0.5",
        "bump": "t^2 * exp(-t) > 0.54134",
        "instant": "t - 2 * floor(t / 2) == 0.7",
        "midnight": "t - 5 * floor(t / 5) < 1",
    }
    events = {name: {"when": when, "set": {name: f"{name} + 1"}} for name, when in conditions.items()}
    model = bj.Model(
        variables={"y": 0, "z": 1, **dict.fromkeys(events, 0)}, derivatives={"y": "z", "z": "-y"}, events=events
    )
    counts = [bj.simulate(model, times).final[name][0] for times in ([10.0, 20], [20.0, 20]) for name in conditions]
    np.testing.assert_array_equal(counts, [3, 7, 1, 10, 5] * 2)


@pytest.mark.parametrize("method", ["sde", pytest.param("tau-leap", marks=slow)])
def test_equal_steps_land_on_pulses_and_pass_no_band(method):
    events = {"hit": {"when": "3.3 < x < 3.31", "set": {"hits": "hits + 1"}}}
    tables = {"variables": {"x": 0, "hits": 0}, "derivatives": {"x": 1}, "events": events, "noise": {"size": 1e4}}
    model = one_reaction("-> P", "100 * (t - floor(t) < 0.01)", {"P": 0}, **tables)
    result = bj.simulate(model, [10.0], method=method, dt=2, **RANDOM)
    assert_mean(result, "P", 10)
    assert final(result, "hits") == pytest.approx(1)


@slow
def test_equal_steps_that_do_not_resolve_a_pulse_say_so():
    model = one_reaction("-> P", "exp(-((t - 3.3) / 0.001)^2) * 1000", {"P": 1})
    with pytest.warns(bj.BioreactorWarning, match="dt is too large"):
        bj.simulate(model, [10.0], method="sde", dt=0.1, **RANDOM)


@slow
def test_switches_within_python_functions_are_found():
    model = bj.Model(
        variables={"y": 0, "n": 0},
        derivatives={"y": lambda t: jnp.where(t % 24 > 23.9, 10.0, 0) + jnp.sum(jnp.abs(t - jnp.array([3, 7])) < 0.05)},
        events={"bolus": {"when": lambda t, y: (t % 24 > 23) & (y > 0), "set": {"n": "n + 1"}}},
    )
    result = bj.simulate(model, DAYS)
    np.testing.assert_allclose([final(result, "y"), final(result, "n")], [10.2, 10], rtol=1e-9)


def test_a_function_whose_switches_cannot_be_found_says_so():
    with pytest.warns(bj.BioreactorWarning, match="too involved"):
        bj.Model(
            variables={"y": 0}, derivatives={"y": lambda t: jnp.arange(100.0)[jnp.searchsorted(jnp.arange(99.0), t)]}
        )


@slow
def test_each_path_has_its_own_period():
    model = one_reaction("-> P", "t - period * floor(t / period) < 0.01", {"P": 0}, {"period": [0.7, 1.5, 30]})
    np.testing.assert_allclose(bj.simulate(model, [10.0]).final["P"], [0.15, 0.07, 0.01], rtol=1e-9)


@slow
def test_the_noise_of_a_stiff_model_at_one_output_time():
    """The value is that of the explicit solver, and of an ensemble."""
    growth, death = {"equation": "2 S -> X", "rate": "monod(S, 0.5, 2) * X"}, {"equation": "X ->", "rate": "0.02 * X"}
    reactions = {"growth": growth, "death": death}
    batch = bj.Model(species={"X": 0.05, "S": 10}, reactions=reactions, noise={"size": 1e4}, solver="stiff")
    assert final(bj.simulate(batch, [10.0], method="lna"), "X", "sd") == pytest.approx(0.0949, 2e-3)


PERIODS = np.array([0.1, 0.3, 0.7, 1.2, 1 / 3, 24])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "sde", "dt": 0.01, **RANDOM},
        pytest.param({"method": "tau-leap", "dt": 0.01, **RANDOM}, marks=slow),
        *(pytest.param(METHODS[name], marks=slow) for name in ("stiff", "lna", "sde", "ssa")),
    ],
)
def test_timers_go_on_when_they_ring_at_the_output_times(options):
    events = {
        "counted": {"when": "t >= (n + 1) * period", "set": {"n": "n + 1"}},
        "timed": {"when": "t >= due", "set": {"m": "m + 1", "due": "due + period"}},
    }
    variables = {"n": 0, "m": 0, "due": "period"}
    model = one_reaction("-> X", 1, {"X": 100}, {"period": 1}, variables=variables, events=events)
    for period in PERIODS:
        result = bj.simulate(model.set(period=period), np.append(np.arange(1, 31), 30.5) * period, **options)
        np.testing.assert_allclose([final(result, "n"), final(result, "m")], 30)


@pytest.mark.parametrize("clock", ["t", pytest.param("age", marks=slow)])
def test_conditions_that_hold_only_where_a_rounding_jumps(clock):
    conditions = ["t - P * floor(t / P) <= 0", "t / P == floor(t / P)", "t >= P * ceil(t / P)"]
    events = {
        f"n{i}": {"when": own.replace("t ", f"{clock} "), "set": {f"n{i}": f"n{i} + 1"}}
        for i, own in enumerate(conditions)
    }
    tables = {"parameters": {"P": 1}, "derivatives": {"age": 1}, "events": events}
    model = bj.Model(variables=dict.fromkeys(["age", *events], 0), **tables)
    for period in PERIODS:
        for times in (np.append(np.arange(1, 31), 30.5), np.linspace(30.4, 30.5, 31)):
            result = bj.simulate(model.set(P=period), times * period)
            np.testing.assert_array_equal([final(result, name) for name in events], 31)


@pytest.mark.parametrize("method", ["sde", pytest.param("tau-leap", marks=slow)])
def test_a_step_that_overshoots_more_than_an_event_takes_back(method):
    events = {
        "thin": {"when": "X > 2", "set": {"X": "0.998 * X", "n": "n + 1"}},
        "once": {"when": "Z >= 1.005", "set": {"Z": 1.005, "m": "m + 1"}},
    }
    tables = {"variables": dict.fromkeys("nmZ", 0), "derivatives": {"Z": 1}, "events": events, "noise": {"size": 1e6}}
    model = one_reaction("-> X", 1, {"X": 1.9}, **tables)
    result = bj.simulate(model, [3.0], method=method, dt=0.01, **RANDOM)
    assert np.all((result.final["X"] > 1.996) & (result.final["X"] <= 2))
    assert final(result, "n") == pytest.approx(2.9 / 0.004, 0.01)  # An overshoot is under 1% of X.
    np.testing.assert_array_equal(result.final["m"], 1)


@slow
def test_a_timer_that_is_set_from_the_time_does_not_run_late():
    events = {"dose": {"when": "t - last >= 24", "set": {"last": "t", "n": "n + 1"}}}
    model = bj.Model(variables={"last": 0, "n": 0}, events=events)
    assert [final(bj.simulate(model, [24.0 * days]), "n") for days in (2, 3, 10)] == [2, 3, 10]


def test_an_event_that_waits_for_a_negative_species_says_so():
    with pytest.warns(bj.BioreactorWarning, match="Write S <= 0"):
        one_reaction("S ->", 1, {"S": 1}, events={"refill": {"when": "S < 0", "set": {"S": 1}}})
