"""What all steppers share: their contract, and how they cross an interval."""

from typing import Any

import jax
import jax.numpy as jnp

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.blocks import block_for, free_devices, over_blocks
from bioreactor_jax.numerics.cluster import mesh
from bioreactor_jax.numerics.derivatives import through_jacobian
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.numerics.trees import void
from bioreactor_jax.simulation.health import Health
from bioreactor_jax.simulation.segments import over_segments


class Stepper:
    """A way to move paths through time. A state holds a vector of paths for each name, or a scalar for one path."""

    # Paths that are stepped together on a CPU: few enough to stay in its cache.
    block = 4096
    # The fewest that are worth a device of their own, if that is less than a block.
    least_share: int | None = None
    jumps = False

    def suited_to(self, model: Model) -> "Stepper":
        """This stepper with the defaults that the model chooses. Raises InputError if it cannot run the model."""
        return self

    def fresh_health(self, state: State) -> Health:
        return Health.fresh(jnp.shape(state[0]))

    def integrate(self, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
        """Cross a stretch of time in which no input or formula switches. Its ends may differ between paths."""
        raise NotImplementedError


def advance(stepper: Stepper, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
    """Move every path from `start` to `end`. The result does not depend on how the paths are divided."""
    cross = _cross if model.forward_only else _differentiable_cross
    if jnp.ndim(state[0]) == 0:
        return cross(stepper, model, state, start, end, stream)
    varied = {title: value for title, value in model.values.items() if jnp.ndim(value)}

    def one_block(shared: tuple, own: tuple, first: jax.Array) -> tuple[State, Health]:
        stepper, model, start, end, stream = shared
        stream = stream._replace(first_path=stream.first_path + first)
        return cross(stepper, model.bind(own[0]), own[1], start, end, stream)

    shared = (stepper, model.bind(dict.fromkeys(varied, 0.0)), start, end, stream)
    count = len(state[0])
    return over_blocks(one_block, shared, (varied, state), count, paths_per_block(stepper, count))


def paths_per_block(stepper: Stepper, count: int) -> int:
    # A single device has only XLA's threads to reach the other cores, and they need long arrays.
    block = stepper.block if mesh().size > 1 else 64 * stepper.block
    return block_for(count, min(block, max(stepper.least_share or block, -(-count // free_devices()))))


def _cross(stepper: Stepper, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
    """Any event may have left a species below zero. Here it is held at zero, and counted."""

    def part(inside: Model, state: State, start: Any, end: Any, number: Any) -> tuple[State, Health]:
        fork = stream if number is None else stream.fork(Purpose.SEGMENT, number)
        later, health = stepper.integrate(inside, dynamics.non_negative(model, state), start, end, fork)
        return later, health.clipping(dynamics.any_negative(model, state)).checked(dynamics.all_finite(later))

    state, health = over_segments(model, state, start, end, stepper.fresh_health(state), part, triggers.on_change)
    if model.structure.triggers:
        health = health.clipping(dynamics.any_negative(model, state)).checked(dynamics.all_finite(state))
        state = dynamics.non_negative(model, state)
    return void(health.status != 0, state), health


_differentiable_cross = through_jacobian(_cross, per_path=True)


def largest(values: Any) -> jax.Array:
    """For each path, the maximum over states."""
    return dynamics.folded(jnp.maximum, list(values))
