"""Fit a model to experiments."""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from bioreactor_jax.errors import BioreactorWarning, InputError, one_or_many, unknown
from bioreactor_jax.filters.bank import Bank
from bioreactor_jax.filters.contract import Estimator
from bioreactor_jax.filters.particles import ParticleFilter
from bioreactor_jax.identification import levenberg_marquardt
from bioreactor_jax.identification.averaging import averaged
from bioreactor_jax.identification.hybrid import afresh, network_fit
from bioreactor_jax.identification.information import information_from
from bioreactor_jax.identification.levenberg_marquardt import Search
from bioreactor_jax.identification.mixed_effects import population_fit, ready_to_vary
from bioreactor_jax.identification.priors import Prior
from bioreactor_jax.identification.problem import Problem, build_problem
from bioreactor_jax.identification.readers import LOSSES, FilterReader, OdeReader, check_scoring
from bioreactor_jax.identification.result import Fit, Starts
from bioreactor_jax.identification.search import minimise, with_scales_for_zeros
from bioreactor_jax.identification.training import ITERATIONS, SEEDS
from bioreactor_jax.identification.unknowns import Unknowns, choose_unknowns, placed
from bioreactor_jax.model.checks import check_single
from bioreactor_jax.model.experiment import Experiment, with_same_events
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sensors import check_first_readings, check_noise_levels, check_readings, has_noise_level
from bioreactor_jax.model.timeline import Timeline, build_timeline
from bioreactor_jax.numerics.random import Key, Purpose, Stream, host_generator
from bioreactor_jax.numerics.trees import is_compiling, is_traced, namespace, on_host, real_type, take
from bioreactor_jax.results.base import by_name
from bioreactor_jax.simulation.solving.tolerances import GivenAbsolute
from bioreactor_jax.simulation.steppers.methods import checked_count, choose_stepper

if TYPE_CHECKING:
    import optax

_warned_of_float32 = False


def fit(
    model: Model,
    experiments: Experiment | Sequence[Experiment],
    free: str | Iterable[str] = (),
    *,
    per_experiment: str | Iterable[str] = (),
    bounds: Mapping[str, Sequence[float]] | None = None,
    estimator: Estimator | None = None,
    likelihood: bool = False,
    loss: str = "squared",
    rescale: bool = False,
    starts: int | Mapping[str, Any] = 1,
    key: Key | None = None,
    optimiser: "optax.GradientTransformation | None" = None,
    iterations: int | None = None,
    solver: str | None = None,
    rtol: float | None = None,
    atol: GivenAbsolute = None,
    max_steps: int = 20_000,
    progress: bool = False,
    varying: str | Iterable[str] = (),
    priors: bool = False,
) -> Fit:
    """Fit parameters and initial values to data: by least squares on the ODE, or by maximum likelihood.

    Parameters
    ----------
    model
        Its values are the first start.
    experiments
        One or several.
    free
        Names such as "mu_max", "X.initial" or "noise.size", shared by all experiments. A name to which an
        experiment gives a value of its own is fitted for each. The name of a network trains it, from scratch.
    per_experiment
        Names fitted for each experiment.
    bounds : {name: (lower, upper)}
        In place of the model's. A value with no bounds keeps its sign.
    estimator
        Maximise the likelihood that this filter gives, which allows for process noise and can fit it.
    likelihood
        Maximise the ODE's likelihood in place of least squares. This is always so when a sensor's noise is free.
    loss
        "huber" or "cauchy" make least squares robust to outliers.
    rescale
        Take the sensors' noise levels as relative weights only, and their common factor from the residuals.
        This is always so when no sensor declares a level.
    starts, key
        How many starts to run at once, with the key or seed that scatters them; or {name: array (starts,)}.
        A network is trained from at least 8 seeds.
    optimiser
        Any optax optimiser. It moves logarithms, so 0.05 is a step of 5%. The default is Levenberg-Marquardt on the
        Fisher information, and Adam with a falling step for a particle filter.
    iterations
        The limit for each start: by default 300; 1000 for an optax optimiser; 150 for a particle filter.
        For a network, the limit at each strength of its penalty: 10.
    solver, max_steps
        The ODE solver, as in `simulate`, and the steps that a run may take, besides 20 for each row, before it fails.
    rtol, atol
        The ODE's tolerances, as in `simulate`. By default `rtol` tightens from 1e-7 to 1e-10 as the search closes in.
    progress
        Show a progress bar.
    varying
        Names that differ at random from run to run. The population's value and its `spread` are fitted, and each
        run's own. One that is zero and not in `free` is an offset, whose mean stays zero.
    priors
        Maximise the likelihood times the `prior` of each free value that has one: the maximum a posteriori.
    """
    _warn_of_float32()
    check_scoring(estimator, rtol, atol)
    if estimator is not None and solver is not None:
        model = Model(**model.declaration() | {"solver": solver})  # type: ignore[arg-type]
    free = list(dict.fromkeys(one_or_many(free)))
    if networks := [title for title in free if title in model.structure.networks]:
        unsuited = {"estimator": estimator, "varying": varying, "optimiser": optimiser, "likelihood": likelihood}
        unsuited["priors"] = priors
        _check_training(networks[0], unsuited, starts, is_traced(model, experiments) or is_compiling())
        model, free = afresh(model, networks), [title for title in free if title not in networks]
    free, apart, titles = (
        [*dict.fromkeys(map(model.resolve, one_or_many(own)))] for own in (free, per_experiment, varying)
    )
    if titles:
        model = ready_to_vary(model, distinct_runs(experiments), titles, bounds or {})
    runs, models, timelines, weighted = checked_runs(model, experiments)
    measured = {name for run in runs for name in run.measured}
    laplace = [sensor.name for sensor in model.structure.sensors if sensor.laplace and sensor.name in measured]
    if laplace and (networks or (titles and estimator is None)):
        task = "the training of a network" if networks else "a fit with `varying`"
        raise InputError(f"{task} needs a smooth likelihood, and '{laplace[0]}' has Laplace noise. Use Student's t.")
    if priors and isinstance(estimator, ParticleFilter):
        raise InputError("`priors` needs an exact likelihood. With a particle filter, fit without and use `posterior`.")
    if titles:
        unsuited = {"rescale": rescale, "loss": loss != "squared", "optimiser": optimiser, "priors": priors}
        _check_population(titles, apart, weighted, estimator, unsuited)
    centred = [title not in free and model.values[title] == 0 for title in titles]
    pooled = [*free, *(title for title, fixed in zip(titles, centred, strict=True) if not fixed)]
    unknowns = Unknowns.none(len(runs))
    if pooled or titles or apart or not networks:
        unknowns = choose_unknowns(model, runs, pooled or titles * (not apart), apart, bounds or {})
    if networks and _frees_sensor_noise(unknowns, models[0]):
        raise InputError("a sensor's noise cannot be fitted with a network, which could absorb it. Use `rescale`.")
    likelihood = (
        likelihood
        or priors
        or bool(titles or laplace)
        or estimator is not None
        or _frees_sensor_noise(unknowns, models[0])
    )
    rescale = rescale or not weighted
    if loss not in LOSSES:
        raise unknown("loss", loss, LOSSES)
    if likelihood + rescale + (loss != "squared") > 1:
        raise InputError(
            "maximum likelihood, `rescale` and a robust loss exclude each other, and all but `rescale` need the "
            "sensors' sd." + " Priors and Laplace noise call for the likelihood." * bool(priors or laplace)
        )
    reader: OdeReader | FilterReader
    if estimator is None:
        _check_no_process_noise(unknowns)
        stepper = choose_stepper("ode", solver=solver, rtol=rtol, atol=atol, max_steps=max_steps)
        reader = OdeReader(stepper.suited_to(model), loss, rtol is not None)
    else:
        for applied, run, timeline in zip(models, runs, timelines, strict=True):
            if isinstance(estimator.prepared(applied, run, timeline.knots), Bank):
                raise InputError("fit takes a single filter. Fit each rival model apart, and use `compare`.")
        reader = FilterReader(estimator, Stream.for_purpose(Purpose.LIKELIHOOD, 0 if key is None else key))
    problem = build_problem(unknowns, models, timelines, reader, likelihood)
    if not is_traced(problem.mask) and (readings := problem.mask.sum()) < len(unknowns.labels) + rescale and not priors:
        raise InputError(f"{readings} reading(s) are too few to fit {len(unknowns.labels)} value(s). Free fewer.")

    if networks:
        seeds, limit = (
            max(checked_count("starts", starts), SEEDS),
            checked_count("iterations", ITERATIONS if iterations is None else iterations),
        )
        random = host_generator(Purpose.TRAINING, key)
        trained = network_fit(model, runs, problem, networks, seeds, limit, rescale, random, progress)
        trained.announce()
        return trained

    points = unknowns.starting_points(starts, key)
    if (scaled := with_scales_for_zeros(problem, points)) is not problem:
        problem, points = scaled, scaled.unknowns.starting_points(starts, key)
    if priors:
        problem = dataclasses.replace(problem, prior=Prior.as_written(model, problem.unknowns))
    progress = progress and not is_traced(problem, points) and not is_compiling()
    search, best = minimise(problem, points, optimiser, iterations, progress)
    result = _conclude(
        model, runs, problem, search, on_host(averaged(problem, best)) if problem.random else best, rescale
    )
    if titles and not result.failure:  # The pooled fit is the starting point of the population fit.
        started = result.model.set({title: 0 for title, fixed in zip(titles, centred, strict=True) if fixed})
        runs, models, timelines, _ = checked_runs(started, result.experiments)
        problem = build_problem(
            choose_unknowns(started, runs, free, [*apart, *titles], bounds or {}), models, timelines, reader, True
        )
        result = population_fit(started, runs, problem, titles, centred, iterations or 100, progress)
    result.announce()
    return result


def _check_training(title: str, unsuited: Mapping[str, object], starts: object, traced: bool) -> None:
    for label in (label for label, given in unsuited.items() if given):
        raise InputError(
            f"the network '{title}' is trained by least squares on the ODE, which takes no `{label}`. Train it "
            "without, and then fit the other values of the trained model."
        )
    if isinstance(starts, Mapping):
        raise InputError("for a network, `starts` is the number of seeds.")
    if traced:
        raise InputError("a network cannot be trained under jax.jit, jax.grad or jax.vmap. Use `log_likelihood`.")


def _check_population(
    titles: list[str], apart: list[str], weighted: bool, estimator: Estimator | None, settings: dict
) -> None:
    for title in set(titles).intersection(apart):
        raise InputError(f"{title} is either fitted freely for each run, or `varying`. Choose one.")
    for label in (label for label, given in settings.items() if given):
        raise InputError(f"a fit with `varying` maximises a likelihood of its own, and takes no `{label}`.")
    if not weighted:
        raise InputError(
            "variation between runs must be separated from noise. Give each sensor an `sd`, and free it if unknown."
        )
    if isinstance(estimator, ParticleFilter):
        raise InputError("a fit with `varying` needs an exact likelihood. Use a Gaussian filter, such as ukf().")


def _warn_of_float32() -> None:
    global _warned_of_float32
    if real_type() == np.float32 and not _warned_of_float32:
        _warned_of_float32 = True
        message = "Fitting in float32 gives about four digits. Call bioreactor_jax.configure() first for float64."
        warnings.warn(message, BioreactorWarning, stacklevel=3)


def listed_runs(experiments: Experiment | Sequence[Experiment]) -> list[Experiment]:
    runs = [experiments] if isinstance(experiments, Experiment) else list(experiments)
    if not runs or not all(isinstance(run, Experiment) for run in runs):
        raise InputError("expected one or more experiments, as made by load_experiment().")
    return runs


def distinct_runs(experiments: Experiment | Sequence[Experiment]) -> list[Experiment]:
    runs = listed_runs(experiments)
    counts = Counter(run.name for run in runs)
    return [run.replace(name=f"{run.name} {n}") if counts[run.name] > 1 else run for n, run in enumerate(runs, 1)]


def checked_runs(
    model: Model, experiments: Experiment | Sequence[Experiment]
) -> tuple[list[Experiment], list[Model], list[Timeline], bool]:
    """Return the runs with distinct names, each one's model and timeline, and whether the sensors declare a noise."""
    runs = distinct_runs(experiments)
    pairs = [(run.applied_to(model), run) for run in with_same_events(runs)]
    weighted = any(
        has_noise_level(s) for applied, run in pairs for s in applied.structure.sensors if s.name in run.measured
    )
    timelines = []
    for applied, run in pairs:
        check_single(applied, "a fit")
        check_readings(applied, run)
        check_noise_levels(applied, run.measured if weighted else ())
        if not run.measured:
            raise InputError(f"the experiment '{run.name}' has no readings to fit.")
        timelines.append(build_timeline(applied, run))
        check_first_readings(take(timelines[-1].knots, 0).before(applied), run.times, run.samples)
    return runs, [applied for applied, _ in pairs], timelines, weighted


def _frees_sensor_noise(unknowns: Unknowns, model: Model) -> bool:
    levels = [part for s in model.structure.sensors for part in (s.sd, s.relative_sd, s.freedom) if part is not None]
    return model.structure.depends_on(levels, unknowns.titles)


def _check_no_process_noise(unknowns: Unknowns) -> None:
    for title in unknowns.titles:
        if title.endswith(".spread"):
            raise InputError(f"{title} is fitted by naming {title.removesuffix('.spread')} as `varying` (--varying).")
        of_process = title.startswith("noise.") or title.endswith((".sd", ".size", "flow_size")) or ".sizes." in title
        if ".bias_" in title or (of_process and not title.startswith("sensors.")):
            raise InputError(
                f"the ODE knows nothing of {title}. To fit it, pass an estimator such as filters.ukf() (--method ukf)."
            )


def _conclude(
    model: Model, runs: list[Experiment], problem: Problem, search: Search, best: Search, rescale: bool
) -> Fit:
    unknowns, xp = problem.unknowns, namespace(best, problem)
    labels, readings = unknowns.labels, problem.mask.sum()
    with np.errstate(all="ignore"):
        misfit = jax.tree.map(xp.nan_to_num, best.misfit)
        chi2 = xp.where(best.failed, np.nan, misfit.chi2)[()]
        factor = chi2 / (readings - len(labels)) if rescale else 1.0
        log_likelihood = (misfit.rescaled_likelihood(readings) if rescale else misfit.log_likelihood) + 0 * chi2
        information = information_from(xp.nan_to_num(xp.where(best.failed, 0, misfit.root_information)))
        slopes = unknowns.slopes(best.point)
        covariance = factor * information.covariance * xp.outer(slopes, slopes)
        sd = xp.where(information.undetermined, np.inf, xp.sqrt(xp.diag(covariance)))
        gradient, _ = levenberg_marquardt.free_system(best.point, misfit, *unknowns.box())
        # The square of the distance to the optimum, in standard errors. A particle fit is judged as it is averaged.
        near = not problem.random and gradient @ information.covariance @ gradient <= 0.01 * factor
        residuals = xp.where(problem.mask, -misfit.difference / misfit.sd, np.nan)
        starts = Starts.of(unknowns, search)

    values = xp.clip(unknowns.values(best.point), unknowns.lower, unknowns.upper)
    fitted_model, fitted_runs = placed(model, runs, unknowns, values)
    return Fit(
        values=by_name(labels, values),
        sd=by_name(labels, sd),
        covariance=xp.where(xp.isinf(sd[:, None] + sd), np.nan, covariance),
        bounds=by_name(labels, xp.stack([unknowns.lower, unknowns.upper], 1)),
        chi2=chi2,
        log_likelihood=log_likelihood,
        readings=readings,
        converged=best.converged | near,
        model=fitted_model,
        experiments=fitted_runs,
        residuals=tuple(by_name(model.sensors, residuals[place].T) for place in problem.places),
        starts=starts,
        problem=problem,
        point=best.point,
        misfit=misfit,
        rescaled=rescale,
    )
