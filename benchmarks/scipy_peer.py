"""A fit from many starts with SciPy: finite differences around LSODA."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from benchmarks.problem import START


def fit(times: np.ndarray, readings: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The least sum of squares from each start, for the logarithms of the readings with an sd of 0.02."""

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        mu1, half1, mu2, half2, yield1, yield3 = np.exp(logarithms).tolist()

        def drift(_: float, state: np.ndarray) -> tuple:
            x1, s1, x2, s2 = state.tolist()
            first, second = mu1 * s1 / (half1 + s1) * x1, mu2 * s2 / (half2 + s2 + s2 * s2 / 256) * x2
            return (
                first - 0.2 * x1,
                0.4 * (10 - s1) - yield1 * first,
                second - 0.2 * x2,
                0.4 * (80 - s2) + 116.5 * first - yield3 * second,
            )

        solution = solve_ivp(drift, (0, times[-1]), START, "LSODA", times, rtol=1e-8, atol=1e-10).y
        return np.log(solution / readings).ravel() / 0.02

    return np.array([2 * least_squares(residuals, np.log(start)).cost for start in starts])
