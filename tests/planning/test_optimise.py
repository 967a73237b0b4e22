import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import bioreactor_jax as bj
from benchmarks.feeding import CASES, ETHANOL, steps
from bioreactor_jax.cli import main
from bioreactor_jax.model.constraints import parsed_constraints
from bioreactor_jax.planning import robust
from bioreactor_jax.planning.limits import Limits
from tests.invariance.agreement import slow
from tests.models import assert_exports

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial"


def between(low, high):
    return {"between": (low, high)}


@pytest.mark.parametrize("name", [name if name == "protein" else slow(name) for name in CASES])
@pytest.mark.long
def test_the_classic_cases_from_default_settings(name):
    case = CASES[name]
    found = bj.optimise(case.model(), maximise=case.objective, **case.plan)
    objective, breach = case.judged(found.experiment)
    assert objective >= (1 - 1e-4) * case.best and breach <= 1e-3
    assert found.objective == pytest.approx(objective, 1e-6) and found.breach == pytest.approx(breach, abs=1e-5)


@pytest.mark.slow
def test_a_free_duration_does_no_worse_and_a_price_is_a_slope():
    model = ETHANOL.model()
    free = bj.optimise(model, maximise="P * V", **ETHANOL.plan | {"until": between(50, 90)})
    assert ETHANOL.judged(free.experiment)[0] >= (1 - 1e-4) * 20841.22
    tight, eased = (
        bj.optimise(model, maximise="P * V", **ETHANOL.plan | {"final_constraints": [f"V <= {most}"]})
        for most in (200, 200.1)
    )
    assert tight.limits["V <= 200 at the end"].price == pytest.approx((eased.objective - tight.objective) / 0.1, 1e-3)


@pytest.mark.slow
def test_a_periodic_fermenter_with_a_free_start_and_limits_on_means():
    model = bj.Model(
        species={name: f"{name}0" for name in "XSP"},
        variables={"made": 0, "fed": 0, "cells": 0},
        parameters={"X0": 6, "S0": 15, "P0": 20},
        inputs={"c": 30},
        expressions={"mu": "0.48 * (1 - P / 50) * S / (1.2 + S + S**2 / 22)"},
        derivatives={
            "X": "(mu - 0.15) * X",
            "S": "0.15 * (c - S) - mu * X / 0.4",
            "P": "(2.2 * mu + 0.2) * X - 0.15 * P",
        }
        | {"made": "0.15 * P / 48", "fed": "c / 48", "cells": "X / 48"},
    )
    found = bj.optimise(
        model,
        maximise="made",
        until=48,
        inputs={"c": {"between": (28.7, 40), "count": 24}},
        set={"X0": between(1, 10), "S0": between(1, 30), "P0": between(5, 40)},
        final_constraints=["X == X0", "S == S0", "P == P0", "fed <= 32.9", "cells <= 5.8"],
    )
    assert found.objective == pytest.approx(3.074, 1e-5) and found.breach < 1e-5


def chain(**tables):
    """A -> B -> nothing. After a unit of A, B = exp(-t) - exp(-2 t), which peaks at 1/4 when t = log 2."""
    reactions = {"first": {"equation": "A -> B", "rate": "A"}, "second": {"equation": "B ->", "rate": "k * B"}}
    return bj.Model(species={"A": 0, "B": 0}, parameters={"k": 2}, reactions=reactions, **tables)


@pytest.mark.slow
def test_a_dose_is_timed_and_sized_under_a_limit_on_a_peak():
    dose = {"time": between(0, 3), "add": {"A": between(0, 10)}}
    present = bj.Experiment(events=[{"time": 1, "add": {"A": 5}}])
    found = bj.optimise(chain(), maximise="B - A / 4", until=3, events=[dose], constraints="B <= 1", present=present)
    # 3 x - 4 x², for x = exp(-wait), is largest at x = 3/8. The peak then lies before the end.
    # A limit is held to 1e-5, so a time about which all is flat is known to the root of that.
    assert list(found.choices.values()) == [pytest.approx(3 + np.log(3 / 8), abs=3e-3), pytest.approx(4, 1e-5)]
    assert found.objective == pytest.approx(9 / 16, 1e-4)
    margin, time, binds, price = found.limits["B <= 1"]
    assert binds and abs(margin) < 1e-5 and price == pytest.approx(9 / 16, 1e-2)
    assert time == pytest.approx(3 + np.log(3 / 4), abs=0.01)
    gain = 9 / 16 - 5 * (0.75 * np.exp(-2) - np.exp(-4))
    assert found.gains["present"].mean == (pytest.approx(gain, 1e-4), 0) and found.gains["present"].interval[0] > 0
    assert found.scores["present"].kept["B <= 1"].value == 0 and "breaks B <= 1" in repr(found)
    assert_exports(found, "value")


@pytest.mark.long
def test_the_duration_and_a_start_are_chosen():
    plan = {"until": between(0.1, 5), "set": {"A.initial": between(1, 2)}}
    found = bj.optimise(chain(), minimise="-B", **plan, starts=4)
    assert found.choices == {"until": pytest.approx(np.log(2), 1e-3), "A.initial": 2}
    assert found.objective == pytest.approx(-0.5) and found.range_prices == {"A.initial upper": pytest.approx(0.25)}
    assert found.experiment.times.max() == found.choices["until"]


@pytest.mark.slow
def test_a_ramp_is_chosen_exactly():
    model = bj.Model(variables={"miss": 0}, inputs={"T": 0}, derivatives={"miss": "(T - 30 - abs(t - 2))**2"})
    found = bj.optimise(
        model, minimise="miss", until=4, inputs={"T": {"between": (20, 40), "count": 2, "linear": True}}, starts=2
    )
    np.testing.assert_allclose(list(found.choices.values()), [32, 30, 32], 1e-4)


def filling(**tables):
    return bj.Model(variables={"y": 0}, inputs={"u": 0}, parameters={"a": 2}, derivatives={"y": "a * u"}, **tables)


RATE = {"until": 1, "inputs": {"u": between(0, 5)}, "starts": 2}
DRAWN = {"a": np.random.default_rng(1).normal(2, 0.2, 8000)}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constraints", "final_constraints"])
@pytest.mark.parametrize("offset", [273.15, 4000])
def test_the_chance_of_keeping_a_limit_does_not_depend_on_its_zero(offset, kind):
    limit = {kind: f"y + {offset} <= {offset + 4}"}
    found = bj.optimise(filling(), maximise="y", **RATE, **limit, uncertainty=DRAWN, probability=0.9)
    assert norm.cdf(4 / found.choices["u"], 2, 0.2) == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / 4000))
    assert found.scores["nominal"].all_kept.value == pytest.approx(0.5, abs=4 * np.sqrt(0.25 / 4000))


@pytest.mark.slow
@pytest.mark.parametrize("moment", [0.5, 0.1])
def test_a_peak_between_the_output_times_counts_against_a_limit_in_kelvin(moment):
    """The temperature rises by a u at t = w, and falls back."""
    model = bj.Model(
        variables={"T": 310, "z": "a * u * exp(1)", "P": 0},
        parameters={"a": 1, "u": 1, "w": moment},
        derivatives={"z": "-z / w", "T": "(z - T + 310) / w", "P": "u"},
    )
    drawn = {"a": 1 + (DRAWN["a"] - 2) / 20, "w": moment * np.random.default_rng(2).uniform(0.7, 1.4, 8000)}
    plan = {"until": 20, "set": {"u": between(0, 3)}, "constraints": "T <= 311", "starts": 2}
    found = bj.optimise(model, maximise="P", **plan, uncertainty=drawn, probability=0.9)
    assert norm.cdf(1 / found.choices["u"], 1, 0.01) == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / 4000))


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty", [None, {"a": DRAWN["a"] / 7}], ids=["nominal", "drawn"])
def test_a_limit_that_an_event_keeps_by_itself_costs_nothing(uncertainty):
    tables = {"derivatives": {"X": "a * u * X", "P": "u"}, "events": {"cut": {"when": "X > 3", "set": {"X": "X / 2"}}}}
    model = bj.Model(variables={"X": 1, "P": 0}, parameters={"a": 0.3, "u": 1}, **tables)
    plan = {"until": 10, "set": {"u": between(0, 3)}, "constraints": ["X <= 3", "X >= 1"], "starts": 2}
    found = bj.optimise(model, maximise="P", **plan, uncertainty=uncertainty)
    assert found.choices["u"] == pytest.approx(3) and found.limits["X <= 3"].price == 0
    assert found.scores["optimal"].all_kept.value == 1


def test_only_a_certain_margin_is_forgiven_the_solvers_error():
    limits = Limits(np.array([1000.0]), np.zeros(0), parsed_constraints("y <= 1000"))
    uncertain = 0.05 * norm.ppf((np.arange(1000) + 0.5) / 1000)
    margins = np.stack([np.full(1000, -0.01), uncertain, np.full(1000, np.inf)], -1)[None]
    assert limits.kept(margins)["y <= 1000"].mean() == pytest.approx(0.5, abs=0.005)


@pytest.mark.slow
def test_a_limit_is_kept_at_its_probability():
    found = bj.optimise(filling(), maximise="y", **RATE, constraints="y <= 4", uncertainty=DRAWN, probability=0.9)
    error = 4 * np.sqrt(0.09 / 4000)
    assert norm.cdf(4 / found.choices["u"], 2, 0.2) == pytest.approx(0.9, abs=error)
    kept = [found.scores[name].kept["y <= 4"].value for name in ("optimal", "nominal")]
    assert kept == [pytest.approx(0.9, abs=1.5 * error), pytest.approx(0.5, abs=0.032)]
    assert found.gains["nominal"].mean.value == pytest.approx(2 * (found.choices["u"] - 2), 0.01)
    assert found.limits["y <= 4"].binds and found.prediction.uncertain and "keeps y <= 4" in repr(found)


def test_a_quantile_is_maximised():
    careful = bj.optimise(filling(), maximise="y - u**2 / 2", **RATE, uncertainty=DRAWN, quantile=0.1, draws=2000)
    assert careful.choices["u"] == pytest.approx(norm.ppf(0.1, 2, 0.2), abs=0.03)
    assert careful.goal == "maximise the 10% quantile of y - u**2 / 2"
    later = careful.prediction.times > 0
    for level, band in careful.prediction.quantiles.items():
        error = np.sqrt(level * (1 - level) / 4000) / norm.pdf(norm.ppf(level)) * 0.2
        slopes = band["y"][later] / careful.prediction.times[later] / careful.choices["u"]
        np.testing.assert_allclose(slopes, norm.ppf(level, 2, 0.2), atol=4 * error)
    assert list(careful.prediction.quantiles) == [0.05, 0.5, 0.95]
    assert_exports(careful, "value")


@pytest.mark.slow
def test_a_noisy_path_keeps_its_limit_between_the_times_too():
    model = filling(noise={"diffusion": {"y": 1}})
    found = bj.optimise(model, maximise="u", **RATE, constraints="y <= 3", method="sde", probability=0.8)

    def stays_below(drift):
        return norm.cdf(3 - drift) - np.exp(6 * drift) * norm.cdf(-3 - drift)

    assert stays_below(2 * found.choices["u"]) == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / 4000))
    assert found.scores["nominal"].kept["y <= 3"].value == pytest.approx(stays_below(3), abs=4 * np.sqrt(0.25 / 4000))


def test_from_a_fit_on_the_command_line_and_back(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bj.save_model(filling(sensors={"y": {"sd": 0.1}}), "model.toml")
    (tmp_path / "run.csv").write_text("time,u,y\n0,1,\n1,1,3\n")
    (tmp_path / "plan.toml").write_text(
        'until = 1\nfinal_constraints = ["y <= 6"]\n[inputs.u]\nbetween = [0, 5]\ncount = 1\n'
    )
    assert main(["fit", "model.toml", "run.csv", "--free", "a", "--out", "fit", "--no-report"]) == 0
    assert (
        main(
            [
                "optimise",
                "model.toml",
                "plan.toml",
                "--maximise",
                "y",
                "--fit",
                "fit",
                "--present",
                "run.csv",
                "--starts",
                "2",
                "--out",
                "plan",
            ]
        )
        == 0
    )
    assert "leaves the range of the fitted data: y reaches 5.6" in capsys.readouterr().err
    result = json.loads((tmp_path / "plan/result.json").read_text())
    assert result["choices"]["u step 1"] == pytest.approx(2 / np.exp(norm.ppf(0.95) / 30), 2e-3)
    assert result["gains"]["present"]["value"] == pytest.approx(result["objective"] - 3, abs=0.01)
    assert "The plans compared" in (tmp_path / "plan/report.html").read_text()
    assert (
        main(["simulate", "fit/model.toml", "--experiment", "plan/experiment.toml", "--out", "again", "--no-report"])
        == 0
    )
    again = json.loads((tmp_path / "again/result.json").read_text())
    assert again["final"]["y"]["mean"] == pytest.approx(3 * result["choices"]["u step 1"])
    assert main(["optimise", "model.toml", "plan.toml", "--maximise", "y", "--fit", "plan", "--out", "other"]) == 2
    assert "not the result of one fit" in capsys.readouterr().err


@pytest.mark.slow
def test_from_a_fit_in_python():
    fitted = bj.fit(filling(sensors={"y": {"sd": 0.1}}), bj.Experiment([1], {"y": [3]}, inputs={"u": 1}), "a")
    with pytest.warns(bj.BioreactorWarning, match="leaves the range"):
        found = bj.optimise(
            fitted, maximise="y", until=1, inputs={"u": steps(5, 1)}, final_constraints="y <= 6", starts=2
        )
    assert found.choices["u step 1"] == pytest.approx(2 / np.exp(norm.ppf(0.95) / 30), 2e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"final_constraints": ["y >= 11"]}, r"cannot be met.*'y >= 11' by 1 at t = 1"),
        ({"maximise": "a"}, "no choice affects the objective"),
        ({"inputs": {"u": between(0, np.inf)}}, "unbounded"),
        ({"minimise": "y"}, "one formula to maximise or to minimise"),
        ({"maximise": "z"}, "unknown name in the objective 'z'"),
        ({"until": None}, "how long the run lasts"),
        ({"until": between(0, 1)}, "above zero"),
        ({"constraints": ["y == 1"]}, "one comparison"),
        ({"probability": 0.9}, "nothing is uncertain"),
        ({"method": "sde"}, "no process noise"),
        ({"times": [0.5, 2]}, "after `until`"),
        ({"probability": 95}, "between 0.001 and 0.999"),
        ({"uncertainty": {"a": [1, 2]}}, "too few"),
        ({"times": {"between": (0, 1), "count": 2}}, "choose them with `design`"),
        (
            {"final_constraints": ["y >= 4", "y <= 4.1"], "uncertainty": {"a": np.linspace(1, 3, 100)}},
            "infeasible at a probability of 0.95",
        ),
    ],
)
def test_a_plan_that_cannot_work_is_named(settings, message):
    with pytest.raises(bj.InputError, match=message):
        bj.optimise(filling(), **{"maximise": "y", **RATE} | settings)


@pytest.mark.parametrize(
    ("shortfalls", "stuck"),
    [
        ([0.84, 0.81, 0.81, 0.81], True),
        ([0.8, 1.0, 0.9, 0.95], True),
        ([1.4, 1.4, 1.4], False),
        ([1.4, 1.4, 1.4, 1.3], False),
        ([0.04, 0.04, 0.04, 0.04], False),
    ],
)
def test_a_search_is_stuck_if_three_rounds_gain_nothing_and_the_limit_is_far(shortfalls, stuck):
    assert robust._is_stuck(shortfalls) == stuck


@pytest.mark.slow
def test_a_search_that_is_stuck_short_of_its_limits_ends_early(monkeypatch):
    """The nominal plan can end between these limits, but the draws spread more widely."""
    rounds, room = [], robust._room
    monkeypatch.setattr(robust, "_room", lambda *arguments: rounds.append(1) or room(*arguments))
    model = bj.load_model(TUTORIAL / "model.toml")
    fitted = bj.fit(model, bj.load_experiments(TUTORIAL / "runs.toml", model), ["mu_max", "Y", "q_max", "Ki"])
    limits = {"constraints": "Biomass <= 25", "final_constraints": "Biomass >= 24.8"}
    with pytest.raises(bj.InputError, match="infeasible at a probability"):
        bj.optimise(fitted, maximise="Enzyme * V", until=20, inputs={"Feed": steps(0.06, 5)}, **limits)
    assert robust.IDLE_ROUNDS < len(rounds) <= robust.MOST_ROUNDS / 2


def test_a_choice_with_no_effect_is_named():
    with pytest.warns(bj.BioreactorWarning, match="A small change of spare moves neither"):
        bj.optimise(
            bj.Model(**filling().declaration() | {"inputs": {"u": 0, "spare": 0}}),
            maximise="y",
            **RATE,
            set={"spare": between(0, 1)},
        )


@pytest.mark.slow
def test_a_brief_peak_in_a_long_run_is_kept_at_its_probability():
    draws = {"k": np.random.default_rng(0).uniform(1.8, 2.2, 8000)}
    plan = {"until": 500, "set": {"A.initial": between(0, 20)}, "constraints": "B <= 1", "starts": 2}
    model = chain(variables={"made": 0}, derivatives={"made": "A"})
    found = bj.optimise(model, maximise="made", **plan, uncertainty=draws, probability=0.9)
    rates = np.linspace(1.8, 2.2, 1001)
    kept = np.mean(found.choices["A.initial"] * rates ** (-rates / (rates - 1)) <= 1)
    assert kept == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / 4000))
    assert found.scores["optimal"].kept["B <= 1"].value == pytest.approx(kept, abs=4 * np.sqrt(0.09 / 4000))


@pytest.mark.parametrize(
    ("tables", "until", "limit", "right"),
    [
        (
            {
                "events": {"bolus": {"when": "t >= 100.1", "set": {"y": "y + a"}}},
                "derivatives": {"y": "-20 * y", "z": "20 * y"},
            },
            336,
            5,
            5,
        ),
        slow(
            {"events": {"cut": {"when": "y > a", "set": {"y": "y / 2", "z": "z + y / 2"}}}, "derivatives": {"y": "y"}},
            10,
            3,
            3,
        ),
        slow(
            {"derivatives": {"y": "where(abs(t - 100.1) < 0.005, 100 * a, 0) - 20 * y", "z": "20 * y"}},
            336,
            2,
            0.4 / (1 - np.exp(-0.2)),
        ),
    ],
    ids=["bolus", "harvest", "pulse"],
)
@pytest.mark.long
def test_a_limit_holds_at_the_models_own_events_and_pulses(tables, until, limit, right):
    model = bj.Model(variables={"y": 1, "z": 0}, parameters={"a": 2}, **tables)
    found = bj.optimise(model, maximise="y + z", until=until, set={"a": between(1.5, 10)}, constraints=f"y <= {limit}")
    assert found.choices["a"] == pytest.approx(right, 1e-4) and found.limits[f"y <= {limit}"].binds


@pytest.mark.slow
def test_jumps_and_a_final_limit_under_noise_keep_their_probabilities():
    reactions = {"birth": {"equation": "-> N", "rate": "u"}, "death": {"equation": "N ->", "rate": "N"}}
    model = bj.Model(species={"N": 0}, inputs={"u": 1}, reactions=reactions, noise={"size": 1})
    plan = {"until": 50, "inputs": {"u": between(0, 20)}, "starts": 2}
    birth = bj.optimise(model, maximise="u", **plan, constraints="N <= 20", method="ssa").choices["u"]
    counts = np.arange(21)
    generator = np.diag(-birth - counts) + np.diag(np.full(20, birth), 1) + np.diag(counts[1:], -1)
    assert expm(50 * generator)[0].sum() == pytest.approx(0.95, abs=4 * np.sqrt(0.0475 / 4000))

    model = bj.Model(
        variables={"y": 0}, inputs={"u": 0}, derivatives={"y": "20 * (u - y)"}, noise={"diffusion": {"y": 40**0.5}}
    )
    level = bj.optimise(model, maximise="u", **plan | {"until": 2}, final_constraints="y <= 5", method="sde").choices[
        "u"
    ]
    assert norm.cdf(5 - level) == pytest.approx(0.95, abs=4 * np.sqrt(0.0475 / 4000))


def test_a_plan_for_a_model_with_no_sensors_is_read_back_and_a_near_miss_is_told(tmp_path):
    with pytest.warns(bj.BioreactorWarning, match="breaks 'y . 300 >= 310.25' by 0.25"):
        found = bj.optimise(filling(), maximise="y", **RATE, final_constraints="y + 300 >= 310.25", constraints=None)
    bj.save_experiment(found.experiment, tmp_path / "plan.toml")
    assert bj.simulate(filling(), experiment=bj.load_experiment(tmp_path / "plan.toml", filling())).mean["y"][
        -1
    ] == pytest.approx(10)
