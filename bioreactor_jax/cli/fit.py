"""Fit parameters and initial values to one or more experiments."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.output import Output
from bioreactor_jax.errors import InputError
from bioreactor_jax.identification.fitting import fit
from bioreactor_jax.identification.prediction import Curves, fitted_curves
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.io.model_file import model_text
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.model.declaration import SOLVERS

OPTIMISERS = ("lm", "adam", "lbfgs")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help="data files or experiment files, one for each run")
    listed: dict[str, Any] = {"type": shared.names, "action": "extend", "default": [], "metavar": "NAMES"}
    add("--free", **listed, help="what to fit, such as mu_max,Ks,X.initial")
    add("--per-experiment", **listed, help="what to fit for each run apart")
    add("--starts", type=shared.count, default=1, metavar="N", help="how many starting points (default 1)")
    add("--optimiser", choices=OPTIMISERS, default="lm", help="default lm: Levenberg-Marquardt")
    add("--iterations", type=shared.count, metavar="N", help="the most for each start")
    add("--solver", choices=SOLVERS, help="the ODE solver (default: the model's choice, or explicit)")
    add("--rescale", action="store_true", help="take the size of the noise from the residuals")
    shared.add_common(parser)


def _optimiser(name: str, iterations: int | None) -> Any:
    if name == "lm":
        return None
    import optax

    return optax.lbfgs() if name == "lbfgs" else optax.adam(optax.cosine_decay_schedule(0.05, iterations or 1000))


def fit_content(result: Fit) -> dict[str, Any]:
    return {
        "parameters": {name: row._asdict() for name, row in result.parameters.items()},
        "chi2": result.chi2,
        "log_likelihood": result.log_likelihood,
        "readings": result.readings,
        "converged": result.converged,
        "correlation": result.correlation,
        "starts": {"chi2": result.starts.chi2, "failed": result.starts.failed},
    }


def _states(result: Fit, curves: Sequence[Curves]) -> dict[str, np.ndarray]:
    """The fit at each sample time. With several experiments, a last column says which."""
    parts = []
    for run, curve in zip(result.experiments, curves, strict=True):
        rows = np.unique(run.times, return_index=True)[1]
        parts.append({title: column[rows] for title, column in curve.states.columns().items()})
        if len(curves) > 1:
            parts[-1]["experiment name"] = np.full(len(rows), run.name)
    return {title: np.concatenate([part[title] for part in parts]) for title in parts[0]}


def run(options: argparse.Namespace) -> None:
    model = shared.chosen_model(options)
    if not options.free and not options.per_experiment:
        raise InputError("say what to fit, as in --free mu_max,Ks,X.initial.")
    runs = [shared.chosen_experiment(path, model, options) for path in options.data]
    if len({run.name for run in runs}) < len(runs):
        runs = [
            run.replace(name=f"{Path(path).parent.name}/{run.name}")
            for run, path in zip(runs, options.data, strict=True)
        ]
    output = Output(options, options.data, ("states.csv", "model.toml"))
    result = fit(
        model,
        runs,
        options.free,
        per_experiment=options.per_experiment,
        starts=options.starts,
        key=options.seed,
        optimiser=_optimiser(options.optimiser, options.iterations),
        iterations=options.iterations,
        rescale=options.rescale,
        solver=options.solver,
        progress=True,
    )
    curves = fitted_curves(result)
    notes = [f"{run.name}: {note}" if len(runs) > 1 else note for run in runs for note in run.notes]
    if apart := [name for name in result.values if "[" in name]:
        notes.append(f"model.toml holds the shared values only. See result.json for {', '.join(apart)}.")
    output.write(
        f"Fit of {model.name}",
        {"data": ", ".join(run.name for run in runs), "readings": result.readings, "chi2": result.chi2},
        summary=repr(result),
        content=fit_content(result),
        texts={"model.toml": model_text(result.model), "states.csv": csv_text(_states(result, curves))},
        sections=lambda report: [*report.fit_sections(result, curves), report.model_section(result.model)],
        warnings=result.warnings,
        notes=notes,
    )
