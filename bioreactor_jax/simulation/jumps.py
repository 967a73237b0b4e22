"""The jump reading of the channels, which Gillespie's method and tau-leaping share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bioreactor_jax.errors import InputError
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.expression import ONE, TIME, ZERO, Expression, name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scheme import Channel
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.simulation.diffusion import wiener
from bioreactor_jax.simulation.stepper import Stepper

# A count that is this close to zero, after a jump of about one, is zero.
ROUNDING = 1e-6


class Jumps(NamedTuple):
    """A model's channels, parted into those that jump and those that flow.

    Counts are states times `unit`, in which the usual jumps are whole numbers and add up without rounding.
    """

    model: Model
    channels: tuple[Channel, ...]
    unit: Expression

    @classmethod
    def of(cls, model: Model) -> "Jumps":
        channels = tuple(channel for channel in model.structure.channels if channel.size is not None)
        if not channels:
            channels = tuple(channel._replace(size=ONE) for channel in model.structure.channels)
        return cls(model, channels, name("noise.size") if "noise.size" in model.values else ONE)

    @property
    def flows(self) -> bool:
        """Whether anything moves between jumps."""
        structure = self.model.structure
        return len(self.channels) < len(structure.channels) or {*structure.extra_drift, *structure.diffusion} != {ZERO}

    @property
    def timed(self) -> bool:
        structure = self.model.structure
        return structure.depends_on([*structure.motion(), *structure.thresholds], [TIME])

    @property
    def scale(self) -> Any:
        return 1.0 if self.unit == ONE else self.model.values["noise.size"]

    def to_counts(self, state: State) -> State:
        def whole(count: jax.Array) -> jax.Array:
            nearest = jnp.round(count)
            close = jnp.abs(count - nearest) <= 4 * jnp.finfo(count.dtype).eps * jnp.abs(count)
            return count + jax.lax.stop_gradient(jnp.where(close, nearest - count, 0))

        return tuple(whole(value * self.scale) for value in state)

    def from_counts(self, counts: State) -> State:
        return counts if self.unit == ONE else tuple(count * (1 / self.scale) for count in counts)

    def intensities(self, scope: Scope, template: jax.Array) -> list[jax.Array]:
        """Events per unit of time, with a minus sign where a channel runs backwards."""
        return [dynamics.like(scope(channel.rate * (channel.size or ONE)), template) for channel in self.channels]

    def moves(self, scope: Scope) -> list[dict[int, Any]]:
        """For each channel, what one event adds to the counts."""
        ratios = [ONE if channel.size == self.unit else self.unit / (channel.size or ONE) for channel in self.channels]
        pairs = zip(self.channels, ratios, strict=True)
        return [{index: scope(amount * ratio) for index, amount in channel.jump} for channel, ratio in pairs]

    def after(self, counts: State, moves: list[dict[int, Any]], fired: Any) -> State:
        """The counts after each channel has fired so many times."""
        terms = [[count] for count in counts]
        for move, number in zip(moves, fired, strict=True):
            for index, amount in move.items():
                terms[index].append(amount * number)
        return tuple(map(dynamics.total, terms))

    def overdrawn(self, counts: State) -> jax.Array:
        return dynamics.any_negative(self.model, counts, ROUNDING)

    def tidy(self, counts: State) -> State:
        """Remove what rounding leaves of a species that has died out."""
        touched = {index for channel in self.channels for index, _ in channel.jump}
        return tuple(
            jnp.where(jnp.abs(count) < ROUNDING, 0, count) if index in touched and not self.flows else count
            for index, count in enumerate(counts)
        )

    def flow(self, scope: Scope, template: jax.Array) -> State:
        """The drift between jumps."""
        jumping = len(self.channels) == len(self.model.structure.channels)
        flowing = [not jumping and channel.size is None for channel in self.model.structure.channels]
        return tuple(dynamics.like(slope, template) for slope in dynamics.drift_in(self.model, scope, flowing))

    def wiener_sources(self, scope: Scope) -> list:
        terms = enumerate(self.model.structure.diffusion)
        return [(scope(term) ** 2, {index: 1.0}) for index, term in terms if term != ZERO]

    def wiener(self, scope: Scope, length: Any, stream: Stream, number: Any, paths: int) -> list[Any]:
        """The `diffusion` terms of a step."""
        sources = self.wiener_sources(scope)
        draws = stream.fork(Purpose.WIENER).normals(number, len(sources), paths) if sources else []
        return wiener(sources, len(self.model.states), length, draws)


class JumpStepper(Stepper):
    jumps = True
    block = 2048

    def suited_to(self, model: Model) -> Stepper:
        structure = model.structure
        if not structure.channels:
            raise InputError("a jump method needs reactions or flows, and this model has none. Use 'sde' or 'ode'.")
        diffusing = structure.declaration["noise"]["diffusion"].keys() & structure.declaration["species"]
        if diffusing and all(channel.size is None for channel in structure.channels):
            raise InputError("a jump method needs the size of its jumps: set noise.size, or use 'sde' for this model.")
        return self


@jax.custom_jvp
def without_derivative(values: Any) -> Any:
    return values


@without_derivative.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise InputError(
        "a path of jumps has no derivative. "
        "Differentiate with method='sde' or 'lna' instead, or through a particle filter with 'tau-leap' and a dt."
    )
