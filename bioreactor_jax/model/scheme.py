"""The reaction scheme, and its lowering to channels."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from bioreactor_jax.model.declaration import VOLUME, Declaration
from bioreactor_jax.model.expression import ONE, ZERO, Expression, name, number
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
    """The state moves by jump / size, at size times the rate. With no size, the channel is free of noise.

    `jump` holds (index of a state, amount). A negative rate runs the jump backwards. If only a part of the
    rate comes in jumps, that is `random_rate`, and the rest flows smoothly.
    """

    name: str
    rate: Expression
    jump: tuple[tuple[int, Expression], ...]
    size: Expression | None
    random_rate: Expression | None = None


def reaction_channels(
    declaration: Declaration, section: str, reactions: Sequence[Reaction], setting: Setting
) -> Iterator[Channel]:
    """For the lines of [reactions] or of [transfers]."""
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


def flow_channels(
    declaration: Declaration, dilution: Expression, setting: Setting, supply: Callable[[Expression], Expression]
) -> Iterator[Channel]:
    """`supply` gives the dilution rate times a feed. In a fed-batch only what leaves the tank is lost at random."""
    species, size = list(declaration["species"]), setting("noise.size")
    feeds = {title: feed for title in species if (feed := setting(f"{title}.feed"))}
    carried = {title: (setting(f"{title}.washout") or ONE) * name(title) for title in species}
    leaving = None
    if "volume" in declaration["reactor"]:
        leaving = ZERO if (outflow := setting("reactor.outflow")) is None else outflow / name(VOLUME)
    if declaration["noise"].get("flows") == "coupled":
        for kind, parts, sign, random in (("inflow", feeds, ONE, None), ("outflow", carried, -ONE, leaving)):
            if jump := tuple((species.index(title), sign * amount) for title, amount in parts.items()):
                yield Channel(f"the {kind}", dilution, jump, size, random)
        return
    for title, feed in feeds.items():
        own_size = setting(f"{title}.inflow_size") or size
        yield Channel(f"the inflow of {title}", supply(feed), ((species.index(title), ONE),), own_size)
    for index, (title, amount) in enumerate(carried.items()):
        random = leaving if leaving is None or leaving == ZERO else leaving * amount
        own_size = setting(f"{title}.outflow_size") or size
        yield Channel(f"the outflow of {title}", dilution * amount, ((index, -ONE),), own_size, random)


def random_parts(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """The channels that have a size, each with only that part of its rate which comes in jumps."""
    sized = (channel for channel in channels if channel.size is not None and channel.random_rate != ZERO)
    return tuple(channel._replace(rate=channel.random_rate or channel.rate, random_rate=None) for channel in sized)


def smooth_parts(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """What `random_parts` leaves."""
    parts = (channel for channel in channels if channel.size is None or channel.random_rate is not None)
    return tuple(
        channel if channel.size is None else channel._replace(rate=channel.rate - (channel.random_rate or ZERO))
        for channel in parts
    )
