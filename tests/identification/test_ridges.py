"""Draws of two values whose sum or product is known far better than either."""

import json

import numpy as np
import pytest
from scipy import stats

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from bioreactor_jax.identification import levenberg_marquardt, ridges
from bioreactor_jax.identification.draws import Gaussian
from bioreactor_jax.identification.summary import FitSummary
from bioreactor_jax.io.fit_file import load_fit_summary
from bioreactor_jax.planning.earlier import Earlier, Evidence

SD = 0.002
KNOWN = [("A + b", lambda a, b: a + b), ("2 * A * b", lambda a, b: 2 * a * b)]


def ridge_model(sharp, scale=1.0):
    return bj.Model(
        variables={"x": 0},
        derivatives={"x": "1"},
        inputs={"u": 0},
        parameters={"a": 1.0 * scale, "b": 1.0},
        expressions={"A": f"a / {scale}", "sharp": sharp},
        sensors={"both": {"measures": "sharp * x", "sd": SD}, "one": {"measures": "A * x", "sd": 0.2}},
    )


def fitted(sharp, scale=1.0):
    run = bj.Experiment([1.0] * 2, {"both": [2.0, np.nan], "one": [1.0] * 2}, inputs={"u": [[0, 0], [0.5, 1]]})
    return bj.fit(ridge_model(sharp, scale), run, ["a", "b"])


@pytest.mark.parametrize("scale", [1.0, 1e-6])
@pytest.mark.parametrize(("formula", "function"), KNOWN, ids=["sum", "product"])
def test_draws_keep_what_the_data_fix(formula, function, scale):
    summary = FitSummary.of(fitted(formula, scale), [])
    drawn = summary.gaussian(["a", "b"]).draws(4096, np.random.default_rng(0))
    assert np.std(function(drawn["a"] / scale, drawn["b"])) == pytest.approx(SD, rel=0.05)
    assert not summary.cautions_for(["a", "b"])


@pytest.mark.parametrize("source", ["fit", "runs", "both"])
@pytest.mark.parametrize(("formula", "function"), KNOWN, ids=["sum", "product"])
def test_the_draws_of_a_design_keep_it_too(formula, function, source):
    fit = fitted(formula, 1e-6)
    evidence, runs = None if source == "runs" else Evidence.of(fit), () if source == "fit" else fit.experiments
    earlier = Earlier(fit.model, ("a", "b"), evidence, runs)
    first, second = earlier.plausible_values(earlier.information(), 4096, np.random.default_rng(0)).T
    assert np.std(function(first / 1e-6, second)) == pytest.approx(SD / (1 + (source == "both")) ** 0.5, rel=0.05)


def test_a_ridge_is_found_once_for_a_fit(monkeypatch):
    fit = fitted("A + b")
    first = FitSummary.of(fit, []).ridge
    monkeypatch.setattr(ridges, "refit", lambda *_: pytest.fail("The model was solved again."))
    assert FitSummary.of(fit, []).ridge == first == (True, pytest.approx(0, abs=1e-3))


@pytest.mark.filterwarnings("ignore:Poorly determined")
@pytest.mark.parametrize("bounds", [{}, {"a": (0, 5), "b": (0, 5)}])
@pytest.mark.parametrize("vagueness", [0.45, 0.8, 1.5])
def test_a_sum_is_kept_however_vague_its_terms_are(vagueness, bounds):
    model = ridge_model("A + b").set({"sensors.one.sd": vagueness})
    fit = bj.fit(model, bj.Experiment([1.0], {"both": [2.0], "one": [1.0]}), ["a", "b"], bounds=bounds)
    drawn = FitSummary.of(fit, []).gaussian(["a", "b"]).draws(4096, np.random.default_rng(0))
    assert np.std(drawn["a"] + drawn["b"]) == pytest.approx(SD, rel=0.05)
    assert np.std(drawn["a"]) == pytest.approx(stats.truncnorm.std(-1 / vagueness, 1 / vagueness, 1, vagueness), 0.05)


@pytest.mark.slow
def test_a_ridge_that_is_straight_in_neither_is_warned_of():
    plan = {"maximise": "sharp * x - (u - 0.5) ^ 2", "until": 1, "inputs": {"u": {"between": (0, 1)}}, "starts": 1}
    with pytest.warns(bj.BioreactorWarning, match="lie along a curve"):
        bj.optimise(fit := fitted("A^3 + b^3"), **plan)
    for earlier in (Earlier(fit.model, ("a", "b"), *own) for own in [(Evidence.of(fit), ()), (None, fit.experiments)]):
        with pytest.warns(bj.BioreactorWarning, match="lie along a curve"):
            earlier.plausible_values(earlier.information(), 4, np.random.default_rng(0))


def test_the_result_file_keeps_the_kind_of_draws(tmp_path):
    bj.save_model(ridge_model("A + b"), model := tmp_path / "model.toml")
    (data := tmp_path / "run.csv").write_text("time,both,one\n1,2,1\n1,,1\n")
    main(["fit", str(model), str(data), "--free", "a,b", "--no-report", "--out", str(tmp_path / "fit")])
    assert load_fit_summary(tmp_path / "fit").ridge.straight_in_values
    content = json.loads((result := tmp_path / "fit" / "result.json").read_text())
    del content["ridge"]
    result.write_text(json.dumps(content))
    assert not load_fit_summary(result).ridge.straight_in_values


def test_a_search_with_priors_begins_at_its_start():
    declaration = ridge_model("A + b").declaration()
    declaration["parameters"]["a"]["prior"] = {"law": "normal", "mean": 1.1, "sd": 0.3}
    fit = bj.fit(bj.Model(**declaration), fitted("A + b").experiments, ["a", "b"], priors=True)
    start = np.array([[0.3, -0.2]])
    first = levenberg_marquardt.solve(fit.problem, levenberg_marquardt.begin(fit.problem, start), 1)
    assert first.point == pytest.approx(start)


def bounded_sum(vagueness, scale=1.0, straight=True):
    covariance = np.array([[1, -1], [-1, 1]]) * vagueness**2 + np.diag([0, SD**2])
    bounds = np.array([[0, 0], [1, 1]]) * scale
    return Gaussian(("a", "b"), np.full(2, 0.25 * scale), covariance * scale**2, bounds, straight)


@pytest.mark.parametrize("straight", [True, False])
@pytest.mark.parametrize("scale", [1.0, 1e-6])
@pytest.mark.parametrize("fresh", [True, False])
def test_a_sum_is_kept_when_nearly_all_draws_pass_the_bounds(fresh, scale, straight):
    first, second = bounded_sum(50, scale, straight).checked().draws(1000, np.random.default_rng(0), fresh).values()
    assert np.std(first + second) / scale == pytest.approx(SD, rel=4 / np.sqrt(2000))
    assert stats.kstest(first / scale, stats.uniform(0, 0.5).cdf).pvalue > 1e-4


def test_values_that_hardly_ever_lie_within_their_bounds_are_vague():
    assert bounded_sum(1e4).vague == ["a", "b"]
