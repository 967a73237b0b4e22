"""The fit with libroadrunner: the model compiled by LLVM, CVODE, and SciPy's finite differences."""

from collections.abc import Callable

import antimony
import numpy as np
import roadrunner
from scipy.optimize import least_squares

from benchmarks.peers.starts import on_all_cores
from benchmarks.problem import DIGESTER, FIT_SD, FREE, fit_data

MODEL = """
r1 := mu1_max * S1 / (Ks1 + S1) * X1; r2 := mu2_max * S2 / (Ks2 + S2 + S2^2 / 256) * X2
X1' = r1 - 0.2 * X1; S1' = 0.4 * (10 - S1) - k1 * r1
X2' = r2 - 0.2 * X2; S2' = 0.4 * (80 - S2) + 116.5 * r1 - k3 * r2
"""


def digester() -> roadrunner.RoadRunner:
    antimony.loadAntimonyString(
        MODEL + "; ".join(f"{name} = {value}" for name, value in (DIGESTER.start | FREE).items())
    )
    return roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))


def fit(starts: int) -> Callable:
    times, readings, points = fit_data(starts)

    def built() -> Callable:
        runner = digester()
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-8, 1e-10
        runner.timeCourseSelections = list(DIGESTER.start)

        def residuals(logarithms: np.ndarray) -> np.ndarray:
            runner.reset()
            for name, value in zip(FREE, np.exp(logarithms), strict=True):
                runner[name] = value
            return np.log(np.asarray(runner.simulate(0, times[-1], len(times) + 1))[1:].T / readings).ravel() / FIT_SD

        return lambda point: 2 * least_squares(residuals, np.log(point), diff_step=1e-5).cost

    return on_all_cores(built, points)
