"""Estimate hidden states from measurements."""

import argparse
from pathlib import Path

import jax

from bioreactor_jax import filters
from bioreactor_jax.cli import estimators
from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.output import Output, final_lines, final_state
from bioreactor_jax.filters.estimation import estimate
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.model.drifting import with_drifting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add("data", metavar="DATA", help="a data file or an experiment file")
    estimators.add_choice(parser, "pf")
    add("--smooth", action="store_true", help="use later readings too")
    add("--rival", action="append", default=[], metavar="MODEL", help="weigh this model against the first")
    add("--checkpoint", type=Path, metavar="FILE", help="take up only what has changed since the last run")
    add("--lag", type=shared.count, metavar="ROWS", help="smooth particles with only this many later rows")
    estimators.add_arguments(parser)
    shared.add_tolerances(parser)
    shared.add_common(parser)


def _estimated_lines(result: Estimate) -> list[str]:
    """Return summary lines for what an observer has estimated besides the states."""
    others = [] if result.estimator.probabilistic else [name for name in result.mean if name not in result.model.states]
    shown = others if len(others) < len(result.mean) else []
    return [f"  {name} = {result.mean[name][-1]:.6g} {result.model.unit(name)}".rstrip() for name in shown]


def run(options: argparse.Namespace) -> None:
    model = shared.chosen_model(options)
    experiment = shared.chosen_experiment(options.data, model, options)
    output = Output(options, [options.data])
    estimator, drifting = estimators.chosen(options), estimators.drifting(options)
    if options.rival:
        rivals = {path: shared.chosen_model(argparse.Namespace(model=path, set=options.set)) for path in options.rival}
        members = {path: (with_drifting(rival, drifting), estimator) for path, rival in rivals.items()}
        estimator = filters.bank({options.model: estimator, **members})
    settings = {"drifting": drifting, "smooth": options.smooth, "lag": options.lag, "checkpoint": options.checkpoint}
    result = estimate(model, experiment, estimator, key=options.seed, progress=True, **settings)
    result = jax.device_get(result)
    shares = [f"P({label}) = {share[-1]:.3g}" for label, share in result.probabilities.items()]
    diagnostics = {sensor: row._asdict() for sensor, row in result.diagnostics.items() if estimator.probabilistic}
    likelihood = {"log-likelihood": result.log_likelihood} if estimator.probabilistic else {}
    shares += [f"{label} = {value:.6g}" for label, value in likelihood.items()]
    output.write(
        f"State estimate for {model.name}",
        {"data": options.data, "method": options.method, **likelihood},
        summary="\n".join([final_lines(result), *_estimated_lines(result), *shares]),
        content={"log_likelihood": result.log_likelihood, "collapses": result.collapses, "diagnostics": diagnostics}
        | final_state(result),
        texts={"states.csv": csv_text(result.columns())},
        sections=lambda report: [*report.estimate_sections(result), report.model_section(result.model)],
        warnings=result.warnings,
        notes=result.experiment.notes,
    )
