"""The workloads through the public interface. As for a peer, each function returns the call that is timed."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bioreactor_jax as bj
from benchmarks import culture, feeding, networks, problem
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


def diffusion(model: str, paths: int, steps: int, own_scan: bool = False) -> Callable:
    if not own_scan:
        return _ensemble(_model(model), steps * STEP, method="sde", paths=paths, dt=STEP)

    @jax.jit
    def run(model: bj.Model, key: jax.Array) -> jax.Array:
        def step(x: jax.Array, item: tuple) -> tuple[jax.Array, None]:
            return bj.core.euler_maruyama_step(model, x, item[0], STEP, item[1]), None

        start = jnp.tile(bj.core.initial(model), (paths, 1))
        x = jax.lax.scan(step, start, (STEP * np.arange(steps), jax.random.split(key, steps)))[0]
        return jnp.concatenate([x.mean(0), x.std(0)])

    return functools.partial(run, _model(model), jax.random.key(0))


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


def _timed(function: Callable, gradient: bool) -> Callable:
    """Gives the value alone, but waits for any gradient."""
    compiled = jax.jit(jax.value_and_grad(function) if gradient else function)
    return lambda *arguments: jax.tree.leaves(jax.block_until_ready(compiled(*arguments)))[0]


def particle_filter(particles: int, readings: int, gradient: bool = False, weights: int = 0) -> Callable:
    """In six parameters, or in the `weights` of a network that changes the first growth rate."""
    model, run, estimator = _model(), _experiment(readings), bj.filters.particle(particles, dt=STEP, threshold=1)
    values = problem.network_weights(weights) if weights else np.array(list(FREE.values()))
    if weights:
        tables = model.declaration()
        tables["expressions"] = {"learnt": lambda S1, X1, net: 1 + problem.network_output(S1, X1, net, jnp) / 100}
        tables["reactions"]["acidogenesis"]["rate"] = "monod(S1, mu1_max, Ks1) * X1 * learnt"
        model = bj.Model(**tables, weights={"net": values})

    def log_likelihood(values: Any, key: jax.Array) -> jax.Array:
        changed = model.set({"net": values} if weights else dict(zip(FREE, values, strict=True)))
        return bj.estimate(changed, run, estimator, key=key).log_likelihood

    return functools.partial(_timed(log_likelihood, gradient), jax.device_put(values), jax.random.key(0))


def network(weights: int, gradient: bool = False, error: float | None = None) -> Callable:
    """The likelihood of a batch culture that grows by a network: at the default tolerance, or with a gradient that has
    the given `error`."""
    layers = jax.device_put(problem.network_weights(weights))
    growth = {"equation": "2 S -> X", "rate": lambda S, X, net: problem.network_growth(S, X, net, jnp)}
    model = bj.Model(
        species=dict(zip("XS", problem.NETWORK_START, strict=True)),
        weights={"net": layers},
        reactions={"growth": growth},
        sensors={"X": {"sd": problem.NETWORK_SD}},
    )
    run = bj.Experiment(problem.NETWORK_TIMES, {"X": problem.network_readings()})

    def log_likelihood(layers: list, rtol: float | None = None) -> jax.Array:
        return bj.log_likelihood(model.set(net=layers), run, rtol=rtol)

    if error is None:
        return functools.partial(_timed(log_likelihood, gradient), layers)
    return problem.at_accuracy(functools.partial(jax.jit(jax.grad(log_likelihood)), layers), error)


def published(name: str, error: float) -> Callable:
    """The likelihood of a PEtab problem, and its gradient in the logarithms of all that is estimated."""
    model, runs, free, _ = bj.load_petab(problem.petab_file(name))
    model = bj.Model(**model.declaration() | {"solver": "stiff"})

    def log_likelihood(logarithms: jax.Array, rtol: float) -> jax.Array:
        return bj.log_likelihood(model.set(dict(zip(free, jnp.exp(logarithms), strict=True))), runs, rtol=rtol)

    scored = jax.jit(lambda *arguments: jnp.hstack(jax.value_and_grad(log_likelihood)(*arguments)))
    point = problem.displaced(np.array([model[title] for title in free]))
    return problem.scored_within(lambda rtol: np.asarray(scored(point, float(rtol))), error)


def building(species: int, method: str) -> Callable:
    """From the declaration to the first answer."""
    times = np.arange(1, 6) / 5

    def run() -> np.ndarray:
        model = networks.network(species)
        if method == "ukf":
            run = bj.Experiment([0.05], {name: [model[f"{name}.initial"]] for name in model.sensors})
            return bj.estimate(model, run, bj.filters.ukf()).mean["C1"]
        name, _, dt = method.partition(" ")
        options = {} if name == "ode" else {"paths": 100, "key": 0, "quantiles": (), "dt": float(dt) if dt else None}
        return bj.simulate(model, times, method=name, **options).mean["C1"]

    return run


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


def plate(wells: int) -> Callable:
    """The least sum of squares of each well, fitted one by one."""
    model = bj.Model(
        species={"X": 1},
        parameters={"rate": 1, "capacity": 1},
        reactions={"growth": {"equation": "-> X", "rate": "logistic(X, rate, capacity) * X"}},
        sensors={"X": {"sd": problem.PLATE_SD}},
    ).set(problem.PLATE_START)
    runs = [bj.Experiment(problem.PLATE_TIMES, {"X": readings}) for readings in problem.plate_readings(wells)]
    return lambda: [bj.fit(model, run, problem.PLATE_START).chi2 for run in runs]


def best_feed(name: str, starts: int, steps: int) -> Callable:
    case, model = feeding.CASES[name], feeding.CASES[name].model()
    return lambda: bj.optimise(model, maximise=case.objective, **case.plan, starts=starts).objective / case.best


def predictive(periods: int, scenarios: bool) -> Callable:
    model = bj.Model(**feeding.CONTROLLED.model().declaration() | {"sensors": {name: {"sd": 0.01} for name in "XSPV"}})
    settings = {"bounds": (0, 0.2), "constraints": feeding.CONTROL_LIMITS, "move_penalty": 1}
    controller = bj.controllers.predictive(
        input="F", maximise="P", **settings, scenarios=feeding.SCENARIOS if scenarios else None
    )
    return lambda: bj.control(model.set(Y=0.4), np.arange(periods + 1.0), controller, model=model).mean["P"][-1]


def sobol(samples: int) -> Callable:
    model, settings = _model(), {"bounds": problem.SOBOL_BOUNDS, "samples": samples}

    def run() -> list[float]:
        found = bj.analysis.sensitivity(model, "S2", problem.SOBOL_UNTIL, FREE, **settings)
        return [index.value for indices in (found.first, found.total) for index in indices.values()]

    return run


def training(loss: float) -> Callable:
    model, runs = culture.hybrid(6), culture.experiments(culture.runs(12, 0))

    def run() -> list[float]:
        with warnings.catch_warnings(action="ignore", category=bj.BioreactorWarning):
            fitted = bj.fit(model, runs, "net")
        return [float(fitted.chi2 <= loss)]

    return run
