"""What a weighted Jacobian says about the uncertainty of the unknowns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from bioreactor_jax.numerics.trees import namespace, real_type


class Information(NamedTuple):
    covariance: Array | np.ndarray  # Over the directions that the data determine.
    undetermined: Array | np.ndarray  # For each unknown, whether it takes part in an undetermined direction.
    null_directions: Array | np.ndarray  # Rows, which are zero for the directions that are determined.


def information_from(jacobian: Array | np.ndarray) -> Information:
    """Return the covariance and the undetermined directions, without inverting a singular matrix.

    `jacobian` has shape (readings, unknowns), and each row is divided by its reading's standard deviation.
    """
    xp = namespace(jacobian)
    resolution = float(xp.finfo(real_type()).eps) ** 0.5
    count = jacobian.shape[1]
    norms = xp.linalg.norm(jacobian, axis=0)
    influential = norms > resolution**1.5 * norms.max()
    norms = xp.where(influential, norms, 1)
    _, strengths, directions = xp.linalg.svd(
        xp.concatenate([jacobian * influential / norms, xp.zeros((count, count))]), full_matrices=False
    )
    determined = strengths > 5 * resolution * strengths[0]
    scaled = directions * (determined / xp.where(determined, strengths, 1))[:, None] / norms
    null = directions * ~determined[:, None]
    return Information(scaled.T @ scaled, xp.linalg.norm(null, axis=0) > 1e-4, null / norms)


def inverse(matrix: Array | np.ndarray) -> np.ndarray:
    """Invert a covariance or an information matrix, in any units. A zero or undefined diagonal gives zeros."""
    sizes, found = np.sqrt(np.diag(matrix)), np.zeros(matrix.shape)
    known = np.isfinite(sizes) & (sizes > 0)
    block, scales = np.ix_(known, known), np.outer(sizes[known], sizes[known])
    found[block] = np.linalg.pinv(np.asarray(matrix)[block] / scales, hermitian=True) / scales
    return found


def information_about(wanted: Sequence[str], labels: Sequence[str], information: np.ndarray) -> np.ndarray:
    """Return what a matrix over `labels` says of the `wanted` names, while its other values are unknown too."""
    others = ~np.isin(labels, wanted)
    known = information - information[:, others] @ inverse(information[np.ix_(others, others)]) @ information[others]
    placing = np.array([[title == label for label in labels] for title in wanted], float)
    # Where the others explain a value wholly, the difference is only rounding.
    placing = placing.reshape(len(wanted), len(labels)) * (np.diag(known) > 1e-12 * np.diag(information))
    return placing @ known @ placing.T
