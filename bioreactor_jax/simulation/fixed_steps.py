"""Cross an interval in equal steps, and keep watch on whether they are short enough."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.simulation.stepper import Health

STEPS_BETWEEN_CHECKS = 32

# (state, time, step length, step number) -> the next state, and the move's `clipped` and `log_probability`.
Move = Callable[[State, Any, Any, jax.Array], tuple[State, Any, Any]]


def equal_steps(start: Any, end: Any, dt: Any) -> tuple[jax.Array, jax.Array]:
    """The fewest equal steps of at most `dt`, and their length. Rounding of the ends adds no step."""
    length = end - start
    slack = 4 * jnp.finfo(jnp.result_type(length)).eps * jnp.abs(end)
    count = jnp.ceil(lax.stop_gradient((length - slack) / dt) * (1 - 1e-9))
    count = jnp.clip(count, length > 0, 2**31 - 256)
    return count.astype(np.int32), length / jnp.maximum(count, 1)


def coarseness(model: Model, state: State, time: Any, step: Any) -> jax.Array:
    """Above one, an Euler step overshoots the fastest mode, or loses over 5% of a growth for each e-fold."""
    fastest, growth = dynamics.time_scales(model, state, time)
    return (lax.stop_gradient(step) * jnp.maximum(fastest, 10 * growth)).astype(np.float32)


def march(
    model: Model, state: State, start: Any, end: Any, dt: Any, move: Move, health: Health
) -> tuple[State, Health]:
    count, length = equal_steps(start, end, dt)
    most = count.max()

    def step(number: jax.Array, carry: tuple) -> tuple:
        # Clipping what the last step left, not this one's result, keeps the count out of the costly fusions.
        state, clipped, log_probability = carry
        own_length = length if count.ndim == 0 else jnp.where(number < count, length, 0)
        old, time = dynamics.non_negative(model, state), start + number * length
        moved, cut, drawn = move(old, time, own_length, number)
        if model.structure.thresholds:
            cut = cut | dynamics.any_negative(model, moved)
            moved = triggers.after_step(model, old, time, moved, time + own_length)
        return (
            moved,
            clipped + (dynamics.any_negative(model, state) | cut),
            None if drawn is None else log_probability + drawn,
        )

    def group(carry: tuple) -> tuple:
        first, state, health = carry
        seen = coarseness(model, dynamics.non_negative(model, state), start + first * length, length)
        stop = jnp.minimum(first + STEPS_BETWEEN_CHECKS, most)
        state, clipped, drawn = lax.fori_loop(first, stop, step, (state, health.clipped, health.log_probability))
        return (
            stop,
            state,
            health._replace(clipped=clipped, coarseness=jnp.fmax(health.coarseness, seen), log_probability=drawn),
        )

    first = (np.int32(0), state, health)
    _, state, health = lax.while_loop(lambda carry: carry[0] < most, group, first)
    clipped = health.clipped + dynamics.any_negative(model, state)
    return dynamics.non_negative(model, state), health._replace(clipped=clipped)
