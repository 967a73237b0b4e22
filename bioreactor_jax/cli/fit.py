"""Fit parameters and initial values to one or more experiments."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bioreactor_jax import filters
from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.estimators import GAUSSIAN
from bioreactor_jax.cli.fit_outputs import write_each, write_fit, write_score
from bioreactor_jax.cli.output import Output
from bioreactor_jax.cli.simulate import check_stepper_flags
from bioreactor_jax.errors import InputError, NumericalError, collected_warnings
from bioreactor_jax.filters.contract import Estimator
from bioreactor_jax.identification import assess, evaluate, fit_each, validate
from bioreactor_jax.identification.fitting import fit
from bioreactor_jax.identification.priors import Prior
from bioreactor_jax.identification.readers import LOSSES
from bioreactor_jax.identification.search import falling_adam
from bioreactor_jax.identification.unknowns import choose_unknowns
from bioreactor_jax.io.exchange.petab import load_petab
from bioreactor_jax.model.bounds import written_prior
from bioreactor_jax.model.declaration import SOLVERS
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.simulation.steppers.methods import STEPPERS

if TYPE_CHECKING:
    import optax

OPTIMISERS = ("adam", "lbfgs")
_FITTING_FLAGS = (
    *("--free", "--per-experiment", "--varying", "--likelihood", "--priors", "--loss", "--rescale"),
    *("--starts", "--optimiser", "--iterations", "--profile", "--bootstrap", "--validate", "--each"),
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
    add("--free", **listed, help="what to fit, such as mu_max,Ks,X.initial, or a network to train")
    add("--per-experiment", **listed, help="what to fit for each run apart")
    add("--varying", **listed, help="what differs at random between runs: its mean, its spread and each run's own")
    add("--evaluate", action="store_true", help="only score the values as they stand")
    add("--validate", action="store_true", help="also predict each run by a fit of the others")
    add("--each", action="store_true", help="fit every run by itself, as for the wells of a plate")
    add(
        "--method",
        choices=["ode", "pf", *GAUSSIAN],
        default="ode",
        help="fit the ODE (default), or a filter's likelihood, which allows for process noise",
    )
    add("--dt", type=shared.positive, metavar="H", help="the filter's step (default: adaptive)")
    add("--particles", type=shared.count, default=1000, metavar="N", help="default 1000")
    add("--stepper", choices=STEPPERS, default="sde", help="how particles move (default sde)")
    add("--likelihood", action="store_true", help="maximise the ODE's likelihood in place of least squares")
    add("--priors", action="store_true", help="maximise the likelihood times the model's priors (MAP)")
    add("--loss", choices=LOSSES, default="squared", help="huber and cauchy resist outliers")
    add("--profile", action="store_true", help="add profile-likelihood intervals")
    add("--bootstrap", type=shared.count, metavar="N", help="add intervals from N simulated copies")
    add("--starts", type=shared.count, default=1, metavar="N", help="how many starting points (default 1)")
    add("--optimiser", choices=OPTIMISERS, help="default: Levenberg-Marquardt, or Adam with --method pf")
    add("--iterations", type=shared.count, metavar="N", help="the most iterations for each start")
    add("--solver", choices=SOLVERS, help="the ODE solver (default: the model's choice, or explicit)")
    add(
        "--max-steps",
        type=shared.count,
        default=20_000,
        metavar="N",
        help="the most solver steps in one run (default 20000)",
    )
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
    if options.each:
        joint = ["--per-experiment", "--varying", "--validate", "--profile", "--bootstrap"]
        shared.refuse(options, joint, "--each fits every run by itself, and", "one fit of all")
    if options.varying:
        shared.refuse(options, ["--profile", "--bootstrap"], "a fit with --varying", "a fit of runs that are alike")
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


def _task(options: argparse.Namespace) -> tuple[Model, list[Experiment], list[str], list]:
    """Return the model, the runs, the free names, and the files that were read."""
    if Path(options.model).suffix.lower() in (".yaml", ".yml"):
        if options.data:
            raise InputError("a PEtab problem names its own data. Leave out the data files.")
        with collected_warnings() as options.cautions:
            problem = load_petab(options.model)
        model = problem.model.set(shared.settings(options))
        return (
            _with_a_working_solver(model, problem.experiments),
            problem.experiments,
            options.free or problem.free,
            problem.files,
        )
    model = shared.chosen_model(options)
    if not options.data or not (options.free or options.per_experiment or options.varying or options.evaluate):
        raise InputError("give the data files, and say what to fit, as in: run.csv --free mu_max,Ks,X.initial")
    return model, shared.chosen_runs(options.data, model, options), options.free, options.data


def _with_a_working_solver(model: Model, runs: list[Experiment]) -> Model:
    """Switch to the stiff solver if the default one fails, because PEtab cannot say that a model is stiff."""
    try:
        evaluate(model, runs, max_steps=5000)
    except NumericalError:
        return Model(**model.declaration() | {"solver": "stiff"})  # type: ignore[arg-type]
    return model


def _has_priors(model: Model, free: list[str]) -> bool:
    return any(written_prior(model, model.resolve(title)) for title in free)


def _evaluate(
    model: Model, runs: list[Experiment], free: list[str], output: Output, options: argparse.Namespace
) -> None:
    settings = shared.tolerances(options) | ({"max_steps": options.max_steps} if "--max-steps" in options.typed else {})
    with collected_warnings() as cautions:
        score = evaluate(model, runs, **settings)
    log_prior = None
    if _has_priors(model, free):
        unknowns = choose_unknowns(model, runs, free, (), {})
        log_prior = float(Prior.as_written(model, unknowns).penalty(unknowns.point(unknowns.start)).log_density)
    write_score(score, log_prior, assess(model, runs, **settings), cautions, output)


def run(options: argparse.Namespace) -> None:
    _check_flags(options)
    model, runs, free, sources = _task(options)
    output = Output(options, sources, ("parameters.csv",) if options.each else ("states.csv", "model.toml"))
    if options.solver:
        model = Model(**model.declaration() | {"solver": options.solver})
    if options.evaluate:
        return _evaluate(model, runs, free, output, options)
    if model.structure.networks.keys() & free:
        shared.refuse(options, ["--profile", "--bootstrap"], "the training of a network", "a fit of ordinary values")
    if priors := options.priors or (not options.data and _has_priors(model, free)):
        shared.refuse(options, ["--bootstrap"], "a fit with priors", "a fit without")
    if options.validate and len(runs) < 2:
        raise InputError("--validate holds out one run at a time, so it needs two or more.")
    settings = {
        "per_experiment": options.per_experiment,
        "varying": options.varying,
        "estimator": _estimator(options),
        "likelihood": options.likelihood or not options.data,
        "priors": priors,
        "loss": options.loss,
        "rescale": options.rescale,
        "starts": options.starts,
        "key": options.seed,
        "optimiser": _optimiser(options.optimiser, options.iterations),
        "iterations": options.iterations,
        **(shared.tolerances(options) if options.method == "ode" else {}),
        "max_steps": options.max_steps,
        "progress": True,
    }
    if options.each:
        return write_each(fit_each(model, runs, free, **settings), output)
    result = fit(model, runs, free, **settings)
    write_fit(result, validate(model, runs, free, **settings) if options.validate else None, output, options)
