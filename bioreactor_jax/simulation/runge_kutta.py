"""The explicit ODE solver: Dormand-Prince 5(4), with a step size of its own for each path."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.derivatives import largest_over_directions
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import record, select
from bioreactor_jax.simulation.stepper import Health, Status, Stepper, largest, typical_sizes

_NODES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


class _Progress(NamedTuple):
    """The states are stacked on a first axis, and the stages are a loop: both keep compilation short."""

    time: jax.Array
    step: jax.Array
    state: jax.Array
    slope: jax.Array
    running: jax.Array
    clipped: jax.Array
    attempts: jax.Array


@record
class RungeKutta(Stepper):
    """Keeps the error of each step below `rtol` times each state. Derivatives are error-controlled too."""

    rtol: Any
    max_steps: Any

    block = 512

    def integrate(self, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
        precision = jnp.finfo(state[0].dtype)
        floors = jnp.stack([dynamics.like(size, state[0]) for size in typical_sizes(model)]) * precision.eps**0.4
        lowest = lower_limits(model, state)

        def attempt(now: _Progress) -> _Progress:
            shortest = 4 * precision.eps * lax.stop_gradient(jnp.abs(now.time)) + precision.tiny**0.5
            last = now.step * 1.01 >= end - now.time
            step = jnp.where(last, end - now.time, now.step)
            new, slopes, stuck, dipped = _stages(model, now.state, now.slope, now.time, step)
            error = error_ratio(step * _combine(_ERROR, slopes), now.state, new, floors, self.rtol)
            # The error estimate can miss a species that touches zero and recovers within the step.
            error = jnp.where(jnp.isnan(error) | (dipped & ~stuck), np.inf, error)
            # A jump in the drift is crossed by the shortest step that time can resolve.
            accepted = now.running & ((error <= 1) | (now.step <= shortest))
            factor = jnp.clip(0.9 * jnp.exp(-0.2 * jnp.log(error)), 0.1, 5.0)
            moved = (jnp.where(last, end, now.time + step), jnp.where(new < lowest, 0, new), slopes[-1])
            time, state, slope = select(accepted, moved, (now.time, now.state, now.slope))
            return _Progress(
                time,
                jnp.maximum(lax.stop_gradient(step) * factor, shortest),
                state,
                slope,
                now.running & ~(accepted & last) & dynamics.all_finite(tuple(state)),
                now.clipped + (accepted & stuck),
                now.attempts + 1,
            )

        time, stacked = dynamics.like(start, state[0]), jnp.stack(state)
        health = Health.fresh(time.shape)
        slope = held_drift(model, stacked, time)[0]
        # Even an empty interval takes a step, which carries the derivative with respect to its ends.
        step = lax.stop_gradient(end - time)
        first = _Progress(time, step, stacked, slope, dynamics.all_finite(state), health.clipped, jnp.int32(0))
        final = lax.while_loop(lambda now: now.running.any() & (now.attempts < self.max_steps), attempt, first)
        status = jnp.where(final.running, np.int32(Status.TOO_MANY_STEPS), health.status)
        return tuple(final.state), health._replace(status=status, clipped=final.clipped)


def lower_limits(model: Model, state: Any) -> np.ndarray:
    """Zero, or minus infinity for a signed state, shaped to compare with stacked states."""
    limits = np.where(model.structure.signed, -np.inf, 0).astype(state[0].dtype)
    return limits.reshape(-1, *[1] * jnp.ndim(state[0]))


def held_drift(model: Model, state: jax.Array, time: Any) -> tuple[jax.Array, jax.Array]:
    """The drift of stacked states, less any part that would take a species below zero, and where there was one."""
    slopes = jnp.stack(dynamics.drift(model, tuple(state), time))
    stuck = (state <= lower_limits(model, state)) & (slopes < 0)
    return jnp.where(stuck, 0, slopes), stuck


def _combine(weights: Any, slopes: jax.Array) -> jax.Array:
    return dynamics.total([weight * slope for weight, slope in zip(weights, slopes, strict=False)])


def _stages(model: Model, state: jax.Array, slope: jax.Array, time: Any, step: Any) -> tuple:
    """The state after the step, the seven slopes, whether the last was held, and whether any was newly held."""

    def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
        number, node, weights = row
        new = state + step * _combine(weights, carry[1])
        slope, stuck = held_drift(model, new, time + node * step)
        slopes = lax.dynamic_update_index_in_dim(carry[1], slope, number, 0)
        return (new, slopes, largest(stuck), carry[3] | largest(stuck & (state > 0))), None

    slopes = jnp.concatenate([slope[None], jnp.zeros((6, *slope.shape), slope.dtype)])
    rows = (np.arange(1, 7, dtype=np.uint32), _NODES.astype(state.dtype), _WEIGHTS.astype(state.dtype))
    no = jnp.zeros(state.shape[1:], bool)
    return lax.scan(stage, (state, slopes, no, no), rows)[0]


def _size(old: jax.Array, new: jax.Array, floor: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.abs(old), jnp.abs(new)) + floor


@jax.custom_jvp
def error_ratio(error: jax.Array, old: jax.Array, new: jax.Array, floor: jax.Array, rtol: Any) -> jax.Array:
    """The error of a step over its tolerance."""
    return largest(jnp.abs(error) / _size(old, new, floor)) / rtol


@error_ratio.defjvp
def _error_ratio_with_sensitivities(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """At a steady state the solution allows any step, but its sensitivities do not: so they are judged too.

    The value thus depends on the tangents, which is sound only inside `along_directions`.
    """
    (error, old, new, floor, rtol), tangents = lax.stop_gradient((primals, tangents))
    size = _size(old, new, floor)
    theirs = jnp.abs(tangents[0]) / _size(tangents[1], tangents[2], 0.01 * size)
    theirs = largest_over_directions(jnp.where(jnp.isnan(theirs), 0, theirs))
    ratio = largest(jnp.maximum(jnp.abs(error) / size, 0.01 * theirs)) / rtol
    return ratio, jnp.zeros_like(ratio)
