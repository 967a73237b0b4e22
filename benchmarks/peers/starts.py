"""Share the starts of a fit among processes, one for each core."""

import atexit
import multiprocessing
import os
from collections.abc import Callable

import numpy as np

_fit_from: Callable[[np.ndarray], float]


def _build(builder: Callable) -> None:
    global _fit_from
    _fit_from = builder()


def _run(point: np.ndarray) -> float:
    return _fit_from(point)


def on_all_cores(builder: Callable, points: np.ndarray) -> Callable:
    """`builder` gives the function from a start to its least sum of squares. One start stays in this process."""
    if len(points) == 1:
        _build(builder)
        return lambda: list(map(_run, points))
    pool = multiprocessing.get_context("fork").Pool(os.cpu_count(), _build, (builder,))
    atexit.register(pool.terminate)
    return lambda: pool.map(_run, points, 1)
