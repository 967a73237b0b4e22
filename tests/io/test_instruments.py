"""Exports of real instruments load from what `inspect --draft` writes."""

import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main

MODEL = bj.Model(species={"X": 1}, sensors={"X": {}}, time_unit="h")


@pytest.fixture
def drafted(data, tmp_path):
    def load(file, model=MODEL, *flags):
        bj.save_model(model, tmp_path / "model.toml")
        paths = ["--model", str(tmp_path / "model.toml"), "--draft", str(tmp_path / "draft.toml")]
        assert main(["inspect", str(data / "instruments" / file), *paths, *flags]) == 0
        return bj.load_experiments(tmp_path / "draft.toml", model)

    return load


@pytest.mark.parametrize(
    "file, wells, rows, first, last",
    [
        ("biolector1.csv", 48, 112, (0.06171, 237.78), (5.61104, 218.86)),
        ("biolector_pro.csv", 48, 4, (47 / 3600, 8.57), (1846 / 3600, 9.34)),
        ("biolector1_transposed.csv", 48, 372, (0.00553, 16.242), (92.96369, 70.1)),
        ("gen5.xlsx", 96, 97, (1044 / 3600, 0.084), (116244 / 3600, 0.291)),
        ("victor_x3.txt", 96, 17, (41.29 / 3600, 0.057), None),
    ],
)
def test_plates(drafted, file, wells, rows, first, last):
    runs = drafted(file)
    assert (len(runs), {len(run.times) for run in runs}) == (wells, {rows})
    points = list(zip(runs[0].times, runs[0].samples["X"], strict=True))
    assert points[0] == pytest.approx(first)
    assert last is None or points[-1] == pytest.approx(last)


def test_each_signal_has_its_own_times(drafted):
    model = bj.Model(species={"X": 1}, sensors={"GFP": {"measures": "X"}, "OD": {"measures": "X"}}, time_unit="s")
    run = drafted("victor_x3.txt", model)[0]
    assert (run.times[0], run.samples["GFP"][0]) == pytest.approx((104.84, 874))


@pytest.mark.parametrize("vessel, rows", [(1, 1371), (4, 1370)])
def test_a_fermenter_whose_duration_is_in_days(drafted, vessel, rows):
    [run] = drafted("dasgip.csv", MODEL, "--option", "time=Duration", "--option", f"block=TrackData{vessel}")
    assert len(run.times) == rows
    assert run.times[1] - run.times[0] == pytest.approx(1 / 60)
