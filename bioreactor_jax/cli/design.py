"""Find the experiment that best determines some parameters."""

import argparse
from collections.abc import Container
from pathlib import Path

from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.output import Output
from bioreactor_jax.errors import InputError
from bioreactor_jax.io.experiment_writer import experiment_texts
from bioreactor_jax.io.plan_file import load_plan
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.planning.designing import design
from bioreactor_jax.planning.plan import Plan

WRITTEN = ("experiment.toml", "experiment_samples.csv", "states.csv")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add("plan", metavar="PLAN", type=Path, help="an experiment with { between = [LOW, HIGH] } for what is to be chosen")
    add(
        "--free",
        type=shared.names,
        action="extend",
        required=True,
        metavar="NAMES",
        help="the parameters that the experiment is to determine",
    )
    add("--criterion", default="D", help="D (default), A, modified-A, E, modified-E or variance:NAME")
    add("--earlier", nargs="+", default=[], metavar="DATA", help="experiments whose information this one adds to")
    add(
        "--draws",
        type=shared.count,
        metavar="N",
        help="average over this many draws of the values, as uncertain as --earlier leaves them",
    )
    add("--starts", type=shared.count, default=8, metavar="N", help="how many searches to run (default 8)")
    shared.add_common(parser)


def check_sheet_is_empty(output: Output) -> None:
    sheet = output.folder / WRITTEN[1]
    if sheet.is_file() and any(line.partition(b",")[2].strip(b",") for line in sheet.read_bytes().splitlines()[1:]):
        raise InputError(f"{sheet} has readings in it, and would be overwritten. Choose another folder with --out.")


def with_changes(run: Experiment, model: Model, options: argparse.Namespace, but: Container[str] = ()) -> Experiment:
    """Return the run with the --set values added, except those in `but`, so that the same model file simulates it."""
    changed = {name: value for name, value in shared.settings(options).items() if model.resolve(name) not in but}
    return run.replace(set=changed | run.formulas | run.numbers)


def run(options: argparse.Namespace) -> None:
    model, plan = shared.chosen_model(options), load_plan(options.plan)
    if not Plan.of(
        plan["times"], plan.get("inputs"), plan.get("events", ()), plan.get("set"), plan.get("until")
    ).labels:
        shared.refuse(options, ["--starts"], "a plan with no range in it", "the search within ranges")
    earlier = shared.chosen_runs(options.earlier, model, options) if options.earlier else []
    output = Output(options, [options.plan, *options.earlier], WRITTEN)
    check_sheet_is_empty(output)
    settings = {"criterion": options.criterion, "earlier": earlier, "draws": options.draws, "starts": options.starts}
    result = design(model, options.free, **plan, **settings, key=options.seed, progress=True)
    parameters = {
        name: {"value": result.values[name], "sd_before": result.sd_before[name], "sd": result.sd_after[name]}
        | {"interval_before": intervals["before"], "interval": intervals["after"]}
        for name, intervals in result.intervals.items()
    }
    content = {"criterion": {"name": result.criterion, "value": result.value}, "parameters": parameters}
    planned = with_changes(result.experiment, model, options, result.values)
    output.write(
        f"Experiment design for {model.name}",
        {"criterion": result.criterion, "value": result.value, "starts": len(result.starts)},
        summary=repr(result),
        content=content | {"choices": result.choices, "sensors": result.sensors, "times": planned.times},
        texts=experiment_texts(planned, "experiment") | {"states.csv": csv_text(result.prediction.columns())},
        sections=lambda report: [*report.design_sections(result), report.model_section(result.prediction.model)],
        warnings=result.warnings,
        notes=[note for experiment in earlier for note in experiment.notes],
    )
