import json
import os

import numpy as np
import pandas
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from bioreactor_jax.storage.archive import fingerprints
from tests.filters.test_particle import LINEAR

TIMES = np.arange(1.0, 121) / 10
READINGS = np.sin(TIMES) / 5


def rows(count, late=""):
    return "time,y,twice\n" + "".join(f"{t},{y},\n" for t, y in zip(TIMES[:count], READINGS, strict=False)) + late


@pytest.mark.long
@pytest.mark.parametrize("method", ["pf", pytest.param("ukf", marks=pytest.mark.slow)])
def test_a_growing_file_with_a_late_result_gives_the_same_as_one_pass(method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bj.save_model(LINEAR, "model.toml")

    def run(text, *flags):
        (tmp_path / "run.csv").write_text(text)
        assert (
            main(
                [
                    "estimate",
                    "model.toml",
                    "run.csv",
                    "--method",
                    method,
                    "--dt",
                    "0.1",
                    "--out",
                    "out",
                    "--no-report",
                    *flags,
                ]
            )
            == 0
        )
        return json.loads((tmp_path / "out/result.json").read_text()), pandas.read_csv("out/states.csv")

    assert "100 of 100" in run(rows(100), "--checkpoint", "saved")[0]["notes"][-1]
    assert "20 of 120" in run(rows(120), "--checkpoint", "saved")[0]["notes"][-1]
    resumed, states = run(rows(120, "9.75,,0.1\n"), "--checkpoint", "saved")
    assert 24 <= int(resumed["notes"][-1].split()[2]) < 60
    whole, expected = run(rows(120, "9.75,,0.1\n"))
    pandas.testing.assert_frame_equal(states, expected, rtol=1e-10)
    assert resumed["log_likelihood"] == pytest.approx(whole["log_likelihood"], rel=1e-12)


def test_a_checkpoint_is_safe(tmp_path, monkeypatch):
    path, estimator = tmp_path / "saved", bj.filters.ekf(dt=0.1)
    short, longer = (bj.Experiment(TIMES[:count], {"y": READINGS[:count]}) for count in (5, 9))
    first = bj.estimate(LINEAR, short, estimator, checkpoint=path)
    content = path.read_bytes()
    with np.load(path, allow_pickle=False) as archive:
        assert json.loads(archive["header"].tobytes())["format"] == 1
        assert all(array.dtype != object for array in archive.values())
    for model, other, message in (
        (LINEAR.set(k=0.6), estimator, "another model"),
        (LINEAR, bj.filters.ekf(dt=0.05), "another estimator"),
    ):
        with pytest.raises(bj.InputError, match=message):
            bj.estimate(model, longer, other, checkpoint=path)

    def killed(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "fsync", killed)
        bj.estimate(LINEAR, longer, estimator, checkpoint=path)
    assert path.read_bytes() == content
    assert bj.estimate(LINEAR, short, estimator, checkpoint=path).log_likelihood == first.log_likelihood

    path.write_bytes(content[:300])
    with pytest.raises(bj.InputError, match="damaged"):
        bj.estimate(LINEAR, longer, estimator, checkpoint=path)
    assert path.read_bytes() == content[:300]


def test_a_fingerprint_ignores_labels_but_no_parameter():
    def of(unit, label):
        return fingerprints(
            {"model": bj.Model(species={"X": {"initial": 1, "unit": label}}, parameters={"unit": unit})}
        )

    assert of(1, "g") == of(1, "kg") != of(2, "g")
