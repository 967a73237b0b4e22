"""Output times. Every grid has as many, since another count would be compiled anew."""

import functools

import numpy as np

from tests.invariance.judge import Course
from tests.invariance.reactors import HORIZON

COUNT = 8
GRIDS = ("scattered", "in step", "one gap")
CLEAR_OF_KNOWN_MOMENTS = 0.02
CLEAR_OF_CROSSINGS = 0.2  # Noise moves a crossing, and every path must be on the same side of it.


@functools.cache
def output_times(reactor, grid="scattered"):
    """Times at which nothing is about to jump, or has just jumped."""
    wanted = {
        "scattered": (np.arange(COUNT) + np.random.default_rng([reactor.seed, 4]).uniform(0.3, 1, COUNT))
        * (HORIZON / COUNT),
        "in step": (np.arange(COUNT) + 1.02) * reactor.numbers["period"],
        "one gap": np.append(np.arange(1, COUNT) * np.pi / 200, HORIZON - np.pi / 100),
    }[grid]
    course = Course(reactor)
    margins = [(time, CLEAR_OF_KNOWN_MOMENTS) for time, _ in course.calendar]
    if course.levels:
        course.advance(HORIZON + 2)
        margins += [(time, CLEAR_OF_CROSSINGS) for time in course.crossings]
    times, nudge = [0.0], np.e / 300
    for time in wanted:
        while time < times[-1] + nudge or any(abs(time - moment) < margin for moment, margin in margins):
            time += nudge
        times.append(float(time))
    return tuple(times[1:])
