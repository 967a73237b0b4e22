"""A fit from many starts with SciPy: finite differences around LSODA."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from benchmarks.problem import FIT_SD, START, drift, fit_data


def fit(starts: int) -> Callable:
    times, readings, points = fit_data(starts)

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        values = np.exp(logarithms).tolist()
        solution = solve_ivp(
            lambda _, state: drift(state.tolist(), values), (0, times[-1]), START, "LSODA", times, rtol=1e-8, atol=1e-10
        )
        return np.log(solution.y / readings).ravel() / FIT_SD

    return lambda: [2 * least_squares(residuals, np.log(point)).cost for point in points]
