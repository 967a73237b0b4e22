"""Levenberg-Marquardt within bounds, for many starts in lockstep."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.numerics.blocks import block_for, over_blocks
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.trees import as_real, namespace, on_host, real_type, select

STARTS_PER_BLOCK = 16
# No step changes a value by more than the factor e^this, which keeps trials out of overflow and off plateaus.
LONGEST_STEP = 1.5
# The solver's rtol, and the share of the cost that counts as no gain.
_ACCURACY = {
    "float64": {"rough": (1e-7, 1e-7), "usual": (1e-8, 1e-9), "fine": (1e-10, 1e-13)},
    "float32": {"rough": (1e-5, 1e-5), "usual": (1e-6, 1e-6), "fine": (1e-6, 1e-7)},
}


class Search(NamedTuple):
    """The state of each start, on a first axis."""

    point: Any
    low: jax.Array | np.ndarray  # An unknown is held fixed where this equals `high`.
    high: jax.Array | np.ndarray
    misfit: Misfit
    damping: jax.Array | np.ndarray  # As a share of the largest curvature.
    iterations: jax.Array | np.ndarray
    idle: jax.Array | np.ndarray  # Accepted steps in a row that gained next to nothing.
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
    return on_host(iterate(problem.with_rtol(rtol), search, np.int32(until), as_real(tolerance)))


@outermost_jit
def iterate(problem: Problem, search: Search, until: jax.Array | int, tolerance: jax.Array | float) -> Search:
    """Go on until each start has converged or made `until` iterations. `tolerance` is a share of the cost."""

    def one_block(shared: tuple, search: Search, _: object) -> Search:
        problem, until, tolerance = shared

        def active(search: Search) -> jax.Array:
            return search.running & (search.iterations < until)

        def step(search: Search) -> Search:
            proposal = jax.vmap(_propose)(search)
            # A start that is done is solved at NaN, which takes no steps.
            misfit = problem(jnp.where(active(search)[:, None], proposal[0], jnp.nan))
            judged = jax.vmap(_judge, (0, 0, 0, None))(search, proposal, misfit, tolerance)
            return jax.vmap(select)(active(search), judged, search)

        return lax.while_loop(lambda search: active(search).any(), step, search)

    count = len(search.point)
    block = block_for(count, STARTS_PER_BLOCK if problem.in_lockstep else 1)
    return over_blocks(one_block, (problem, until, tolerance), search, count, block)


def free_system(
    point: jax.Array | np.ndarray, misfit: Misfit, low: jax.Array | np.ndarray, high: jax.Array | np.ndarray
) -> tuple[jax.Array | np.ndarray, jax.Array | np.ndarray]:
    """Half the gradient and the Gauss-Newton curvature, without the unknowns that press against a bound."""
    weighted, gradient = misfit.root_information, misfit.gradient
    free = ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))
    return gradient * free, (weighted * free).T @ (weighted * free)


def _propose(search: Search) -> tuple[jax.Array, ...]:
    """The trial point, its damping, the gain expected from it, and the gain expected with no damping."""
    gradient, curvature = free_system(search.point, search.misfit, search.low, search.high)
    precision = jnp.finfo(gradient.dtype)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(curvature))
    top = values[-1] + precision.tiny**0.5
    values, along = jnp.maximum(values, precision.eps * top), gradient @ vectors
    dampings = search.damping * 2.0 ** np.arange(100, dtype=gradient.dtype)
    steps = -(along / (values + dampings[:, None] * top)) @ vectors.T
    allowed = LONGEST_STEP * jnp.maximum(1, 0.1 * jnp.abs(search.point))
    chosen = jnp.argmax(jnp.all(jnp.abs(steps) <= allowed, 1).at[-1].set(True))
    trial = jnp.clip(search.point + steps[chosen], search.low, search.high)
    step = trial - search.point
    return trial, dampings[chosen], -step @ (2 * gradient + curvature @ step), jnp.sum(along**2 / values)


def _judge(search: Search, proposal: tuple, misfit: Misfit, tolerance: jax.Array | float) -> Search:
    trial, damping, expected, attainable = proposal
    first = search.iterations == 0
    gain = misfit.gain_over(search.misfit)
    accepted = misfit.usable & (gain > 0)
    factor = jnp.where(accepted, jnp.clip(1 - (2 * gain / expected - 1) ** 3, 0.1, 2), 6)
    negligible = tolerance * search.misfit.chi2
    idle = jnp.where(accepted, (search.idle + 1) * (gain <= negligible), search.idle)
    lost_in_noise = ~accepted & (expected > 0) & (expected <= 100 * negligible)
    stood_still = jnp.max(jnp.abs(trial - search.point)) <= tolerance * 100
    point, misfit_kept = select(first | accepted, (trial, misfit), (search.point, search.misfit))
    return search._replace(
        point=point,
        misfit=misfit_kept,
        damping=jnp.where(first, search.damping, jnp.maximum(damping * factor, 1e-18)),
        iterations=search.iterations + 1,
        idle=jnp.where(first, 0, idle),
        converged=~first & ((attainable <= negligible) | (idle >= 3) | lost_in_noise | stood_still),
        failed=first & ~misfit.usable,
    )
