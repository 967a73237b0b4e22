"""The reaction scheme, and its lowering to channels."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from bioreactor_jax.model.declaration import Declaration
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

    `jump` holds (index of a state, amount). A negative rate runs the jump backwards.
    """

    name: str
    rate: Expression
    jump: tuple[tuple[int, Expression], ...]
    size: Expression | None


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


def flow_channels(declaration: Declaration, dilution: Expression, setting: Setting) -> Iterator[Channel]:
    flows: dict[str, list] = {"inflow": [], "outflow": []}
    for index, title in enumerate(declaration["species"]):
        if feed := setting(f"{title}.feed"):
            flows["inflow"].append((index, title, feed))
        flows["outflow"].append((index, title, (setting(f"{title}.washout") or ONE) * name(title)))
    for (kind, parts), sign in zip(flows.items(), (ONE, -ONE), strict=True):
        if parts and declaration["noise"].get("flows") == "coupled":
            jump = tuple((index, sign * amount) for index, _, amount in parts)
            yield Channel(f"the {kind}", dilution, jump, setting("noise.size"))
            continue
        for index, title, amount in parts:
            size = setting(f"{title}.{kind}_size") or setting("noise.size")
            yield Channel(f"the {kind} of {title}", dilution * amount, ((index, sign),), size)
