"""What all steppers share: their contract, and how they cross an interval."""

import jax
import jax.numpy as jnp

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics.blocks import block_for, free_devices, over_blocks
from bioreactor_jax.numerics.cluster import mesh
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.numerics.trees import nan_where
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.solving.segments import over_segments


class Stepper:
    """A way to move paths through time. Each row of a state is a vector of paths, or a scalar for one path."""

    # Paths that are stepped together on a CPU: few enough to stay in its cache.
    block = 4096
    # The fewest paths that are worth a device of their own, if that is less than a block.
    least_share: int | None = None
    jumps = False
    random = False

    def suited_to(self, model: Model) -> "Stepper":
        """This stepper with the defaults that the model chooses. Raises InputError if it cannot run the model."""
        return self

    def along(self, knots: Knot) -> "Stepper":
        """This stepper, tuned to a timeline. That changes no result, on this timeline or another."""
        return self

    def fresh_health(self, state: State) -> Health:
        return Health.fresh(jnp.shape(state[0]))

    def integrate(self, model: Model, state: State, start: Time, end: Time, stream: Stream) -> tuple[State, Health]:
        """Cross a stretch of time in which no input or formula switches. Its ends may differ between paths."""
        raise NotImplementedError


def advance(
    stepper: Stepper, model: Model, state: State, start: Time, end: Time, stream: Stream
) -> tuple[State, Health]:
    """Move every path from `start` to `end`. The result does not depend on how the paths are divided."""
    model = model.for_random_paths() if stepper.random else model
    model, state = model.packed(), dynamics.arranged(model, state)
    if jnp.ndim(state[0]) == 0:
        return _cross(stepper, model, state, start, end, stream)

    def one_block(shared: tuple, items: tuple, first: jax.Array) -> tuple[State, Health]:
        stepper, model, start, end, stream = shared
        stream = stream._replace(first_path=stream.first_path + first)
        return _cross(stepper, model.bind(items[0]), items[1], start, end, stream)

    shared, count = (stepper, model.bind(dict.fromkeys(model.varied, 0.0)), start, end, stream), len(state[0])
    return over_blocks(one_block, shared, (model.varied, state), count, paths_per_block(stepper, model, count), axis=-1)


def paths_per_block(stepper: Stepper, model: Model, count: int) -> int:
    # A single device has only XLA's threads to reach the other cores, and they need long arrays.
    block = stepper.block if mesh().size > 1 else 64 * stepper.block
    if model.structure.large:
        block = max(32, block // 2 ** (len(model.states) // 8).bit_length())
    return block_for(count, min(block, max(stepper.least_share or block, -(-count // free_devices()))))


def _cross(
    stepper: Stepper, model: Model, state: State, start: Time, end: Time, stream: Stream
) -> tuple[State, Health]:
    """Move one block of paths across an interval. A species that an event leaves negative is clipped, and counted."""

    def part(
        inside: Model, state: State, start: jax.Array, end: jax.Array, number: jax.Array | None
    ) -> tuple[State, Health]:
        fork = stream if number is None else stream.fork(Purpose.SEGMENT, number)
        later, health = stepper.integrate(inside, dynamics.non_negative(model, state), start, end, fork)
        return later, health.clipping(dynamics.any_negative(model, state)).checked(dynamics.all_finite(later))

    state, health = over_segments(model, state, start, end, stepper.fresh_health(state), part, triggers.on_change)
    if model.structure.triggers:
        health = health.clipping(dynamics.any_negative(model, state)).checked(dynamics.all_finite(state))
        state = dynamics.non_negative(model, state)
    return nan_where(health.status != 0, state), health
