"""Simulate a model: one ODE solution, or an ensemble."""

import argparse
from pathlib import Path

import jax
import numpy as np

from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.output import Output, final_lines, final_state
from bioreactor_jax.errors import InputError
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.model.declaration import SOLVERS
from bioreactor_jax.simulation.ensemble import simulate
from bioreactor_jax.simulation.steppers.methods import METHODS

MOST_ROWS = 10_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add("--until", type=shared.positive, metavar="T", help="the last time (default: the experiment's last sample)")
    add("--every", type=shared.positive, metavar="DT", help="the time between rows (default T/100)")
    add("--method", choices=METHODS, default="ode", help="the ODE (default), its linear noise, or a random method")
    add("--paths", type=shared.count, metavar="N", help="the size of the ensemble (default 1000, or one ODE solution)")
    add("--dt", type=shared.positive, metavar="H", help="a fixed step for a stochastic method (default: adaptive)")
    add("--solver", choices=SOLVERS, help="the ODE solver (default: the model's choice, or explicit)")
    add("--max-steps", type=shared.count, metavar="N", help="the most adaptive steps or events between two rows")
    add(
        "--watch",
        action="append",
        default=[],
        metavar="NAME=CONDITION",
        help="find when a condition first holds, as in 'lost=X<0.01'",
    )
    add("--experiment", metavar="FILE", help="a data or experiment file whose settings, inputs and events apply")
    add("--checkpoint", type=Path, metavar="FILE", help="save an ensemble there as it runs, and resume from there")
    shared.add_tolerances(parser)
    shared.add_common(parser)


def output_times(until: float, every: float | None) -> np.ndarray:
    every = every or until / 100
    if until / every > MOST_ROWS:
        raise InputError(f"--every {every:g} would give {until / every:.2g} rows; the limit is {MOST_ROWS}.")
    steps = np.arange(np.ceil(until / every * (1 - 1e-12)))
    # Round to 14 digits, so that 3 * 0.1 coincides with an event at 0.3 and is printed as 0.3.
    return np.array([*(float(f"{time:.14g}") for time in steps * every), until])


def check_stepper_flags(options: argparse.Namespace, method: str) -> None:
    if method not in ("sde", "tau-leap"):
        shared.refuse(options, ["--dt"], f"the method '{method}'", "sde and tau-leap")
    if method not in ("ode", "lna"):
        shared.refuse(options, ["--rtol", "--atol"], f"the method '{method}'", "ode, lna and the Gaussian filters")


def run(options: argparse.Namespace) -> None:
    check_stepper_flags(options, options.method)
    if options.method != "ode":
        shared.refuse(options, ["--solver"], f"the method '{options.method}'", "ode")
    if options.method == "lna":
        shared.refuse(options, ["--paths", "--checkpoint"], "the method 'lna'", "the methods that have paths")
    if options.dt:
        shared.refuse(options, ["--max-steps"], "a simulation with a fixed --dt", "adaptive steps and ssa")
    model = shared.chosen_model(options)
    experiment = shared.chosen_experiment(options.experiment, model, options) if options.experiment else None
    until = options.until or (np.max(experiment.times, initial=0) if experiment else 0)
    if not until:
        raise InputError("say how long to simulate, with --until T.")
    output = Output(options, [options.experiment] if experiment else [])
    result = simulate(
        model,
        output_times(until, options.every),
        experiment=experiment,
        method=options.method,
        paths=options.paths,
        dt=options.dt,
        key=options.seed,
        solver=options.solver,
        **shared.tolerances(options),
        max_steps=options.max_steps,
        watch=shared.assignments("--watch", options.watch),
        progress=True,
        checkpoint=options.checkpoint,
    )
    result = jax.device_get(result)
    health = result.health
    counts = {"paths": health.status.size, "failed": np.count_nonzero(health.status), "clipped": health.clipped.sum()}
    watched = {name: result.first_passage(name) for name in result.passage_times}
    answers = {name: {key: answer._asdict() for key, answer in row._asdict().items()} for name, row in watched.items()}
    lines = [f"{name}: probability {row.probability}, median time {row.median_time}" for name, row in watched.items()]
    output.write(
        f"Simulation of {model.name}",
        {"method": options.method, "paths": counts["paths"], "step": options.dt or "adaptive"},
        summary="\n".join([final_lines(result), *lines]),
        content=counts | final_state(result) | {"watch": answers},
        texts={"states.csv": csv_text(result.columns())},
        sections=lambda report: [
            *report.simulation_sections(result),
            report.model_section(experiment.applied_to(model) if experiment else model),
        ],
        warnings=result.warnings,
        notes=experiment.notes if experiment else (),
    )
