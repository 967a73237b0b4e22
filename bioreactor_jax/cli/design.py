"""Find the experiment that best determines some parameters."""

import argparse
from pathlib import Path

from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.earlier_fit import earlier_fit
from bioreactor_jax.cli.output import Output
from bioreactor_jax.cli.plans import WRITTEN, check_sheet_is_empty, with_changes
from bioreactor_jax.errors import InputError
from bioreactor_jax.io.experiment_writer import experiment_texts
from bioreactor_jax.io.fit_file import load_fit_information, load_fit_summary, result_file
from bioreactor_jax.io.plan_file import load_plan
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.planning.designing import design
from bioreactor_jax.planning.earlier import Evidence
from bioreactor_jax.planning.plan import Plan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add("plan", metavar="PLAN", type=Path, help="an experiment with { between = [LOW, HIGH] } for what is to be chosen")
    add(
        "--free",
        type=shared.names,
        action="extend",
        metavar="NAMES",
        help="the parameters that the experiment is to determine (default: those of --fit)",
    )
    add("--criterion", default="D", help="D (default), A, modified-A, E, modified-E or variance:NAME")
    known = parser.add_mutually_exclusive_group().add_argument  # Given both, the same data might count twice.
    known("--earlier", nargs="+", default=[], metavar="DATA", help="experiments whose information this one adds to")
    known("--fit", type=Path, metavar="DIR", help="the results of `bioreactor fit`: its values and its information")
    add(
        "--draws",
        type=shared.count,
        metavar="N",
        help="average over this many draws of the values, as uncertain as --fit or --earlier leaves them",
    )
    add("--starts", type=shared.count, default=8, metavar="N", help="how many searches to run (default 8)")
    shared.add_common(parser)


def run(options: argparse.Namespace) -> None:
    if not (options.free or options.fit):
        raise InputError("name what the experiment is to determine with --free, or give a --fit.")
    model, plan = shared.chosen_model(options), load_plan(options.plan)
    if not Plan.of(
        plan["times"], plan.get("inputs"), plan.get("events", ()), plan.get("set"), plan.get("until")
    ).labels:
        shared.refuse(options, ["--starts"], "a plan with no range in it", "the search within ranges")
    runs = shared.chosen_runs(options.earlier, model, options) if options.earlier else []
    fit, notes = None, [note for experiment in runs for note in experiment.notes]
    warnings: list[str] = []
    if options.fit:
        fit = Evidence(load_fit_summary(options.fit), *load_fit_information(options.fit))
        applied, notes, warnings = earlier_fit(model, options)
        model = applied.applied_to(model)
    sources = [options.plan, *options.earlier, *([result_file(options.fit)] if fit else [])]
    check_sheet_is_empty(output := Output(options, sources, WRITTEN))
    settings = {"criterion": options.criterion, "draws": options.draws, "starts": options.starts}
    result = design(model, options.free or (), **plan, **settings, earlier=fit or runs, key=options.seed, progress=True)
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
        warnings=[*warnings, *result.warnings],
        notes=notes,
    )
