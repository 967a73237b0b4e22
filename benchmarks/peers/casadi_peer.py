"""The fit with CasADi: CVODES with forward sensitivities, under SciPy."""

from collections.abc import Callable

import casadi
import numpy as np
from scipy.optimize import least_squares

from benchmarks.peers.starts import on_all_cores
from benchmarks.problem import FIT_SD, FREE, START, drift, fit_data


def fit(starts: int) -> Callable:
    times, readings, points = fit_data(starts)

    def built() -> Callable:
        state, values = casadi.SX.sym("state", len(START)), casadi.SX.sym("values", len(FREE))
        ode = {"x": state, "p": values, "ode": casadi.vertcat(*drift(*map(casadi.vertsplit, (state, values))))}
        solve = casadi.integrator("solve", "cvodes", ode, 0, times, {"reltol": 1e-8, "abstol": 1e-10})
        logarithms = casadi.MX.sym("logarithms", len(FREE))
        misfit = casadi.vec(casadi.log(solve(x0=START, p=casadi.exp(logarithms))["xf"] / readings)) / FIT_SD
        residuals, slopes = (
            casadi.Function("misfit", [logarithms], [result])
            for result in (misfit, casadi.jacobian(misfit, logarithms))
        )

        def fitted(point: np.ndarray) -> float:
            return (
                2
                * least_squares(
                    lambda at: residuals(at).full().ravel(), np.log(point), lambda at: slopes(at).full()
                ).cost
            )

        return fitted

    return on_all_cores(built, points)
