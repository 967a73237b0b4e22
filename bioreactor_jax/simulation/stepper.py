"""What all steppers share: their contract, their health record, and how they cross an interval."""

import enum
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.dynamics import SINCE, State
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.blocks import block_for, free_devices, over_blocks
from bioreactor_jax.numerics.cluster import mesh
from bioreactor_jax.numerics.derivatives import through_jacobian
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.numerics.trees import select, void


class Status(enum.IntEnum):
    """How a path ended. A failed path is NaN from then on, and the other paths go on."""

    OK = 0
    NOT_FINITE = 1
    TOO_MANY_STEPS = 2


class Health(NamedTuple):
    """What happened to each path."""

    status: jax.Array
    clipped: jax.Array  # Steps at which a species had to be held at zero.
    coarseness: jax.Array  # The largest ratio of a step to the longest acceptable one.
    steps: jax.Array  # Taken by an adaptive method; for Gillespie's, the events. A float, which cannot overflow.
    log_probability: Any = None  # Zero, with the derivative of the log-probability of the jumps that were drawn.

    @classmethod
    def fresh(cls, shape: tuple[int, ...], xp: ModuleType = jnp) -> "Health":
        return cls(*(xp.zeros(shape, kind) for kind in (np.int32, np.int32, np.float32, np.float32)))

    def then(self, later: "Health") -> "Health":
        return Health(
            jnp.where(self.status == 0, later.status, self.status),
            self.clipped + later.clipped,
            jnp.fmax(self.coarseness, later.coarseness),
            self.steps + later.steps,
            later.log_probability if self.log_probability is None else self.log_probability + later.log_probability,
        )

    def overall(self) -> "Health":
        """One record for all paths."""
        return Health(self.status.max(), self.clipped.sum(dtype=np.int32), self.coarseness.max(), self.steps.max())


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


def over_segments(
    model: Model, state: Any, start: Any, end: Any, health: Health, cross: Callable
) -> tuple[Any, Health]:
    """Cut an interval where formulas switch, and call `cross(model, state, start, end, number)` for each part."""
    if not model.structure.switches:
        return cross(model, state, start, end, None)
    # Sorting before clipping keeps the derivative with respect to a switch that falls on `end`.
    moments = jnp.sort(jnp.stack(jnp.broadcast_arrays(*dynamics.switch_times(model), np.inf)), axis=0)
    ends = jnp.where(moments <= start, start, jnp.where(moments <= end, moments, end))

    def segment(carry: tuple, stop: tuple) -> tuple[tuple, None]:
        state, health, since = carry
        state, later = cross(model.bind({SINCE: since}), state, since, stop[1], stop[0])
        return (state, health.then(later), stop[1]), None

    return lax.scan(segment, (state, health, dynamics.like(start, ends[0])), (np.arange(len(ends)), ends))[0][:2]


def _cross(stepper: Stepper, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
    def part(inside: Model, state: State, start: Any, end: Any, number: Any) -> tuple[State, Health]:
        if number is None:
            return _settle(*stepper.integrate(inside, state, start, end, stream))
        # `t > 3` turns true just after a boundary, and `t >= 3` on it.
        state = clocked_events(model, inside, state, start, end > start)
        state, health = stepper.integrate(inside, state, start, end, stream.fork(Purpose.SEGMENT, number))
        return _settle(clocked_events(inside, model, state, end, end > start), health)

    return over_segments(model, state, start, end, stepper.fresh_health(state), part)


def clocked_events(before: Model, after: Model, state: State, time: Any, active: Any) -> State:
    """Fire the events whose condition turns true between two readings of the same moment."""
    if not before.structure.triggers:
        return state
    return select(active, triggers.react(after, triggers.conditions(before, state, time), state, time), state)


_differentiable_cross = through_jacobian(_cross, per_path=True)


def _settle(state: State, health: Health) -> tuple[State, Health]:
    broken = (health.status == 0) & ~dynamics.all_finite(state)
    status = jnp.where(broken, np.int32(Status.NOT_FINITE), health.status)
    return void(status != 0, state), health._replace(status=status)


def largest(values: Any) -> jax.Array:
    """For each path, the maximum over states."""
    return dynamics.folded(jnp.maximum, list(values))


def typical_sizes(model: Model) -> State:
    """A size for each state, from which tolerances near zero are taken.

    It is the initial value, or for a state that starts at zero the smallest of the others, and at most one.
    """
    sizes = [jnp.abs(value) for value in dynamics.initial_state(lax.stop_gradient(model))]
    smallest = jnp.minimum(dynamics.folded(jnp.minimum, [jnp.where(size > 0, size, 1) for size in sizes]), 1)
    return tuple(jnp.where(size > 0, size, smallest) for size in sizes)
