"""The marginal likelihood of a population, with each run's own values integrated out by Laplace's method."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.trees import real_type, take

MOST_ITERATIONS = 60
# No step moves a run's own value by more than this many spreads.
LONGEST_STEP = 2.0
_STEP = 1e-3


class Modes(NamedTuple):
    """The most probable values of each run, for several populations on a first axis."""

    points: np.ndarray  # The problem's unknowns, with each run's own at their most probable values.
    misfit: Misfit
    joint: np.ndarray  # The joint log-density of the readings and the runs' own values.
    curvature: np.ndarray  # (runs, varying, varying), with respect to the runs' own values.

    @property
    def log_volume(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return -0.5 * np.linalg.slogdet(self.curvature)[1].sum(1)


class Value(NamedTuple):
    """The marginal likelihood at one population. `slopes` is the Jacobian of the modes, (unknowns, population)."""

    log_likelihood: float
    gradient: np.ndarray
    information: np.ndarray
    modes: Modes
    slopes: np.ndarray


@outermost_jit
def _misfits(problem: Problem, points: jax.Array) -> Misfit:
    return problem(points)


def misfits(problem: Problem, points: jax.Array | np.ndarray) -> Misfit:
    return jax.device_get(_misfits(problem.nameless(), points.astype(real_type())))


@dataclass
class Marginal:
    """The marginal likelihood as a function of a population vector, in the problem's coordinates.

    The vector holds the `shared` unknowns, the mean of each varying one, and the logarithms of their standard
    deviations. Each search for the modes starts from the previous modes.
    """

    problem: Problem
    shared: np.ndarray
    own: np.ndarray  # (runs, varying)
    last: np.ndarray

    def parts(self, populations: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shared, means, logarithms = np.split(populations, [len(self.shared), -self.own.shape[1]], -1)
        return shared, means[..., None, :], np.exp(logarithms)[..., None, :]

    def _at(self, populations: np.ndarray, points: np.ndarray) -> tuple[Modes, np.ndarray]:
        """Evaluate the joint log-density at `points`. Also return its gradient with respect to the runs' own values."""
        misfit, (_, means, sds) = misfits(self.problem, points), self.parts(populations)
        deviates, roots = (points[:, self.own] - means) / sds, np.nan_to_num(misfit.root_information)[..., self.own]
        joint = misfit.log_likelihood - (0.5 * deviates**2 + np.log(sds)).sum((1, 2))
        curvature = np.einsum("pmrj,pmrk->prjk", roots, roots) + np.eye(sds.shape[-1]) / sds[..., None] ** 2
        modes = Modes(points, misfit, np.where(misfit.usable, joint, -np.inf), curvature)
        return modes, np.nan_to_num(misfit.score[:, self.own] - deviates / sds)

    def modes(self, populations: np.ndarray) -> Modes:
        """Find the modes by Fisher scoring. A step is shortened until it raises the joint density."""
        (shared, _, sds), points = self.parts(populations), np.tile(self.last, (len(populations), 1))
        points[:, self.shared] = shared
        (now, gradient), lengths = self._at(populations, points), np.ones(len(points))
        rounding = float(np.finfo(real_type()).eps)
        for _ in range(MOST_ITERATIONS):
            step = np.linalg.solve(now.curvature, gradient[..., None])[..., 0]
            if not ((lengths * (step * gradient).sum((1, 2)) > 1e3 * rounding) & np.isfinite(now.joint)).any():
                break
            points = now.points.copy()
            reach = np.maximum(np.abs(step / sds).max(2, keepdims=True) / LONGEST_STEP, 1)
            points[:, self.own] += lengths[:, None, None] * step / reach
            trial = self._at(populations, points)
            better = trial[0].joint >= now.joint - rounding**0.6 * (1 + np.abs(now.joint))
            now, gradient = jax.tree.map(
                lambda new, old, flags=better: np.where(flags, new.T, old.T).T, trial, (now, gradient)
            )
            lengths = np.where(better, np.minimum(2 * lengths, 1), lengths / 8)
        return now

    def __call__(self, population: np.ndarray) -> Value:
        """Evaluate one population. The gradient is exact for the joint density, and numerical for the log-volume."""
        steps = _STEP * np.eye(len(population))
        found = self.modes(population + np.vstack([0 * population, steps, -steps]))
        modes, (_, means, sds) = take(found, 0), self.parts(population)
        self.last = modes.points if np.isfinite(modes.joint) else self.last

        def slopes_of(values: np.ndarray) -> np.ndarray:
            return np.subtract(*np.split(values[1:], 2)) / (2 * _STEP)

        deviates = (modes.points[self.own] - means) / sds
        # At a mode the readings' score balances the population's, and is the more accurate if a spread is tiny.
        pull = modes.misfit.score[self.own]
        gradient = np.r_[modes.misfit.score[self.shared], pull.sum(0), (pull * sds * deviates - 1).sum(0)]
        total = float(modes.joint + found.log_volume[0])
        return Value(
            total,
            gradient + slopes_of(found.log_volume),
            self._information(modes, sds[0]),
            modes,
            slopes_of(found.points).T,
        )

    def _information(self, modes: Modes, sds: np.ndarray) -> np.ndarray:
        """Return the Fisher information of the mixed model, linearised about the modes."""
        from scipy.linalg import block_diag

        root, covariances = np.nan_to_num(modes.misfit.root_information), np.linalg.inv(modes.curvature)
        of_runs = root[:, self.own]
        fixed = np.hstack([root[:, self.shared], of_runs.sum(1)])
        coupling = np.einsum("mf,mrj->rfj", fixed, of_runs)
        learnt = np.eye(len(sds)) - covariances / np.outer(sds, sds)
        return block_diag(fixed.T @ fixed - (coupling @ covariances @ coupling.mT).sum(0), 2 * (learnt**2).sum(0))
