"""Fits with SciPy: finite differences around LSODA."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from benchmarks.problem import FIT_SD, PLATE_SD, PLATE_START, PLATE_TIMES, START, drift, fit_data, plate_readings


def fit(starts: int) -> Callable:
    times, readings, points = fit_data(starts)

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        values = np.exp(logarithms).tolist()
        solution = solve_ivp(
            lambda _, state: drift(state.tolist(), values), (0, times[-1]), START, "LSODA", times, rtol=1e-8, atol=1e-10
        )
        return np.log(solution.y / readings).ravel() / FIT_SD

    return lambda: [2 * least_squares(residuals, np.log(point)).cost for point in points]


def plate(wells: int) -> Callable:
    def fitted(readings: np.ndarray) -> float:
        def residuals(logarithms: np.ndarray) -> np.ndarray:
            rate, capacity, start = np.exp(logarithms).tolist()
            span = (0, PLATE_TIMES[-1])
            solution = solve_ivp(
                lambda _, x: rate * x * (1 - x / capacity), span, [start], "LSODA", PLATE_TIMES, rtol=1e-8, atol=1e-10
            )
            return (solution.y[0] - readings) / PLATE_SD

        return 2 * least_squares(residuals, np.log(list(PLATE_START.values()))).cost

    return lambda: list(map(fitted, plate_readings(wells)))
