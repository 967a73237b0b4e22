"""Fit a population of runs: shared values, and the mean and spread of those that vary."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, NumericalError
from bioreactor_jax.identification.information import information_from
from bioreactor_jax.identification.marginal import Marginal, Value, misfits
from bioreactor_jax.identification.population_fit import PopulationFit
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.identification.result import Starts, shares_along
from bioreactor_jax.identification.unknowns import Unknowns, placed
from bioreactor_jax.model.bounds import value_bounds
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.variation import entry_of, keeps_sign, spread_name
from bioreactor_jax.numerics.trees import is_traced, real_type, take
from bioreactor_jax.progress import progress_bar
from bioreactor_jax.results.base import by_name
from bioreactor_jax.results.diagnosis import causes

FEWEST_RUNS, ROUNDS = 3, 4
# How far the logarithm of a spread may fall below its first guess.
_DEEPEST = 9.0


def ready_to_vary(model: Model, runs: Sequence[Experiment], titles: Sequence[str], bounds: Mapping[str, Any]) -> Model:
    """Check that `titles` can vary, and return the model with bounds that fix whether each is normal or log-normal."""
    if is_traced(model, runs):
        raise InputError("a fit with `varying` cannot run under jax.jit, jax.grad or jax.vmap.")
    if len(runs) < FEWEST_RUNS:
        raise InputError(
            f"{len(runs)} run(s) are too few to tell a spread, which takes {FEWEST_RUNS}. Use per_experiment."
        )
    declaration, given = model.declaration(), {model.resolve(name): pair for name, pair in bounds.items()}
    for title in titles:
        if (entry := entry_of(declaration, title)) is None or title not in model.values:
            raise InputError(
                f"only a parameter, an input or an initial value that is a number can vary, and {title} is none."
            )
        for run in (run for run in runs if title in map(model.resolve, [*run.numbers, *run.formulas, *run.schedules])):
            raise InputError(f"the run '{run.name}' sets {title}, so that cannot also vary at random. Leave one out.")
        low, high = map(float, value_bounds(model, title, model.values[title], given))
        if model.values[title] == 0 and not low < 0 < high:
            raise InputError(f"{title} keeps its sign, so its logarithm varies. Start it above zero.")
        if title in given or low < 0 < high:
            entry["bounds"] = [low, high]
        entry |= {"spread": 0.0} | ({"sd": 0.0} if "initial" in entry else {})  # The spread replaces the initial sd.
    return Model(**declaration)


def _coordinates(model: Model, unknowns: Unknowns, titles: Sequence[str]) -> tuple[Unknowns, np.ndarray]:
    """Return coordinates in which each run's own values are normal, and their indices, with shape (runs, varying)."""
    own = np.array(unknowns.positions)[:, [unknowns.titles.index(title) for title in titles]]
    logarithmic, scale = np.array(unknowns.logarithmic), np.array(unknowns.scale)
    logarithmic[own] = [keeps_sign(model, title) for title in titles]
    scale[own] = np.where(logarithmic[own], unknowns.start[own], np.abs(scale[own]))
    return dataclasses.replace(unknowns, logarithmic=logarithmic, scale=scale), own


def _first_spreads(problem: Problem, own: np.ndarray) -> tuple[Problem, np.ndarray]:
    """Guess the spreads from one Newton step of each run towards its own optimum.

    Also return the problem, with each varying value that is not logarithmic rescaled to suit its spread.
    """
    unknowns, count = problem.unknowns, own.shape[1]
    misfit = take(misfits(problem, unknowns.point(unknowns.start)[None]), 0)
    if not misfit.usable:
        raise NumericalError(
            f"the model could not be solved at the start: {causes(misfit.health.status, problem.groups[0].model)}."
        )
    information = (misfit.root_information[:, own] ** 2).sum((0, 1))
    if (idle := information == 0).any():
        raise InputError(
            f"no reading depends on {unknowns.labels[own[0, idle.argmax()]].partition('[')[0]}, so it cannot vary."
        )
    spreads = np.sqrt(((misfit.score[own] ** 2).sum(0) * len(own) / information + len(own)) / information / count)
    logarithmic, scale = unknowns.logarithmic[own[0]], np.array(unknowns.scale)
    scale[own] *= np.where(logarithmic, 1, 10 * spreads)
    scaled = dataclasses.replace(problem, unknowns=dataclasses.replace(unknowns, scale=scale))
    return scaled, np.where(logarithmic, np.minimum(spreads, 1), 0.1)


def _maximised(
    marginal: Marginal, start: np.ndarray, box: np.ndarray, iterations: int, done: Callable
) -> tuple[np.ndarray, Value, bool]:
    """Maximise the marginal likelihood by SLSQP. Return the best population, its `Value`, and whether it converged.

    Each round starts from the best point so far, in coordinates that make the information there about the identity.
    """
    from scipy.optimize import LinearConstraint, minimize

    free, best, value = box[0] < box[1], start, marginal(start)
    bounded, enough = np.isfinite(box).any(0) & free, float(np.finfo(real_type()).eps) ** 0.6
    for _ in range(ROUNDS):
        axes, origin, level = np.zeros((len(start), free.sum())), best, value.log_likelihood
        axes[free] = np.linalg.cholesky(np.linalg.inv(value.information[np.ix_(free, free)] + np.eye(free.sum())))
        # Far from the optimum, a full Newton step would leave the range in which the model can be solved.
        shrink = max(np.abs(axes @ axes.T @ value.gradient).max(), 1.0)

        def cost(
            shift: np.ndarray,
            axes: np.ndarray = axes,
            origin: np.ndarray = origin,
            level: float = level,
            shrink: float = shrink,
        ) -> tuple:
            nonlocal best, value
            tried = marginal(population := np.clip(origin + axes @ shift, *box))
            if not np.isfinite(tried.log_likelihood + tried.gradient.sum()):
                return 1e10, 0 * shift
            best, value = (population, tried) if tried.log_likelihood > value.log_likelihood else (best, value)
            return (level - tried.log_likelihood) / shrink, -tried.gradient @ axes / shrink

        walls = [LinearConstraint(axes[bounded], *(box - origin)[:, bounded])] if bounded.any() else []
        options = {"maxiter": iterations, "ftol": enough / shrink}
        minimize(cost, np.zeros(free.sum()), jac=True, method="SLSQP", constraints=walls, options=options)
        marginal.last = value.modes.points
        done(1)
        if value.log_likelihood - level < 1e3 * enough:
            break
    pull = np.where(
        (best <= box[0] + 1e-8) & (value.gradient < 0) | (best >= box[1] - 1e-8) & (value.gradient > 0),
        0,
        value.gradient,
    )
    return best, value, bool(np.sum((pull @ axes) ** 2) < 0.01)


def _covariance(
    marginal: Marginal, best: np.ndarray, value: Value, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the covariance, which values are undetermined, and the null directions.

    The covariance comes from the full Hessian where that is positive definite, and otherwise from the information.
    """
    levels, axes = np.linalg.eigh(
        value.information / np.outer(*[sizes := np.sqrt(np.diag(value.information)) + 1e-30] * 2)
    )
    root = (axes * np.sqrt(np.where(levels > 1e-10, levels, 0))).T * sizes * free
    expected = information_from(root)
    blind, covariance = np.array(expected.undetermined) & free, np.array(expected.covariance)
    sharp = np.flatnonzero(free & ~blind & (np.diag(covariance) < 1))
    if not blind.any() and len(sharp) >= free.sum() - marginal.own.shape[1]:
        steps = 0.02 * np.eye(len(best))[sharp] / sizes
        rows = [
            (marginal(best - step).gradient - marginal(best + step).gradient)[sharp] / (2 * step.sum())
            for step in steps
        ]
        hessian = (np.array(rows) + np.transpose(rows)) / 2
        if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian / np.outer(sizes[sharp], sizes[sharp])).min() > 0:
            covariance[sharp], covariance[:, sharp] = 0, 0
            covariance[np.ix_(sharp, sharp)] = np.linalg.inv(hessian)
    return covariance, blind, np.array(expected.null_directions) * blind


def population_fit(
    model: Model,
    runs: list[Experiment],
    problem: Problem,
    titles: list[str],
    centred: list[bool],
    iterations: int,
    progress: bool,
) -> PopulationFit:
    """Fit the population. `problem` has a value of each of `titles` for each run. A `centred` mean stays at zero."""
    unknowns, own = _coordinates(model, problem.unknowns, titles)
    shared, count = np.setdiff1d(np.arange(len(unknowns.labels)), own), len(titles)
    problem, spreads = _first_spreads(dataclasses.replace(problem, unknowns=unknowns).with_rtol(_rtol()), own)
    unknowns, fixed = problem.unknowns, np.r_[shared, own[0]]
    marginal = Marginal(problem, shared, own, np.array(unknowns.point(unknowns.start)))
    start = np.r_[marginal.last[fixed], np.log(spreads)]
    box = np.hstack([np.array(unknowns.box())[:, fixed], [start[-count:] - _DEEPEST, np.full(count, np.inf)]])
    box[:, len(shared) + np.flatnonzero(centred)] = 0
    with progress_bar("Fitting the population", ROUNDS, progress) as done:
        best, value, converged = _maximised(marginal, start, box, iterations, done)
        covariance, blind, null = _covariance(marginal, best, value, box[0] < box[1])

    # The order is the means, then the problem's unknowns. A run's value has its own error besides the population's.
    means, places, point = slice(len(shared), -count), np.r_[own[0], : len(unknowns.labels)], value.modes.points
    centres = point.copy()
    centres[own[0]] = best[means]
    values, units = (np.r_[read(centres)[own[0]], read(point)] for read in (unknowns.values, unknowns.slopes))
    slopes = np.vstack([np.eye(len(best))[means], value.slopes])
    joint = slopes @ covariance @ slopes.T
    for rows, block in zip(count + own, np.linalg.inv(value.modes.curvature), strict=True):
        joint[np.ix_(rows, rows)] += block
    unknown = (np.abs(slopes[:, :-count]) * blind[:-count] > 1e-6).any(1)
    sd = np.where(unknown, np.inf, np.abs(units) * np.sqrt(np.diag(joint)))
    labels, ends = (*titles, *unknowns.labels), np.stack([unknowns.lower, unknowns.upper], 1)[places]
    ends[count + own] = np.where(
        unknowns.logarithmic[own, None],
        np.where(unknowns.scale[own, None] > 0, [0, np.inf], [-np.inf, 0]),
        [-np.inf, np.inf],
    )
    spread = np.exp(best[-count:]) * np.where(unknowns.logarithmic[own[0]], 1, unknowns.scale[own[0]])
    spread_sd = np.where(blind[-count:], np.inf, spread * np.sqrt(np.diag(covariance)[-count:]))

    fitted, experiments = placed(model, runs, unknowns, unknowns.values(point))
    fitted = fitted.set(dict(zip([*titles, *map(spread_name, titles)], [*values[:count], *spread], strict=True)))
    misfit, order = value.modes.misfit, np.r_[count + shared, :count]
    residuals = np.where(problem.mask, -misfit.difference / misfit.sd, np.nan)
    ended = (misfit.chi2, -2 * value.log_likelihood, False, misfit.health.status, 0)
    return PopulationFit(
        values=by_name(labels, values),
        sd=by_name(labels, sd),
        covariance=np.where(np.isinf(sd[:, None] + sd), np.nan, joint * np.outer(units, units)),
        bounds=by_name(labels, ends),
        chi2=misfit.chi2,
        log_likelihood=value.log_likelihood,
        readings=problem.mask.sum(),
        converged=converged,
        model=fitted,
        experiments=experiments,
        residuals=tuple(by_name(model.sensors, residuals[place].T) for place in problem.places),
        starts=Starts(by_name(labels, values[:, None]), *(np.array([own]) for own in ended)),
        problem=problem,
        point=point,
        misfit=misfit,
        rescaled=False,
        spread=by_name(titles, spread),
        spread_sd=by_name(titles, spread_sd),
        blind=shares_along(null[:, :-count] * units[order], by_name([labels[index] for index in order], values[order])),
    )


def _rtol() -> float:
    return 1e-10 if real_type() == np.float64 else 1e-6
