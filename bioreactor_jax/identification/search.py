"""Run an optimiser from every start, and pick the best."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.identification import gradient_descent, levenberg_marquardt
from bioreactor_jax.identification.levenberg_marquardt import Search
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.numerics.trees import is_compiling, is_traced, namespace, on_host, take
from bioreactor_jax.progress import progress_bar
from bioreactor_jax.simulation.steppers.methods import checked_count

if TYPE_CHECKING:
    import optax


def minimise(
    problem: Problem,
    points: jax.Array | np.ndarray,
    optimiser: "optax.GradientTransformation | None",
    iterations: int | None,
    progress: bool,
) -> tuple[Search, Search]:
    """Return the final state of every start, and that of the best."""
    default = 150 if problem.random else 300 if optimiser is None else 1000
    limit = checked_count("iterations", default if iterations is None else iterations)
    if optimiser is None and not problem.random:
        return _by_levenberg_marquardt(problem, points, limit, progress)
    return _by_optax(problem, points, falling_adam(limit) if optimiser is None else optimiser, limit, progress)


def with_scales_for_zeros(problem: Problem, points: jax.Array | np.ndarray) -> Problem:
    """Return the problem with scales from the data for unbounded values that start at zero, and so have no size.

    The scale is the change that would move the predictions by as much as the residuals.
    """
    unknowns = problem.unknowns
    if is_traced(problem, points) or is_compiling() or problem.random:
        return problem
    if not (unscaled := (unknowns.start == 0) & ~np.isfinite(unknowns.upper - unknowns.lower)).any():
        return problem
    start = np.broadcast_to(unknowns.point(unknowns.start), points.shape)
    misfit = take(levenberg_marquardt.solve(problem, levenberg_marquardt.begin(problem, start), 1, "rough").misfit, 0)
    with np.errstate(all="ignore"):
        factors = np.sqrt(misfit.chi2 + 1) / np.linalg.norm(misfit.root_information, axis=0)
        far_off = unscaled & np.isfinite(factors) & (np.abs(np.log10(factors)) > 3)
    scaled = dataclasses.replace(unknowns, scale=np.where(far_off, factors, 1) * unknowns.scale)
    return dataclasses.replace(problem, unknowns=scaled)


@functools.cache
def falling_adam(iterations: int) -> "optax.GradientTransformation":
    import optax

    return optax.adam(optax.cosine_decay_schedule(0.1, iterations), b2=0.9)


def _best(search: Search) -> Any:
    xp = namespace(search)
    with np.errstate(all="ignore"):
        return xp.argmin(xp.where(search.failed, np.inf, search.misfit.cost))


def _by_levenberg_marquardt(
    problem: Problem, points: jax.Array | np.ndarray, limit: int, progress: bool
) -> tuple[Search, Search]:
    search = levenberg_marquardt.begin(problem, points)
    if progress:
        with progress_bar("Fitting", len(points)) as done:
            for until in range(5, limit + 5, 5):
                before, search = (
                    search.running.sum(),
                    levenberg_marquardt.solve(problem, search, min(until, limit), "rough"),
                )
                done(before - search.running.sum())
                if not search.running.any():
                    break
    else:
        search = levenberg_marquardt.solve(problem, search, limit, "rough")
    # Refine the best start with the others switched off. The shapes stay the same, so nothing is compiled again.
    leader = _best(search)
    polish = levenberg_marquardt.begin(problem, search.point, 1e-10)._replace(failed=np.arange(len(points)) != leader)
    polished = take(levenberg_marquardt.solve(problem, polish, limit, "fine"), leader)
    xp = namespace(polished)
    return search, jax.tree.map(lambda a, b: xp.where(polished.failed, a, b), take(search, leader), polished)


def _by_optax(
    problem: Problem,
    points: jax.Array | np.ndarray,
    optimiser: "optax.GradientTransformation",
    limit: int,
    progress: bool,
) -> tuple[Search, Search]:
    if not hasattr(optimiser, "update"):
        raise InputError(f"optimiser must be one from optax, such as optax.adam(0.05); got {optimiser!r}.")
    carry = gradient_descent.begin(optimiser, levenberg_marquardt.begin(problem, points))
    if progress:
        with progress_bar("Fitting", limit) as done:
            for first in range(0, limit, 10):
                steps = min(10, limit - first)
                carry = jax.block_until_ready(gradient_descent.iterate(optimiser, problem, carry, steps))
                done(steps)
    else:
        carry = gradient_descent.iterate(optimiser, problem, carry, limit)
    search = on_host(carry[0])
    return search, take(search, _best(search))
