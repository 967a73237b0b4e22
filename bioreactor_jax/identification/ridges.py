"""Whether draws of correlated values stay on the ridge of good fits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bioreactor_jax.identification.draws import Gaussian
from bioreactor_jax.identification.information import inverse
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.identification.profiles import refit
from bioreactor_jax.identification.result import Fit

# How much the cost rises over its minimum, for each row of values.
Rise = Callable[[np.ndarray], np.ndarray]

AXES = 2
# Off a curved ridge, the cost rises with the fourth power of the distance, whose mean is 3 for a standard normal.
DISTANCE = 3**0.25
# At this `Ridge.excess`, the draws spread some combination of the values over twice as widely as the data allow.
MOST_EXCESS = 4.0


class Ridge(NamedTuple):
    """The shape of the ridge of good fits.

    It is straight in the logarithms if the data determine a product of two values, and in the values if a sum. `excess`
    is how much more the cost rises at a draw, on average, than the covariance predicts.
    """

    straight_in_values: bool = False
    excess: float = 0.0

    @property
    def is_curved(self) -> bool:
        return self.excess > MOST_EXCESS


def ridge_of(law: Gaussian, rise: Rise | None) -> Ridge:
    """Compare log-normal and normal draws along the least determined directions.

    With no `rise` to judge them by, the excess is how far apart the two kinds of draw lie.
    """
    bounded = np.isfinite(law.bounds).any(0) & (law.values != 0)
    if len(law.titles) < 2 or not bounded.any():
        return Ridge()
    sizes = np.where(bounded, np.abs(law.values), np.inf)
    levels, axes = np.linalg.eigh(law.covariance / np.outer(sizes, sizes))
    levels, axes = levels[-AXES:], axes[:, -AXES:]
    shifts = (law.covariance @ (axes / sizes[:, None]) / np.sqrt(np.where(levels > 0, levels, np.inf))).T
    shifts = DISTANCE * np.vstack([shifts, -shifts])
    curved = np.clip(law.shifted(shifts), *law.bounds)
    if (apart := _squared_lengths(curved - law.values - shifts, law.covariance).sum() / 2) < 1:
        return Ridge()
    if rise is None:
        return Ridge(False, float(apart))

    def excess(probes: np.ndarray, shifts: np.ndarray) -> float:
        return max(float(np.sum(rise(probes) - _squared_lengths(shifts, law.covariance))) / 2, 0)

    inside = _within_bounds(shifts, law)
    in_logarithms, in_values = excess(curved, shifts), excess(law.values + inside, inside)
    return Ridge(True, in_values) if in_values < in_logarithms - 1 else Ridge(False, in_logarithms)


def _within_bounds(shifts: np.ndarray, law: Gaussian) -> np.ndarray:
    """Shorten each shift so that it goes at most nine tenths of the way to a bound."""
    room = np.abs(np.where(shifts < 0, *law.bounds) - law.values)
    allowed = np.divide(0.9 * room, np.abs(shifts), out=np.ones_like(shifts), where=shifts != 0)
    return shifts * allowed.min(1, keepdims=True, initial=1)


def _squared_lengths(shifts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sum(shifts @ inverse(covariance) * shifts, 1)


def rise_of(fit: Fit) -> Rise | None:
    """Return the rise of a fit's own cost, or None if that is random or has more unknowns than the fit's values."""
    if type(fit) is not Fit or type(fit.problem) is not Problem or fit.problem.random:
        return None

    def rise(probes: np.ndarray) -> np.ndarray:
        # A search from one point is already compiled.
        rises = [refit(fit, np.asarray(point)[None], True, 1)[1][0] for point in fit.problem.unknowns.point(probes)]
        return np.where(np.isnan(rises), np.inf, rises)

    return rise
