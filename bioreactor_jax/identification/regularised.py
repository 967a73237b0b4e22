"""Least squares with a Gaussian prior, for several seeds at once, each on its own version of the data."""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.identification import levenberg_marquardt
from bioreactor_jax.identification.levenberg_marquardt import Search
from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.network_problem import NetworkProblem
from bioreactor_jax.numerics.trees import real_type

# A held-out reading keeps its residual, but its sd is multiplied by this so that it has no weight.
_IGNORED = 2.0**30
TOLERANCE = 1e-6


class Regularised(NamedTuple):
    """A least-squares problem with a Gaussian prior. Each array has a row for each seed, or one row for all."""

    problem: NetworkProblem
    anchors: np.ndarray  # The mean of the prior.
    precision: np.ndarray  # In units of chi2. Infinity holds an unknown where it starts.
    held_out: ArrayLike = False
    shifts: ArrayLike = 0.0  # Added to the readings.

    def misfit(self, points: np.ndarray) -> Misfit:
        raw, free = self.problem.misfits(points), np.isfinite(self.precision)
        roots = np.broadcast_to(np.sqrt(np.where(free, self.precision, 0)), points.shape)
        return raw._replace(
            difference=np.c_[raw.difference - self.shifts, roots * (points - self.anchors)],
            sd=np.c_[raw.sd * np.where(self.held_out, _IGNORED, 1), np.ones(points.shape)],
            jacobian=np.concatenate([raw.jacobian * free, roots[..., None] * np.eye(points.shape[1])], 1),
        )

    def solved(self, points: np.ndarray, iterations: int, damping: ArrayLike = 1e-3) -> Search:
        """Run Levenberg-Marquardt from `points`. A seed whose point is NaN is skipped, and counts as failed."""
        search = levenberg_marquardt.begin(self.problem, points.astype(real_type()))
        count = self.problem.mask.size + points.shape[1]
        blank = jax.tree.map(
            lambda leaf: np.ones((len(leaf), count, *leaf.shape[2:])) if leaf.ndim > 1 else leaf, search.misfit
        )
        low, high = (np.where(np.isfinite(self.precision), bound, search.point) for bound in (search.low, search.high))
        search = search._replace(low=low, high=high, misfit=blank, damping=np.minimum(search.damping, damping))
        return levenberg_marquardt.solve_on_host(self.misfit, search, iterations + 1, TOLERANCE)

    def of_readings(self, misfit: Misfit) -> Misfit:
        """Return the misfit without the prior's rows, and with the held-out readings at their full weight."""
        count = self.problem.mask.size
        return misfit._replace(
            difference=misfit.difference[:, :count],
            sd=misfit.sd[:, :count] / np.where(self.held_out, _IGNORED, 1),
            jacobian=misfit.jacobian[:, :count],
        )
