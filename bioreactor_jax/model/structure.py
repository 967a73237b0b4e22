"""Lower a declaration to channels, the form that every algorithm reads."""

import graphlib
import math
from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

from bioreactor_jax.errors import InputError, located, unknown
from bioreactor_jax.model.declaration import VOLUME, Declaration, slots, state_entries
from bioreactor_jax.model.expression import ONE, TIME, ZERO, Expression, name, number
from bioreactor_jax.model.functions import COMPARISONS
from bioreactor_jax.model.parser import as_expression, parse_equation
from bioreactor_jax.model.scheme import Reaction, flow_channels, reaction_channels
from bioreactor_jax.model.sensor_states import with_sensor_states
from bioreactor_jax.model.switches import find_switches

# Stands in a declaration where the model holds a number, which is a leaf and no part of the structure.
NUMBER = ...


class Trigger(NamedTuple):
    """An event of the model. `assignments` holds (index of a state, its new value)."""

    when: Expression
    assignments: tuple[tuple[int, Expression], ...]
    at_start: bool  # Whether it fires if its condition holds from the start.
    in_turn: bool  # Whether its values see what earlier events of the same moment have set.
    persistent: bool  # Whether it still fires if those have made its condition false.


class Sensor(NamedTuple):
    """Its variance is sd^2 + (relative_sd * measures)^2. A level that was not given is None."""

    name: str
    measures: Expression
    sd: Expression | None
    relative_sd: Expression | None
    freedom: Expression | None
    limit: Expression | None
    logarithmic: bool


class Structure:
    """All of a model that is not a number. Equal structures share their compiled code."""

    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration
        self._key = _frozen(declaration)
        self._hash = hash(self._key)
        self.sources = (*declaration["parameters"], *declaration["inputs"])
        self._public = (*state_entries(declaration), *declaration["expressions"], *self.sources, TIME)
        self._tables = declaration = with_sensor_states(declaration, self._read)
        entries = state_entries(declaration)
        self.states = tuple(entries)
        self.signed = tuple(entry.get("signed", False) for entry in entries.values())
        named = entries | declaration["expressions"]
        self.quantities = tuple(title for title, entry in named.items() if entry.get("report", True))
        self._filled = {title for title, table, key in slots(declaration) if key in table}

        self.definitions: dict[str, Expression] = {} if "pi" in self._public else {"pi": number(math.pi)}
        for title, table, key in slots(declaration):
            if table.get(key, NUMBER) is not NUMBER:
                self.definitions[title] = self._read(title, table[key])
        for title, entry in declaration["expressions"].items():
            self.definitions[title] = self._read(f"[expressions] {title}", entry["formula"])

        self.reactions, self.transfers = (
            tuple(self._reaction(section, title, entry) for title, entry in declaration[section].items())
            for section in ("reactions", "transfers")
        )
        self.compositions = {
            title: {
                key: self._read(f"[species] {title}: {key}", amount) for key, amount in entry["composition"].items()
            }
            for title, entry in declaration["species"].items()
            if "composition" in entry
        }
        self.dilution = self._dilution()
        self.flows = () if self.dilution is None else tuple(flow_channels(declaration, self.dilution, self._slot))
        self.channels = (
            *reaction_channels(declaration, "reactions", self.reactions, self._slot),
            *reaction_channels(declaration, "transfers", self.transfers, self._slot),
            *self.flows,
        )
        self.triggers = tuple(self._trigger(title, entry) for title, entry in declaration["events"].items())
        self.extra_drift = tuple(map(self._extra_drift, self.states))
        self.diffusion = tuple(self._slot(f"noise.diffusion.{state}") or ZERO for state in self.states)
        self.sensors = tuple(self._sensor(title, entry) for title, entry in declaration["sensors"].items())

        start = {key: declaration["start"].get(key, {}).items() for key in ("before", "set")}
        self.settling = tuple((title, self._read(f"[start] {title}", value)) for title, value in start["before"])
        self.resets = tuple(
            (self.states.index(title), self._read(f"[start] {title}", value)) for title, value in start["set"]
        )

        order = _in_order({title: formula.names for title, formula in self.definitions.items()})
        self.moving = self._dependents(self.states, order)
        self.timed = self._dependents([TIME], order)
        starts = {state: {f"{state}.initial", f"{state}.sd"} for state in self.states}
        start_order = _in_order({title: formula.names for title, formula in self.definitions.items()} | starts)
        self.initial_order = tuple(title for title in start_order if title in starts)
        nodes = self.reachable([*self.motion(), *(trigger.when for trigger in self.triggers)])
        self.switches = find_switches(nodes, self.definitions, self.moving, self.timed)
        self._study_triggers()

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

    def transport(self) -> list[Expression]:
        """For each state, the part of its drift that comes from the flows and from [derivatives]."""
        terms = list(self.extra_drift)
        for channel in self.flows:
            for index, amount in channel.jump:
                terms[index] = terms[index] + amount * channel.rate
        return terms

    def reads(self, formulas: Iterable[Expression], stop: Container[str] = ()) -> set[str]:
        """The names that `formulas` use, however indirectly, without looking into the definitions of `stop`."""
        return {str(node.value) for node in self.reachable(formulas, stop) if node.operator == "name"}

    def reachable(self, formulas: Iterable[Expression], stop: Container[str] = ()) -> list[Expression]:
        """Every node of `formulas` and of the definitions that they use, once, in a repeatable order."""
        seen: dict[Expression, None] = {}
        pending = list(formulas)
        while pending:
            if (node := pending.pop()) not in seen:
                seen[node] = None
                pending.extend(node.arguments)
                if node.operator == "name" and node.value in self.definitions and node.value not in stop:
                    pending.append(self.definitions[str(node.value)])
        return list(seen)

    def depends_on(self, formulas: Iterable[Expression], names: Iterable[str]) -> bool:
        """Whether `formulas` read any of `names`. The time does not count where it only flips a known switch."""
        steady, wanted, pending, seen = {switch.test for switch in self.switches}, set(names), list(formulas), set()
        while pending:
            if (node := pending.pop()) not in seen and node not in steady:
                seen.add(node)
                if node.operator == "name" and node.value in wanted:
                    return True
                defined = node.operator == "name" and node.value in self.definitions
                pending.extend([self.definitions[str(node.value)]] if defined else node.arguments)
        return False

    def _read(self, place: str, formula: Any) -> Expression:
        if isinstance(formula, Expression):  # Built by the library, from names that a user cannot write.
            return formula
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

    def _reaction(self, section: str, title: str, entry: dict) -> Reaction:
        with located(f"[{section}] {title}"):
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

    def _trigger(self, title: str, entry: dict) -> Trigger:
        with located(f"[events] {title}"):
            for target in entry["set"].keys() - self.states:
                if target in self.sources:
                    raise InputError(f"an event sets states only. Move '{target}' to [variables].")
                raise unknown("state", target, self.states)
            values = tuple((self.states.index(state), self._read(state, new)) for state, new in entry["set"].items())
            flags = (entry.get("at_start", True), entry.get("in_turn", False), entry.get("persistent", True))
            return Trigger(self._read("when", entry["when"]), values, *flags)

    def _study_triggers(self) -> None:
        tests = self.reachable(trigger.when for trigger in self.triggers)
        clocked = {switch.test for switch in self.switches}
        # The comparisons that steppers must watch, since their moment is not known beforehand.
        self.thresholds = tuple(
            node.arguments[0] - node.arguments[1]
            for node in tests
            if node.operator in COMPARISONS and node.names & (self.moving | self.timed) and node not in clocked
        )
        targets = {self.states[index] for trigger in self.triggers for index, _ in trigger.assignments}
        self.cascades = len(self.triggers) > 1 and any(node.value in targets for node in tests)

    def _extra_drift(self, state: str) -> Expression:
        drift = self._read(f"[derivatives] {state}", self._tables["derivatives"].get(state, 0))
        if state == VOLUME and "volume" in self.declaration["reactor"]:
            drift = drift + (self._slot("reactor.inflow") or ZERO) - (self._slot("reactor.outflow") or ZERO)
        return drift

    def _sensor(self, title: str, entry: dict) -> Sensor:
        keys = ("sd", "relative_sd", "degrees_of_freedom", "detection_limit")
        sd, relative_sd, freedom, limit = (self._slot(f"sensors.{title}.{key}") for key in keys)
        return Sensor(title, entry["measures"], sd, relative_sd, freedom, limit, entry.get("noise") == "log-normal")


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
