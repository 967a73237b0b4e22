"""CasADi under SciPy: a fit by CVODES with forward sensitivities, and a feed by single shooting."""

from collections.abc import Callable

import casadi
import numpy as np
from scipy.optimize import least_squares, minimize

from benchmarks.feeding import CASES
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


def best_feed(name: str, starts: int, steps: int) -> Callable:
    """So many Runge-Kutta `steps` for each value of the feed, and the gradient in reverse mode."""
    case = CASES[name]
    profiles = case.plan["inputs"]
    [count] = {profile["count"] for profile in profiles.values()}
    highest = np.tile([profile["between"][1] for profile in profiles.values()], count)

    def built() -> Callable:
        state, inputs = casadi.SX.sym("state", len(case.initial)), casadi.SX.sym("inputs", len(profiles))
        known = case.scope(
            casadi.vertsplit(state), dict(zip(profiles, casadi.vertsplit(inputs), strict=True)), casadi.exp
        )
        slope = casadi.Function("slope", [state, inputs], [casadi.vertcat(*case.drift(known))])
        gain = casadi.Function("gain", [state], [eval(case.objective, known)])
        feeds, now = casadi.SX.sym("feeds", len(highest)), casadi.DM(list(case.initial.values()))
        length = case.plan["until"] / count / steps
        for step in range(count * steps):
            held = feeds[step // steps * len(profiles) : (step // steps + 1) * len(profiles)]
            first = slope(now, held)
            second = slope(now + length / 2 * first, held)
            third = slope(now + length / 2 * second, held)
            now = now + length / 6 * (first + 2 * second + 2 * third + slope(now + length * third, held))
        loss = casadi.Function("loss", [feeds], [-gain(now), casadi.gradient(-gain(now), feeds)])

        def judged(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = loss(point)
            return float(value), gradient.full().ravel()

        bounds = [(0, high) for high in highest]
        return lambda point: -minimize(judged, point, jac=True, method="SLSQP", bounds=bounds).fun / case.best

    run = on_all_cores(built, highest * np.random.default_rng(0).random((starts, len(highest))))
    return lambda: np.nanmax(run())
