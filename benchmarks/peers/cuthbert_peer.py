"""The particle filter of cuthbert."""

from collections.abc import Callable
from typing import Any

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import systematic

from benchmarks import problem


def _move(key: jax.Array, state: jax.Array, reading: Any) -> jax.Array:
    def step(state: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        return jnp.stack(problem.euler_maruyama(state, jax.random.normal(key, (8,)), jnp)), None

    return jax.lax.scan(step, state, jax.random.split(key, problem.STEPS_PER_READING))[0]


def particle_filter(particles: int, readings: int) -> Callable:
    data = jnp.asarray(problem.readings(readings))
    own = build_filter(
        lambda key: jnp.array(problem.START),
        _move,
        lambda earlier, state, reading: problem.log_weight(reading, state),
        particles,
        systematic.resampling,
    )
    run = jax.jit(
        lambda key: cuthbert.filter(own, data, own.init_prepare(key=key), key=key).log_normalizing_constant[-1]
    )
    return lambda: run(jax.random.key(0))
