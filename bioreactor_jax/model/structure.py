"""Lower a declaration to channels, the form that every algorithm reads."""

import graphlib
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from bioreactor_jax.errors import InputError, located, unknown
from bioreactor_jax.model.declaration import VOLUME, Declaration, slots, state_entries
from bioreactor_jax.model.expression import ONE, TIME, ZERO, Expression, name, number
from bioreactor_jax.model.parser import Side, as_expression, parse_equation
from bioreactor_jax.model.switches import find_switches

# Stands in a declaration where the model holds a number, which is a leaf and no part of the structure.
NUMBER = ...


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
        for side, sign in ((self.reactants, number(-1)), (self.products, ONE)):
            for species, coefficient in side:
                term = coefficient if sign == ONE else -coefficient
                before = column.get(species, ZERO)
                if isinstance(before.value, float) and isinstance(term.value, float):
                    column[species] = number(before.value + term.value)
                else:
                    column[species] = before + term
        return {species: term for species, term in column.items() if term != ZERO}


class Channel(NamedTuple):
    """The state moves by jump / size, at size times the rate. With no size, the channel is free of noise."""

    name: str
    rate: Expression
    jump: tuple[tuple[int, Expression], ...]
    size: Expression | None


class Sensor(NamedTuple):
    """Its variance is sd^2 + (relative_sd * measures)^2. A level that was not given is None."""

    name: str
    measures: Expression
    sd: Expression | None
    relative_sd: Expression | None


class Structure:
    """All of a model that is not a number. Equal structures share their compiled code."""

    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration
        self._key = _frozen(declaration)
        self._hash = hash(self._key)
        entries = state_entries(declaration)
        self.states = tuple(entries)
        self.signed = tuple(entry.get("signed", False) for entry in entries.values())
        self.quantities = (*self.states, *declaration["expressions"])
        self.sources = (*declaration["parameters"], *declaration["inputs"])
        self._filled = {title for title, table, key in slots(declaration) if key in table}

        self.definitions: dict[str, Expression] = {} if "pi" in self._public else {"pi": number(math.pi)}
        for title, table, key in slots(declaration):
            if table.get(key, NUMBER) is not NUMBER:
                self.definitions[title] = self._read(title, table[key])
        for title, entry in declaration["expressions"].items():
            self.definitions[title] = self._read(f"[expressions] {title}", entry["formula"])

        self.reactions = tuple(self._reaction(title, entry) for title, entry in declaration["reactions"].items())
        self.dilution = self._dilution()
        self.channels = (*self._reaction_channels(), *self._flow_channels())
        self.extra_drift = tuple(map(self._extra_drift, self.states))
        self.diffusion = tuple(self._slot(f"noise.diffusion.{state}") or ZERO for state in self.states)
        self.sensors = tuple(self._sensor(title, entry) for title, entry in declaration["sensors"].items())

        order = _in_order({title: formula.names for title, formula in self.definitions.items()})
        self.moving = self._dependents(self.states, order)
        self.timed = self._dependents([TIME], order)
        starts = {state: {f"{state}.initial", f"{state}.sd"} for state in self.states}
        start_order = _in_order({title: formula.names for title, formula in self.definitions.items()} | starts)
        self.initial_order = tuple(title for title in start_order if title in starts)
        self.switches = find_switches(self.reachable(self.motion()), self.definitions, self.moving, self.timed)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and (self is other or self._key == other._key)

    def __reduce__(self) -> tuple:
        return Structure, (self.declaration,)

    def motion(self) -> list[Expression]:
        """The formulas that move the state."""
        formulas = [*self.extra_drift, *self.diffusion]
        for channel in self.channels:
            formulas += [channel.rate, channel.size or ONE, *(amount for _, amount in channel.jump)]
        return formulas

    def reachable(self, formulas: Iterable[Expression]) -> list[Expression]:
        """Every node of `formulas` and of the definitions that they use, once, in a repeatable order."""
        seen: dict[Expression, None] = {}
        pending = list(formulas)
        while pending:
            if (node := pending.pop()) not in seen:
                seen[node] = None
                pending.extend(node.arguments)
                if node.operator == "name" and node.value in self.definitions:
                    pending.append(self.definitions[str(node.value)])
        return list(seen)

    @property
    def _public(self) -> tuple[str, ...]:
        return (*self.quantities, *self.sources, TIME)

    def _read(self, place: str, formula: Any) -> Expression:
        with located(place):
            return self._known(as_expression(formula))

    def _known(self, expression: Expression) -> Expression:
        for title in sorted(expression.names.difference(self._public, ["pi"])):
            raise unknown("name", title, self._public)
        return expression

    def _slot(self, title: str) -> Expression | None:
        return name(title) if title in self._filled else None

    def _dependents(self, roots: Iterable[str], order: list[str]) -> frozenset[str]:
        found = set(roots)
        for title in order:
            if title in self.definitions and self.definitions[title].names & found:
                found.add(title)
        return frozenset(found)

    def _reaction(self, title: str, entry: dict) -> Reaction:
        with located(f"[reactions] {title}"):
            reactants, products = parse_equation(entry["equation"])
            for species, coefficient in (*reactants, *products):
                if species not in self.declaration["species"]:
                    raise unknown("species", species, self.declaration["species"])
                self._known(coefficient)
            return Reaction(title, reactants, products, self._read("rate", entry["rate"]))

    def _dilution(self) -> Expression | None:
        inflow = self._slot("reactor.inflow")
        dilution = self._slot("reactor.dilution") if inflow is None else inflow / name(VOLUME)
        for species in self.declaration["species"]:
            if dilution is None and self._slot(f"{species}.feed"):
                raise InputError(f"[species] {species} has a feed, but [reactor] gives no `dilution` or `inflow`.")
        return dilution

    def _reaction_channels(self) -> Iterable[Channel]:
        for reaction in self.reactions:
            size = self._slot(f"reactions.{reaction.name}.size") or self._slot("noise.size")
            jump = tuple((self.states.index(species), amount) for species, amount in reaction.net.items())
            if self.declaration["noise"].get("channels") == "split":
                for index, amount in jump:
                    yield Channel(f"reaction '{reaction.name}'", amount * reaction.rate, ((index, ONE),), size)
            elif jump:
                yield Channel(f"reaction '{reaction.name}'", reaction.rate, jump, size)

    def _flow_channels(self) -> Iterable[Channel]:
        if self.dilution is None:
            return
        size = self._slot("noise.size")
        for index, species in enumerate(self.declaration["species"]):
            if feed := self._slot(f"{species}.feed"):
                yield Channel(f"the inflow of {species}", self.dilution * feed, ((index, ONE),), size)
            leaving = (self._slot(f"{species}.washout") or ONE) * self.dilution * name(species)
            yield Channel(f"the outflow of {species}", leaving, ((index, -ONE),), size)

    def _extra_drift(self, state: str) -> Expression:
        drift = self._read(f"[derivatives] {state}", self.declaration["derivatives"].get(state, 0))
        if state not in self.declaration["species"]:
            drift = drift + (self._slot("reactor.inflow") or ZERO) - (self._slot("reactor.outflow") or ZERO)
        return drift

    def _sensor(self, title: str, entry: dict) -> Sensor:
        measures = self._read(f"[sensors] {title}: measures", entry.get("measures", title))
        return Sensor(title, measures, *(self._slot(f"sensors.{title}.{key}") for key in ("sd", "relative_sd")))


def _in_order(needs: Mapping[str, Iterable[str]]) -> list[str]:
    try:
        return list(graphlib.TopologicalSorter({title: sorted(used) for title, used in needs.items()}).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"circular formula: {' -> '.join(reversed(error.args[1]))}. Each needs the next.") from None


def _frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        return tuple((key, _frozen(inner)) for key, inner in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    return value if value.__hash__ else id(value)
