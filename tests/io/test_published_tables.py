"""Every published table loads unedited, with the numbers that pandas reads when it is told the dialect."""

import numpy as np
import pandas
import pytest

import bioreactor_jax as bj

MODEL = bj.Model(time_unit="h", species={"y": 1}, sensors={"y": {}}, reactor={"volume": 800})
SEMICOLONS = {"sep": ";", "encoding": "latin-1"}


def assert_same(path, table, time, **options):
    """For every numeric column."""
    columns = [name for name in table.select_dtypes("number") if name != time and "Unnamed" not in name]
    sensors = {f"y{index}": name for index, name in enumerate(columns)}
    model = bj.Model(time_unit="h", species={"y": 1}, sensors=dict.fromkeys(sensors, "y"))
    run = bj.load_experiment(path, model, time=time, columns=sensors, **options)
    hours = table[time]
    if not pandas.api.types.is_numeric_dtype(hours):
        moments = pandas.to_datetime(hours, dayfirst=True, format="mixed")
        hours = (moments - moments.min()).dt.total_seconds() / 3600
    kept = table[hours >= 0]
    assert columns
    np.testing.assert_allclose(run.times, hours[hours >= 0], rtol=1e-12)
    np.testing.assert_allclose(list(run.samples.values()), kept[columns].T, rtol=1e-12)


@pytest.mark.parametrize("run", [*(pytest.param(run, marks=pytest.mark.slow) for run in ("F4", "F7")), "F8"])
def test_yeast_fedbatch(data, run):
    offline, online, gas = (data / "yeast_fedbatch" / run / name for name in ("offline.csv", "online.CSV", "CO2.dat"))
    assert_same(offline, pandas.read_csv(offline, **SEMICOLONS), "ts")
    assert_same(online, pandas.read_csv(online, skiprows=[1, 2], decimal=",", **SEMICOLONS), "PDatTime")
    names = ["Date", "Time", "Concentration", "Unnamed", "Pressure"]
    assert_same(gas, pandas.read_csv(gas, skiprows=2, names=names, **SEMICOLONS), "Date")


def test_plain_tables(data):
    for path in [
        *data.glob("ecoli_batch/WT*"),
        *data.glob("digester_lab/*.csv"),
        *data.glob("dsmts/00001/*results.csv"),
    ]:
        assert_same(path, pandas.read_csv(path, sep="\t" if path.suffix == ".txt" else ","), "time")


def test_tables_against_another_variable_than_time(data):
    for path in data.glob("nist_strd/*.dat"):
        assert_same(path, pandas.read_csv(path, sep=r"\s+", skiprows=60, names=["y", "x"]), "x")
    for name, variable in (("biomass", "independent"), ("glucose", "concentration")):
        path = data / "cglutamicum_batch" / f"{name}_calibration_data.xlsx"
        assert_same(path, pandas.read_excel(path), variable, run_column=False)


def test_a_long_table_of_wells(data):
    path = data / "cglutamicum_batch/cultivation_long.csv"
    runs = bj.load_experiments(path, MODEL, columns={"y": "backscatter"})
    wells = pandas.read_csv(path).query("signal == 'backscatter'").groupby("well")
    assert [run.name for run in runs] == list(wells.groups)
    for run in runs:
        expected = wells.get_group(run.name)[["time_h", "value"]].T
        np.testing.assert_allclose([np.sort(run.times), run.samples["y"][run.times.argsort()]], expected, rtol=1e-12)


def test_interleaved_wells_and_their_pipetting_log(data):
    [log], path = data.glob("yeast_microfedbatch/Ct*.csv"), data / "yeast_microfedbatch/biolector_yeast_fedbatch.csv"
    assert_same(path, pandas.read_csv(path).query("`Biolector well` == 'D03'"), "Time", run="D03")
    wells = pandas.read_csv(log, decimal=",").groupby("Biolector well")
    runs = bj.load_experiments(log, MODEL, columns={}, withdraw="Sample volume")
    assert len(runs) == 32
    for run in runs:
        events = [(event.time, event.withdraw["V"]) for event in run.events]
        np.testing.assert_allclose(events, wells.get_group(run.name)[["Time [h]", "Sample volume"]], rtol=1e-12)
