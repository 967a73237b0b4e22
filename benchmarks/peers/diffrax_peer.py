"""Euler-Maruyama in diffrax, with its cheapest Brownian path; and neural ODEs with its default adjoint."""

from collections.abc import Callable

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import culture, problem
from benchmarks.problem import SIZE, START, STEP, change, moments, rates


def diffusion(model: str, paths: int, steps: int) -> Callable:
    jumps = np.array(change(np.eye(8)))

    def one_path(key: jax.Array) -> jax.Array:
        noise = diffrax.UnsafeBrownianPath((8,), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda time, state, _: jumps @ jnp.array(rates(state, jnp))),
            diffrax.ControlTerm(lambda time, state, _: jumps * jnp.sqrt(jnp.array(rates(state, jnp)) / SIZE), noise),
        )
        settings = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 2}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, steps * STEP, STEP, jnp.array(START), **settings).ys[0]

    run = jax.jit(lambda key: jax.vmap(one_path)(jax.random.split(key, paths)))
    return lambda: moments(np.asarray(run(jax.random.key(0))))


def network(weights: int, gradient: bool, error: float) -> Callable:
    def slope(time: jax.Array, state: jax.Array, layers: list) -> jax.Array:
        return jnp.array([1, -2]) * problem.network_growth(state[1], state[0], layers, jnp)

    @equinox.filter_jit
    @equinox.filter_grad
    def slopes(layers: list, rtol: jax.Array) -> jax.Array:
        times, start = problem.NETWORK_TIMES, jnp.array(problem.NETWORK_START)
        settings = {"saveat": diffrax.SaveAt(ts=times), "stepsize_controller": diffrax.PIDController(rtol, rtol / 100)}
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(slope), diffrax.Tsit5(), 0.0, times[-1], None, start, layers, **settings
        )
        return -0.5 * jnp.sum(((path.ys[:, 0] - problem.network_readings()) / problem.NETWORK_SD) ** 2)

    layers = jax.device_put(problem.network_weights(weights))
    return problem.at_accuracy(lambda rtol: slopes(layers, np.asarray(rtol)), error)


def training(loss: float) -> Callable:
    """One seed, which is handed good scales and stops as soon as chi2 is below `loss`."""
    runs, sd = (
        jax.tree.map(lambda *leaves: np.array(leaves), *culture.runs(12, 0)),
        np.array([*culture.SENSORS.values()]),
    )
    spans, scales = runs.readings.max((0, 1))[:3], np.array([0.01, 0.04, 0.06, 0.5])
    first, form = equinox.partition(equinox.nn.MLP(3, 4, 7, 1, jnp.tanh, key=jax.random.key(0)), equinox.is_array)
    first = equinox.tree_at(lambda net: (net.layers[-1].weight, net.layers[-1].bias), first, replace_fn=jnp.zeros_like)

    def chi2_of_run(weights: equinox.Module, run: culture.Run) -> jax.Array:
        def slopes(time: jax.Array, state: jax.Array, _: None) -> jax.Array:
            specific = equinox.combine(weights, form)(2 * state[:3] / spans - 1) * scales * np.array([1, -1, 1, 1])
            return (specific * state[0]).at[1].add(run.feed * ((run.feed_on <= time) & (time < run.feed_off)))

        steps = diffrax.PIDController(3e-4, 1e-4, jump_ts=jnp.array([run.feed_on, run.feed_off]))
        settings = {"saveat": diffrax.SaveAt(ts=culture.TIMES), "stepsize_controller": steps, "max_steps": 256}
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(slopes), diffrax.Tsit5(), 0.0, culture.TIMES[-1], 1.0, run.start, throw=False, **settings
        )
        return (((path.ys - run.readings) / sd) ** 2).sum()

    def cost(weights: equinox.Module) -> jax.Array:
        return jnp.log(jax.vmap(chi2_of_run, (None, 0))(weights, runs).sum())

    optimiser = optax.lbfgs(memory_size=60)  # Adam, at rates from 0.003 to 0.03, is slower to every loss used here.

    @jax.jit
    def step(weights: equinox.Module, state: optax.OptState) -> tuple:
        value, slope = optax.value_and_grad_from_state(cost)(weights, state=state)
        changes, state = optimiser.update(slope, state, weights, value=value, grad=slope, value_fn=cost)
        return optax.apply_updates(weights, changes), state, jnp.exp(value)

    def run() -> list[float]:
        weights, state = first, optimiser.init(first)
        for _ in range(20_000):
            weights, state, chi2 = step(weights, state)
            if chi2 <= loss:
                break
        return [float(chi2 <= loss)]

    return run
