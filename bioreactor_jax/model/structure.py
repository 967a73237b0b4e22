"""Convert a declaration to channels, the form that every algorithm reads."""

import copy
import functools
import graphlib
import math
from collections import ChainMap
from collections.abc import Container, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from bioreactor_jax.errors import InputError, located, unknown
from bioreactor_jax.model.algebraic import root_definitions
from bioreactor_jax.model.declaration import ODE_ONLY, VOLUME, Declaration, named_formulas, slots, state_entries
from bioreactor_jax.model.delays import Trigger, places, queue_states, triggers_of
from bioreactor_jax.model.expression import ONE, TIME, ZERO, Expression, name, number
from bioreactor_jax.model.flows import Flows
from bioreactor_jax.model.networks import Network
from bioreactor_jax.model.parser import as_expression, parse_equation
from bioreactor_jax.model.python_functions import PythonFunction
from bioreactor_jax.model.scheme import Channel, Reaction, random_parts, reaction_channels
from bioreactor_jax.model.sensor_states import with_sensor_states
from bioreactor_jax.model.switches import LOGICAL, Finder
from bioreactor_jax.model.switching import Switching
from bioreactor_jax.model.transcription import transcribed
from bioreactor_jax.numerics.shared import Layout, Shared

# Marks where a declaration has a number. The number itself is a leaf of the model, and not part of the structure.
NUMBER = ...

# With this many states or more, the state is one array and formulas are grouped. Smaller models run faster unrolled.
LARGE = 16
_PLAIN = ("name", "number", "add", "multiply", "divide", "negative", "power", "sqrt", "exp", "log")


class Sensor(NamedTuple):
    """A sensor, whose noise has the variance sd^2 + (relative_sd * measures)^2. A setting not given is None."""

    name: str
    measures: Expression
    sd: Expression | None
    relative_sd: Expression | None
    freedom: Expression | None
    limit: Expression | None
    ceiling: Expression | None
    logarithmic: bool
    laplace: bool

    @property
    def is_gaussian(self) -> bool:
        return self.freedom is None and not self.laplace

    @property
    def levels(self) -> tuple[Expression | None, ...]:
        return self.sd, self.relative_sd, self.freedom, self.limit, self.ceiling


class Structure:
    """Everything in a model except its numbers. Equal structures share their compiled code."""

    # An outline has no channels, so it stores the results of analyses here, by the name of the analysing function.
    findings: Mapping[str, Any] = {}
    networks: Mapping[str, Network] = {}

    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration
        self.functions: list[PythonFunction] = []
        self.weights: dict[str, Layout] = declaration.get("weights", {})
        # The traced values that the Python functions close over. The model holds them among its leaves.
        self.closures: dict[str, Shared] = {}
        self.sources = (*declaration["parameters"], *declaration["inputs"])
        self._public = (*state_entries(declaration), *named_formulas(declaration), *self.sources, TIME)
        self.networks = {title: Network.of(entry) for title, entry in declaration.get("networks", {}).items()}
        for title, network in self.networks.items():
            with located(f"[networks] {title}"):
                for missing in (given for given in network.inputs if given not in self._public):
                    raise unknown("name", missing, self._public)
        self._tables = declaration = with_sensor_states(declaration, self._read)
        declaration["variables"] |= queue_states(declaration["events"])
        entries = state_entries(declaration)
        self.states = tuple(entries)
        self.large = len(self.states) >= LARGE
        self.signed = tuple(bool(entry.get("signed")) for entry in entries.values())
        named = entries | named_formulas(declaration)
        self.quantities = tuple(title for title, entry in named.items() if entry.get("report", True))
        self._filled = {title for title, table, key in slots(declaration) if key in table}

        self.definitions: dict[str, Expression] = {} if "pi" in self._public else {"pi": number(math.pi)}
        for title, table, key in slots(declaration):
            if table.get(key, NUMBER) is not NUMBER:
                self.definitions[title] = self._read(title, table[key])
        for title, entry in declaration["expressions"].items():
            self.definitions[title] = self._read(f"[expressions] {title}", entry["formula"])
        order = _in_order({title: formula.names for title, formula in self.definitions.items()})
        self.algebraic = tuple(declaration.get("algebraic", ()))
        if self.algebraic:
            whole = ChainMap[str, object](self.weights, self.closures)  # type: ignore[arg-type]
            self.definitions |= root_definitions(declaration["algebraic"], self.definitions, self._read, whole)
            order = _in_order({title: formula.names for title, formula in self.definitions.items()})
        self.moving = self._dependents(self.states, order)
        self.timed = self._dependents([TIME], order)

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
        flows = Flows(declaration, self._slot, self._unfolded)
        self.feeds, self.feed_contents, self.dilution = flows.concentrations, flows.contents, flows.dilution
        self.volume_change = flows.volume_change
        self.filling = name(VOLUME) / name(f"{VOLUME}.initial") if flows.has_volume else ONE
        flowing = tuple(flows.channels())
        self.flows = flowing if flows.change_concentrations else ()
        channels = (
            *reaction_channels(declaration, "reactions", self.reactions, self._slot),
            *reaction_channels(declaration, "transfers", self.transfers, self._slot),
            *(self.flows if flows.volume_change == ZERO else flowing),
        )
        self.channels = tuple(map(self._growing_with_volume, channels))
        self.noisy_channels = random_parts(self.channels)
        self.extra_drift = tuple(map(self._extra_drift, self.states))
        self.diffusion = tuple(self._slot(f"noise.diffusion.{state}") or ZERO for state in self.states)
        self.events = {title: self._trigger(title, entry) for title, entry in declaration["events"].items()}
        self.triggers = triggers_of(self)
        self._fail_with_roots()
        self.signals = {title: entry["signal"] for title, entry in declaration["sensors"].items()}
        self.sensors = tuple(self._sensor(title, entry) for title, entry in declaration["sensors"].items())

        start = {key: declaration["start"].get(key, {}).items() for key in ("before", "set")}
        self.settling = tuple((title, self._read(f"[start] {title}", value)) for title, value in start["before"])
        self.settles_again = "steady_again" in declaration["start"]
        self.resets = tuple(
            (self.states.index(title), self._read(f"[start] {title}", value)) for title, value in start["set"]
        )

        starts = {state: {f"{state}.initial", f"{state}.sd"} for state in self.states}
        start_order = _in_order({title: formula.names for title, formula in self.definitions.items()} | starts)
        self.initial_order = tuple(title for title in start_order if title in starts)
        self.starts_apart = not self.moving & set().union(*starts.values())  # No initial formula reads a state.
        self.flow_names = self._dependents(self.reads([flows.inflow, flows.outflow]), order)
        conditions = [trigger.when for trigger in self.triggers]
        finder = Finder(self.definitions, self.moving, self.timed, dict(zip(self.states, self.signed, strict=True)))
        self.switches = finder.find(self.reachable([*self.motion(), *conditions]), conditions)
        self.switching = Switching.of(self, finder)
        self._key: Hashable = frozen(self.declaration), tuple(function.digest for function in self.functions)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and (self is other or self._key == other._key)

    def __reduce__(self) -> tuple:
        return Structure, (self.declaration,)

    def up_to_date(self) -> "Structure":
        """Return the structure, rebuilt if a Python function has changed, as when a value that it closes over has."""
        return self if all(function == function.anew() for function in self.functions) else Structure(self.declaration)

    @functools.cached_property
    def for_random_paths(self) -> "Structure":
        """A variant in which the species with `signed = "ode"` cannot go below zero."""
        marks = [entry.get("signed") for entry in state_entries(self._tables).values()]
        if ODE_ONLY not in marks:
            return self
        variant = copy.copy(self)
        variant.signed, variant._key = tuple(mark is True for mark in marks), (self._key, "for random paths")
        variant.for_random_paths = variant
        return variant

    def __copy__(self) -> "Structure":
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    @property
    def moved(self) -> set[str]:
        """The states that change between events."""
        indices = {index for channel in self.channels for index, _ in channel.jump}
        terms = enumerate(zip(self.states, self.extra_drift, self.diffusion, strict=True))
        return {title for index, (title, *own) in terms if index in indices or set(own) != {ZERO}}

    @property
    def due_times(self) -> list[str]:
        """For each event with a delay, the state that holds when it will next fire."""
        return [queue[0][0] for pair in self.declaration["events"].items() if (queue := places(*pair))]

    @property
    def discrete(self) -> set[str]:
        """The states that events set and that are constant between events."""
        return {self.states[index] for trigger in self.triggers for index, _ in trigger.assignments} - self.moved

    def motion(self) -> list[Expression]:
        """Return all the formulas in the drift and the process noise."""
        formulas = [*self.extra_drift, *self.diffusion]
        for channel in self.channels:
            formulas += [channel.rate, channel.size or ONE, *(amount for _, amount in channel.jump)]
            formulas += [channel.random_rate] if channel.random_rate else []
        return formulas

    def transport(self) -> list[Expression]:
        """Return, for each state, the part of its drift that comes from the flows and from [derivatives]."""
        terms = list(self.extra_drift)
        for channel in self.flows:
            for index, amount in channel.jump:
                terms[index] = terms[index] + amount * channel.rate
        return terms

    def reads(self, formulas: Iterable[Expression], stop: Container[str] = ()) -> set[str]:
        """Return the names that `formulas` use, directly or not, without looking into the definitions of `stop`."""
        return {str(node.value) for node in self.reachable(formulas, stop) if node.operator == "name"}

    def reachable(self, formulas: Iterable[Expression], stop: Container[str] = ()) -> list[Expression]:
        """Return every node of `formulas` and of the definitions that they use, once each, in a repeatable order."""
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
        """Return whether `formulas` read any of `names`. Comparisons and roundings in time alone are skipped."""
        steady = {switch.node for switch in (*self.switches.moments, *self.switches.cycles)}
        wanted, pending, seen = set(names), list(formulas), set()
        while pending:
            if (node := pending.pop()) not in seen and node not in steady:
                seen.add(node)
                if node.operator == "name" and node.value in wanted:
                    return True
                defined = node.operator == "name" and node.value in self.definitions
                pending.extend([self.definitions[str(node.value)]] if defined else node.arguments)
        return False

    def _read(self, place: str, formula: object) -> Expression:
        if isinstance(formula, Expression):  # Built by the library, from names that a user cannot write.
            return formula
        with located(place):
            expression = self._known(as_expression(formula))
            if not isinstance(expression.value, PythonFunction):
                return expression
            function = PythonFunction(expression.value.function, expression.value.names, self.weights)
            self.functions.append(function)
            arguments, written = expression.arguments, transcribed(function)
            if function.traced_closure:
                title = f"closure.{len(self.closures)}"
                self.closures[title], arguments = Shared.of(function.traced_closure), (*arguments, name(title))
            expression = Expression("python", arguments, function)
        # A function with no switch to locate and no subtraction that could cancel runs as it was written.
        plain = written is None or all(node.operator in _PLAIN for node in written.nodes())
        return expression if plain else written or expression

    def _known(self, expression: Expression) -> Expression:
        for title in sorted(expression.names.difference(self._public, ["pi"])):
            if title in self.networks:
                raise InputError(f"'{title}' is a network. Name an output: {', '.join(self.networks[title].outputs)}.")
            if title in self.weights:
                if expression.operator == "python":
                    continue
                raise InputError(f"'{title}' is among the weights, which only a Python function can read.")
            raise unknown("name", title, (*self._public, *self.weights))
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

    def _unfolded(self, formula: Expression) -> Expression:
        """Replace the name of an expression or setting by its definition, repeatedly.

        Parameters and inputs keep their names, since they may still be given a schedule.
        """
        while formula.value in self.definitions and formula.value not in self.sources:
            formula = self.definitions[str(formula.value)]
        return formula

    def _growing_with_volume(self, channel: Channel) -> Channel:
        """Scale a channel's size by V / V.initial in a fed-batch, unless it is already a formula in the volume."""
        if channel.size is None or self.filling == ONE or VOLUME in self.reads([channel.size]):
            return channel
        return channel._replace(size=channel.size * self.filling)

    def _fail_with_roots(self) -> None:
        """Make a path fail if an algebraic variable in a comparison has no root, as it would in a rate.

        A comparison with NaN is merely false, so zero times the variable is added to the drift.
        """
        if not self.algebraic:
            return
        conditions = [trigger.when for trigger in self.triggers]
        tests = [node for node in self.reachable([*self.motion(), *conditions]) if node.operator in LOGICAL]
        for title in sorted(self.reads([*tests, *conditions]).intersection(self.algebraic)):
            self.extra_drift = (self.extra_drift[0] + ZERO * name(title), *self.extra_drift[1:])

    def _trigger(self, title: str, entry: dict) -> Trigger:
        with located(f"[events] {title}"):
            for target in entry["set"].keys() - self.states:
                if target in self.sources:
                    raise InputError(f"an event sets states only. Move '{target}' to [variables].")
                raise unknown("state", target, self.states)
            values = tuple((self.states.index(state), self._read(state, new)) for state, new in entry["set"].items())
            flags = (entry.get("at_start", True), entry.get("in_turn", "delay" in entry), entry.get("persistent", True))
            return Trigger(self._read("when", entry["when"]), values, *flags, self._slot(f"events.{title}.priority"))

    def _extra_drift(self, state: str) -> Expression:
        drift = self._read(f"[derivatives] {state}", self._tables["derivatives"].get(state, 0))
        return drift + self.volume_change if state == VOLUME else drift

    def _sensor(self, title: str, entry: dict) -> Sensor:
        keys = ("sd", "relative_sd", "degrees_of_freedom", "detection_limit", "upper_limit")
        sd, relative_sd, freedom, limit, ceiling = (self._slot(f"sensors.{title}.{key}") for key in keys)
        noise = entry.get("noise", "normal")
        return Sensor(
            title,
            entry["measures"],
            sd,
            relative_sd,
            freedom,
            limit,
            ceiling,
            noise.startswith("log-"),
            noise.endswith("laplace"),
        )


def _in_order(needs: Mapping[str, Iterable[str]]) -> list[str]:
    try:
        return list(graphlib.TopologicalSorter({title: sorted(used) for title, used in needs.items()}).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"circular formula: {' -> '.join(reversed(error.args[1]))}. Each needs the next.") from None


def frozen(value: Any) -> Hashable:
    if isinstance(value, Mapping):
        return tuple((key, frozen(inner)) for key, inner in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(frozen, value))
    return value if value.__hash__ else id(value)
