"""Points of a plan from which to search. Its profiles get many shapes, since each shape has optima of its own."""

import numpy as np

from bioreactor_jax.planning.plan import Plan

# The best feed is often a small share of what the pump can give.
DECADES = 2.5


def scattered(plan: Plan, count: int, random: np.random.Generator) -> np.ndarray:
    """A Latin hypercube, (count, choices), but for the profiles."""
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
