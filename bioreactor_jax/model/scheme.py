"""The reaction scheme, and its conversion to channels."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from bioreactor_jax.model.declaration import Declaration
from bioreactor_jax.model.expression import ONE, ZERO, Expression, number
from bioreactor_jax.model.parser import Side

# Gives the formula for a setting of the model, or None if it is not set.
Setting = Callable[[str], Expression | None]


class Reaction(NamedTuple):
    """A line of the scheme. A species on both sides is a catalyst."""

    name: str
    reactants: Side
    products: Side
    rate: Expression

    @property
    def net(self) -> dict[str, Expression]:
        """This reaction's column of the yield matrix, without its zeros."""
        column: dict[str, Expression] = {}
        for species, term in (*((species, -amount) for species, amount in self.reactants), *self.products):
            before = column.get(species, ZERO)
            if isinstance(before.value, float) and isinstance(term.value, float):
                column[species] = number(before.value + term.value)
            else:
                column[species] = before + term
        return {species: term for species, term in column.items() if term != ZERO}


class Channel(NamedTuple):
    """One process that changes the state, such as a reaction or a flow.

    The state jumps by `jump / size`, at a frequency of `size * rate`. With no size, the channel has no noise. `jump`
    holds (index of a state, amount) pairs. A negative rate reverses the jump. If only part of the rate comes in jumps,
    that part is `random_rate`, and the rest flows smoothly.
    """

    name: str
    rate: Expression
    jump: tuple[tuple[int, Expression], ...]
    size: Expression | None
    random_rate: Expression | None = None


def reaction_channels(
    declaration: Declaration, section: str, reactions: Sequence[Reaction], setting: Setting
) -> Iterator[Channel]:
    """Yield the channels for the entries of [reactions] or of [transfers]."""
    species = list(declaration["species"])
    for reaction in reactions:
        label, place = f"{section[:-1]} '{reaction.name}'", f"{section}.{reaction.name}"
        size = setting(f"{place}.size") or setting("noise.size")
        jump = tuple((species.index(title), amount) for title, amount in reaction.net.items())
        if declaration["noise"].get("channels") == "split":
            for index, amount in jump:
                own_size = setting(f"{place}.sizes.{species[index]}") or size
                yield Channel(label, amount * reaction.rate, ((index, ONE),), own_size)
        elif jump:
            yield Channel(label, reaction.rate, jump, size)


def random_parts(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """Return the channels that have noise, each with only the part of its rate that comes in jumps."""
    sized = (channel for channel in channels if channel.size is not None and channel.random_rate != ZERO)
    return tuple(channel._replace(rate=channel.random_rate or channel.rate, random_rate=None) for channel in sized)


def smooth_parts(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """Return the noise-free parts of the channels: all that `random_parts` leaves out."""
    parts = (channel for channel in channels if channel.size is None or channel.random_rate is not None)
    return tuple(
        channel if channel.size is None else channel._replace(rate=channel.rate - (channel.random_rate or ZERO))
        for channel in parts
    )
