"""The particle filter of pypomp, which finds the arguments of its functions by these names."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pypomp

from benchmarks import problem

NAMES = list(problem.DIGESTER.start)


def _initial(theta_: Any, key: Any, covars: Any, t0: Any) -> dict:
    return dict(problem.DIGESTER.start)


def _step(X_: dict, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict:
    moved = problem.euler_maruyama([X_[name] for name in NAMES], jax.random.normal(key, (8,)), jnp)
    return dict(zip(NAMES, moved, strict=True))


def _density(Y_: dict, X_: dict, theta_: Any, covars: Any, t: Any) -> Any:
    return problem.log_weight((Y_["first"], Y_["second"]), [X_[name] for name in NAMES])


def particle_filter(particles: int, readings: int) -> Callable:
    model = pypomp.Pomp(
        ys=pandas.DataFrame(problem.readings(readings), 0.1 * np.arange(1, readings + 1), ["first", "second"]),
        theta=pypomp.PompParameters({"unused": 1.0}),
        statenames=NAMES,
        t0=0.0,
        rinit=_initial,
        rproc=_step,
        dmeas=_density,
        nstep=problem.STEPS_PER_READING,
    )

    def run() -> float:
        model.pfilter(J=particles, key=jax.random.key(0))
        return np.asarray(model.results_history[-1].logLiks).item()

    return run
