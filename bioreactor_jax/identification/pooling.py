"""Test whether runs that were fitted with shared values are really alike."""

import numpy as np

from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.problem import Problem

FEWEST_RUNS = 3
# Runs differ if the F statistic is at least `LEAST_RATIO` and its p-value is at most `CHANCE`.
LEAST_RATIO, CHANCE = 3.0, 1e-4


def _explained(columns: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return the sum of squares that a regression on these columns explains, and their rank."""
    lengths = np.linalg.norm(columns, axis=0)
    solution, _, rank, _ = np.linalg.lstsq(columns := columns[:, lengths > 0] / lengths[lengths > 0], residuals, 1e-6)
    return np.array([np.sum((columns @ solution) ** 2), rank])


def unlike_runs(problem: Problem, misfit: Misfit) -> list[str]:
    """Return a warning if the runs differ.

    This is an F test of the linearised fit against one in which each run has its own values and sensor offsets.
    """
    from scipy.special import fdtrc

    if len(problem.places) < FEWEST_RUNS or problem.random:
        return []
    runs, unknowns = [], problem.unknowns
    for place, positions in zip(problem.places, unknowns.positions, strict=True):
        rows, offsets = place[used := problem.mask[place]], np.eye(place.shape[1])[np.nonzero(used)[1]]
        weighted = np.c_[misfit.jacobian[rows], offsets] / misfit.sd[rows, None]
        runs.append((weighted, misfit.difference[rows] / misfit.sd[rows], list(positions)))
    columns, residuals = (np.concatenate([run[part] for run in runs]) for part in (0, 1))
    if not np.isfinite(columns.sum() + residuals.sum()):
        return []
    of_sensors = range(len(unknowns.labels), columns.shape[1])
    own = np.sum([_explained(weighted[:, [*at, *of_sensors]], errors) for weighted, errors, at in runs], 0)
    between, more = own - _explained(columns, residuals)
    within, left = residuals @ residuals - own[0], len(residuals) - own[1]
    if min(more, left) < 1 or between / more < 1e-4:  # Data with no noise leave only the solver's errors.
        return []
    if (ratio := between / more / max(within / left, 1e-12)) < LEAST_RATIO or fdtrc(more, left, ratio) > CHANCE:
        return []
    gains = {
        title: sum(_explained(weighted[:, [positions[index]]], errors)[0] for weighted, errors, positions in runs)
        for index, title in enumerate(unknowns.titles)
    }
    best = max(gains, key=gains.__getitem__)
    advice = f"; of the free values, {best} would explain most" * bool(gains[best] > between / 2)
    return [
        "The residuals differ by run more than their scatter explains, so the intervals are too narrow. "
        f"Mend the model, or let what differs be `varying` (--varying){advice}."
    ]
