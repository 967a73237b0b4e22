"""Estimate hidden states from measurements."""

import argparse

import jax

from bioreactor_jax import filters
from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.output import Output, final_lines, final_state
from bioreactor_jax.filters.estimation import estimate
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.simulation.methods import STEPPERS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add("data", metavar="DATA", help="a data file or an experiment file")
    add("--method", choices=["pf"], default="pf", help="pf: the particle filter")
    add("--particles", type=shared.count, default=2000, metavar="N", help="default 2000")
    add("--stepper", choices=STEPPERS, default="sde", help="how particles move between samples (default sde)")
    add("--dt", type=shared.positive, metavar="H", help="a fixed step between samples (default: adaptive)")
    shared.add_common(parser)


def run(options: argparse.Namespace) -> None:
    model = shared.chosen_model(options)
    experiment = shared.chosen_experiment(options.data, model, options)
    output = Output(options, [options.data])
    estimator = filters.particle(options.particles, method=options.stepper, dt=options.dt)
    result = jax.device_get(estimate(model, experiment, estimator, key=options.seed, progress=True))
    output.write(
        f"State estimate for {model.name}",
        {"data": options.data, "method": options.method, "log-likelihood": result.log_likelihood},
        summary=f"{final_lines(result)}\nlog-likelihood = {result.log_likelihood:.6g}",
        content={"log_likelihood": result.log_likelihood, "collapses": result.collapses} | final_state(result),
        texts={"states.csv": csv_text(result.columns())},
        sections=lambda report: [*report.estimate_sections(result), report.model_section(result.model)],
        warnings=result.warnings,
        notes=experiment.notes,
    )
