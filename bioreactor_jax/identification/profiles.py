"""The cost with one or two values held fixed and the rest fitted again."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.errors import InputError, unknown, warn_of
from bioreactor_jax.identification import levenberg_marquardt
from bioreactor_jax.identification.result import LEVEL, Fit, check_pooled
from bioreactor_jax.progress import progress_bar
from bioreactor_jax.results.base import Named

MOST_STEPS = 40
# A profile is open if it stays below the threshold until the value has changed by a factor of e^this.
FARTHEST = np.log(1e4)
# A fall of -2 log-likelihood by more than this shows that the fit had not found the optimum.
LOWEST_RISE = -0.1


class Profile(NamedTuple):
    """A likelihood profile. `rise` is -2 log of the likelihood ratio at each value.

    An end of `interval` that is `open` is the value's bound.
    """

    values: np.ndarray
    rise: np.ndarray
    threshold: float
    interval: tuple[float, float]
    open: tuple[bool, bool]


class Contour(NamedTuple):
    """`rise[i, j]` belongs to `first[i]` and `second[j]`. The confidence region is where it is below `threshold`."""

    first: np.ndarray
    second: np.ndarray
    rise: np.ndarray
    threshold: float


def _threshold(fit: Fit, dimensions: int, level: float) -> float:
    """Return the rise in cost at the edge of the confidence region.

    For a rescaled fit, this is the F test: cost <= best (1 + p / (N - p) F).
    """
    from scipy import stats

    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, got {level}.")
    return (
        dimensions * stats.f.ppf(level, dimensions, fit.degrees_of_freedom)
        if fit.rescaled
        else stats.chi2.ppf(level, dimensions)
    )


def _indices(fit: Fit, names: Iterable[str]) -> np.ndarray:
    labels = list(fit.values)
    if fit.problem.random:
        raise InputError("this needs an exact likelihood. Fit with a Gaussian filter, or use `posterior`.")
    for name in set(names).difference(labels):
        raise unknown("fitted name", name, labels)
    return np.array([labels.index(name) for name in names])


def refit(fit: Fit, points: np.ndarray, held: ArrayLike, iterations: int = 100) -> tuple[np.ndarray, np.ndarray]:
    """Refit with the `held` coordinates fixed. Return the points and the rise in cost, which is NaN on failure."""
    search = levenberg_marquardt.begin(fit.problem, points, 1e-6)
    search = search._replace(low=np.where(held, points, search.low), high=np.where(held, points, search.high))
    search = levenberg_marquardt.solve(fit.problem, search._replace(failed=np.isnan(points).any(1)), iterations)
    return search.point, np.where(search.failed, np.nan, -search.misfit.gain_over(fit.misfit) / fit.noise_factor)


def _first_steps(fit: Fit, indices: np.ndarray) -> np.ndarray:
    sd = np.array(list(fit.sd.values())) / np.abs(fit.problem.unknowns.slopes(fit.point))
    return np.clip(sd[indices], 1e-8, 1)


def profile(fit: Fit, names: Iterable[str] | None = None, *, level: float = LEVEL, progress: bool = False) -> Named:
    """Profile-likelihood intervals by name. They follow the likelihood's true shape, and are open where it is flat.

    All profiles are walked outward together, in both directions, as one batch.
    """
    check_pooled(fit, "a profile")
    names = list(fit.values) if names is None else [names] if isinstance(names, str) else list(names)
    index, sign = np.repeat(_indices(fit, names), 2), np.tile([-1.0, 1.0], len(names))
    threshold, lanes, unknowns = _threshold(fit, 1, level), np.arange(len(index)), fit.problem.unknowns
    low, high = (bound[index] for bound in unknowns.box())
    reach = np.where(unknowns.logarithmic[index], FARTHEST, np.exp(FARTHEST))
    limit = np.clip(fit.point[index] + sign * reach, low, high)
    points, trend, step = (
        np.tile(fit.point, (len(index), 1)),
        np.zeros((len(index), len(fit.point))),
        _first_steps(fit, index) / 2,
    )
    walks: list[list] = [[(fit.point[position], 0.0)] for position in index]
    going = points[lanes, index] != limit
    with progress_bar("Profiling", len(index), progress) as done:
        for _ in range(MOST_STEPS):
            if not going.any():
                break
            trial = np.clip(points + trend * step[:, None], *unknowns.box())
            trial[lanes, index] = sign * np.minimum(sign * points[lanes, index] + step, sign * limit)
            found, rise = refit(fit, np.where(going[:, None], trial, np.nan), np.eye(len(fit.point), dtype=bool)[index])
            for lane in np.flatnonzero(going):
                climb = np.sqrt(max(rise[lane], 0)) - np.sqrt(max(walks[lane][-1][1], 0))
                if not climb < 0.9:  # Too coarse to interpolate, or not solvable.
                    step[lane] /= 3
                    continue
                trend[lane] = (found[lane] - points[lane]) / abs(found[lane, index[lane]] - points[lane, index[lane]])
                points[lane], step[lane] = found[lane], step[lane] * min(2, 0.45 / max(climb, 0.01))
                walks[lane].append((found[lane, index[lane]], rise[lane]))
                going[lane] = rise[lane] < threshold and walks[lane][-1][0] != limit[lane]
                done(int(not going[lane]))
    profiles = Named(
        (name, _joined(fit, name, index[2 * k], walks[2 * k : 2 * k + 2], threshold)) for k, name in enumerate(names)
    )
    unfinished = [
        f"The profile of {names[lane // 2]} could not be followed beyond "
        f"{_values_of(fit, index[lane], [walks[lane][-1][0]])[0]:.5g}. That end is given as open, but may not be."
        for lane in np.flatnonzero(going)
    ]
    warn_of([*unfinished, *_better_optima(profiles)])
    return profiles


def _better_optima(profiles: Mapping[str, Profile]) -> list[str]:
    """Return a warning if a profile found a better optimum than the fit."""
    lowest = min(
        ((row.rise.min(), name, row.values[row.rise.argmin()]) for name, row in profiles.items()), default=None
    )
    if lowest is None or lowest[0] >= LOWEST_RISE:
        return []
    return [
        f"The fit is not the optimum, so its intervals do not hold: at {lowest[1]} = {lowest[2]:.5g} the profile is "
        f"lower by {-lowest[0]:.3g}. Fit again from there, or with more starts."
    ]


def _values_of(fit: Fit, index: int, coordinates: Sequence[float] | ArrayLike) -> np.ndarray:
    return fit.problem.unknowns.values(np.outer(coordinates, np.eye(len(fit.point))[index]))[:, index]


def _joined(fit: Fit, name: str, index: int, walks: list[list], threshold: float) -> Profile:
    sides = [np.array(walk).T for walk in walks]
    if fit.problem.unknowns.slopes(fit.point)[index] < 0:
        sides.reverse()
    ends, unbounded = [], []
    for (coordinates, rise), bound in zip(sides, fit.bounds[name], strict=True):
        unbounded.append(bool(rise[-1] < threshold))
        crossing = np.interp(threshold**0.5, np.sqrt(np.maximum(rise[-2:], 0)), coordinates[-2:])
        ends.append(float(bound if unbounded[-1] else _values_of(fit, index, [crossing])[0]))
    coordinates, rise = np.hstack([sides[0][:, :0:-1], sides[1]])
    return Profile(
        _values_of(fit, index, coordinates), rise, threshold, (ends[0], ends[1]), (unbounded[0], unbounded[1])
    )


def contour(
    fit: Fit, first: str, second: str, *, points: int = 21, reach: float = 4.0, level: float = LEVEL
) -> Contour:
    """Return the joint confidence region of two values, on a grid of `reach` standard errors to each side."""
    check_pooled(fit, "a contour")
    indices = _indices(fit, [first, second])
    low, high = (bound[indices] for bound in fit.problem.unknowns.box())
    half = reach * _first_steps(fit, indices)
    axes = np.linspace(
        np.maximum(fit.point[indices] - half, low), np.minimum(fit.point[indices] + half, high), points
    ).T
    grid = np.tile(fit.point, (points**2, 1))
    grid[:, indices] = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    rise = refit(fit, grid, np.isin(np.arange(len(fit.point)), indices))[1].reshape(points, points)
    return Contour(
        _values_of(fit, indices[0], axes[0]), _values_of(fit, indices[1], axes[1]), rise, _threshold(fit, 2, level)
    )
