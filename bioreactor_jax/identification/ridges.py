"""Whether draws of correlated values stay on the ridge of good fits."""

from typing import NamedTuple

import numpy as np

from bioreactor_jax.identification import levenberg_marquardt
from bioreactor_jax.identification.draws import Gaussian
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.identification.result import Fit

AXES = 2
# Off a curved ridge, the cost rises with the fourth power of the distance, whose mean is 3 for a standard normal.
DISTANCE = 3**0.25


class Ridge(NamedTuple):
    """The shape of the ridge of good fits.

    It is straight in the logarithms if the data determine a product of two values, and in the values if a sum. `excess`
    is how much more the cost rises at a draw, on average, than the covariance predicts.
    """

    straight_in_values: bool = False
    excess: float = 0.0


def ridge_of(fit: Fit, law: Gaussian) -> Ridge:
    """Compare log-normal and normal draws along the least determined directions. `law` covers the determined values."""
    bounded = np.isfinite(law.bounds).any(0) & (law.values != 0)
    if len(law.titles) < 2 or not bounded.any():
        return Ridge()
    sizes = np.where(bounded, np.abs(law.values), np.inf)
    levels, axes = np.linalg.eigh(law.covariance / np.outer(sizes, sizes))
    levels, axes = levels[-AXES:], axes[:, -AXES:]
    shifts = (law.covariance @ (axes / sizes[:, None]) / np.sqrt(np.where(levels > 0, levels, np.inf))).T
    shifts = DISTANCE * np.vstack([shifts, -shifts])
    curved = law.shifted(shifts)
    if (apart := _squared_lengths(curved - law.values - shifts, law.covariance).sum() / 2) < 1:
        return Ridge()
    if type(fit) is not Fit or type(fit.problem) is not Problem or fit.problem.random or len(sizes) < len(fit.values):
        return Ridge(False, float(apart))

    def excess(probes: np.ndarray, shifts: np.ndarray) -> float:
        rise = sum(_rise(fit, values) for values in probes)
        return max(float(rise - _squared_lengths(shifts, law.covariance).sum()) / 2, 0)

    inside = _within_bounds(shifts, law)
    in_logarithms, in_values = excess(curved, shifts), excess(law.values + inside, inside)
    return Ridge(True, in_values) if in_values < in_logarithms - 1 else Ridge(False, in_logarithms)


def _within_bounds(shifts: np.ndarray, law: Gaussian) -> np.ndarray:
    """Shorten each shift so that it goes at most nine tenths of the way to a bound."""
    room = np.abs(np.where(shifts < 0, *law.bounds) - law.values)
    allowed = np.divide(0.9 * room, np.abs(shifts), out=np.ones_like(shifts), where=shifts != 0)
    return shifts * allowed.min(1, keepdims=True, initial=1)


def _squared_lengths(shifts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.diag(covariance))
    sd = np.where(sd > 0, sd, 1)
    return np.sum(shifts / sd @ np.linalg.pinv(covariance / np.outer(sd, sd), hermitian=True) * shifts / sd, 1)


def _rise(fit: Fit, values: np.ndarray) -> float:
    """Return the rise in cost at `values`. It uses one step of an immobile search, which is already compiled."""
    search = levenberg_marquardt.begin(fit.problem, np.asarray(fit.problem.unknowns.point(values))[None])
    search = levenberg_marquardt.solve(fit.problem, search._replace(low=search.point, high=search.point), 1)
    return np.inf if search.failed[0] else float(-search.misfit.gain_over(fit.misfit)[0] / fit.noise_factor)
