"""Scalar measures of a Fisher information matrix."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from bioreactor_jax.errors import unknown
from bioreactor_jax.identification.information import information_from

# +1 if a smaller value of the criterion is better, and -1 if a larger one is.
CRITERIA = {"A": 1, "modified A": -1, "D": -1, "E": -1, "modified E": 1}
VARIANCE = "variance:"


def checked_criterion(label: str, names: Sequence[str]) -> str:
    known = [*CRITERIA, *(VARIANCE + name for name in names)]
    if (plain := str(label).replace("modified-", "modified ")) not in known:
        raise unknown("criterion", label, known)
    return plain


def variances(information: np.ndarray) -> np.ndarray:
    """Return the diagonal of the inverse. It is infinite for any value that a singular matrix leaves undetermined."""
    sizes = np.sqrt(np.diag(information))
    strengths, directions = np.linalg.eigh(information / np.outer(*[np.where(sizes == 0, 1, sizes)] * 2))
    strengths = np.where(strengths > 1e3 * np.finfo(information.dtype).eps, strengths, 0)
    found = information_from(np.sqrt(strengths)[:, None] * directions.T * sizes)
    return np.where(found.undetermined, np.inf, np.diag(found.covariance))


def criterion(information: Array | np.ndarray, label: str, names: Sequence[str] = ()) -> float:
    """Return a design criterion of an information matrix F, which has the shape (names, names).

    "A" is the trace of F⁻¹, "modified A" that of F, "D" the determinant, "E" the smallest eigenvalue, "modified E" the
    largest over the smallest, and "variance:NAME" an entry of F⁻¹. For a singular F, D and E are zero.
    """
    information, label = np.asarray(information), checked_criterion(label, names)
    spread = variances(information)
    strengths = np.linalg.eigvalsh(information)
    smallest = strengths[0] if np.isfinite(spread).all() else 0.0
    values = {"A": spread.sum(), "modified A": strengths.sum(), "D": smallest * strengths[1:].prod(), "E": smallest}
    values["modified E"] = strengths[-1] / smallest if smallest else np.inf
    return float((values | {VARIANCE + name: variance for name, variance in zip(names, spread, strict=False)})[label])


def loss(information: Array | np.ndarray, label: str, names: Sequence[str]) -> Array:
    """Return the logarithm of the criterion, signed so that lower is better. It is finite for a singular matrix."""
    resolution, trace = jnp.finfo(information.dtype).eps, jnp.trace(information)
    information = information + (100 * resolution * trace + resolution) * jnp.eye(len(names), dtype=information.dtype)
    if label == "D":
        return -jnp.linalg.slogdet(information)[1]
    if label == "modified A":
        return -jnp.log(jnp.trace(information))
    if label in ("E", "modified E"):
        strengths = jnp.log(jnp.linalg.eigvalsh(information))
        return strengths[-1] * (label == "modified E") - strengths[0]
    spread = jnp.diag(jnp.linalg.inv(information))
    return jnp.log(spread.sum() if label == "A" else spread[list(names).index(label.removeprefix(VARIANCE))])
