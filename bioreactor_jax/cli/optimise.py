"""Find the feed, doses and duration that give most, within limits."""

import argparse
from pathlib import Path
from typing import Any

from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.earlier_fit import earlier_fit
from bioreactor_jax.cli.output import Output
from bioreactor_jax.cli.plans import WRITTEN, check_sheet_is_empty, with_changes
from bioreactor_jax.cli.simulate import check_stepper_flags
from bioreactor_jax.errors import InputError, checked_table
from bioreactor_jax.io.experiment_writer import experiment_texts
from bioreactor_jax.io.fit_file import result_file
from bioreactor_jax.io.plan_file import load_plan
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.model.declaration import SOLVERS
from bioreactor_jax.planning.optimising import optimise
from bioreactor_jax.planning.optimum import Optimum
from bioreactor_jax.simulation.steppers.methods import STEPPERS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add("plan", metavar="PLAN", type=Path, help="an experiment with { between = [LOW, HIGH] } for what is to be chosen")
    goal = parser.add_mutually_exclusive_group(required=True).add_argument
    goal("--maximise", metavar="FORMULA", help="the objective, which is read at the end of the run, such as 'P * V'")
    goal("--minimise", metavar="FORMULA", help="the same, for a formula that is to be small")
    add("--present", metavar="FILE", help="an experiment file with the run that is done today, to compare with")
    add("--starts", type=shared.count, default=32, metavar="N", help="how many searches to run (default 32)")
    add("--solver", choices=SOLVERS, help="the ODE solver (default: the model's, or whichever suits the plans)")
    add = parser.add_argument_group("uncertainty").add_argument
    add("--fit", type=Path, metavar="DIR", help="the results of `bioreactor fit`: its values and their covariance")
    add("--method", choices=STEPPERS, default="ode", help="any but ode adds the model's process noise")
    add("--dt", type=shared.positive, metavar="H", help="a fixed step for sde and tau-leap")
    add("--probability", type=float, metavar="P", help="the probability with which each limit must hold (default 0.95)")
    add(
        "--quantile",
        type=float,
        metavar="SHARE",
        help="improve the value that all but this share of runs reach, in place of the mean",
    )
    add(
        "--draws",
        type=shared.count,
        metavar="N",
        help="how many random draws the search uses (default 64, or 256 with process noise)",
    )
    shared.add_common(parser)


def optimum_content(result: Optimum) -> dict[str, Any]:
    plans = {
        name: {"objective": score.objective._asdict(), "band": score.band, "all_kept": score.all_kept._asdict()}
        | {"kept": {label: kept._asdict() for label, kept in score.kept.items()}}
        for name, score in result.scores.items()
    }
    gains = {
        name: gain.mean._asdict() | {"objective": gain.objective, "interval": gain.interval, "band": gain.band}
        for name, gain in result.gains.items()
    }
    content = {
        key: getattr(result, key)
        for key in ("goal", "objective", "choices", "breach", "range_prices", "probability", "starts")
    }
    limits = {label: limit._asdict() for label, limit in result.limits.items()}
    return content | {"until": result.experiment.times.max(), "limits": limits, "plans": plans, "gains": gains}


def run(options: argparse.Namespace) -> None:
    check_stepper_flags(options, options.method)
    model, plan = shared.chosen_model(options), load_plan(options.plan, "until")
    for key in sorted(plan.keys() & {"choose", "spacing"}):
        raise InputError(f"{options.plan}: optimise takes no `{key}`, which belongs to design.")
    present = shared.chosen_experiment(options.present, model, options) if options.present else None
    fit, notes, warnings = earlier_fit(model, options) if options.fit else (None, [], [])
    if fit and not fit.ranges:
        notes.append("That fit did not record the range of its data, so the plan is not checked against it.")
    forced = set(map(model.resolve, shared.settings(options)))
    for table in (plan["set"], checked_table(plan.get("inputs", {}))):
        for name in (name for name in table if model.resolve(name) in forced):
            raise InputError(f"both --set and {options.plan.name} give {name}. Leave one out.")
    sources = [options.plan, *filter(None, [options.present, options.fit and result_file(options.fit)])]
    check_sheet_is_empty(output := Output(options, sources, WRITTEN))
    names = ("maximise", "minimise", "method", "dt", "probability", "quantile", "draws", "solver", "starts")
    settings = {name: getattr(options, name) for name in names}
    result = optimise(model, **plan, **settings, present=present, uncertainty=fit, key=options.seed, progress=True)
    texts = experiment_texts(with_changes(result.experiment, model, options), "experiment")
    output.write(
        f"The best plan for {model.name or 'the model'}",
        {"goal": result.goal, "objective": result.objective, "starts": len(result.starts)},
        summary=repr(result),
        content=optimum_content(result),
        texts=texts | {"states.csv": csv_text(result.prediction.columns())},
        sections=lambda report: [*report.optimum_sections(result), report.model_section(result.model)],
        warnings=[*warnings, *result.warnings],
        notes=[*result.notes, *notes, *(present.notes if present else ())],
    )
