"""The bootstrap filter of the package `particles`."""

from collections.abc import Callable

import numpy as np
from particles import SMC, FeynmanKac

from benchmarks import problem


def particle_filter(particles: int, readings: int) -> Callable:
    data, generator = problem.readings(readings), np.random.default_rng(0)

    class Digester(FeynmanKac):
        def M0(self, count: int) -> np.ndarray:
            return self.M(0, np.tile(problem.START, (count, 1)))

        def M(self, time: int, earlier: np.ndarray) -> np.ndarray:
            state = earlier.T
            for _ in range(problem.STEPS_PER_READING):
                state = problem.euler_maruyama(state, generator.standard_normal((8, len(earlier))))
            return np.stack(state, 1)

        def logG(self, time: int, earlier: np.ndarray, state: np.ndarray) -> np.ndarray:
            return problem.log_weight(data[time], state.T)

    def run() -> float:
        own = SMC(fk=Digester(T=readings), N=particles, resampling="systematic", ESSrmin=1.0)
        own.run()
        return own.logLt

    return run
