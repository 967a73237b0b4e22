"""Euler-Maruyama in diffrax, with its cheapest Brownian path."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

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
