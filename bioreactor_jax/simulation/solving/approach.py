"""Locate a switch in time: steps end short of it, until one near the resolution of the clock crosses it.

A gap is the function whose zero marks a switch. No step is longer than the linear extrapolation of any gap allows, so
it cannot skip a brief or narrow stretch.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.modes import Gauge

# A step may cross a switch if it is at most this many times the finest step.
CROSSING = 3


def finest_step(time: Array, end: Time, roundings: float) -> Array:
    precision = jnp.finfo(jnp.result_type(time))
    return lax.stop_gradient(roundings * precision.eps * jnp.maximum(time, 1e-3 * end) + precision.tiny**0.5)


class Approach(NamedTuple):
    """What each path has learnt from its earlier steps."""

    beyond: Array  # A time by which a switch is known to have been crossed.
    least: Array  # The minimum step. It grows while steps are too short to change a gap that is nearly zero.

    @classmethod
    def fresh(cls, time: Array) -> "Approach":
        return cls(jnp.full_like(time, np.inf), jnp.zeros_like(time))

    def longest(self, gauge: Gauge, time: Array, finest: Array) -> Array:
        horizon, least, room = gauge.horizon().min(0), jnp.maximum(self.least, finest), self.beyond - time
        short = jnp.where(horizon < room, jnp.minimum(0.99 * horizon, horizon - least), room / 2)
        nearest = jnp.minimum(horizon, room)
        # The first try lands on the switch, so that a timer which is set from the time does not run late.
        across = jnp.where(nearest > least / 4, nearest, jnp.maximum(nearest, 0) + least)
        return lax.stop_gradient(jnp.where(nearest > 1.5 * least, short, across))

    def judged(
        self, before: Gauge, after: Gauge, time: Array, length: Array, finest: Array, accurate: Array
    ) -> tuple["Approach", Array, Array]:
        """Judge a step.

        Returns the updated record, whether it overshot a switch, and whether it may have crossed one and come back.
        """
        time, length = lax.stop_gradient((time, length))
        least, flips = jnp.maximum(self.least, finest), before.flips(after).any(0)
        long = length > CROSSING * least
        turned = (jnp.sign(before.speed) != jnp.sign(after.speed)) & (after.horizon(-1) < length)
        too_far, doubtful = flips & long, turned.any(0) & long & ~flips
        taken = accurate & ~too_far & ~doubtful
        stalled = ((after.gap == before.gap) & (before.horizon() <= 100 * length)).any(0)
        done = taken & (flips | (time + length >= self.beyond))
        beyond = jnp.where(accurate & too_far, time + length, jnp.where(done, np.inf, self.beyond))
        away = flips | (~stalled & (after.horizon().min(0) > 8 * least))
        least = jnp.where(away, 0, jnp.where(stalled, jnp.maximum(4 * least, length), self.least))
        return Approach(beyond, jnp.where(taken, least, self.least)), too_far, doubtful
