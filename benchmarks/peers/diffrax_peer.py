"""Euler-Maruyama in diffrax, with its cheapest Brownian path; and a neural ODE with its default adjoint."""

from collections.abc import Callable

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import problem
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
