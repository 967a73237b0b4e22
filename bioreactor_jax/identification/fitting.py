"""Fit a model to experiments by weighted least squares."""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from bioreactor_jax.errors import BioreactorWarning, InputError
from bioreactor_jax.identification import gradient_descent, levenberg_marquardt
from bioreactor_jax.identification.information import information_from
from bioreactor_jax.identification.levenberg_marquardt import Search
from bioreactor_jax.identification.output_error import OutputError, output_error
from bioreactor_jax.identification.result import Fit, Starts
from bioreactor_jax.identification.unknowns import Unknowns, choose_unknowns
from bioreactor_jax.model.checks import check_single, check_start
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sensors import check_noise_levels, check_readings, has_noise_level
from bioreactor_jax.numerics.trees import as_real, is_compiling, is_traced, namespace, real_type, take
from bioreactor_jax.progress import progress_bar
from bioreactor_jax.simulation.methods import checked_count, choose_stepper
from bioreactor_jax.simulation.results import by_name
from bioreactor_jax.simulation.timeline import build_timeline

# (the solver's rtol, the gain that counts as nothing) while all starts search, then while the best is polished.
_ACCURACY = {"float64": ((1e-7, 1e-7), (1e-10, 1e-13)), "float32": ((1e-5, 1e-5), (1e-6, 1e-7))}
_warned_of_float32 = False


def fit(
    model: Model,
    experiments: Experiment | Sequence[Experiment],
    free: str | Iterable[str] = (),
    *,
    per_experiment: str | Iterable[str] = (),
    bounds: Mapping[str, Sequence[float]] | None = None,
    starts: int | Mapping[str, Any] = 1,
    key: Any = None,
    optimiser: Any = None,
    iterations: int | None = None,
    rescale: bool = False,
    solver: str | None = None,
    max_steps: int = 50_000,
    progress: bool = False,
) -> Fit:
    """Fit parameters and initial values to data, by least squares on the ODE, weighted by the sensors' noise.

    Parameters
    ----------
    model
        Its values are the first start.
    experiments
        One or several.
    free
        Names such as "mu_max" or "X.initial", shared by all experiments. A name to which an experiment gives a
        value of its own is fitted for each.
    per_experiment
        Names fitted for each experiment.
    bounds : {name: (lower, upper)}
        In place of the model's. A value with no bounds keeps its sign.
    starts, key
        How many starts to run at once, with the key or seed that scatters them; or {name: array (starts,)}.
    optimiser
        Any optax optimiser, in place of Levenberg-Marquardt. It moves logarithms, so 0.05 is a step of 5%.
    iterations
        The most for each start: by default 300, or 1000 for an optax optimiser.
    rescale
        Take the sensors' noise levels as relative weights only, and their common factor from the residuals.
        This is always so when no sensor declares a level.
    solver, max_steps
        The ODE solver, as in `simulate`, and the most steps between two times, beyond which a trial counts as failed.
    progress
        Show a progress bar.
    """
    _warn_of_float32()
    runs = _distinctly_named([experiments] if isinstance(experiments, Experiment) else list(experiments))
    unknowns = choose_unknowns(model, runs, free, per_experiment, bounds or {})
    models = [run.applied_to(model) for run in runs]
    timelines = [build_timeline(applied, run) for applied, run in zip(models, runs, strict=True)]
    weighted = _check(unknowns, models, runs)
    for applied, timeline in zip(models, timelines, strict=True):
        check_start(take(timeline.knots, 0).before(applied))
    problem = output_error(
        unknowns, models, timelines, choose_stepper("ode", solver=solver, max_steps=max_steps).suited_to(model)
    )
    rescale = rescale or not weighted
    if not is_traced(problem.mask) and (readings := problem.mask.sum()) < len(unknowns.labels) + rescale:
        raise InputError(f"{readings} reading(s) are too few to fit {len(unknowns.labels)} value(s). Free fewer.")

    points = unknowns.starting_points(starts, key)
    limit = checked_count("iterations", (300 if optimiser is None else 1000) if iterations is None else iterations)
    progress = progress and not is_traced(problem, points) and not is_compiling()
    if optimiser is None:
        search, best = _by_levenberg_marquardt(problem, points, limit, progress)
    else:
        search, best = _by_optax(problem, points, optimiser, limit, progress)
    result = _conclude(model, runs, problem, search, best, rescale)
    result.announce()
    return result


def _warn_of_float32() -> None:
    global _warned_of_float32
    if real_type() == np.float32 and not _warned_of_float32:
        _warned_of_float32 = True
        message = "Fitting in float32 gives about four digits. Call bioreactor_jax.configure() first for float64."
        warnings.warn(message, BioreactorWarning, stacklevel=3)


def _distinctly_named(runs: list[Experiment]) -> list[Experiment]:
    if not runs or not all(isinstance(run, Experiment) for run in runs):
        raise InputError("fit needs one or more experiments, as made by load_experiment().")
    counts = Counter(run.name for run in runs)
    return [run.replace(name=f"{run.name} {n}") if counts[run.name] > 1 else run for n, run in enumerate(runs, 1)]


def _check(unknowns: Unknowns, models: list[Model], runs: list[Experiment]) -> bool:
    """Raise for what least squares cannot do, and say whether the sensors declare their noise."""
    for title in unknowns.titles:
        if (
            (title.startswith(("noise.", "sensors.")) and not title.endswith((".lag", ".lag_initial")))
            or title.endswith((".sd", ".size", "flow_size"))
            or ".sizes." in title
        ):
            raise InputError(f"least squares cannot fit the noise level {title}.")
    for model, run in zip(models, runs, strict=True):
        check_single(model, "fit")
        check_readings(model, run.times, run.samples)
        if not run.measured:
            raise InputError(f"the experiment '{run.name}' has no readings to fit.")
    pairs = list(zip(models, runs, strict=True))
    weighted = any(
        has_noise_level(s) for model, run in pairs for s in model.structure.sensors if s.name in run.measured
    )
    for model, run in pairs if weighted else ():
        check_noise_levels(model, run.measured)
    return weighted


def _with_rtol(problem: OutputError, rtol: float) -> OutputError:
    return dataclasses.replace(problem, stepper=dataclasses.replace(problem.stepper, rtol=as_real(rtol)))  # type: ignore[type-var]


def _on_host(tree: Any) -> Any:
    return tree if is_traced(tree) else jax.device_get(tree)


def _best(search: Search) -> Any:
    xp = namespace(search)
    return xp.argmax(xp.where(search.failed, -np.inf, search.misfit.log_likelihood))


def _by_levenberg_marquardt(problem: OutputError, points: Any, limit: int, progress: bool) -> tuple[Search, Search]:
    (rough_rtol, rough), (fine_rtol, fine) = _ACCURACY[real_type().name]

    def iterate(rtol: float, search: Search, until: int, tolerance: float) -> Search:
        arguments = (_with_rtol(problem, rtol), search, np.int32(until), as_real(tolerance))
        return _on_host(levenberg_marquardt.iterate(*arguments))

    search = levenberg_marquardt.begin(problem, points)
    if progress:
        with progress_bar("Fitting", len(points)) as done:
            for until in range(5, limit + 5, 5):
                before, search = search.running.sum(), iterate(rough_rtol, search, min(until, limit), rough)
                done(before - search.running.sum())
                if not search.running.any():
                    break
    else:
        search = iterate(rough_rtol, search, limit, rough)
    # The polish keeps the shape of the search, and so its compiled code, with every other start switched off.
    leader = _best(search)
    polish = levenberg_marquardt.begin(problem, search.point, 1e-10)._replace(failed=np.arange(len(points)) != leader)
    polished = take(iterate(fine_rtol, polish, limit, fine), leader)
    xp = namespace(polished)
    return search, jax.tree.map(lambda a, b: xp.where(polished.failed, a, b), take(search, leader), polished)


def _by_optax(problem: OutputError, points: Any, optimiser: Any, limit: int, progress: bool) -> tuple[Search, Search]:
    if not hasattr(optimiser, "update"):
        raise InputError(f"optimiser must be one from optax, such as optax.adam(0.05); got {optimiser!r}.")
    carry = gradient_descent.begin(optimiser, levenberg_marquardt.begin(problem, points))
    if progress:
        with progress_bar("Fitting", limit) as done:
            for first in range(0, limit, 20):
                steps = min(20, limit - first)
                carry = jax.block_until_ready(gradient_descent.iterate(optimiser, problem, carry, steps))
                done(steps)
    else:
        carry = gradient_descent.iterate(optimiser, problem, carry, limit)
    search = _on_host(carry[0])
    return search, take(search, _best(search))


def _conclude(
    model: Model, runs: list[Experiment], problem: OutputError, search: Search, best: Search, rescale: bool
) -> Fit:
    unknowns, xp = problem.unknowns, namespace(best, problem)
    labels, readings = unknowns.labels, problem.mask.sum()
    with np.errstate(all="ignore"):
        misfit = jax.tree.map(xp.nan_to_num, best.misfit)
        chi2 = xp.where(best.failed, np.nan, misfit.chi2)[()]
        factor = chi2 / (readings - len(labels)) if rescale else 1.0
        variance = chi2 / readings if rescale else 1.0
        log_likelihood = misfit.log_likelihood + 0.5 * (chi2 - chi2 / variance - readings * xp.log(variance))
        information = information_from(xp.where(best.failed, 0, misfit.jacobian / misfit.sd[:, None]))
        slopes = unknowns.slopes(best.point)
        covariance = factor * information.covariance * xp.outer(slopes, slopes)
        sd = xp.where(information.undetermined, np.inf, xp.sqrt(xp.diag(covariance)))
        gradient, _ = levenberg_marquardt.free_system(best.point, misfit, *unknowns.box())
        near = gradient @ information.covariance @ gradient <= 0.01 * factor
        residuals = xp.where(problem.mask, -misfit.difference / misfit.sd, np.nan)
        start_chi2 = xp.where(search.failed, np.nan, search.misfit.chi2)

    values = xp.clip(unknowns.values(best.point), unknowns.lower, unknowns.upper)
    shared = {title: values[labels.index(title)] for title in unknowns.titles if title in labels}
    return Fit(
        values=by_name(labels, values),
        sd=by_name(labels, sd),
        covariance=xp.where(xp.isinf(sd[:, None] + sd), np.nan, covariance),
        bounds=by_name(labels, xp.stack([unknowns.lower, unknowns.upper], 1)),
        chi2=chi2,
        log_likelihood=log_likelihood,
        readings=readings,
        converged=best.converged | near,
        model=model.set(shared),
        experiments=tuple(
            _with_values(model, run, dict(zip(unknowns.titles, values[np.array(own)], strict=True)), shared)
            for run, own in zip(runs, unknowns.positions, strict=True)
        ),
        residuals=tuple(by_name(model.sensors, residuals[place].T) for place in problem.places),
        starts=Starts(
            by_name(labels, unknowns.values(search.point).T),
            start_chi2,
            search.failed,
            search.misfit.status,
            search.iterations,
        ),
        rescaled=rescale,
    )


def _with_values(model: Model, run: Experiment, fitted: dict[str, Any], shared: Mapping[str, Any]) -> Experiment:
    kept = {name: value for name, value in run.numbers.items() if model.resolve(name) not in fitted}
    return run.replace(set=run.formulas | kept | {title: v for title, v in fitted.items() if title not in shared})
