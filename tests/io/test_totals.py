"""Totalisers and balances, as they are logged."""

import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main

MODEL = bj.Model(
    time_unit="h",
    reactor={"volume": 1, "inflow": "F"},
    species={"S": 0},
    inputs={"F": {"value": 0, "unit": "L/h"}},
)
TIMES = np.arange(2881) / 120
FED = 0.02 * np.expm1(np.maximum(TIMES - 4, 0) / 8)
NOISE = 2e-4


def read(totals, times=TIMES, heading="fed", **keys):
    columns = {"F": {"column": "fed", "cumulative": True} | keys}
    return bj.load_experiment({"time": times, heading: totals}, MODEL, columns=columns)


def fed_by(run, times):
    moments, rates = run.schedules["F"]
    assert rates.min() >= 0 and rates[-1] == 0
    return np.interp(times, moments, np.append(0, np.cumsum(rates[:-1] * np.diff(moments))))


def lifted(totals):
    return np.where((TIMES > 15) & (TIMES < 15.03), 0, totals)


LOGS = {
    "totaliser": (FED, ""),
    "reset twice a day": (FED - np.interp(TIMES // 9 * 9, TIMES, FED) * (TIMES > 17), "resets"),
    "balance": (1.5 - FED, "falls"),
    "refilled": (1.5 - FED + 0.1 * (TIMES > 18), "refills"),
    "lifted off": (lifted(1.5 - FED), "missing"),
    "lifted off and refilled": (lifted(1.5 - FED + 0.2 * (TIMES > 15)), "refills"),
    "tared": (np.where(TIMES < 12, 1.5, np.interp(12, TIMES, FED)) - FED, "refills"),
    "off for an hour": (np.where(np.abs(TIMES - 3) < 0.5, 0, 1.5 - FED), "missing"),
    "a first row of zero": (np.where(TIMES > 0, 2 + FED, 0), "missing"),
    "leaned on": (1.5 - FED + 0.3 * (np.abs(TIMES - 15) < 0.02), "refills"),
    "last digit": (1.5 - FED, "falls"),
}


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("log", LOGS)
def test_what_was_fed_is_recovered(log, noisy):
    totals, word = LOGS[log]
    totals = totals + noisy * NOISE * np.random.default_rng(0).standard_normal(len(TIMES))
    run = read(totals.round(3) if log == "last digit" else totals)
    # Noise enters at the start, on either side of a jump, and in the pieces; none is beyond 4 sd of one reading.
    allowed = 8 * NOISE * noisy + 1e-3 * (log == "last digit") + 1e-5
    np.testing.assert_allclose(fed_by(run, TIMES), FED, atol=allowed, rtol=0)
    assert word in run.notes[0]
    assert len(run.schedules["F"].times) < (100 if noisy else 1000)


def test_a_tolerance_of_zero_keeps_every_row():
    np.testing.assert_allclose(fed_by(read(FED, tolerance=0), TIMES), FED, atol=1e-14)


@pytest.mark.parametrize(
    "totals, fed",
    [
        ([0, 2, 5, 1, 4], [0, 2, 5, 6, 9]),
        ([50, 48, 46, 60, 58], [0, 2, 4, 6, 8]),
        ([0, 2, np.nan, 6, 6], [0, 2, 4, 6, 6]),
        ([0, 0, 0, 0, 0], [0, 0, 0, 0, 0]),
        ([0, 0.03, 0.01, 1, 2], [0, 0.03, 0.04, 1.03, 2.03]),
    ],
)
def test_a_few_rows_from_a_notebook(totals, fed):
    np.testing.assert_allclose(fed_by(read(totals, range(5)), range(5)), fed)


def test_boluses_beside_a_refill_and_a_reset():
    times = np.arange(120.0)
    fed = 0.05 * (times // 12)
    for totals in (1 - fed + 0.5 * (times > 57), fed - 0.2 * (times >= 54) - 0.2 * (times >= 102)):
        np.testing.assert_allclose(fed_by(read(totals, times), times), fed, atol=1e-12)


def test_boluses_in_every_other_interval_are_no_noise():
    times = 12.0 * np.arange(25)
    fed = 0.05 * (times // 24)
    np.testing.assert_allclose(fed_by(read(1 - fed, times), times), fed, atol=1e-12)


def test_a_bottle_is_weighed_before_and_after_its_refill():
    run = read([1, 0.9, 0.5, 1, 0.9], [0, 24, 48, 48, 72])
    np.testing.assert_allclose(fed_by(run, [24, 48, 72]), [0.1, 0.5, 0.6])


def test_a_bottle_that_is_taken_away_at_the_end():
    run = read((1.5 - FED) * (TIMES < 23))
    assert fed_by(run, 24) == pytest.approx(FED[TIMES < 23][-1])


@pytest.mark.parametrize("sd", [2e-5, 5e-4])
@pytest.mark.parametrize("direction", [True, "falling"])
def test_an_idle_balance_feeds_nothing(sd, direction):
    totals = np.round(np.random.default_rng(0).normal(1, sd, len(TIMES)), 4)
    assert fed_by(read(totals, cumulative=direction), 24) == 0


def test_what_is_in_doubt():
    with pytest.raises(bj.InputError, match="both rises and falls"):
        read([0, 5, 0], range(3))
    with pytest.raises(bj.InputError, match=r"gives a rate in mL/h.*scale = 0\.001"):
        read([0, 5, 9], range(3), "fed [mL]")
    with pytest.raises(bj.InputError, match="never falls"):
        read([0, 5, 9, 9], range(4), cumulative="falling")


def test_a_total_that_is_not_marked_as_one_is_noticed(tmp_path, capsys):
    tables = {"species": {"X": 1}, "inputs": {"F": {"value": 0, "unit": "L/h"}}, "derivatives": {"X": "F"}}
    bj.save_model(model := bj.Model(**tables, time_unit="h"), tmp_path / "model.toml")
    (sheet := tmp_path / "run.csv").write_text("time,fed [mL]\n0,0\n1,5\n2,12\n")
    with pytest.raises(bj.InputError, match="If it is a total, give it cumulative = true"):
        bj.load_experiment(sheet, model, columns={"F": "fed"})
    [note] = bj.load_experiment(sheet, model, columns={"F": {"column": "fed", "scale": 1e-3}}).notes
    assert "is in mL, but F is a rate in L/h" in note
    assert main(["inspect", str(sheet), "--model", str(tmp_path / "model.toml")]) == 0
    assert "add cumulative = true" in capsys.readouterr().out


@pytest.mark.parametrize("unit", ["", "rpm"])
def test_a_duration_is_no_total_of_an_input_whose_unit_is_unknown(tmp_path, unit):
    model = bj.Model(species={"X": 1}, inputs={"u": {"value": 0, "unit": unit}}, derivatives={"X": "u"})
    (sheet := tmp_path / "run.csv").write_text("time,u [min]\n0,3\n1,5\n")
    np.testing.assert_array_equal(bj.load_experiment(sheet, model).schedules["u"].values, [3, 5])
