"""The workloads, each through the public interface."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import bioreactor_jax as bj
from benchmarks import numba_peer, scipy_peer
from benchmarks.harness import OURS, Workload
from benchmarks.problem import STEP, digester, discrete_digester, observations, readings

FREE = ("mu1_max", "Ks1", "mu2_max", "Ks2", "k1", "k3")


def _moments(states: np.ndarray) -> np.ndarray:
    return np.concatenate([states.mean(0), states.std(0)])


def _ensemble(model: bj.Model, until: float, **options: object) -> np.ndarray:
    result = bj.simulate(model, [until], key=0, quantiles=(), **options)
    return np.concatenate([*result.mean.values(), *result.sd.values()])


def _sampling_error(sd: ArrayLike, paths: int) -> np.ndarray:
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


def _whole_yields(size: float) -> bj.Model:
    return digester().set({"k1": 42, "k2": 116, "noise.size": size})


def tau_leap(size: float) -> Workload:
    model, paths, steps, leap = _whole_yields(size), 10_000, 200, 0.002
    contenders = {
        OURS: lambda: _ensemble(model, steps * leap, method="tau-leap", paths=paths, dt=leap),
        "Numba": lambda: _moments(numba_peer.tau_leap(paths, steps, size, leap)),
    }
    tolerance = _sampling_error(np.array([0.007, 0.18, 0.011, 1.7]) * np.sqrt(1e3 / size), paths)
    return Workload(
        f"Tau-leap at size {size:g}: 1e4 paths x 200 leaps", paths * steps * 8, "draws", contenders, tolerance
    )


def gillespie() -> Workload:
    model, paths = _whole_yields(1e3), 4000
    contenders = {
        OURS: lambda: _ensemble(model, 1.0, method="ssa", paths=paths),
        "Numba": lambda: _moments(numba_peer.gillespie(paths, 1e3, 1.0, numba_peer.generators(0))),
    }
    tolerance = _sampling_error([0.011, 0.21, 0.013, 1.6], paths)
    return Workload("Gillespie: 4000 paths x 39,400 events", paths * 39_430, "events", contenders, tolerance)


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


def unscented(runs: int | None) -> Workload:
    """Both sides are handed the same discrete model, and return the last mean and the log-likelihood."""
    from benchmarks import dynamax_peer

    system, estimator, single = discrete_digester(), bj.filters.ukf(kappa=1.0), readings(observations(1000))
    data = single if runs is None else single + 1e-4 * np.arange(runs)[:, None, None]

    @jax.jit
    def ours(system: bj.filters.StateSpace, data: jax.Array) -> jax.Array:
        result = system.filter(data, estimator)
        return jnp.append(result.mean[..., -1, :], result.log_likelihood[..., None], -1)

    theirs = dynamax_peer.unscented(system, batched=runs is not None)
    contenders = {OURS: lambda: ours(system, data), "dynamax": lambda: theirs(data)}
    return Workload(f"Unscented filter: {runs or 1} run(s) x 1000 steps", 1000 * (runs or 1), "steps", contenders, 1e-3)


def fit() -> Workload:
    noise = {"noise": "log-normal", "relative_sd": 0.02}
    model = bj.Model(**digester().declaration() | {"sensors": dict.fromkeys(digester().states, noise)})
    run = jax.device_get(bj.measure(bj.simulate(model, 0.2 * np.arange(1, 51)), key=0))
    starts = np.array([model[name] for name in FREE]) * np.exp(0.3 * np.random.default_rng(0).normal(size=(32, 6)))
    contenders = {
        OURS: lambda: bj.fit(model, run, FREE, starts=dict(zip(FREE, starts.T, strict=True))).starts.chi2,
        "SciPy": lambda: scipy_peer.fit(run.times, np.array([run.samples[name] for name in model.states]), starts),
    }
    return Workload("Fit: 6 parameters, 200 readings, 32 starts", 32, "starts", contenders, 1e-2)


def particle_gradient() -> Workload:
    """The peer is our own filter without the gradient, so that the ratio is the gradient's cost in filter runs."""
    model, run, estimator = digester(), observations(100), bj.filters.particle(10_000, dt=STEP, threshold=1)
    values = np.array([model[name] for name in FREE])

    def log_likelihood(values: jax.Array) -> jax.Array:
        return bj.estimate(model.set(dict(zip(FREE, values, strict=True))), run, estimator, key=0).log_likelihood

    alone, both = jax.jit(log_likelihood), jax.jit(jax.value_and_grad(log_likelihood)).lower(values).compile()
    print(f"\nThe particle gradient needs {both.memory_analysis().temp_size_in_bytes / 1e6:.0f} MB of working memory.")
    contenders = {OURS: lambda: alone(values), "with the gradient": lambda: jax.block_until_ready(both(values))[0]}
    return Workload(
        "Particle gradient: 1e4 particles, 1000 steps, 6 parameters", 1e7, "particle-steps", contenders, 0.3
    )


WORKLOADS = {
    "fit": fit,
    "particle-gradient": particle_gradient,
    "ukf": lambda: unscented(None),
    "ukf-batch": lambda: unscented(1000),
    "sde": sde,
    "tau-leap-low": lambda: tau_leap(1e3),
    "tau-leap-high": lambda: tau_leap(1.5e5),
    "gillespie": gillespie,
    "filter": particle_filter,
    "small-filter": lambda: particle_filter(1000),
}
