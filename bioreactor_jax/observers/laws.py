"""Adaptation laws for θ in z' = Φ θ + v, where z is measured. Each expects its rows to be weighted already."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.observers.tuning import nonzero_size

LAWS = ("observer", "least-squares", "recursive")


class Tuning(NamedTuple):
    speed: jax.Array | float
    gain: jax.Array | np.ndarray | None  # None scales the observer-based law so that all its poles are -speed / 2.
    forgetting: jax.Array | float  # The forgetting rate, in 1/time.
    ceiling: jax.Array  # The diagonal that the covariance approaches without excitation.


class Adaptation(NamedTuple):
    parameters: jax.Array
    prediction: jax.Array  # The prediction of z. For least squares, only the part that does not depend on θ.
    filtered: jax.Array  # Φ after a first-order filter or, for the recursive law, integrated since the last sample.
    covariance: jax.Array

    @classmethod
    def begin(cls, parameters: jax.Array, measured: jax.Array, covariance: jax.Array) -> "Adaptation":
        return cls(parameters, measured, jnp.zeros((len(measured), len(parameters)), measured.dtype), covariance)


def slope(
    law: str, now: Adaptation, measured: jax.Array, regressors: jax.Array, known: jax.Array, tuning: Tuning
) -> Adaptation:
    still = jax.tree.map(jnp.zeros_like, now)
    if law == "recursive":
        return still._replace(prediction=known, filtered=regressors)
    error = measured - now.prediction
    if law == "least-squares":
        spread = now.covariance @ now.filtered.T
        forgotten = now.covariance - now.covariance / tuning.ceiling @ now.covariance
        return Adaptation(
            spread @ (error - now.filtered @ now.parameters),
            known + tuning.speed * error,
            regressors - tuning.speed * now.filtered,
            tuning.forgetting * (forgotten + forgotten.T) / 2 - spread @ spread.T,
        )
    if tuning.gain is None:
        sizes = nonzero_size(jnp.abs(regressors).max(0))
        unit = regressors / sizes
        ridge = jnp.finfo(unit.dtype).eps ** 0.5 * np.eye(len(sizes), dtype=unit.dtype)
        change = tuning.speed**2 / 4 * jnp.linalg.solve(unit.T @ unit + ridge, unit.T @ error) / sizes
    else:
        change = regressors.T @ (tuning.gain * error)
    return still._replace(parameters=change, prediction=regressors @ now.parameters + known + tuning.speed * error)


def recursive_update(now: Adaptation, measured: jax.Array, elapsed: Time, tuning: Tuning) -> Adaptation:
    """Take a step of recursive least squares on measured = prediction + filtered θ, and restart the integrals."""
    factor, identity = jnp.exp(-tuning.forgetting * elapsed), jnp.eye(len(now.parameters), dtype=measured.dtype)
    covariance = jnp.linalg.solve(factor * identity + (1 - factor) * now.covariance / tuning.ceiling, now.covariance)
    rows = now.filtered
    gain = jnp.linalg.solve(jnp.eye(len(rows), dtype=rows.dtype) + rows @ covariance @ rows.T, rows @ covariance).T
    kept = identity - gain @ rows
    covariance = kept @ covariance @ kept.T + gain @ gain.T
    parameters = now.parameters + gain @ (measured - now.prediction - rows @ now.parameters)
    return Adaptation.begin(parameters, measured, (covariance + covariance.T) / 2)


def squares(regressors: jax.Array) -> jax.Array:
    return regressors[:, :, None] * regressors[:, None]


def unexcited(information: np.ndarray, labels: list[str], instant: bool) -> list[str]:
    """Return a warning if the information ∫ΦᵀΦ of a run, with shape (rows, θ, θ), leaves some θ undetermined.

    `instant` says that the readings of one moment can determine all θ, so that the run need not vary.
    """
    if not np.isfinite(information).all():
        return []
    # Normalise the rows, so that a sensor with a fast balance does not swamp the others.
    for _ in range(3):
        traces = np.trace(information, axis1=1, axis2=2)
        information = information / np.where(traces == 0, 1, traces)[:, None, None]
        sizes = np.sqrt(np.diag(information.sum(0)))
        information = information / np.outer(*[np.where(sizes == 0, 1, sizes)] * 2)
    strengths, directions = np.linalg.eigh(information.sum(0))
    blind = np.array(labels)[np.linalg.norm(directions[:, strengths < (1e-10 if instant else 1e-4)], axis=1) > 0.1]
    return [
        f"There is no excitation for {', '.join(blind)}: the run does not vary enough to determine these, so do not "
        "trust "
        "them or what follows from them. Vary the feed or the dilution rate, add a sensor, or estimate fewer unknowns."
    ] * bool(len(blind))
