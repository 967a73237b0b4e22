"""The channels as a jump process, which Gillespie's method and tau-leaping share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from bioreactor_jax.errors import InputError
from bioreactor_jax.model import dynamics, terms
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.dynamics import Noise, State
from bioreactor_jax.model.expression import ONE, TIME, ZERO, Expression, name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scheme import Channel, random_parts, smooth_parts
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.sizes import jump_sizes, moved_by
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.numerics.refusals import limit_derivatives
from bioreactor_jax.numerics.rows import Rows, each
from bioreactor_jax.numerics.sparse import Sparse
from bioreactor_jax.numerics.trees import PyTree
from bioreactor_jax.simulation.steppers.diffusion import wiener
from bioreactor_jax.simulation.steppers.stepper import Stepper

# A remainder of a species counts as zero below this fraction of its smallest jump.
ROUNDING = 1e-6


def sized_channels(structure: Structure) -> tuple[Channel, ...]:
    """Return the channels for a jump method. If none of them has a size, they count molecules."""
    if any(channel.size is not None for channel in structure.channels):
        return structure.channels
    return tuple(channel._replace(size=structure.filling) for channel in structure.channels)


class Jumps(NamedTuple):
    """A model's channels, split into those that jump and those that flow.

    Counts are species times `unit`, in which the usual jumps are whole numbers and add up without rounding. In a
    fed-batch the unit grows with the volume, so that filling the tank changes no count. Other states stay as they are.
    """

    model: Model
    channels: tuple[Channel, ...]
    smooth: tuple[Channel, ...]
    unit: Expression
    margins: Rows  # For each state, the count below which it is rounding error; zero if it does not jump.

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
        return jumps._replace(margins=each(lambda jump: ROUNDING * jump * scale, jump_sizes(model, jumps.channels)))

    @property
    def species(self) -> list[bool]:
        """For each state, whether it is a species."""
        return [title in self.model.structure.declaration["species"] for title in self.model.states]

    @property
    def flows(self) -> bool:
        """Whether anything moves between jumps."""
        structure = self.model.structure
        return bool(self.smooth) or {*structure.extra_drift, *structure.diffusion} != {ZERO}

    @property
    def timed(self) -> bool:
        structure = self.model.structure
        return structure.depends_on(
            [*structure.motion(), *(switch.gap for switch in structure.switching.event_thresholds)], [TIME]
        )

    def scale(self, state: State) -> Any:
        """Return the value of `unit`. `state` may also be given in counts."""
        return dynamics.evaluate(self.model, state, 0.0, clip=False)(self.unit)

    def scaled(self, values: Rows, factor: ArrayLike) -> State:
        return values if self.unit == ONE else rows.where(self.species, each(lambda row: row * factor, values), values)

    def to_counts(self, state: State) -> State:
        return self.whole(self.scaled(state, self.scale(state)))

    def whole(self, counts: State) -> State:
        def rounded(count: jax.Array) -> jax.Array:
            nearest = jnp.round(count)
            close = jnp.abs(count - nearest) <= 4 * jnp.finfo(count.dtype).eps * jnp.abs(count)
            return count + jax.lax.stop_gradient(jnp.where(close, nearest - count, 0))

        return rows.where(self.species, each(rounded, counts), counts)

    def from_counts(self, counts: State) -> State:
        return self.scaled(counts, 1 / self.scale(counts))

    def rounded(self, state: State) -> State:
        """Round the state to whole counts, or to whole jumps where those are smaller, so that a species can die out."""
        changes = [(index, amount, channel.size or ONE) for channel in self.channels for index, amount in channel.jump]
        # Where one channel counts in this species' own unit, the sizes of the others may be in any unit.
        counted = {index for index, amount, _ in changes if amount in (ONE, -ONE)}
        units = [(index, ONE / size) for index, _, size in changes if index not in counted]
        counts = dynamics.evaluate(self.model, state, 0.0).rows([unit for _, unit in units])

        def to_grain(value: jax.Array, jump: jax.Array, count: jax.Array) -> jax.Array:
            grain = jnp.minimum(jnp.where(jump > 0, jump, jnp.inf), count)
            return value + jax.lax.stop_gradient(jnp.round(value / grain) * grain - value)

        finest = rows.least(counts, [index for index, _ in units], len(state))
        rounded = each(to_grain, state, jump_sizes(self.model, self.channels), finest)
        return rows.where(moved_by(self.model, self.channels), rounded, state)

    @property
    def formulas(self) -> list[Expression]:
        """The formula of each channel's intensity."""
        return [channel.rate * (channel.size or ONE) for channel in self.channels]

    def intensities(self, scope: Scope, template: jax.Array) -> Rows:
        """Events per unit of time, with a minus sign where a channel runs backwards."""
        return rows.like(scope.rows(self.formulas), template)

    def moves(self, scope: Scope) -> Sparse:
        """What one event of each channel adds to the counts."""

        def in_counts(channel: Channel) -> Channel:
            ratio = ONE if channel.size == self.unit else self.unit / (channel.size or ONE)
            return channel._replace(jump=tuple((index, amount * ratio) for index, amount in channel.jump))

        return dynamics.jump_matrix(self.model, scope, list(map(in_counts, self.channels)))

    def overdrawn(self, counts: State) -> jax.Array:
        return dynamics.any_negative(self.model, counts, self.margins)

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
        flowing = {index for channel in self.smooth if channel.random_rate is None for index, _ in channel.jump}
        only_jumps = [
            moved and index not in flowing and {structure.extra_drift[index], structure.diffusion[index]} == {ZERO}
            for index, moved in enumerate(moved_by(self.model, self.channels))
        ]
        tidied = each(lambda count, margin: jnp.where(jnp.abs(count) < margin, 0, count), counts, self.margins)
        return rows.where(only_jumps, tidied, counts)

    def flow(self, scope: Scope, template: jax.Array) -> State:
        """The drift of the counts between jumps."""
        model = self.model
        slopes = dynamics.arranged(model, dynamics.drift_in(model, scope, self.smooth))
        if model.structure.filling != ONE:
            swelling, state = (
                slopes[model.states.index(VOLUME)] / scope[VOLUME],
                scope.rows(list(map(name, model.states))),
            )
            slopes = rows.where(
                self.species, each(lambda slope, value: slope + value * swelling, slopes, state), slopes
            )
        return rows.like(self.scaled(slopes, scope(self.unit)), template)

    def wiener_sources(self, scope: Scope) -> Noise:
        return dynamics.noise_sources(self.model, scope, ())

    def wiener(self, scope: Scope, length: ArrayLike, stream: Stream, number: ArrayLike, paths: int) -> State:
        """What the `diffusion` terms of a step add to the counts."""
        kicks = wiener(
            self.model, self.wiener_sources(scope), length, False, stream.fork(Purpose.WIENER), number, paths
        )
        return self.scaled(dynamics.arranged(self.model, kicks), scope(self.unit))


def total_intensity(intensities: Rows) -> jax.Array:
    sizes = each(jnp.abs, intensities)
    return rows.total(sizes) if rows.is_unrolled(sizes) else sizes.sum(0)


class JumpStepper(Stepper):
    jumps = True
    random = True
    block = 2048

    def suited_to(self, model: Model) -> Stepper:
        structure = model.structure
        if not structure.channels:
            raise InputError("a jump method needs reactions or flows, and this model has none. Use 'sde' or 'ode'.")
        diffusing = structure.declaration["noise"]["diffusion"].keys() & structure.declaration["species"]
        if diffusing and all(channel.size is None for channel in structure.channels):
            raise InputError("a jump method needs the size of its jumps: set noise.size, or use 'sde' for this model.")
        return self


def without_derivative(values: PyTree) -> PyTree:
    return limit_derivatives(
        values,
        "a simulation by 'ssa' or 'tau-leap' has no derivative. "
        "Differentiate with method='sde' or 'lna' instead, or through a particle filter with 'tau-leap' and a dt.",
    )
