"""Specific rates from samples, against cultures whose rates are known."""

import numpy as np
import pytest

import bioreactor_jax as bj
from tests.invariance.agreement import STANDARD_ERRORS
from tests.models import assert_exports

RATES = {"mu": 0.3, "q_S": -0.5, "q_P": 0.1}
MODEL = bj.Model(
    reactor={"volume": 1, "outflow": "H", "bleed": 0.02, "evaporation": 0.01},
    feeds={"medium": {"rate": "F", "contains": {"S": 30}}, "bolus": {"contains": {"S": 200}}},
    species={"X": {"initial": 0.5, "retained": 0.9}, "S": 20, "P": 0.1},
    inputs={"F": 0.1, "H": 0.05},
    reactions={
        "growth": {"equation": "-> X", "rate": "0.3 * X"},
        "uptake": {"equation": "S ->", "rate": "0.5 * X"},
        "making": {"equation": "-> P", "rate": "0.1 * X"},
    },
    sensors={"X": {"relative_sd": 0.01}, "S": {"sd": 0.05}, "P": {"sd": 0.005}},
)


def culture():
    """S is also read after a bolus, and P only now and then."""
    events = [{"time": time, "withdraw": 0.05, "dose": {"volume": 0.04, "feed": "bolus"}} for time in (2, 4, 5)]
    times, after = [0, 2, 4, 4, 6, 8], [False, False, False, True, False, False]
    run = bj.Experiment(times, inputs={"F": [[0, 0.1], [6, 0.3]]}, events=events, after=after)
    exact = bj.simulate(MODEL, experiment=run).mean
    read = {"X": [1, 1, 1, 0, 1, 1], "S": [1] * 6, "P": [1, 0, 0, 0, 1, 1]}
    return run.replace(samples={name: np.where(flags, exact[name], np.nan) for name, flags in read.items()})


@pytest.mark.long
def test_a_sensor_that_is_linear_in_a_species_serves_as_well():
    tables, run = MODEL.declaration(), culture()
    tables["sensors"]["X"] = {"measures": "X / 0.35 + 0.04", "sd": 0.01 / 0.35}
    scaled = run.replace(samples=run.samples | {"X": run.samples["X"] / 0.35 + 0.04})
    found = bj.analysis.specific_rates(bj.Model(**tables), scaled).growth
    expected = bj.analysis.specific_rates(MODEL.set({"sensors.X.sd": 0.01, "X.relative_sd": 0}), run).growth
    np.testing.assert_allclose(found, expected)


def test_constant_rates_come_back_through_every_flow():
    assert_exports(found := bj.analysis.specific_rates(MODEL, culture()), "value")
    table = found.to_dataframe()
    for name, rate in RATES.items():
        own = table[table["quantity"] == name]
        assert len(own) == (2 if name == "q_P" else 4)
        np.testing.assert_allclose(own["value"], rate, rtol=1e-6)


@pytest.mark.slow
def test_a_chemostat_that_is_sampled_once_a_week():
    model = bj.Model(
        reactor={"dilution": 0.5}, species={"X": 1, "S": {"initial": 19, "feed": 20}}, sensors={"X": {}, "S": {}}
    )
    found = bj.analysis.specific_rates(model, bj.Experiment([1, 4, 172], {"X": [1] * 3, "S": [19] * 3}), "X")
    np.testing.assert_allclose([found.growth.value, -found.production["S"].value], 0.5, rtol=1e-6)
    np.testing.assert_allclose(found.integral.value, [3, 171])


def test_the_integral_of_a_batch():
    model, times = bj.Model(species={"X": 1}, sensors={"X": {}}), np.array([1.0, 2, 2, 5])
    found = bj.analysis.specific_rates(model, bj.Experiment(times, {"X": np.exp(0.4 * times)}), "X")
    np.testing.assert_allclose(found.integral.value, (np.exp([0.8, 2]) - np.exp(0.4)) / 0.4)
    assert np.isnan(found.growth.sd).all()


@pytest.mark.slow
def test_the_standard_errors_are_the_scatter_of_repeats():
    run, random, repeats = culture(), np.random.default_rng(0), 300
    sds = {"X": 0.01 * run.samples["X"], "S": 0.05, "P": 0.005}
    noisy = [
        {name: y + sds[name] * random.standard_normal(6) for name, y in run.samples.items()} for _ in range(repeats)
    ]
    values = [bj.analysis.specific_rates(MODEL, run.replace(samples=own)).to_dataframe()["value"] for own in noisy]
    stated = bj.analysis.specific_rates(MODEL, run).to_dataframe()["sd"]
    np.testing.assert_allclose(np.std(values, 0, ddof=1), stated, rtol=STANDARD_ERRORS / np.sqrt(2 * repeats))


@pytest.mark.parametrize(
    "changes, biomass, message",
    [
        ({}, "V", "unknown species 'V'"),
        ({"F": "0.1 * S"}, "X", "no feedback"),
        ({"S.retained": "X / (1 + X)"}, "X", "no feedback"),
    ],
)
def test_what_is_refused(changes, biomass, message):
    with pytest.raises(bj.InputError, match=message):
        bj.analysis.specific_rates(MODEL.set(changes), bj.Experiment([0, 1], {"X": [1, 2]}), biomass)
