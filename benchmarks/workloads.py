"""The workloads, each through the public interface."""

import jax
import numpy as np

import bioreactor_jax as bj
from benchmarks import numba_peer
from benchmarks.harness import OURS, Workload
from benchmarks.problem import STEP, digester, observations, readings


def _moments(states: np.ndarray) -> np.ndarray:
    return np.concatenate([states.mean(0), states.std(0)])


def _ensemble(model: bj.Model, until: float, **options: object) -> np.ndarray:
    result = bj.simulate(model, [until], key=0, quantiles=(), **options)
    return np.concatenate([*result.mean.values(), *result.sd.values()])


def _sampling_error(sd: list[float], paths: int) -> np.ndarray:
    """4.5 standard errors of the difference between two ensembles."""
    return 4.5 * np.tile(sd, 2) * np.sqrt(2 / paths)


def sde() -> Workload:
    model, paths, steps = digester(), 100_000, 1000
    contenders = {
        OURS: lambda: _ensemble(model, steps * STEP, method="sde", paths=paths, dt=STEP),
        "Numba": lambda: _moments(numba_peer.diffusion(paths, steps)),
    }
    tolerance = _sampling_error([0.0052, 0.063, 0.0062, 0.282], paths)
    return Workload("SDE ensemble: 1e5 paths x 1000 steps", paths * steps, "path-steps", contenders, tolerance)


def particle_filter(particles: int = 100_000) -> Workload:
    model, run = digester(), observations(100)
    estimator = bj.filters.particle(particles, dt=STEP, threshold=1)
    log_likelihood = jax.jit(lambda model, key: bj.estimate(model, run, estimator, key=key).log_likelihood)
    contenders = {
        OURS: lambda: log_likelihood(model, jax.random.key(0)),
        "Numba": lambda: numba_peer.particle_filter(particles, readings(run), numba_peer.generators(0)),
    }
    title = f"Particle filter: {particles} particles x 100 readings x 10 steps"
    return Workload(title, particles * 1000, "particle-steps", contenders, 60 / particles**0.5)


WORKLOADS = {"sde": sde, "filter": particle_filter, "small-filter": lambda: particle_filter(1000)}
