"""Find where formulas jump, have a kink or peak, so that no time step passes over such a place."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Set
from typing import NamedTuple

from bioreactor_jax.model.expression import TIME, ZERO, Expression, call, name, number
from bioreactor_jax.model.functions import COMPARISONS, LAWS
from bioreactor_jax.model.parser import parse_formula

ROUNDINGS = ("floor", "ceil")
LOGICAL = (*COMPARISONS, "logical_and", "logical_or", "logical_not")
# A pulse is built around the zero of an argument of one of these.
_STEEP = ("exp", "tanh", "arctan", "cosh")
_KINKED_LAWS = ("blackman", "levenspiel")


class Switch(NamedTuple):
    """A point that a time step must not skip: where `gap` is zero or, for a rounding or a phase, any integer.

    `kind` is the operator of a comparison or rounding, whose `node` jumps there; or "kink", where only a derivative
    jumps; or "peak" or "phase", which are smooth. The side on which a path lies is its mode. A value bound to the model
    under `key` holds the switch in that mode, whatever the state and the time.
    """

    gap: Expression
    kind: str
    node: Expression | None = None
    size: Expression = ZERO  # For a kink or peak, the magnitude of the terms of its gap.
    key: str = ""

    @property
    def jumps(self) -> bool:
        return self.kind in (*COMPARISONS, *ROUNDINGS)

    @property
    def smooth(self) -> bool:
        return self.kind in ("peak", "phase")


class Switches(NamedTuple):
    """A model's switches, in three groups. In each, a switch nested in the gap of another comes before it."""

    moments: tuple[Switch, ...]  # The gap is linear in time.
    cycles: tuple[Switch, ...]  # The gap depends on time in any other way.
    thresholds: tuple[Switch, ...]  # The gap depends on the state.


class Finder:
    """Finds the switches in formulas.

    `moving` and `timed` are the names that depend on the state and on time. `signed` maps each state to whether it may
    be negative.
    """

    def __init__(
        self, definitions: Mapping[str, Expression], moving: Set[str], timed: Set[str], signed: Mapping[str, bool]
    ) -> None:
        self.definitions, self.moving, self.timed, self.signed = definitions, moving, timed, signed
        self._degree, self._depth = functools.cache(self._degree_of), functools.cache(self._depth_of)

    def find(self, nodes: Iterable[Expression], conditions: Iterable[Expression]) -> Switches:
        found = [switch for node in nodes for switch in self._of(node)]
        found += [
            Switch(condition, "not_equal")
            for condition in conditions
            if self._unfolded(condition).operator not in LOGICAL
        ]
        changing = [switch for switch in dict.fromkeys(found) if self._degree(switch.gap)]
        changing.sort(key=lambda switch: self._depth(switch.gap))
        keyed = [switch._replace(key=f"switch.{index}") for index, switch in enumerate(changing)]
        in_time = [switch for switch in keyed if not switch.gap.names & self.moving]
        curved = {switch for switch in in_time if self._degree(switch.gap) > 1 or switch.kind in (*ROUNDINGS, "phase")}
        nested = {node for switch in curved if switch.jumps for node in self._within(switch.gap)}
        cycles = tuple(switch for switch in in_time if switch in curved or switch.node in nested)
        return Switches(
            tuple(switch for switch in in_time if switch not in cycles),
            cycles,
            tuple(switch for switch in keyed if switch.gap.names & self.moving),
        )

    def _of(self, node: Expression) -> Iterator[Switch]:
        parts = node.arguments
        if node.operator in COMPARISONS:
            yield Switch(parts[0] - parts[1], node.operator, node)
        elif node.operator in ROUNDINGS:
            yield Switch(parts[0], node.operator, node)
        elif node.operator in ("sin", "cos", "tan"):
            yield Switch(parts[0] * number(2 / math.pi), "phase")  # Each is monotonic within a quarter of a turn.
        elif node.operator in ("min", "max", "abs"):
            for left, right in itertools.combinations((*parts, ZERO) if node.operator == "abs" else parts, 2):
                if not (ZERO in (left, right) and self.signed.get(str((left + right).value)) is False):
                    yield self._bend(left - right, "kink")
        elif node.operator in _KINKED_LAWS:
            law = LAWS[node.operator]
            body = parse_formula(law.formula).substituted(dict(zip(law.arguments, parts, strict=True)))
            yield from self._of(next(inner for inner in body.nodes() if inner.operator in ("min", "max")))
        elif node.operator in (*_STEEP, "power"):
            yield from (self._bend(gap, "peak") for gap in self._zeros(parts[0], node.operator in _STEEP))
        elif node.operator == "multiply":
            factors = [self._numerator(factor) for factor in node.factors()]
            for squared in (factor for index, factor in enumerate(factors) if factor in factors[:index]):
                yield from (self._bend(gap, "peak") for gap in self._zeros(squared, False))

    def _bend(self, gap: Expression, kind: str) -> Switch:
        core = self._numerator(gap)
        if core.operator in ("add", "subtract"):
            return Switch(core, kind, None, call("abs", core.arguments[0]) + call("abs", core.arguments[1]))
        return Switch(gap, kind, None, call("abs", name(f"{gap.value}.initial")) if gap.value in self.signed else ZERO)

    def _zeros(self, node: Expression, steep: bool) -> Iterator[Expression]:
        """Yield the factors of `node` that can change sign."""
        node = self._numerator(node)
        if node.operator == "multiply" or (steep and node.operator in ("power", "abs")):
            for part in node.arguments[: 2 if node.operator == "multiply" else 1]:
                yield from self._zeros(part, steep)
        elif (
            node.operator == "subtract"
            or (node.operator == "add" and (self._degree(node) == 1 or any(map(is_negated, node.arguments))))
            or (steep and self.signed.get(str(node.value), False))
        ):
            yield node

    def _unfolded(self, node: Expression) -> Expression:
        while node.operator == "name" and node.value in self.definitions:
            node = self.definitions[str(node.value)]
        return node

    def _numerator(self, node: Expression) -> Expression:
        while (node := self._unfolded(node)).operator in ("negative", "divide"):
            node = node.arguments[0]
        return node

    def _within(self, node: Expression) -> Set[Expression]:
        seen, pending = set(), [node]
        while pending:
            if (unfolded := self._unfolded(pending.pop())) not in seen:
                seen.add(unfolded)
                pending.extend(unfolded.arguments)
        return seen

    def _depth_of(self, node: Expression) -> int:
        return 1 + max(map(self._depth, self._unfolded(node).arguments), default=0)

    def _degree_of(self, node: Expression) -> int:
        """Return the degree in time: 0 if constant, 1 if linear, and 2 or more otherwise or if it reads the state."""
        if node.names & self.moving:
            return 2
        if not node.names & self.timed:
            return 0
        if node.operator == "name":
            return 1 if node.value == TIME else self._degree(self.definitions[str(node.value)])
        degrees = [self._degree(argument) for argument in node.arguments]
        if node.operator in ("add", "subtract", "negative"):
            return max(degrees)
        return sum(degrees) if node.operator == "multiply" or (node.operator == "divide" and not degrees[1]) else 2


def is_negated(node: Expression) -> bool:
    """Whether a product or quotient is written with a minus sign."""
    if node.operator in ("multiply", "divide", "negative"):
        return (sum(map(is_negated, node.arguments)) + (node.operator == "negative")) % 2 == 1
    return isinstance(node.value, float) and node.value < 0
