"""Levenberg-Marquardt within bounds, for many starts in lockstep."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.identification.small_fits import InterpretedMisfit
from bioreactor_jax.numerics.blocks import block_for, dealt, over_blocks
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.trees import as_real, is_compiling, is_traced, namespace, on_host, real_type, take

T = TypeVar("T")

STARTS_PER_BLOCK = 16
ROUND = 5  # Iterations.
# No step changes a value by more than the factor e^this, which keeps trials out of overflow and off plateaus.
LONGEST_STEP = 1.5
# The solver's rtol, and the relative fall in the cost that counts as no gain.
_ACCURACY = {
    "float64": {"rough": (1e-7, 1e-7), "usual": (1e-8, 1e-9), "fine": (1e-10, 1e-13)},
    "float32": {"rough": (1e-5, 1e-5), "usual": (1e-6, 1e-6), "fine": (1e-6, 1e-7)},
}


class Search(NamedTuple):
    """The state of the search. Every field has the starts on its first axis."""

    point: Any
    low: jax.Array | np.ndarray  # An unknown is held fixed where this equals `high`.
    high: jax.Array | np.ndarray
    misfit: Misfit
    damping: jax.Array | np.ndarray  # Relative to the largest eigenvalue of the curvature.
    iterations: jax.Array | np.ndarray
    idle: jax.Array | np.ndarray  # The number of accepted steps in a row with a negligible gain.
    converged: jax.Array | np.ndarray
    failed: jax.Array | np.ndarray  # The model could not be solved at the start itself.

    @property
    def running(self) -> Any:
        return ~(self.converged | self.failed)


def begin(problem: Problem, points: jax.Array | np.ndarray, damping: float = 1e-3) -> Search:
    count, real, xp = len(points), real_type(), namespace(points, problem.unknowns)
    whole, no = np.zeros(count, np.int32), np.zeros(count, bool)
    points, low, high = (
        xp.broadcast_to(xp.asarray(part, real), points.shape) for part in (points, *problem.unknowns.box())
    )
    return Search(points, low, high, problem.blank(count), np.full(count, damping, real), whole, whole, no, no)


def solve(problem: Problem, search: Search, until: int, accuracy: str = "usual") -> Search:
    rtol, tolerance = _ACCURACY[real_type().name][accuracy]
    problem, limits = problem.with_rtol(rtol).nameless(), (np.int32(until), as_real(tolerance))
    if (misfit_at := InterpretedMisfit.of(problem, search.point)) is not None:
        search = jax.device_get(search)
        with np.errstate(all="ignore"):
            while _active(search, until).any() and misfit_at.pays:
                search = _step(misfit_at, search, *limits)
        if not _active(search, until).any():
            return search
    count = len(search.point)
    block, known = block_for(count, STARTS_PER_BLOCK), not (is_traced(problem, search) or is_compiling())
    if known and problem.in_lockstep and count > 2 * block:
        return _in_rounds(problem, jax.device_get(search), dealt(count, block), *limits)
    return on_host(iterate(problem, search, *limits))


def _in_rounds(problem: Problem, search: Search, places: np.ndarray, until: ArrayLike, tolerance: Any) -> Search:
    """Iterate in rounds, and regroup the starts by solver steps, since a block takes as long as its slowest start."""
    while (active := _active(search, until)).any():
        order = np.empty_like(places)
        order[places] = np.argsort(np.where(active, -search.misfit.health.steps, 1), kind="stable")
        stop = np.minimum(search.iterations[active].min() + ROUND, until).astype(np.int32)
        search = take(on_host(iterate(problem, take(search, order), stop, tolerance)), np.argsort(order))
    return search


def solve_on_host(misfit_at: Callable[[Any], Misfit], search: Search, until: int, tolerance: float) -> Search:
    """Do what `iterate` does in a Python loop, for a misfit that is assembled in NumPy."""
    with np.errstate(all="ignore"):
        while _active(search, until).any():
            search = _step(misfit_at, search, until, tolerance)
    return search


@outermost_jit
def iterate(problem: Problem, search: Search, until: jax.Array | int, tolerance: jax.Array | float) -> Search:
    """Iterate until each start has converged or made `until` iterations. `tolerance` is relative to the cost."""

    def one_block(shared: tuple, search: Search, _: object) -> Search:
        problem, until, tolerance = shared
        return lax.while_loop(
            lambda now: _active(now, until).any(), lambda now: _step(problem, now, until, tolerance), search
        )

    count = len(search.point)
    block = block_for(count, STARTS_PER_BLOCK if problem.in_lockstep else 1)
    return over_blocks(one_block, (problem, until, tolerance), search, count, block)


def _active(search: Search, until: ArrayLike) -> Any:
    return search.running & (search.iterations < until)


def _step(misfit_at: Callable[[Any], Misfit], search: Search, until: ArrayLike, tolerance: ArrayLike) -> Search:
    """Take one step from each active start. This works both in a compiled loop and in NumPy."""
    active, proposal = _active(search, until), _propose(search)
    # A finished start is evaluated at NaN, which costs no solver steps.
    misfit = misfit_at(_by_start(active, proposal[0], np.nan))
    return _by_start(active, _judge(search, proposal, misfit, tolerance), search)


def _by_start(flags: Any, chosen: T, other: Any) -> T:
    xp = namespace(flags, chosen)
    return jax.tree.map(lambda a, b: xp.where(flags.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, other)


def free_system(
    point: jax.Array | np.ndarray, misfit: Misfit, low: jax.Array | np.ndarray, high: jax.Array | np.ndarray
) -> tuple[jax.Array | np.ndarray, jax.Array | np.ndarray]:
    """Return half the gradient and the Gauss-Newton curvature, with zeros for unknowns held back by a bound."""
    gradient = misfit.gradient
    free = ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))
    weighted = misfit.root_information * free[..., None, :]
    weighted = weighted if misfit.sharpness is None else weighted * misfit.sharpness[..., None]
    return gradient * free, weighted.mT @ weighted


def _propose(search: Search) -> tuple[Any, ...]:
    """Return the trial point, its damping, the gain expected from it, and the gain expected with no damping."""
    gradient, curvature = free_system(search.point, search.misfit, search.low, search.high)
    xp, precision = namespace(search), np.finfo(real_type())
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(curvature), curvature, 0))
    top = values[:, -1:] + precision.tiny**0.5
    values, along = xp.maximum(values, precision.eps * top), (gradient[:, None] @ vectors)[:, 0]
    dampings = search.damping[:, None] * 2.0 ** np.arange(100, dtype=real_type())
    steps = -(along[:, None] / (values[:, None] + (dampings * top)[..., None])) @ vectors.mT
    allowed = LONGEST_STEP * xp.maximum(1, 0.1 * abs(search.point))
    chosen = np.arange(len(steps)), ((abs(steps) <= allowed[:, None]).all(2) | (np.arange(100) == 99)).argmax(1)
    trial = xp.clip(search.point + steps[chosen], search.low, search.high)
    step = trial - search.point
    expected = -(step * (2 * gradient + (curvature @ step[..., None])[..., 0])).sum(1)
    return trial, dampings[chosen], expected, (along**2 / values).sum(1)


def _judge(search: Search, proposal: tuple, misfit: Misfit, tolerance: Any) -> Search:
    (trial, damping, expected, attainable), xp = proposal, namespace(search, misfit)
    first = search.iterations == 0
    gain = misfit.gain_over(search.misfit)
    accepted = misfit.usable & (gain > 0)
    factor = xp.where(accepted, xp.clip(1 - (2 * gain / expected - 1) ** 3, 0.1, 2), 6)
    negligible = tolerance * search.misfit.chi2
    idle = xp.where(accepted, (search.idle + 1) * (gain <= negligible), search.idle)
    lost_in_noise = ~accepted & (expected > 0) & (expected <= 100 * negligible)
    stood_still = abs(trial - search.point).max(1) <= tolerance * 100
    point, misfit_kept = _by_start(first | accepted, (trial, misfit), (search.point, search.misfit))
    return search._replace(
        point=point,
        misfit=misfit_kept,
        damping=xp.where(first, search.damping, xp.maximum(damping * factor, 1e-18)),
        iterations=search.iterations + 1,
        idle=xp.where(first, 0, idle),
        converged=~first & ((attainable <= negligible) | (idle >= 3) | lost_in_noise | stood_still),
        failed=first & ~misfit.usable,
    )
