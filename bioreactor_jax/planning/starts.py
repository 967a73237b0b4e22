"""Starting points for the search. Profiles get many shapes, since each shape leads to local optima of its own."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bioreactor_jax.planning.plan import Plan

# The best feed is often a small share of what the pump can give.
DECADES = 2.5


def scattered(plan: Plan, count: int, random: np.random.Generator) -> np.ndarray:
    """Return starting points, (count, choices): a Latin hypercube, with the profiles replaced by typical shapes."""
    shape = (count, len(plan.labels))
    points = (random.random(shape).argsort(0) + random.random(shape)) / count
    points[:, : plan.free_times].sort(1)
    for members in plan.profiles:
        points[:, members] = _shaped(points[:, members], random)
    return points


def _shaped(noise: np.ndarray, random: np.random.Generator) -> np.ndarray:
    count, steps = noise.shape
    time, (first, second, level) = (np.arange(steps) + 0.5) / steps, random.random((3, count, 1))
    early, late = np.minimum(first, second), np.maximum(first, second)
    growing = np.exp((1 + 5 * first) * (time - 1))
    shapes = np.broadcast_arrays(
        1.0,
        noise,
        (first + (second - first) * time) / late,
        growing,
        growing[:, ::-1],
        growing * (time > second / 3),
        np.where(time > first, 1, second**3),
        np.where((early < time) & (time < late), 1, 0.2 * noise[:, :1]),
    )
    chosen = np.array(shapes)[random.permutation(count) % len(shapes), np.arange(count)]
    return chosen * np.where(random.random((count, 1)) < 0.5, level, 10 ** (-DECADES * level))


def neighbours(plan: Plan, point: np.ndarray) -> np.ndarray:
    """Return copies of the point with its profiles smoothed, or shifted by a step in time.

    No gradient leads out of a pause that lies one step too early, or out of a gap in a feed.
    """
    from scipy.ndimage import median_filter, uniform_filter1d

    def timed(shift: Callable[[np.ndarray], np.ndarray | float]) -> Callable[[np.ndarray], np.ndarray]:
        def moved(values: np.ndarray) -> np.ndarray:
            places = np.arange(len(values))
            return np.interp(places - shift(places / max(places[-1], 1)), places, values)

        return moved

    def smooth(values: np.ndarray) -> np.ndarray:
        return uniform_filter1d(median_filter(values, 3, mode="nearest"), 3, mode="nearest")

    def early(values: np.ndarray, sign: int) -> np.ndarray:
        """Move half of the peak to the step before it or, for a negative sign, two thirds of that step to the peak."""
        peak, values = max(int(values.argmax()), 1), values.copy()
        moved = values[peak] / 2 if sign > 0 else -values[peak - 1] * 2 / 3
        values[peak - 1 : peak + 1] += [moved, -moved]
        return np.clip(values, 0, 1)

    shifts = [timed(lambda _: 1), timed(lambda _: -1), timed(lambda share: share), timed(lambda share: -share)]
    changes: list[Callable] = [
        smooth,
        lambda values: smooth(shifts[0](values)),
        *shifts,
        *(partial(early, sign=own) for own in (1, -1)),
    ]
    profiles = [list(members) for members in plan.profiles if len(members) > 2]
    found = np.tile(point, (len(changes) * bool(profiles), 1))
    for row, change in zip(found, changes, strict=False):
        for members in profiles:
            row[members] = change(point[members])
    return found
