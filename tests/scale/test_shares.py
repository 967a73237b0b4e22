import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from bioreactor_jax.simulation import driver, ensemble, shares

COUNT, TIMES = 9001, [0.5, 0.0, 1.5, 1.0]
# Each path has a rate of its own, and those whose rate is over 1.9 fail on the way.
MODEL = bj.Model(
    species={"X": {"initial": 1.0, "sd": 0.1}},
    parameters={"rate": 1.0},
    expressions={"square": "X^2"},
    derivatives={"X": "-rate * X + 0 * sqrt(2.8 - rate - t)"},
    noise={"diffusion": {"X": "0.1 * X"}},
).set(rate=np.linspace(0, 1.5, COUNT))
DOSED = bj.Experiment(events=[{"time": 0.5, "add": {"X": 1.0}}])


def simulate(model=MODEL, times=TIMES, **options):
    settings = {"experiment": DOSED, "method": "sde", "dt": 0.05, "key": 1, "keep_paths": True} | options
    with pytest.warns(bj.BioreactorWarning, match="paths failed"):
        return bj.simulate(model, times, **settings)


def assert_same(one, other, rtol):
    jax.tree.map(np.testing.assert_array_equal, *((r.paths, r.final, r.health, r.survivors) for r in (one, other)))
    summaries = ((result.mean, result.sd, result.quantiles) for result in (one, other))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=rtol), *summaries)


@pytest.mark.long
@pytest.mark.parametrize("origin", [None, pytest.param((0.0, {"X": np.linspace(1, 2, COUNT)}), marks=pytest.mark.slow)])
def test_shares_give_what_one_loop_gives(origin, monkeypatch):
    whole = simulate(origin=origin)
    monkeypatch.setattr(ensemble, "FEWEST_PATHS", 2)
    shared = simulate(origin=origin)
    assert_same(shared, whole, 1e-13)
    values = np.asarray(shared.paths["square"])[:, 2]
    assert 0 < np.isnan(values).sum() == COUNT - shared.survivors[2]
    assert shared.quantiles[0.95]["square"][2] == np.nanquantile(values, 0.95, method="inverted_cdf")


def test_an_interrupted_ensemble_resumes_to_the_same_result(tmp_path, monkeypatch):
    unbroken, visit, visits = simulate(checkpoint=tmp_path / "other"), driver._visit, []

    def interrupted_once(*arguments):
        visits.append(int(arguments[-1].number))
        if len(visits) == 3:
            raise KeyboardInterrupt
        return visit(*arguments)

    monkeypatch.setattr(driver, "_visit", interrupted_once)
    monkeypatch.setattr(shares, "WORK_PER_SAVE", 0)
    checkpoint = tmp_path / "saved"
    with pytest.raises(KeyboardInterrupt):
        bj.simulate(
            MODEL, TIMES, experiment=DOSED, method="sde", dt=0.05, key=1, keep_paths=True, checkpoint=checkpoint
        )
    for _ in range(2):
        assert_same(simulate(checkpoint=tmp_path / "saved"), unbroken, 0)
    assert visits == [0, 1, 2, 2, 3, 4]


def test_a_checkpoint_of_something_else_is_refused_and_kept(tmp_path):
    path = tmp_path / "saved"
    simulate(checkpoint=path)
    content = path.read_bytes()
    usual = {
        "model": MODEL,
        "times": TIMES,
        "experiment": DOSED,
        "method": "sde",
        "dt": 0.05,
        "key": 1,
        "keep_paths": True,
    }
    flipped = bytearray(content)
    flipped[-20_000] ^= 1
    for change, held, message in [
        ({"key": 2}, content, "another seed"),
        ({"dt": 0.04}, content, "another method or step"),
        ({"model": MODEL.set(rate=np.linspace(0, 1.4, COUNT))}, content, "another model"),
        ({"times": [0.5, 0.0, 1.5, 1.1]}, content, "another set of times"),
        ({"experiment": bj.Experiment(events=[{"time": 0.5, "add": {"X": 2.0}}])}, content, "inputs or events"),
        ({"quantiles": [0.5]}, content, "another choice of quantiles"),
        ({}, content[:-100], "damaged"),
        ({}, bytes(flipped), "damaged"),
        ({}, b"time,X\n0,1\n", "not a checkpoint"),
    ]:
        path.write_bytes(held)
        with pytest.raises(bj.InputError, match=message):
            bj.simulate(**usual | change, checkpoint=path)
        assert path.read_bytes() == held


def test_where_a_checkpoint_does_not_apply(tmp_path, capsys):
    assert (
        main(["simulate", "am2", "--until", "1", "--checkpoint", str(tmp_path / "saved"), "--out", str(tmp_path)]) == 2
    )
    assert "a checkpoint is for an ensemble" in capsys.readouterr().err
    with pytest.raises(bj.InputError, match="cannot be written under"):
        jax.jit(lambda: bj.simulate(MODEL, TIMES, checkpoint=tmp_path / "saved"))()
    assert not list(tmp_path.iterdir())
