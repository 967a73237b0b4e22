"""Readings as functions of time, which is how the equations of an observer take them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.timeline import Knot


class Signal(NamedTuple):
    """Each sensor's signal over one interval, as a straight line. One that is not `fresh` repeats its last value."""

    start: Time
    end: Time
    before: jax.Array
    after: jax.Array
    fresh: jax.Array

    def at(self, time: Time) -> jax.Array:
        span = self.end - self.start
        return self.after + (self.before - self.after) * (self.end - time) / jnp.where(span > 0, span, 1)


@jax.jit
def filled(knots: Knot, anchors: jax.Array) -> jax.Array:
    """Return the readings (knots, sensors), with replicates averaged and gaps filled by linear interpolation.

    A gap that an event interrupts, or that no reading follows, stays NaN. `anchors` are the values at time zero. Where
    one is NaN, the first reading is extended back to time zero.
    """
    count, time = len(knots.time), knots.time[:, None]
    columns = [column for kind, table in knots.event.items() if kind != "withdraw" for column in table.values()]
    jumps = sum((~jnp.isnan(column) for column in columns), jnp.zeros(count, int)) > 0
    epoch = jnp.cumsum(jumps) - jumps
    group = jnp.cumsum((jnp.diff(knots.time, prepend=0) > 0) | (jnp.diff(epoch, prepend=0) > 0))
    numbers, sums = (
        jax.ops.segment_sum(values, group, count + 1)[group] for values in (1.0 * knots.mask, knots.readings)
    )
    means, index = sums / jnp.maximum(numbers, 1), jnp.arange(count)[:, None]
    earlier = lax.cummax(jnp.where(numbers > 0, index, -1))
    later = lax.cummin(jnp.where(numbers > 0, index, count), reverse=True)
    ends = jnp.clip(jnp.stack([earlier, later]), 0, count - 1)
    (first, last), (since, until) = (jnp.take_along_axis(means, end, 0) for end in ends), knots.time[ends]
    first = jnp.where(earlier < 0, jnp.where(jnp.isnan(anchors), last, anchors), first)
    since = jnp.where(earlier < 0, 0, since)
    line = last + (first - last) * (until - time) / jnp.where(until > since, until - since, 1)
    return jnp.where((later < count) & (epoch[ends[1]] == jnp.where(earlier < 0, 0, epoch[ends[0]])), line, jnp.nan)
