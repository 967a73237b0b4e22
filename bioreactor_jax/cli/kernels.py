"""A job for each kernel, on the catalog's digester. As a program, this times one for `bioreactor devices`."""

import functools
import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bioreactor_jax import filters
from bioreactor_jax.errors import BioreactorWarning
from bioreactor_jax.filters.estimation import estimate
from bioreactor_jax.identification.fitting import fit
from bioreactor_jax.identification.likelihood import log_likelihood
from bioreactor_jax.io.model_file import load_model
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.tanks import fixed_bed
from bioreactor_jax.numerics.trees import PyTree
from bioreactor_jax.results.base import Trajectories
from bioreactor_jax.settings import configure
from bioreactor_jax.simulation.ensemble import simulate

TIMES = np.arange(1, 6) / 5
RUN = Experiment(TIMES, {"S1": [2.0, 1.9, 1.9, 1.7, 1.8], "S2": [5.6, 6.0, 6.1, 6.6, 6.4]})
# Rounding can change a random jump or a resampled particle, after which two runs agree only in distribution.
STANDARD_ERRORS, ROUNDING = 5, 1e-6

# The values that a kernel computes, and the tolerance on each between devices.
Outcome = tuple[np.ndarray, np.ndarray]


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _exact(tree: PyTree) -> Outcome:
    values = _flat(tree)
    return values, ROUNDING * np.maximum(np.abs(values), ROUNDING * np.abs(values).max())


def _sampled(result: Trajectories, count: int) -> Outcome:
    means, sds, medians = (
        _flat([statistic[name] for name in result.model.states])
        for statistic in (result.mean, result.sd, result.quantiles[0.5])
    )
    error = STANDARD_ERRORS * sds * np.sqrt(2 / count) + ROUNDING * np.abs(means)
    return np.concatenate([means, sds, medians]), np.concatenate([error, error, 1.3 * error])


def _ensemble(model: Model, paths: int, share: int = 1, **options: Any) -> Outcome:
    return _sampled(simulate(model, TIMES, paths=paths // share, key=0, **options), paths // share)


def _particles(model: Model, paths: int) -> Outcome:
    return _sampled(estimate(model, RUN, filters.particle(paths, dt=0.01), key=0), paths // 20)


def _gaussian(model: Model, paths: int, kind: Callable) -> Outcome:
    result = estimate(model, RUN, kind())
    return _exact((result.mean, result.sd, result.log_likelihood))


@jax.jit
@jax.grad
def _gradient(dilutions: jax.Array, model: Model) -> jax.Array:
    schedule = list(zip(np.linspace(0, 1, len(dilutions), endpoint=False), dilutions, strict=True))
    return log_likelihood(model, Experiment(TIMES, RUN.samples, inputs={"D": schedule}))


KERNELS: dict[str, Callable[[Model, int], Outcome]] = {
    "ode": functools.partial(_ensemble, share=10),
    "stiff": functools.partial(_ensemble, share=100, solver="stiff"),
    "diffusion": functools.partial(_ensemble, method="sde", dt=0.002),
    "adaptive-diffusion": functools.partial(_ensemble, method="sde"),
    "tau-leap": functools.partial(_ensemble, method="tau-leap", dt=0.01),
    "adaptive-tau-leap": functools.partial(_ensemble, share=10, method="tau-leap"),
    "gillespie": lambda model, paths: _ensemble(model.set({"noise.size": 1e3}), paths, 100, method="ssa"),
    "large-model": lambda model, paths: _ensemble(fixed_bed(model, 8), paths, 100, method="sde", dt=0.002),
    "particles": _particles,
    "ekf": functools.partial(_gaussian, kind=filters.ekf),
    "ukf": functools.partial(_gaussian, kind=filters.ukf),
    "gradient": lambda model, paths: _exact(_gradient(np.full(50, 0.4), model)),
    "fit": lambda model, paths: _exact(fit(model, RUN, ["mu1_max", "mu2_max"], starts=32, key=0).values),
}


def measure(name: str, paths: int) -> dict[str, Any]:
    """Return a kernel's values, their tolerances, and its best time in three runs after the one that compiles."""
    model, seconds = load_model("am2"), []
    for _ in range(4):
        started = time.perf_counter()
        values, allowed = KERNELS[name](model, paths)
        seconds.append(time.perf_counter() - started)
    return {"seconds": min(seconds[1:]), "values": values.tolist(), "allowed": allowed.tolist()}


if __name__ == "__main__":
    configure()
    warnings.simplefilter("ignore", BioreactorWarning)
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
