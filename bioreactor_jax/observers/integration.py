"""Solve the equations of an observer from one knot to the next."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import loops, rounding
from bioreactor_jax.numerics.trees import PyTree, real_type
from bioreactor_jax.observers.signals import Signal
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.solving.flow import Flow, Move, follow
from bioreactor_jax.simulation.solving.runge_kutta import error_ratio
from bioreactor_jax.simulation.solving.segments import over_segments
from bioreactor_jax.simulation.steppers.fixed_steps import equal_steps
from bioreactor_jax.simulation.steppers.random_steps import without_threshold_derivatives

MOST_STEPS = 200_000


class _Equations(Flow):
    """An observer's ODE, with its pytree flattened to a vector. A dummy last entry keeps that from being empty."""

    def __init__(self, slope: Callable, states: Callable, unravel: Callable, scale: jax.Array) -> None:
        self._slope, self._states, self._unravel, self._scale = slope, states, unravel, scale
        self.rtol = 1e-8 if real_type() == np.float64 else 1e-5

    def slope(self, model: Model, values: jax.Array, time: Time) -> jax.Array:
        return jnp.append(ravel_pytree(self._slope(model, self._unravel(values)[0], time))[0], 0).astype(values.dtype)

    def states(self, values: jax.Array, time: jax.Array) -> State:
        return tuple(self._states(self._unravel(values)[0], time))

    def error(self, old: jax.Array, move: Move, floor: jax.Array) -> jax.Array:
        return error_ratio(move.error, old, move.values, 1e-3 * self._scale, self.rtol)


def integrate(
    slope: Callable,
    model: Model,
    tree: PyTree,
    sizes: PyTree,
    signal: Signal,
    dt: jax.Array | float | None,
    states: Callable,
) -> tuple[PyTree, Health]:
    """Integrate `tree` over the interval of `signal`, where `slope(model, tree, time)` is its time derivative.

    `sizes` has the form of `tree`, and scales the absolute tolerances. `states(tree, time)` is the estimate whose
    thresholds are located. With a `dt`, it takes Euler steps, as the published discrete-time observers do.
    """
    flat, unravel = ravel_pytree((tree, jnp.ones((), real_type())))
    sizes = jax.tree.map(lambda size, leaf: jnp.broadcast_to(size, leaf.shape).astype(flat.dtype), sizes, tree)
    scale = lax.stop_gradient(jnp.append(ravel_pytree(sizes)[0], 1))
    flow = _Equations(slope, states, unravel, scale)
    if dt is not None:
        remedy = "Leave out dt, or write the switch with min, max or tanh."
        model, (flat,) = without_threshold_derivatives(model, (flat,), "an observer with a dt", remedy)

    def part(inside: Model, values: jax.Array, start: Time, end: Time, _: object) -> tuple[jax.Array, Health]:
        if dt is None:
            values, health = follow(flow, inside, values, start, end, MOST_STEPS, np.inf)
        else:
            count, length = equal_steps(start, end, dt)
            speed = _fastest(lambda point: flow.slope(inside, point, start), values, scale)
            health = Health.fresh(())._replace(coarseness=(speed * length / 2).astype(np.float32))

            def euler(number: jax.Array, carry: tuple) -> tuple:
                increment = length * flow.slope(inside, carry[0], start + number * length)
                return rounding.recovered(carry[0], carry[0] + increment, increment, carry[1])

            values = loops.fori_loop(0, count, euler, (values, rounding.no_residue(values)))[0]
        return values, health.checked(jnp.isfinite(values).all())

    flat, health = over_segments(model, flat, signal.start, signal.end, Health.fresh(()), part)
    return unravel(jnp.where(health.status == 0, flat, jnp.nan))[0], health


def _fastest(slope: Callable, values: jax.Array, scale: jax.Array) -> jax.Array:
    """Estimate the spectral radius of the Jacobian by the power method."""
    along = jax.linearize(slope, lax.stop_gradient(values))[1]
    first = jnp.where(jnp.isfinite(scale), scale, 0)
    norms = lax.scan(lambda x, _: (along(x), jnp.linalg.norm(x / scale)), first, length=7)[1]
    return lax.stop_gradient(jnp.nan_to_num((norms[6] / norms[2]) ** 0.25))
