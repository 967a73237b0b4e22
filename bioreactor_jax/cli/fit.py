"""Fit parameters and initial values to one or more experiments."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from bioreactor_jax import filters
from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.estimators import GAUSSIAN
from bioreactor_jax.cli.output import Output
from bioreactor_jax.cli.simulate import check_stepper_flags
from bioreactor_jax.errors import InputError, NumericalError, collected_warnings
from bioreactor_jax.filters.contract import Estimator
from bioreactor_jax.identification import bootstrap, evaluate, profile
from bioreactor_jax.identification.fitting import fit
from bioreactor_jax.identification.prediction import Curves, fitted_curves
from bioreactor_jax.identification.profiles import better_optima
from bioreactor_jax.identification.readers import LOSSES
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.identification.search import falling_adam
from bioreactor_jax.io.exchange.petab import load_petab
from bioreactor_jax.io.experiment_file import load_experiments
from bioreactor_jax.io.model_file import model_text
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.model.declaration import SOLVERS
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.simulation.steppers.methods import STEPPERS

if TYPE_CHECKING:
    import optax

OPTIMISERS = ("adam", "lbfgs")
_FITTING_FLAGS = (
    *("--free", "--per-experiment", "--likelihood", "--loss", "--rescale"),
    *("--starts", "--optimiser", "--iterations", "--profile", "--bootstrap"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add(
        "data",
        nargs="*",
        metavar="DATA",
        help="data files or experiment files, with all their runs, or FILE#RUN; none for a PEtab problem",
    )
    listed: dict[str, Any] = {"type": shared.names, "action": "extend", "default": [], "metavar": "NAMES"}
    add("--free", **listed, help="what to fit, such as mu_max,Ks,X.initial")
    add("--per-experiment", **listed, help="what to fit for each run apart")
    add("--evaluate", action="store_true", help="only score the values as they stand")
    add(
        "--method",
        choices=["ode", "pf", *GAUSSIAN],
        default="ode",
        help="a filter's likelihood allows for process noise",
    )
    add("--dt", type=shared.positive, metavar="H", help="the filter's step (default: adaptive)")
    add("--particles", type=shared.count, default=1000, metavar="N", help="default 1000")
    add("--stepper", choices=STEPPERS, default="sde", help="how particles move (default sde)")
    add("--likelihood", action="store_true", help="maximise the ODE's likelihood in place of least squares")
    add("--loss", choices=LOSSES, default="squared", help="huber and cauchy resist outliers")
    add("--profile", action="store_true", help="add profile-likelihood intervals")
    add("--bootstrap", type=shared.count, metavar="N", help="add intervals from N simulated copies")
    add("--starts", type=shared.count, default=1, metavar="N", help="how many starting points (default 1)")
    add("--optimiser", choices=OPTIMISERS, help="default: Levenberg-Marquardt, or Adam with --method pf")
    add("--iterations", type=shared.count, metavar="N", help="the most for each start")
    add("--solver", choices=SOLVERS, help="the ODE solver (default: the model's choice, or explicit)")
    add("--max-steps", type=shared.count, default=20_000, metavar="N", help="of the solver in one run (default 20000)")
    add("--rescale", action="store_true", help="take the size of the noise from the residuals")
    shared.add_tolerances(parser)
    shared.add_common(parser)


def _optimiser(name: str | None, iterations: int | None) -> "optax.GradientTransformation | None":
    if name == "lbfgs":
        import optax

        return optax.lbfgs()
    return falling_adam(iterations or 1000) if name == "adam" else None


def _check_flags(options: argparse.Namespace) -> None:
    method = f"the method '{options.method}'"
    if options.evaluate:
        of_filters = ["--method"] * (options.method != "ode")
        shared.refuse(options, [*_FITTING_FLAGS, *of_filters], "--evaluate scores the ODE as it stands, and", "a fit")
    if options.method == "ode":
        shared.refuse(options, ["--dt"], method, "the filters")
    else:
        shared.refuse(options, ["--max-steps", "--likelihood", "--loss", "--rescale"], method, "ode")
    if options.method == "pf":
        check_stepper_flags(options, options.stepper)
        shared.refuse(options, ["--profile", "--bootstrap"], method, "the methods with an exact likelihood")
    else:
        shared.refuse(options, ["--particles", "--stepper"], method, "pf")


def _estimator(options: argparse.Namespace) -> Estimator | None:
    settings = {"dt": options.dt, "quantiles": (), **shared.tolerances(options)}
    if options.method == "pf":
        return filters.particle(options.particles, method=options.stepper, **settings)
    return None if options.method == "ode" else GAUSSIAN[options.method](**settings)


def fit_content(result: Fit) -> dict[str, Any]:
    return {
        "parameters": {name: row._asdict() for name, row in result.parameters.items()},
        "chi2": result.chi2,
        "log_likelihood": result.log_likelihood,
        "readings": result.readings,
        "converged": result.converged,
        "aic": result.aic,
        "null_directions": result.null_directions,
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


def _task(options: argparse.Namespace) -> tuple[Model, list[Experiment], list[str], list]:
    """The model, the runs, the free names, and the files that were read."""
    if Path(options.model).suffix.lower() in (".yaml", ".yml"):
        if options.data:
            raise InputError("a PEtab problem names its own data. Leave out the data files.")
        problem = load_petab(options.model)
        model = problem.model.set(shared.settings(options))
        return (
            _with_a_working_solver(model, problem.experiments),
            problem.experiments,
            options.free or problem.free,
            problem.files,
        )
    model = shared.chosen_model(options)
    if not options.data or not (options.free or options.per_experiment or options.evaluate):
        raise InputError("give the data files, and say what to fit, as in: run.csv --free mu_max,Ks,X.initial")
    found = [(Path(path), run) for path in options.data for run in _runs_in(path, model, options)]
    runs = [run for _, run in found]
    if len({run.name for run in runs}) < len(runs):
        runs = [
            run.replace(name=f"{path.parent.name if run.name == path.stem else path.with_suffix('')}/{run.name}")
            for path, run in found
        ]
    return model, runs, options.free, options.data


def _runs_in(path: str, model: Model, options: argparse.Namespace) -> list[Experiment]:
    return [shared.with_settings(run, path, model, options) for run in load_experiments(path, model)]


def _with_a_working_solver(model: Model, runs: list[Experiment]) -> Model:
    """PEtab has no way to say that a model is stiff."""
    try:
        evaluate(model, runs, max_steps=5000)
    except NumericalError:
        return Model(**model.declaration() | {"solver": "stiff"})  # type: ignore[arg-type]
    return model


def _evaluate(model: Model, runs: list[Experiment], output: Output, options: argparse.Namespace) -> None:
    limit = {"max_steps": options.max_steps} if "--max-steps" in options.typed else {}
    with collected_warnings() as cautions:
        score = evaluate(model, runs, **limit, **shared.tolerances(options))
    facts = {"readings": score.readings, "chi2": score.chi2, "log_likelihood": score.log_likelihood}
    output.write(
        f"Score of {model.name}",
        facts,
        summary="\n".join(f"{label} = {value:.10g}" for label, value in facts.items()),
        content=facts,
        texts={},
        sections=lambda report: [report.model_section(model)],
        warnings=cautions,
    )


def run(options: argparse.Namespace) -> None:
    _check_flags(options)
    model, runs, free, sources = _task(options)
    output = Output(options, sources, ("states.csv", "model.toml"))
    if options.solver:
        model = Model(**model.declaration() | {"solver": options.solver})
    if options.evaluate:
        return _evaluate(model, runs, output, options)
    result = fit(
        model,
        runs,
        free,
        per_experiment=options.per_experiment,
        estimator=_estimator(options),
        likelihood=options.likelihood or not options.data,
        loss=options.loss,
        rescale=options.rescale,
        starts=options.starts,
        key=options.seed,
        optimiser=_optimiser(options.optimiser, options.iterations),
        iterations=options.iterations,
        **(shared.tolerances(options) if options.method == "ode" else {}),
        max_steps=options.max_steps,
        progress=True,
    )
    with collected_warnings() as of_curves:
        curves = fitted_curves(result)
    cautions = result.warnings + ([] if options.method == "ode" else of_curves)  # An ODE fit has told of its own.
    content, lines = fit_content(result), [repr(result)]
    profiles = profile(result, progress=True) if options.profile else {}
    for name, row in profiles.items():
        content["parameters"][name] |= {"profile_interval": row.interval, "profile_open": row.open}
        ends = ["open" if unbounded else f"{end:.5g}" for end, unbounded in zip(row.interval, row.open, strict=True)]
        lines.append(f"profile of {name}: {' to '.join(ends)}")
    if options.bootstrap:
        with collected_warnings() as of_copies:
            copies = bootstrap(result, options.bootstrap, key=options.seed)
        cautions += of_copies
        for name, (low, high) in copies.interval.items():
            content["parameters"][name] |= {"bootstrap_sd": copies.sd[name], "bootstrap_interval": (low, high)}
            lines.append(
                f"bootstrap of {name}: {low:.5g} to {high:.5g}, from {options.bootstrap - copies.failed} copies"
            )
    common = [note for note in runs[0].notes if all(note in run.notes for run in runs)]
    notes = common + [f"{run.name}: {note}" for run in runs for note in run.notes if note not in common]
    if apart := [name for name in result.values if "[" in name]:
        notes.append(f"model.toml holds the shared values only. See result.json for {', '.join(apart)}.")

    def sections(report: ModuleType) -> list:
        profiled = [report.profile_section(profiles)] if profiles else []
        return [*report.fit_sections(result, curves), *profiled, report.model_section(result.model)]

    output.write(
        f"Fit of {model.name}",
        {
            "data": ", ".join(run.name for run in runs),
            "readings": result.readings,
            "chi2": result.chi2,
            "AIC": result.aic,
        },
        summary="\n".join(lines),
        content=content,
        texts={"model.toml": model_text(result.model), "states.csv": csv_text(_states(result, curves))},
        sections=sections,
        warnings=[*cautions, *better_optima(profiles)],
        notes=notes,
    )
