"""The loop of every method that chooses its own steps. Paths move in lockstep, each with its own clock."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.derivatives import may_reverse, with_stand_ins
from bioreactor_jax.numerics.loops import adaptive_loop
from bioreactor_jax.numerics.trees import PyTree, real_type, select
from bioreactor_jax.results.health import Health, Status


class Progress(NamedTuple):
    time: jax.Array
    step: jax.Array  # The length to try next.
    state: PyTree  # A pytree whose leaves have the paths on their last axis.
    running: jax.Array
    clipped: jax.Array
    steps: jax.Array
    attempts: jax.Array  # The same for all paths, and so the counter of their random streams.
    memory: PyTree = None  # The method's own state, which rejected steps update too.


class Trial(NamedTuple):
    state: PyTree
    acceptable: jax.Array | bool
    next_step: jax.Array
    clipped: ArrayLike = False
    elapsed: jax.Array | None = None  # The time advanced, if that may be less than the length given.
    memory: PyTree = None


def adapt(
    attempt: Callable[[Progress, jax.Array], Trial],
    begin: Callable[[], PyTree],
    start: Time,
    end: Time,
    shape: tuple[int, ...],
    max_steps: ArrayLike,
    *,
    limit: Callable[[Progress], jax.typing.ArrayLike] | None = None,
    memory: PyTree = None,
    probed: bool = False,
) -> tuple[PyTree, Health]:
    """Call `attempt(progress, length)` until every path is at `end`. `limit` caps the length beforehand."""
    precision = jnp.finfo(real_type())

    def finite(state: PyTree) -> jax.Array:
        zeros = [0 * leaf for leaf in jax.tree.leaves(lax.stop_gradient(state))]
        if not shape:
            return jnp.isfinite(sum(leaf.sum() for leaf in zeros))
        return jnp.isfinite(
            rows.total([rows.folded(jnp.add, leaf) if leaf.ndim > 1 else leaf for leaf in zeros if leaf.size])
        )

    def body(now: Progress, later: Progress | None) -> Progress:
        shortest = 4 * precision.eps * lax.stop_gradient(jnp.abs(now.time)) + precision.tiny**0.75
        wanted = jnp.maximum(now.step if limit is None else jnp.fmin(now.step, limit(now)), shortest)
        last = wanted * 1.01 >= end - now.time
        # Round the length so that time + length is exact, which keeps the clock's rounding out of the state.
        length = jnp.where(last, end - now.time, lax.stop_gradient((now.time + wanted) - now.time))
        if later is None:
            trial = attempt(now, length)
            # A jump in the drift is crossed by the shortest step that time can resolve.
            accepted = now.running & (trial.acceptable | (wanted <= shortest))
        else:
            # A rejected step may have overflowed, which would spoil even a derivative of zero.
            alive = finite(later.state)
            now, accepted = now._replace(state=with_stand_ins(alive, now.state)), alive & (later.steps > now.steps)
            trial = attempt(now, jnp.where(accepted, length, 0))._replace(next_step=later.step, memory=later.memory)
        if trial.elapsed is not None:
            last, length = last & (trial.elapsed >= length), trial.elapsed
        state = select(accepted, trial.state, now.state)
        running = now.running & ~(accepted & last) & finite(state)
        if probed and later is None and may_reverse():  # The derivative's pass alone may run out of steps.
            factor = jnp.where(running & (now.attempts + 1 >= max_steps), np.nan, 1)
            state = jax.tree.map(lambda leaf: leaf * factor, state)
        return Progress(
            jnp.where(accepted, now.time + length, now.time),
            lax.stop_gradient(trial.next_step),
            state,
            running,
            now.clipped + (accepted & trial.clipped),
            now.steps + accepted,
            now.attempts + 1,
            trial.memory,
        )

    def first() -> Progress:
        # Even an empty interval takes a step, which carries the derivative with respect to its ends.
        step, state = lax.stop_gradient(end - time), begin()
        return Progress(time, step, state, finite(state), health.clipped, health.clipped, jnp.int32(0), memory)

    time, health = jnp.broadcast_to(jnp.asarray(start, real_type()), shape), Health.fresh(shape)
    final = adaptive_loop(first, lambda now: now.running.any() & (now.attempts < max_steps), body, probed=probed)
    status = jnp.where(final.running, np.int32(Status.TOO_MANY_STEPS), health.status)
    return final.state, health._replace(status=status, clipped=final.clipped, steps=final.steps.astype(np.float32))


def next_step(length: jax.Array, error: jax.Array, order: int) -> jax.Array:
    """Return the next step length.

    `error` is relative to the tolerance, and grows as the length to the power `order`.
    """
    error = jnp.where(jnp.isnan(error), np.inf, lax.stop_gradient(error))
    # In float64 this logarithm would take a sixth of the time of a small model.
    shrink = jnp.sqrt(1 / error) if order == 2 else jnp.exp(jnp.log(error.astype(np.float32)) * (-1 / order))
    return length * jnp.clip(0.9 * shrink, 0.1, 5.0)
