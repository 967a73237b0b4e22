"""The jump reading of the channels, which Gillespie's method and tau-leaping share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bioreactor_jax.errors import InputError
from bioreactor_jax.model import dynamics, terms
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.expression import ONE, TIME, ZERO, Expression, name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scheme import Channel, random_parts, smooth_parts
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.sizes import jump_sizes
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.numerics.refusals import limit_derivatives
from bioreactor_jax.simulation.diffusion import wiener
from bioreactor_jax.simulation.stepper import Stepper

# What is left of a species counts as nothing below this share of its smallest jump.
ROUNDING = 1e-6


def sized_channels(structure: Structure) -> tuple[Channel, ...]:
    """In a model without any size, the jump methods count molecules."""
    if any(channel.size is not None for channel in structure.channels):
        return structure.channels
    return tuple(channel._replace(size=structure.filling) for channel in structure.channels)


class Jumps(NamedTuple):
    """A model's channels, parted into those that jump and those that flow.

    Counts are species times `unit`, in which the usual jumps are whole numbers and add up without rounding. In a
    fed-batch the unit grows with the volume, so that filling the tank changes no count. Other states stay as they are.
    """

    model: Model
    channels: tuple[Channel, ...]
    smooth: tuple[Channel, ...]
    unit: Expression
    margins: tuple[Any, ...]  # For each state that jumps, the count that is only a rounding error; else None.

    @classmethod
    def of(cls, model: Model) -> "Jumps":
        structure, channels = model.structure, sized_channels(model.structure)
        constant = "noise.size" not in structure.moving | structure.timed
        sized = "size" in structure.declaration["noise"] and constant
        unit = (name("noise.size") if sized else ONE) * structure.filling
        # A tank that only fills has nothing that jumps, and gets a channel that never fires.
        jumping = random_parts(channels) or (channels[0]._replace(rate=ZERO, size=ONE, random_rate=None),)
        jumps = cls(model, jumping, smooth_parts(channels), unit, ())
        scale = jax.lax.stop_gradient(jumps.scale(dynamics.initial_state(model)))
        margins = [None if own is None else ROUNDING * own * scale for own in jump_sizes(model, jumps.channels)]
        return jumps._replace(margins=tuple(margins))

    @property
    def species(self) -> int:
        """They come first among the states."""
        return len(self.model.structure.declaration["species"])

    @property
    def flows(self) -> bool:
        """Whether anything moves between jumps."""
        structure = self.model.structure
        return bool(self.smooth) or {*structure.extra_drift, *structure.diffusion} != {ZERO}

    @property
    def timed(self) -> bool:
        structure = self.model.structure
        return structure.depends_on(
            [*structure.motion(), *(own.gap for own in structure.switching.event_thresholds)], [TIME]
        )

    def scale(self, state: Sequence[Any]) -> Any:
        """The value of the unit. Counts will do for `state`."""
        return dynamics.evaluate(self.model, state, 0.0, clip=False)(self.unit)

    def scaled(self, values: Sequence[Any], factor: Any) -> State:
        if self.unit == ONE:
            return tuple(values)
        return (*(value * factor for value in values[: self.species]), *values[self.species :])

    def to_counts(self, state: State) -> State:
        return self.whole(self.scaled(state, self.scale(state)))

    def whole(self, counts: State) -> State:
        def rounded(count: jax.Array) -> jax.Array:
            nearest = jnp.round(count)
            close = jnp.abs(count - nearest) <= 4 * jnp.finfo(count.dtype).eps * jnp.abs(count)
            return count + jax.lax.stop_gradient(jnp.where(close, nearest - count, 0))

        return (*map(rounded, counts[: self.species]), *counts[self.species :])

    def from_counts(self, counts: State) -> State:
        return self.scaled(counts, 1 / self.scale(counts))

    def rounded(self, state: State) -> State:
        """To whole counts, or to whole jumps where those are smaller, so that a species can die out."""
        scope = dynamics.evaluate(self.model, state, 0.0)
        rounded = list(state)
        for index, jump in enumerate(jump_sizes(self.model, self.channels)):
            if jump is not None:
                grain = jnp.where(jump > 0, jump, jnp.inf)
                changes = [(dict(own.jump)[index], own.size) for own in self.channels if index in dict(own.jump)]
                # Where one channel counts in this species' own unit, the sizes of the others may be in any unit.
                if not any(amount in (ONE, -ONE) for amount, _ in changes):
                    for _, size in changes:
                        grain = jnp.minimum(grain, 1 / scope(size or ONE))
                rounded[index] += jax.lax.stop_gradient(jnp.round(state[index] / grain) * grain - state[index])
        return tuple(rounded)

    def intensities(self, scope: Scope, template: jax.Array) -> list[jax.Array]:
        """Events per unit of time, with a minus sign where a channel runs backwards."""
        return [dynamics.like(scope(channel.rate * (channel.size or ONE)), template) for channel in self.channels]

    def moves(self, scope: Scope) -> list[dict[int, Any]]:
        """For each channel, what one event adds to the counts."""
        ratios = [ONE if channel.size == self.unit else self.unit / (channel.size or ONE) for channel in self.channels]
        pairs = zip(self.channels, ratios, strict=True)
        return [{index: scope(amount * ratio) for index, amount in channel.jump} for channel, ratio in pairs]

    def after(self, counts: Sequence[Any], moves: list[dict[int, Any]], fired: Any) -> State:
        """The counts after each channel has fired so many times."""
        parts = [[count] for count in counts]
        for move, number in zip(moves, fired, strict=True):
            for index, amount in move.items():
                parts[index].append(amount * number)
        return tuple(map(dynamics.total, parts))

    def overdrawn(self, counts: State) -> jax.Array:
        margins = [0.0 if own is None else own for own in self.margins]
        return dynamics.any_negative(self.model, counts, margins)

    def unpaid(self, channel: Channel) -> list[int]:
        """The species that a channel may go on taking when there is none left."""
        structure = self.model.structure
        return [
            index
            for index, amount in channel.jump
            if not structure.signed[index]
            and not terms.vanishes(amount * channel.rate, structure.states[index], structure.definitions)
            and terms.may_be_negative(amount * channel.rate, structure)
        ]

    def tidy(self, counts: State) -> State:
        """Remove what rounding leaves of a species that has died out."""
        structure = self.model.structure
        flowing = {index for own in self.smooth if own.random_rate is None for index, _ in own.jump}
        return tuple(
            count
            if margin is None
            or index in flowing
            or {structure.extra_drift[index], structure.diffusion[index]} != {ZERO}
            else jnp.where(jnp.abs(count) < margin, 0, count)
            for index, (count, margin) in enumerate(zip(counts, self.margins, strict=True))
        )

    def flow(self, scope: Scope, template: jax.Array) -> State:
        """The drift of the counts between jumps."""
        model, slopes = self.model, dynamics.drift_in(self.model, scope, self.smooth)
        if model.structure.filling != ONE:
            swelling = slopes[model.states.index(VOLUME)] / scope[VOLUME]
            slopes[: self.species] = [slopes[i] + scope[model.states[i]] * swelling for i in range(self.species)]
        return tuple(dynamics.like(slope, template) for slope in self.scaled(slopes, scope(self.unit)))

    def wiener_sources(self, scope: Scope) -> list:
        levels = enumerate(self.model.structure.diffusion)
        return [(scope(term) ** 2, {index: 1.0}) for index, term in levels if term != ZERO]

    def wiener(self, scope: Scope, length: Any, stream: Stream, number: Any, paths: int) -> State:
        """What the `diffusion` terms of a step add to the counts."""
        sources = self.wiener_sources(scope)
        draws = stream.fork(Purpose.WIENER).normals(number, len(sources), paths) if sources else []
        return self.scaled(wiener(sources, len(self.model.states), length, draws), scope(self.unit))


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


def without_derivative(values: Any) -> Any:
    return limit_derivatives(
        values,
        "a path of jumps has no derivative. "
        "Differentiate with method='sde' or 'lna' instead, or through a particle filter with 'tau-leap' and a dt.",
    )
