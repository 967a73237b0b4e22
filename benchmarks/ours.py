"""The workloads through the public interface. As for a peer, each function returns the call that is timed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bioreactor_jax as bj
from benchmarks import problem
from benchmarks.problem import FREE, LEAP, SENSOR_SD, STEP, STEPS_PER_READING


def _model(name: str = "digester") -> bj.Model:
    """The digester is AM2 from a fixed start, with both substrates measured and only its states reported."""
    if name == "food chain":
        return bj.load_model(Path(__file__).with_name("food_chain.toml"))
    tables = bj.load_model("am2").set({f"{state}.sd": 0 for state in problem.DIGESTER.start}).declaration()
    tables["reactions"]["methanogenesis"]["rate"] = "haldane(S2, mu2_max, Ks2, Ki2) * X2"
    tables["expressions"] = {}
    tables["sensors"] = {"S1": {"sd": SENSOR_SD[0]}, "S2": {"sd": SENSOR_SD[1]}}
    return bj.Model(**tables).set({"k1": 42, "k2": 116} if name == "whole yields" else {})


def _ensemble(model: bj.Model, until: float, **options: Any) -> Callable:
    def run() -> np.ndarray:
        result = bj.simulate(model, [until], key=0, quantiles=(), **options)
        return np.concatenate([*result.mean.values(), *result.sd.values()])

    return run


def diffusion(model: str, paths: int, steps: int) -> Callable:
    return _ensemble(_model(model), steps * STEP, method="sde", paths=paths, dt=STEP)


def tau_leap(model: str, paths: int, steps: int, size: float) -> Callable:
    return _ensemble(_model(model).set({"noise.size": size}), steps * LEAP, method="tau-leap", paths=paths, dt=LEAP)


def gillespie(model: str, paths: int, size: float) -> Callable:
    return _ensemble(_model(model).set({"noise.size": size}), 1.0, method="ssa", paths=paths)


def ode(culture: str, paths: int) -> Callable:
    """A sweep over the growth rate, with daily output."""
    model, name = _model(), "mu1_max"
    if culture != "digester":
        events = (
            {"thin": {"when": "X > 2", "set": {"X": "0.8 * X", "S": "0.8 * S + 2"}}} if culture == "turbidostat" else {}
        )
        growth = {"equation": "2 S -> X", "rate": "monod(S, mu1_max, 0.5) * X"}
        tables = {"species": {"X": 0.1, "S": 10}, "parameters": {name: 1}, "reactions": {"growth": growth}}
        model = bj.Model(**tables, events=events)
    model = model.set({name: np.linspace(0.5, 1.5, paths)})
    return lambda: np.concatenate([*bj.simulate(model, np.arange(1.0, 11), quantiles=()).mean.values()])


def bands(paths: int, rows: int) -> Callable:
    """The catalog's digester as it stands, with the default quantiles of all six quantities."""
    model, times = bj.load_model("am2"), STEPS_PER_READING * STEP * np.arange(1, rows + 1)
    return lambda: bj.simulate(model, times, method="sde", paths=paths, dt=STEP, key=0).quantiles[0.95]["methane"]


def _experiment(readings: int) -> bj.Experiment:
    samples = dict(zip(("S1", "S2"), problem.readings(readings).T, strict=True))
    return bj.Experiment(times=STEPS_PER_READING * STEP * np.arange(1, readings + 1), samples=samples)


def _log_likelihood(particles: int, readings: int) -> Callable:
    model, run, estimator = _model(), _experiment(readings), bj.filters.particle(particles, dt=STEP, threshold=1)

    def of(values: jax.Array, key: jax.Array) -> jax.Array:
        return bj.estimate(model.set(dict(zip(FREE, values, strict=True))), run, estimator, key=key).log_likelihood

    return of


def particle_filter(particles: int, readings: int) -> Callable:
    compiled, key = jax.jit(_log_likelihood(particles, readings)), jax.random.key(0)
    return lambda: compiled(np.array(list(FREE.values())), key)


def particle_gradient(particles: int, readings: int) -> Callable:
    compiled, key = jax.jit(jax.value_and_grad(_log_likelihood(particles, readings))), jax.random.key(0)
    return lambda: jax.block_until_ready(compiled(np.array(list(FREE.values())), key))[0]


def tracking(particles: int, readings: int) -> Callable:
    """The filter with all that it reports by default."""
    model, run, estimator = _model(), _experiment(readings), bj.filters.particle(particles, dt=STEP, threshold=1)
    return lambda: bj.estimate(model, run, estimator, key=0).log_likelihood


def unscented(runs: int | None, readings: int) -> Callable:
    """The last mean and the log-likelihood, from the same discrete model that the peers are handed."""
    system = bj.filters.StateSpace(
        mean=np.array(problem.START),
        covariance=np.diag(problem.PRIOR_VARIANCE),
        transition=lambda state: problem.runge_kutta(state, lambda x: jnp.array(problem.drift(x))),
        process_covariance=np.diag(problem.PROCESS_VARIANCE),
        observation=lambda state: state[1::2],
        sensor_covariance=np.diag(np.square(SENSOR_SD)),
    )
    data = jnp.asarray(problem.readings(readings, runs))

    @jax.jit
    def run(data: jax.Array) -> jax.Array:
        result = system.filter(data, bj.filters.ukf(kappa=1.0))
        return jnp.append(result.mean[..., -1, :], result.log_likelihood[..., None], -1)

    return lambda: run(data)


def fit(starts: int) -> Callable:
    """The least sum of squares from each start."""
    (times, readings, points), states = problem.fit_data(starts), problem.DIGESTER.start
    noise = {"noise": "log-normal", "relative_sd": problem.FIT_SD}
    model = bj.Model(**_model().declaration() | {"sensors": dict.fromkeys(states, noise)})
    run = bj.Experiment(times=times, samples=dict(zip(states, readings, strict=True)))
    return lambda: bj.fit(model, run, list(FREE), starts=dict(zip(FREE, points.T, strict=True))).starts.chi2
