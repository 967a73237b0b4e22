"""Minimise a loss over the unit cube, under constraints, from many starts.

Each start is moved by SciPy's SLSQP, on exact gradients. The points that the starts ask for are solved as one batch.
"""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.numerics.blocks import over_items
from bioreactor_jax.numerics.compiler import only_if, outermost_jit
from bioreactor_jax.numerics.derivatives import along_directions
from bioreactor_jax.numerics.lockstep import in_lockstep
from bioreactor_jax.numerics.trees import PyTree, real_type

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

CANDIDATES_PER_START = 8
BATCH = 32
_NEAR_BOUND, _HARDLY_BROKEN, _FAILED = 1e-9, 1e-5, 1e6


class _Stalled(Exception):
    """Stops SLSQP when it makes one line search after another without any gain."""


class Problem(Protocol):
    """A pytree that maps a point of the unit cube to a loss and constraint margins."""

    def __call__(self, point: jax.Array) -> tuple[tuple[jax.Array, jax.Array | np.ndarray], PyTree]:
        """Return ((loss, margins), extra). A margin is relative to its limit's size, and negative if violated."""


class Accuracy(NamedTuple):
    gain: float  # The gain that counts as none, as a fraction of the scale.
    slack: float  # The constraint violation that is tolerated.
    iterations: int


class Trial(NamedTuple):
    point: np.ndarray
    loss: float  # Infinite if the run failed.
    margins: np.ndarray
    gradient: np.ndarray
    slopes: np.ndarray  # (margins, choices)
    violation: float
    extras: Callable[[], PyTree]

    def rank(self, slack: float) -> tuple[float, float]:
        return (self.violation if self.violation > slack else 0, self.loss)


@outermost_jit
def _batch(problem: Problem, points: jax.Array) -> tuple[jax.Array, PyTree]:
    """Return a table and the extras for each point.

    The columns are the loss and then the margins. The first row holds their values, and the others their derivatives.
    """

    @jax.jit(inline=True)
    def solved(problem: Problem, point: jax.Array) -> tuple[jax.Array, PyTree]:
        def joined(point: jax.Array) -> tuple[jax.Array, PyTree]:
            (loss, margins), extra = problem(point)
            return jnp.append(loss, margins), extra

        if not len(point):
            values, extra = joined(point)
            return values[None], extra
        values, slopes, extra = along_directions(joined, point)
        return jnp.concatenate([values[None], slopes]), extra

    def if_wanted(problem: Problem, point: jax.Array, _: object) -> tuple[jax.Array, PyTree]:
        nothing = jax.tree.map(jnp.zeros_like, solved.eval_shape(problem, point))
        return only_if(~jnp.isnan(point).any(), lambda: solved(problem, point), nothing)

    return over_items(if_wanted, problem, points)


def tried(problem: Problem, points: Sequence[np.ndarray] | np.ndarray) -> list[Trial]:
    """Evaluate the points in batches of a fixed size, so that one compiled program serves any number of them."""
    trials: list[Trial] = []
    # Consecutive points go to different devices.
    places = np.argsort(np.arange(BATCH) % -(-BATCH // jax.device_count()), kind="stable")
    for first in range(0, len(points), BATCH):
        own = np.array(points[first : first + BATCH])
        own = np.where(np.abs(own - 0.5) > 0.5 - _NEAR_BOUND, own > 0.5, own)
        filled = np.full((BATCH, own.shape[1]), np.nan, real_type())
        filled[places[: len(own)]] = own
        found, extras = _batch(problem, filled)
        tables = np.asarray(found, float)[places[: len(own)]]
        values, slopes = tables[:, 0], np.ascontiguousarray(np.nan_to_num(tables[:, 1:], posinf=0, neginf=0).mT)
        failed = ~np.isfinite(values[:, 0]) | np.isnan(values).any(1)
        losses = np.where(failed, np.inf, values[:, 0]).tolist()
        margins = np.where(failed[:, None], -_FAILED, np.clip(values[:, 1:], -np.inf, 1e30))
        margins, slopes[:, 1:] = _without_rounding(margins, slopes[:, 1:])
        violations = np.where(failed, np.inf, -margins.min(1, initial=0)).tolist()
        readers = [functools.partial(_lane, extras, place) for place in places]
        trials += map(Trial, own, losses, margins, slopes[:, 0], slopes[:, 1:], violations, readers)
    return trials


def _without_rounding(margins: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make exact the margins that no choice moves, such as that of a limit at an event's threshold.

    Their rounding errors would otherwise block the search, and be given vast prices.
    """
    fixed = np.abs(slopes).max(-1, initial=0) < float(np.finfo(real_type()).eps) ** (2 / 3)
    return np.where(fixed & (np.abs(margins) < _HARDLY_BROKEN), 0, margins), slopes * ~fixed[..., None]


def _lane(extras: PyTree, place: int) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[place], extras)


def screened(problem: Any, candidates: np.ndarray) -> tuple[Any, list[Trial]]:
    """Return the problem with a size for each of its `limits`, and the trials of the candidates in their order."""
    trials = tried(problem, candidates)
    if (limits := problem.limits.sized(trial.extras().margins for trial in trials)) is problem.limits:
        return problem, trials
    return (problem := dataclasses.replace(problem, limits=limits)), tried(problem, candidates)


@functools.cache
def _linear_algebra() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def improved(
    problem: Problem,
    firsts: Sequence[np.ndarray],
    scale: float,
    accuracy: Accuracy,
    done: Callable[[int], None] = lambda _: None,
) -> list[Trial]:
    """Run SLSQP from each start, and return the results, best first. `scale` is a significant change in the loss."""
    from scipy.optimize import minimize

    rounding = float(np.finfo(real_type()).eps)

    def descend(first: np.ndarray, ask: Callable[[np.ndarray], Trial]) -> Trial:
        best = last = ask(first)
        start, asked, idle = best, first.tobytes(), 0

        def at(point: np.ndarray) -> Trial:
            nonlocal best, last, asked, idle
            if point.tobytes() != asked:
                last, asked = ask(point), point.tobytes()
                # The loss may jump, as where an event passes a sample, so the last point need not be the best.
                best, idle = (last, 0) if last.rank(accuracy.slack) < best.rank(accuracy.slack) else (best, idle + 1)
                if idle > accuracy.iterations // 2:
                    raise _Stalled
            return last

        limits: Any = {"type": "ineq", "fun": lambda point: at(point).margins, "jac": lambda point: at(point).slopes}
        if not len(first) or not np.isfinite(start.loss):
            return best
        with contextlib.suppress(_Stalled):
            minimize(
                lambda point: min((at(point).loss - start.loss) / scale, _FAILED),
                first,
                jac=lambda point: at(point).gradient / scale,
                method="SLSQP",
                bounds=[(0, 1)] * len(first),
                constraints=[limits] * bool(start.margins.size),
                options={"maxiter": accuracy.iterations, "ftol": max(accuracy.gain, 4 * rounding)},
            )
        return best

    # BLAS threads for SLSQP's small matrices would busy-wait on the cores that the simulations need.
    with warnings.catch_warnings(), _linear_algebra().limit(limits=1):
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        tasks = [functools.partial(descend, first) for first in firsts]
        ends = in_lockstep(tasks, functools.partial(tried, problem), done)
    return sorted(ends, key=lambda end: end.rank(accuracy.slack))


def multipliers(trial: Trial, near: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the Lagrange multipliers of the margins, and of the choices that lie on a face of the cube."""
    from scipy.optimize import nnls

    outward = (trial.point <= 10 * _NEAR_BOUND).astype(float) - (trial.point >= 1 - 10 * _NEAR_BOUND)
    normals = np.vstack([trial.slopes * (trial.margins <= near)[:, None], np.diag(outward)])
    lengths, weights = np.linalg.norm(normals, axis=1), np.zeros(len(normals))
    if (active := lengths > 0).any() and (size := np.abs(trial.gradient).max()):
        directions = (normals[active] / lengths[active, None]).T
        weights[active] = (
            nnls(directions, trial.gradient / size, maxiter=100 * len(normals))[0] * size / lengths[active]
        )
    return weights[: len(trial.margins)], weights[len(trial.margins) :]
