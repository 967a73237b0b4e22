"""Estimate hidden states from measurements."""

import argparse
from pathlib import Path
from typing import Any

import jax

from bioreactor_jax import filters
from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.output import Output, final_lines, final_state
from bioreactor_jax.errors import InputError, NumericalError
from bioreactor_jax.filters.contract import Estimator
from bioreactor_jax.filters.estimation import estimate, prepare
from bioreactor_jax.filters.resampling import SCHEMES
from bioreactor_jax.io.checkpoint import resume_and_count
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.model.drifting import DEFAULTS, with_drifting
from bioreactor_jax.simulation.methods import STEPPERS

GAUSSIAN: dict[str, Any] = {
    "ekf": filters.ekf,
    "ukf": filters.ukf,
    "cubature": filters.cubature,
    "gauss-hermite": filters.gauss_hermite,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add("data", metavar="DATA", help="a data file or an experiment file")
    add("--method", choices=["pf", *GAUSSIAN], default="pf", help="default pf: the particle filter")
    add("--dt", type=shared.positive, metavar="H", help="a fixed step between samples (default: adaptive)")
    add("--smooth", action="store_true", help="use later readings too")
    add("--drifting", action="append", default=[], metavar="NAME[:SD[:DRIFT]]", help="also estimate this parameter")
    add("--rival", action="append", default=[], metavar="MODEL", help="weigh this model against the first")
    add("--checkpoint", type=Path, metavar="FILE", help="take up only what has changed since the last run")
    add("--log", action="store_true", help="in a Gaussian filter, take in the logarithm of relative sensors")
    add = parser.add_argument_group("the particle filter").add_argument
    add("--particles", type=shared.count, default=2000, metavar="N", help="default 2000")
    add("--stepper", choices=STEPPERS, default="sde", help="how particles move between samples (default sde)")
    add("--resampling", choices=SCHEMES, default="systematic")
    add("--tempered", action="store_true", help="for a sharp sensor, a wide prior or little process noise")
    add("--lag", type=shared.count, metavar="ROWS", help="smooth with only this many later rows")
    shared.add_common(parser)


def _estimator(options: argparse.Namespace) -> Estimator:
    if options.method in GAUSSIAN:
        return GAUSSIAN[options.method](dt=options.dt, log=options.log)
    if options.log:
        raise InputError('--log belongs to the Gaussian filters. For particles, declare noise = "log-normal".')
    settings = {"dt": options.dt, "resampling": options.resampling, "tempered": options.tempered}
    return filters.particle(options.particles, method=options.stepper, **settings)


def _drifting(options: argparse.Namespace) -> dict[str, dict[str, float]]:
    entries = [entry.split(":") for given in options.drifting for entry in shared.names(given)]
    try:
        return {
            name: dict(zip(list(DEFAULTS)[: len(shares)], map(float, shares), strict=True)) for name, *shares in entries
        }
    except ValueError:
        raise InputError(
            "--drifting takes NAME, NAME:SD or NAME:SD:DRIFT, with shares of the value such as 0.2."
        ) from None


def run(options: argparse.Namespace) -> None:
    model = shared.chosen_model(options)
    experiment = shared.chosen_experiment(options.data, model, options)
    output = Output(options, [options.data])
    estimator, drifting, notes = _estimator(options), _drifting(options), list(experiment.notes)
    if options.rival:
        rivals = {path: shared.chosen_model(argparse.Namespace(model=path, set=options.set)) for path in options.rival}
        members = {path: (with_drifting(rival, drifting), estimator) for path, rival in rivals.items()}
        estimator = filters.bank({options.model: estimator, **members})
    if options.checkpoint is None:
        settings = {"drifting": drifting, "smooth": options.smooth, "lag": options.lag}
        result = estimate(model, experiment, estimator, key=options.seed, progress=True, **settings)
    elif options.smooth or options.lag:
        raise InputError("smoothing revises all earlier estimates, so it cannot use a checkpoint.")
    else:
        job = prepare(model, experiment, estimator, options.seed, drifting)
        result, worked = resume_and_count(options.checkpoint, job)
        notes.append(f"Worked through {worked} of {len(job.knots.time)} steps; the rest came from the checkpoint.")
        if result.failure:
            raise NumericalError(result.failure)
    result = jax.device_get(result)
    shares = [f"P({label}) = {share[-1]:.3g}" for label, share in result.probabilities.items()]
    diagnostics = {sensor: row._asdict() for sensor, row in result.diagnostics.items()}
    output.write(
        f"State estimate for {model.name}",
        {"data": options.data, "method": options.method, "log-likelihood": result.log_likelihood},
        summary="\n".join([final_lines(result), *shares, f"log-likelihood = {result.log_likelihood:.6g}"]),
        content={"log_likelihood": result.log_likelihood, "collapses": result.collapses, "diagnostics": diagnostics}
        | final_state(result),
        texts={"states.csv": csv_text(result.columns())},
        sections=lambda report: [*report.estimate_sections(result), report.model_section(result.model)],
        warnings=result.warnings,
        notes=notes,
    )
