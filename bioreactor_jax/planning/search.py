"""Minimise a loss over the unit cube, under constraints, from many starts."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.derivatives import along_directions
from bioreactor_jax.numerics.trees import PyTree, real_type
from bioreactor_jax.progress import progress_bar

CANDIDATES_PER_START = 8
SLACK = 1e-6
_FAILED = 1e6


class Trial(NamedTuple):
    point: np.ndarray
    loss: float
    margins: np.ndarray  # Negative where a constraint is broken, in shares of its size.
    gradient: np.ndarray
    slopes: np.ndarray
    extra: PyTree

    @property
    def violation(self) -> float:
        return float(-self.margins.min(initial=0))

    @property
    def rank(self) -> tuple[float, float]:
        return (self.violation if self.violation > SLACK else 0, self.loss)


def search(function: Callable, candidates: np.ndarray, starts: int, progress: bool) -> list[Trial]:
    """Where each start ended, the best first. `function(point)` gives ((loss, margins), extra).

    The starts are the best of the `candidates`, and move by sequential quadratic programming on exact gradients.
    """
    from scipy.optimize import minimize

    @outermost_jit
    def compiled(point: jax.Array) -> tuple:
        if len(point):
            return along_directions(function, point)
        values, extra = function(point)
        return values, (point, point), extra

    seen: dict[bytes, Trial] = {}

    def trial(point: np.ndarray) -> Trial:
        point = np.where(np.abs(point - 0.5) > 0.5 - SLACK, np.round(np.clip(point, 0, 1)), point)  # Onto a near bound.
        if point.tobytes() not in seen:
            values, slopes, extra = jax.device_get(compiled(point.astype(real_type())))
            loss, margins = (
                np.nan_to_num(value.astype(float), nan=end, posinf=_FAILED, neginf=-_FAILED)
                for value, end in zip(values, (_FAILED, -_FAILED), strict=True)
            )
            gradient, slopes = (
                np.ascontiguousarray(np.where(np.isfinite(slope), slope, 0).T, float) for slope in slopes
            )
            seen[point.tobytes()] = Trial(point, float(loss), margins, gradient, slopes, extra)
        return seen[point.tobytes()]

    ends = []
    with progress_bar("Designing", starts + 1, progress) as done, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        firsts = sorted(map(trial, candidates), key=lambda tried: tried.rank)[:starts]
        done(1)
        for first in firsts:
            seen = {first.point.tobytes(): first}
            limits = {"type": "ineq", "fun": lambda x: trial(x).margins, "jac": lambda x: trial(x).slopes}
            if len(first.point):
                minimize(
                    lambda x: (trial(x).loss, trial(x).gradient.copy()),
                    first.point,
                    jac=True,
                    method="SLSQP",
                    bounds=[(0, 1)] * len(first.point),
                    constraints=[limits] * bool(first.margins.size),
                    options={"maxiter": 100, "ftol": 1e-7},
                )
            # The loss jumps where an event passes a sample, so the last point need not be the best.
            ends.append(min(seen.values(), key=lambda tried: tried.rank))
            done(1)
    return sorted(ends, key=lambda tried: tried.rank)
