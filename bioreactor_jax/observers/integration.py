"""Solve the equations of an observer from one knot to the next."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import real_type
from bioreactor_jax.observers.signals import Signal
from bioreactor_jax.simulation.adaptive import Progress, Trial, adapt, next_step
from bioreactor_jax.simulation.fixed_steps import equal_steps
from bioreactor_jax.simulation.runge_kutta import dormand_prince, error_ratio
from bioreactor_jax.simulation.stepper import Health, Status, over_segments

MOST_STEPS = 200_000


def integrate(slope: Callable, model: Model, tree: Any, sizes: Any, signal: Signal, dt: Any) -> tuple[Any, Health]:
    """`slope(model, tree, time)` has the form of `tree`, as have `sizes`, to which errors are compared near zero.

    With a `dt`, these are the Euler steps of the published discrete forms.
    """
    # The last entry keeps the vector from being empty.
    flat, unravel = ravel_pytree((tree, jnp.ones((), real_type())))
    sizes = jax.tree.map(lambda size, leaf: jnp.broadcast_to(size, leaf.shape).astype(flat.dtype), sizes, tree)
    scale = lax.stop_gradient(jnp.append(ravel_pytree(sizes)[0], 1))
    rtol = 1e-8 if real_type() == np.float64 else 1e-5

    def part(inside: Model, values: jax.Array, start: Any, end: Any, _: Any) -> tuple[jax.Array, Health]:
        def slope_at(values: jax.Array, time: Any) -> tuple[jax.Array, tuple]:
            return jnp.append(ravel_pytree(slope(inside, unravel(values)[0], time))[0], 0).astype(flat.dtype), ()

        def attempt(now: Progress, length: jax.Array) -> Trial:
            step = dormand_prince(slope_at, now.state[0], now.state[1], now.time, length)
            error = error_ratio(step.error, now.state[0], step.state, 1e-3 * scale, rtol)
            return Trial((step.state, step.slope), error <= 1, next_step(length, error, 5))

        if dt is None:
            (values, _), health = adapt(attempt, (values, slope_at(values, start)[0]), start, end, (), MOST_STEPS)
        else:
            count, length = equal_steps(start, end, dt)
            speed = _fastest(lambda own: slope_at(own, start)[0], values, scale)
            health = Health.fresh(())._replace(coarseness=(speed * length / 2).astype(np.float32))
            values = lax.fori_loop(0, count, lambda k, x: x + length * slope_at(x, start + k * length)[0], values)
        status = jnp.where(
            (health.status == 0) & ~jnp.isfinite(values).all(), np.int32(Status.NOT_FINITE), health.status
        )
        return jnp.where(status == 0, values, jnp.nan), health._replace(status=status)

    flat, health = over_segments(model, flat, signal.start, signal.end, Health.fresh(()), part)
    return unravel(flat)[0], health


def _fastest(slope: Callable, values: jax.Array, scale: jax.Array) -> jax.Array:
    """The largest eigenvalue of the Jacobian, roughly, by the power method."""
    along = jax.linearize(slope, lax.stop_gradient(values))[1]
    first = jnp.where(jnp.isfinite(scale), scale, 0)
    norms = lax.scan(lambda x, _: (along(x), jnp.linalg.norm(x / scale)), first, length=7)[1]
    return lax.stop_gradient(jnp.nan_to_num((norms[6] / norms[2]) ** 0.25))
