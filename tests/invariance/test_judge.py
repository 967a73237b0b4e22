"""The judge itself, against closed forms."""

import numpy as np
import pytest

from tests.invariance import judge
from tests.invariance.reactors import FEATURES, HORIZON, ON_REQUEST, THRESHOLDS, generate, reactor_with

EXPONENTIAL = {"Ks": 0.0, "production": 0.0}


def test_a_turbidostat_keeps_the_relative_spread_of_its_start():
    reactor = reactor_with("batch", "turbidostat").changed(EXPONENTIAL | {"size": np.inf})
    numbers, found = reactor.numbers, judge.linear_noise(reactor, (8.0,))
    grown = numbers["X.initial"] * np.exp(8 * numbers["mu_max"])
    left = grown * numbers["kept"] ** np.ceil(np.log(numbers["X_high"] / grown) / np.log(numbers["kept"]))
    assert left < grown
    assert found.mean["X"] == pytest.approx([left], 1e-8)
    assert found.sd["X"] == pytest.approx([left * numbers["X.sd"] / numbers["X.initial"]], 1e-8)


def test_cells_leave_a_tank_of_changing_volume_by_a_binomial_law():
    reactor = reactor_with("fed-batch").changed({"mu_max": 0.0, "production": 0.0, "X.sd": 0.0})
    numbers, found = reactor.numbers, judge.linear_noise(reactor, (HORIZON,))
    filled = 1 + HORIZON * (numbers["F"] - numbers["drain"]) / numbers["volume"]
    staying = filled ** (-numbers["drain"] / (numbers["F"] - numbers["drain"]))
    cells, size = numbers["X.initial"] * numbers["size"], numbers["size"] * filled
    assert found.mean["X"] == pytest.approx([cells * staying / size], 1e-8)
    assert found.sd["X"] == pytest.approx([np.sqrt(cells * staying * (1 - staying)) / size], 1e-7)


def test_every_pulse_and_bolus_arrives():
    reactor = reactor_with("batch", "pulses spike bolus").changed({"mu_max": 0.0})
    numbers = reactor.numbers
    open_for = 2 * (8 * numbers["pulse_share"] * numbers["period"] + numbers["spike_width"])
    added = 8 * numbers["bolus"] + open_for * numbers["pulse_rate"]
    found = judge.solution(reactor, (8.1 * numbers["period"],))
    assert found.mean["S"] == pytest.approx([numbers["S.initial"] + added], 1e-10)


def test_a_delay_of_zero_has_a_slope_from_the_right():
    reactor = reactor_with("batch", "delay").changed(EXPONENTIAL | {"delay": 0.0})
    right = -reactor.numbers["mu_max"] * judge.solution(reactor, (2.0,)).mean["X"]
    assert judge.sensitivities(reactor, (2.0,), ["delay"])["X"][:, 0] == pytest.approx(right, 1e-8)


def test_the_generator_reaches_every_feature_and_threshold():
    reactors = [generate(seed) for seed in range(6)]
    assert {name for reactor in reactors for name in reactor.features} == FEATURES.keys() - ON_REQUEST
    for reactor in reactors:
        course = judge.Course(reactor)
        course.advance(HORIZON)
        assert len(course.crossings) >= len(reactor.features & THRESHOLDS)
