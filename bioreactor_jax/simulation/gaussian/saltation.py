"""The saltation matrix: the first-order effect of crossing a state threshold on neighbouring paths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bioreactor_jax.model import dynamics, modes, triggers
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.trees import real_type
from bioreactor_jax.simulation.solving.flow import Crossing
from bioreactor_jax.simulation.steppers.ode import held_drift

# This many standard deviations from its expected time, an event has certainly happened, or certainly not.
SURE = 8.0


class Saltation(NamedTuple):
    """The linearised crossing of a threshold.

    A neighbouring path at offset `u` crosses `normal @ u` sooner, moves for that time with the drift of the other side,
    and is then at offset `matrix @ u`.
    """

    time: Array
    arrived: Array
    fired: Array
    earlier: Array  # The drift before the crossing; `later` is the drift after it.
    later: Array
    landing: Array  # The derivative of `fired` with respect to the time of the event.
    normal: Array
    matrix: Array
    doubted_until: Array  # Until this time, the true state may not have crossed although the mean has.
    other_share: Array  # After readings, the probability that state and mean are on opposite sides; else negative.

    @classmethod
    def of(
        cls,
        model: Model,
        crossing: Crossing,
        arrived: Array,
        time: Array,
        covariance: Array,
        earlier: Array | None = None,
    ) -> "Saltation":
        """Linearise a crossing at the state `arrived`, which is past the threshold but has not yet had its events.

        If it has overshot, `earlier` is its drift there under the rates of the side that it left.
        """
        thresholds, old = model.structure.switches.thresholds, rows.stacked(crossing.state)
        before, overshot = triggers.conditions(crossing.model, crossing.state, crossing.time), earlier is not None
        chosen = crossing.chosen & modes.marked(thresholds, lambda switch: switch.jumps, crossing.chosen)

        def gap(state: Array, time: Array) -> Array:
            return jnp.where(chosen, modes.gaps(crossing.model, thresholds, state, time), 0).sum()

        def fire(state: Array, time: Array) -> tuple[Array, Array]:
            state = dynamics.arranged(model, state)
            fired = triggers.react(model, before, state, time, crossing.reached)
            if overshot:
                fired = triggers.caught_up(model, crossing.state, crossing.time, state, fired, time)
            return (rows.stacked(fired),) * 2

        (by_state, by_time), fired = jax.jacfwd(fire, (0, 1), has_aux=True)(arrived, time)
        earlier = held_drift(crossing.model, old, crossing.time)[0] if earlier is None else earlier
        later = held_drift(model, fired, time)[0]
        gradient, pace = jax.jacfwd(gap, (0, 1))(old, crossing.time)
        speed = gradient @ earlier + pace
        normal = jnp.where(speed == 0, 0, gradient / jnp.where(speed == 0, 1, speed))
        landing = by_state @ earlier + by_time
        matrix = by_state + jnp.outer(later - landing, normal)
        doubt = lax.stop_gradient(time + SURE * jnp.sqrt(jnp.abs(normal @ covariance @ normal)))
        return cls(time, arrived, fired, earlier, later, landing, normal, matrix, doubt, -jnp.ones_like(doubt))

    @classmethod
    def none(cls, count: int) -> "Saltation":
        zero, vector = jnp.zeros((), real_type()), jnp.zeros(count, real_type())
        identity = jnp.asarray(np.eye(count), real_type())
        return cls(zero, vector, vector, vector, vector, vector, vector, identity, zero, zero - 1)

    @classmethod
    def from_flat(cls, values: Array, count: int) -> "Saltation":
        return ravel_pytree(cls.none(count))[1](values)

    def backdated(self, lead: Array) -> "Saltation":
        """Move the crossing back by the time `lead`, for which the path had overshot before the event was applied."""
        arrived, fired = self.arrived - self.earlier * lead, self.fired - self.landing * lead
        return self._replace(time=self.time - lead, arrived=arrived, fired=fired)

    def flat(self) -> Array:
        return ravel_pytree(self)[0]

    def replacing(self, last: Array) -> Array:
        """Return the flattened record of the last event: this one, or `last` if this one only switched a rate."""
        if not last.size:
            return last
        return jnp.where((self.fired != self.arrived).any(), self.flat(), last)
