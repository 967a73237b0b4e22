"""What a threshold of the state does to the neighbours of a path that passes it, to first order."""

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

# So many standard deviations from its moment, an event has surely happened, or surely not.
SURE = 8.0


class Saltation(NamedTuple):
    """A neighbour that is `u` away passes the threshold `normal @ u` sooner, moves for that time at the slope of the
    other side, and is then `matrix @ u` away."""

    time: Array
    arrived: Array
    fired: Array
    earlier: Array  # The slope on each side.
    later: Array
    landing: Array  # How `fired` would change if the event came later.
    normal: Array
    matrix: Array
    doubted_until: Array  # For how long a belief that has passed the threshold may be wrong in that.
    other_share: Array  # After readings: the chance that the state is not on the side of the mean. Else negative.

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
        """`arrived` has passed the threshold, and the events of `model` are still to fire.

        If it has gone some way beyond, `earlier` is its slope there under the rates of the side that it left.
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
        """For a path that had gone on for the time `lead` beyond the threshold before the event was applied."""
        arrived, fired = self.arrived - self.earlier * lead, self.fired - self.landing * lead
        return self._replace(time=self.time - lead, arrived=arrived, fired=fired)

    def flat(self) -> Array:
        return ravel_pytree(self)[0]

    def replacing(self, last: Array) -> Array:
        """The flat record of the last event: this one, unless it only switched a rate."""
        if not last.size:
            return last
        return jnp.where((self.fired != self.arrived).any(), self.flat(), last)
