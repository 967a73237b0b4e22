"""Find the moments at which formulas in `t` switch or bend, so that the steppers can land on them."""

import functools
from collections.abc import Iterable, Mapping, Set
from typing import NamedTuple

from bioreactor_jax.model.expression import TIME, Expression
from bioreactor_jax.model.functions import COMPARISONS

# A pulse is built around the zero of the argument of one of these. A long step could pass over it unseen.
_BENDS = ("abs", "tanh", "power")


class Switch(NamedTuple):
    """The moment at which `gap`, a straight line in time, is zero. `test` is the comparison that flips there."""

    gap: Expression
    test: Expression | None


def find_switches(
    nodes: Iterable[Expression], definitions: Mapping[str, Expression], moving: Set[str], timed: Set[str]
) -> tuple[Switch, ...]:
    @functools.cache
    def degree(node: Expression) -> int:
        """The degree as a polynomial in time, or at least 2 for anything but a straight line."""
        if node.names & moving:
            return 2
        if not node.names & timed:
            return 0
        if node.operator == "name":
            return 1 if node.value == TIME else degree(definitions[str(node.value)])
        degrees = [degree(argument) for argument in node.arguments]
        if node.operator in ("add", "subtract", "negative"):
            return max(degrees)
        return sum(degrees) if node.operator == "multiply" or (node.operator == "divide" and not degrees[1]) else 2

    switches = []
    for node in nodes:
        if node.operator in (*COMPARISONS, "min", "max"):
            flips = node.operator in COMPARISONS
            switches.append(Switch(node.arguments[0] - node.arguments[1], node if flips else None))
        elif node.operator in _BENDS and node.arguments[0].value != TIME:
            switches.append(Switch(node.arguments[0], None))
    return tuple(switch for switch in switches if degree(switch.gap) == 1)
