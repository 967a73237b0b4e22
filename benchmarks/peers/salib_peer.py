"""Sobol indices with SALib, whose runs libroadrunner simulates on all cores."""

from collections.abc import Callable

import numpy as np
from SALib.analyze.sobol import analyze
from SALib.sample.sobol import sample

from benchmarks.peers.libroadrunner_peer import digester
from benchmarks.peers.starts import on_all_cores
from benchmarks.problem import FREE, SOBOL_BOUNDS, SOBOL_UNTIL


def sobol(samples: int) -> Callable:
    problem = {"num_vars": len(FREE), "names": list(FREE), "bounds": list(SOBOL_BOUNDS.values())}

    def built() -> Callable:
        runner = digester()
        runner.integrator.relative_tolerance, runner.timeCourseSelections = 1e-6, ["S2"]

        def final(values: np.ndarray) -> float:
            runner.reset()
            for name, value in zip(FREE, values, strict=True):
                runner[name] = value
            return runner.simulate(0, SOBOL_UNTIL, 2)[-1, 0]

        return lambda block: list(map(final, block))

    simulated = on_all_cores(built, np.split(sample(problem, samples, calc_second_order=False, seed=0), 16))

    def run() -> np.ndarray:
        found = analyze(problem, np.ravel(simulated()), calc_second_order=False, seed=0)
        return np.r_[found["S1"], found["ST"]]

    return run
