"""What a weighted Jacobian says about the uncertainty of the unknowns."""

from typing import Any, NamedTuple

from bioreactor_jax.numerics.trees import namespace, real_type


class Information(NamedTuple):
    covariance: Any  # Over the directions that the data determine.
    undetermined: Any  # For each unknown, whether it takes part in a direction that they do not.
    null_directions: Any  # Rows, which are zero for the directions that are determined.


def information_from(jacobian: Any) -> Information:
    """From derivatives over their readings' sd, (readings, unknowns). A singular matrix is never inverted."""
    xp = namespace(jacobian)
    resolution = float(xp.finfo(real_type()).eps) ** 0.5
    count = jacobian.shape[1]
    norms = xp.linalg.norm(jacobian, axis=0)
    felt = norms > resolution**1.5 * norms.max()
    norms = xp.where(felt, norms, 1)
    _, strengths, directions = xp.linalg.svd(
        xp.concatenate([jacobian * felt / norms, xp.zeros((count, count))]), full_matrices=False
    )
    determined = strengths > 5 * resolution * strengths[0]
    scaled = directions * (determined / xp.where(determined, strengths, 1))[:, None] / norms
    null = directions * ~determined[:, None]
    return Information(scaled.T @ scaled, xp.linalg.norm(null, axis=0) > 1e-4, null / norms)
