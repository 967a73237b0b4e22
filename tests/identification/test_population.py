import json

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import norm

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from bioreactor_jax.planning.earlier import Evidence
from experiments.batch_variation.__main__ import study
from tests.models import assert_exports

# Draper and Smith: the girth of five orange trees.
DAYS = [118, 484, 664, 1004, 1231, 1372, 1582]
GIRTHS = [
    [30, 58, 87, 115, 120, 142, 145],
    [33, 69, 111, 156, 172, 203, 203],
    [30, 51, 75, 108, 115, 139, 140],
    [32, 62, 112, 167, 179, 209, 214],
    [30, 49, 81, 125, 142, 174, 177],
]
TREES = [bj.Experiment(DAYS, {"y": own}, name=f"tree {number}") for number, own in enumerate(GIRTHS, 1)]
ORANGE = bj.Model(
    species={"z": "1 / (1 + exp(m / s))"},
    parameters={"A": 150, "b": 0, "m": 600, "s": 300},
    derivatives={"z": "z * (1 - z) / s"},
    sensors={"y": {"measures": "(A + b) * z", "sd": 10}},
)


@pytest.mark.parametrize(
    ("varying", "bounds"), [("b", {}), pytest.param("A", {"A": (-1000, 1000)}, marks=pytest.mark.slow)]
)
def test_the_orange_trees(varying, bounds):
    with pytest.warns(bj.BioreactorWarning, match="5 runs give only a rough spread"):
        fitted = bj.fit(ORANGE, TREES, ["A", "m", "s", "y.sd"], varying=varying, bounds=bounds)
    names = ["A", "m", "s", "sensors.y.sd"]
    found = [*(fitted.values[name] for name in names), fitted.spread[varying]]
    np.testing.assert_allclose(found, [192.0532, 727.9063, 348.0730, 7.84301, 31.6463], 1e-4)
    assert fitted.log_likelihood == pytest.approx(-131.571885, abs=1e-4) and fitted.aic == pytest.approx(
        273.1438, abs=1e-3
    )
    errors = [*(fitted.sd[name] for name in names), fitted.spread_sd[varying]]
    np.testing.assert_allclose(errors, [15.66, 35.25, 27.08, 1.013, 10.26], 1e-3)
    own = [fitted.values[f"{varying}[{run.name}]"] - fitted.values[varying] for run in TREES]
    np.testing.assert_allclose(own, [-29.562, 31.728, -37.193, 40.225, -5.197], atol=2e-3)
    assert_exports(fitted, "spread")
    known = Evidence.of(fitted).about(["A", "m", "s"])
    np.testing.assert_allclose(np.diag(np.linalg.inv(known)) ** 0.5, errors[:3], 1e-3)
    assert {fitted.unit(name) for name in fitted.values} == {""}
    with pytest.raises(bj.InputError, match="does not take a fit with `varying`"):
        bj.identification.profile(fitted)


def decay(**rate):
    return bj.Model(
        species={"y": 10},
        parameters={"k": {"value": 0.5, **rate}},
        derivatives={"y": "-k * y"},
        sensors={"y": {"sd": 0.1}},
    )


TIMES = np.array([0.5, 1, 2, 4])


def decays(spread=0.3, count=10):
    random = np.random.default_rng(0)
    readings = 10 * np.exp(-0.5 * np.exp(spread * random.normal(size=(count, 1))) * TIMES) + random.normal(
        0, 0.1, (count, 4)
    )
    return [bj.Experiment(TIMES, {"y": own}, name=f"run {number}") for number, own in enumerate(readings)], readings


@pytest.mark.slow
def test_a_rate_that_varies_agrees_with_quadrature_and_a_pooled_fit_warns():
    (runs, readings), grid = decays(), np.linspace(-6, 6, 4001)

    def cost(point):
        curves = point[2] * np.exp(-np.exp(point[0] + np.exp(point[1]) * grid)[:, None] * TIMES)
        joint = norm.logpdf(readings[:, None], curves, 0.1).sum(2) + norm.logpdf(grid)
        return -(logsumexp(joint, 1) + np.log(grid[1] - grid[0])).sum()

    right = minimize(cost, [-0.7, -1.2, 10], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    fitted = bj.fit(decay(), runs, "y.initial", varying="k")
    # Laplace's method errs by about the variance of a run's own value, which is 3e-4.
    found = [np.log(fitted.values["k"]), np.log(fitted.spread["k"]), fitted.values["y.initial"]]
    np.testing.assert_allclose(found, right.x, atol=2e-3)
    assert fitted.log_likelihood == pytest.approx(-right.fun, abs=0.1)

    with pytest.warns(bj.BioreactorWarning, match=r"residuals differ by run.*, k would explain most"):
        bj.fit(decay(), runs, ["k", "y.initial"], rescale=True)
    assert not bj.fit(decay(), decays(0)[0], ["k", "y.initial"]).warnings
    with pytest.warns(bj.BioreactorWarning, match="spread of k cannot be told from zero"):
        bj.fit(decay(), [runs[0].replace(name=f"copy {number}") for number in range(10)], "y.initial", varying="k")


@pytest.mark.slow
def test_ensembles_filters_and_plans_carry_a_spread():
    model, error = decay(spread=0.3), 4 / 4000**0.5
    rates = -np.log(bj.simulate(model, [1.0], paths=4000, key=0).final["y"] / 10)
    np.testing.assert_allclose([np.log(rates / 0.5).mean(), np.log(rates).std()], [0, 0.3], atol=0.3 * error)
    assert bj.simulate(model, [1.0], method="lna").sd["y"][0] == pytest.approx(0.15 * 10 * np.exp(-0.5), 1e-5)
    own = bj.Experiment([1.0], set={"k": 0.7})
    assert bj.simulate(model, experiment=own, paths=10, key=0).sd["y"][0] == 0
    slope = jax.grad(lambda spread: bj.simulate(model.set({"k.spread": spread}), [1.0], paths=4000, key=0).sd["y"][0])
    assert slope(0.01) == pytest.approx(5 * np.exp(-0.5), error)

    run = bj.Experiment(TIMES, {"y": 10 * np.exp(-0.7 * TIMES)})
    learnt = bj.estimate(model, run, bj.filters.moving_horizon())
    assert abs(learnt.mean["k"][-1] - 0.7) < learnt.sd["k"][-1] < 0.02

    plan = {"until": 1, "set": {"y.initial": {"between": (1, 20)}}, "final_constraints": "y <= 5", "starts": 2}
    start = bj.optimise(model, maximise="y", **plan, probability=0.9).choices["y.initial"]
    assert norm.sf(np.log(np.log(start / 5) / 0.5) / 0.3) == pytest.approx(0.9, abs=0.3 * error)

    steered = bj.Model(**model.declaration() | {"inputs": {"u": 0}, "derivatives": {"y": "u - k * y"}}).set(
        {"y.sd": 0.1}
    )
    controller = bj.controllers.linearising("y", "u", 8, speed=1)
    loop = bj.control(steered, np.arange(41) / 2, controller, estimator=bj.filters.ekf(), paths=50, key=0)
    assert loop.sd["u"][-1] > 0.8 and loop.sd["y"][-1] < 0.1


@pytest.mark.slow
def test_a_spread_keeps_its_meaning_under_settings_schedules_and_plans():
    model = bj.Model(
        variables={"x": 0},
        inputs={"F": {"value": 1, "spread": 0.2}},
        derivatives={"x": "F"},
        sensors={"x": {"sd": 0.1}},
    )
    off = bj.Model(**model.set(F=0).declaration())
    assert bj.simulate(off, [1.0], paths=1000, key=0).sd["x"][0] == 0
    late = bj.Experiment([2.0], inputs={"F": [[1, 0]]})
    assert bj.simulate(model, experiment=late, paths=1000, key=0).sd["x"][0] == pytest.approx(0.206, 0.1)
    with pytest.raises(bj.InputError, match="F has a spread and a schedule"):
        bj.simulate(model, experiment=late, method="lna")
    run = bj.Experiment([1.0], {"x": [1.1]})
    ahead = bj.forecast(
        bj.estimate(model, run, bj.filters.ekf()),
        [2, 3],
        inputs={"F": [[1, 0], [2, 5]]},
        key=0,
        paths=1000,
        method="ode",
    )
    assert ahead.mean["x"][1] - ahead.mean["x"][0] == pytest.approx(5) and ahead.mean["x"][0] == pytest.approx(
        1.08, abs=0.015
    )
    for score in (bj.log_likelihood, bj.identification.evaluate, bj.identification.assess):
        with pytest.warns(bj.BioreactorWarning, match="F a spread between runs, which a score of the ODE ignores"):
            score(model, run)
    with pytest.warns(bj.BioreactorWarning, match="y.initial a spread between runs, which this fit ignores"):
        bj.fit(decay().set({"y.spread": 0.1}), decays()[0], "y.initial", varying="k")


@pytest.mark.slow
def test_the_commands_keep_the_spread(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bj.save_model(decay(), "model.toml")
    rows = [f"{n},{time},{y}" for n, own in enumerate(decays()[1]) for time, y in zip(TIMES, own, strict=True)]
    (tmp_path / "runs.csv").write_text("\n".join(["run,time,y", *rows]))
    assert main(["fit", "model.toml", "runs.csv", "--varying", "k", "--validate", "--out", "fit"]) == 0
    result = json.loads((tmp_path / "fit/result.json").read_text())
    assert (
        bj.load_model("fit/model.toml")["k.spread"]
        == result["parameters"]["k"]["spread"]
        == pytest.approx(0.25, abs=0.1)
    )
    assert "Variation between runs" in (tmp_path / "fit/report.html").read_text()
    assert not any("what the band allows" in text for text in result["warnings"])
    (tmp_path / "plan.toml").write_text("until = 1\n")
    assert (
        main(
            [
                "optimise",
                "model.toml",
                "plan.toml",
                "--maximise",
                "log(k)",
                "--fit",
                "fit",
                "--out",
                "plan",
                "--no-report",
            ]
        )
        == 0
    )
    low, high = json.loads((tmp_path / "plan/result.json").read_text())["plans"]["optimal"]["band"]
    # Student's prediction interval for ten values.
    assert (high - low) / 2 == pytest.approx(1.833 * result["parameters"]["k"]["spread"] * (11 / 9) ** 0.5, 0.06)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"experiments": TREES[:2]}, "2 run.s. are too few to tell a spread"),
        ({"varying": "y.sd"}, "only a parameter, an input or an initial value"),
        ({"per_experiment": "b"}, "Choose one"),
        ({"rescale": True}, "takes no `rescale`"),
        ({"experiments": [run.replace(set={"b": 1}) for run in TREES]}, "sets b"),
        ({"varying": (), "free": "A.spread", "model": ORANGE.set({"A.spread": 0.1})}, "by naming A as `varying`"),
    ],
)
def test_what_cannot_vary_is_named(settings, message):
    with pytest.raises(bj.InputError, match=message):
        bj.fit(**{"model": ORANGE, "experiments": TREES, "free": "m", "varying": "b"} | settings)


@pytest.mark.slow
def test_bands_for_a_new_run_cover_what_they_claim():
    assert 0.86 < study(200)[:, 0].mean() < 0.94
