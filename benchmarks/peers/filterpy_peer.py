"""The unscented filter of FilterPy. Its points are drawn again before each update, as the others' are."""

from collections.abc import Callable

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from benchmarks import problem


def unscented(runs: None, readings: int) -> Callable:
    def transition(state: np.ndarray, _: float) -> np.ndarray:
        return problem.runge_kutta(state, lambda x: np.array(problem.drift(x.tolist())))

    def run() -> np.ndarray:
        points, total = MerweScaledSigmaPoints(4, alpha=1.0, beta=2.0, kappa=1.0), 0.0
        own = UnscentedKalmanFilter(4, 2, 0.1, lambda state: state[1::2], transition, points)
        own.x, own.P = np.array(problem.START), np.diag(problem.PRIOR_VARIANCE)
        own.Q, own.R = np.diag(problem.PROCESS_VARIANCE), np.diag(np.square(problem.SENSOR_SD))
        for reading in data:
            own.sigmas_f = points.sigma_points(own.x, own.P)
            own.update(reading)
            # Its own `log_likelihood` goes through SciPy, which is slower.
            total -= 0.5 * (own.y @ own.SI @ own.y + np.log(np.linalg.det(2 * np.pi * own.S)))
            last = own.x.copy()
            own.predict()
        return np.append(last, total)

    data = problem.readings(readings)
    return run
