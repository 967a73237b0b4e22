"""Cross an interval in equal steps, and keep watch on whether they are short enough."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics, jacobians, triggers
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sizes import typical_sizes
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics import loops, rounding, rows
from bioreactor_jax.numerics.compiler import tuned_for_cpu
from bioreactor_jax.numerics.derivatives import with_stand_ins
from bioreactor_jax.numerics.trees import is_traced
from bioreactor_jax.results.health import Health

STEPS_BETWEEN_CHECKS = 32


class Moved(NamedTuple):
    state: State
    increment: State  # The change over the step, before it was rounded into the state.
    clipped: jax.Array | bool = False
    log_probability: jax.Array | None = None


# Takes one step, given the state, the time, the length of the step and its number.
Move = Callable[[State, Any, Any, jax.typing.ArrayLike], Moved]


def equal_steps(start: Time, end: Time, dt: Time) -> tuple[jax.Array, jax.Array]:
    """Return the smallest number of equal steps of at most `dt`, and their length. Rounding of the ends adds no step.

    Even an empty interval takes a step, which carries the derivative with respect to its ends.
    """
    length = end - start
    slack = 4 * jnp.finfo(jnp.result_type(length)).eps * jnp.abs(end)
    count = jnp.ceil(lax.stop_gradient((length - slack) / dt) * (1 - 1e-9))
    count = jnp.clip(count, 1, 2**31 - 256)
    return count.astype(np.int32), length / count


def step_times(start: Time, end: Time, count: jax.Array, length: jax.Array, number: jax.Array) -> list[jax.Array]:
    """Return a step's start and end.

    Each starts exactly where the last ended, so no condition turns true in between.
    """
    return [jnp.where(index < count, start + index * length, end) for index in (number, number + 1)]


def coarseness(model: Model, state: State, time: Time, step: Time) -> jax.Array:
    """Return the ratio of an Euler step to the longest acceptable one.

    Above one, the step overshoots the fastest mode, loses over 5% of a growth for each e-fold, or is off by over 5% of
    a state because the drift changes with time.
    """
    model, state, time, step = lax.stop_gradient((model, state, time, step))
    fastest, growth = jacobians.time_scales(model, state, time)
    rate = jnp.maximum(fastest, 10 * growth)
    if model.structure.switching.timed_motion:
        ends = (dynamics.drift(model, state, instant) for instant in (time, time + step))
        changes = rows.each(
            lambda x, size, a, b: jnp.abs(b - a) / jnp.maximum(jnp.abs(x), size), state, typical_sizes(model), *ends
        )
        rate = jnp.maximum(rate, 10 * rows.largest(changes))
    return (step * rate).astype(np.float32)


def group_size_for(dt: ArrayLike | None, knots: Knot) -> int | None:
    """Return how many steps to group into one loop of fixed length, or None on a CPU or with no `dt`.

    An accelerator waits for the host after each iteration of any other loop. The last steps of an interval may be
    empty.
    """
    if dt is None or tuned_for_cpu():
        return None
    if is_traced(dt, knots.time):
        return STEPS_BETWEEN_CHECKS // 4
    counts = np.maximum(np.ceil((knots.time - knots.start) / dt * (1 - 1e-6)), 1)
    return min(range(1, STEPS_BETWEEN_CHECKS + 1), key=lambda size: np.ceil(counts / size).sum() * (size + 2))


def march(
    model: Model, state: State, start: Time, end: Time, dt: Time, move: Move, health: Health, group_size: int | None
) -> tuple[State, Health]:
    count, length = equal_steps(start, end, dt)
    most, size = count.max(), group_size or STEPS_BETWEEN_CHECKS

    def step(number: jax.Array, carry: tuple, length: jax.Array = length) -> tuple:
        # Clip the previous step's result, not this one's, to keep the count of clips out of the costly fused kernels.
        state, residue, clipped, log_probability = carry
        own_length = length if count.ndim == 0 and group_size is None else jnp.where(number < count, length, 0)
        old, (time, later) = dynamics.non_negative(model, state), step_times(start, end, count, length, number)
        moved, increment, cut, drawn = move(old, time, own_length, number)
        moved, residue = rounding.recovered(old, moved, increment, residue)
        if model.structure.switching.event_thresholds:
            cut = cut | dynamics.any_negative(model, moved)
            moved = triggers.after_step(model, old, time, dynamics.non_negative(model, moved), later)
        return (
            moved,
            residue,
            clipped + (dynamics.any_negative(model, state) | cut),
            None if drawn is None else log_probability + drawn,
        )

    def group(carry: tuple) -> tuple:
        first, state, residue, health = carry
        seen = coarseness(model, dynamics.non_negative(model, state), start + first * length, length)
        stop = jnp.minimum(first + size, most)
        inner = (state, residue, health.clipped, health.log_probability)
        ends = (0, stop - first if group_size is None else group_size)
        state, residue, clipped, drawn = loops.fori_loop(
            *ends, lambda number, carried: step(first + number, carried), inner
        )
        seen = jnp.fmax(health.coarseness, jnp.where(first < count, seen, 0))
        return stop, state, residue, health._replace(clipped=clipped, coarseness=seen, log_probability=drawn)

    def unchecked() -> tuple:
        begun, alive = first[1], dynamics.all_finite(state)
        stepped = functools.partial(step, length=jnp.where(alive, length, 0))
        last = loops.fori_loop(
            0, most, stepped, (with_stand_ins(alive, begun), first[2], first[3].clipped, first[3].log_probability)
        )
        return last[0], last[3]

    first = (np.int32(0), state, rounding.no_residue(state), health)
    _, state, _, health = loops.while_loop(lambda carry: carry[0] < most, group, first)
    state, drawn = loops.with_slopes_of((state, health.log_probability), unchecked)
    health = health._replace(log_probability=drawn)
    return dynamics.non_negative(model, state), health.clipping(dynamics.any_negative(model, state))
