"""Write a model as SBML Level 3 Version 2.

There is one compartment, of size 1, so the amount and the concentration of a species both equal its value in the model.
The volume of a fed-batch is an ordinary variable, and the flows are reactions that act on the concentrations.
"""

import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from bioreactor_jax.errors import InputError, NumericalError, located
from bioreactor_jax.io.exchange.mathml import mathml
from bioreactor_jax.io.exchange.sbml import NAMESPACE, TIME_UNITS
from bioreactor_jax.io.exchange.sbml_omissions import omissions
from bioreactor_jax.model import dynamics, terms
from bioreactor_jax.model.algebraic import root_node
from bioreactor_jax.model.checks import check_single, check_start
from bioreactor_jax.model.declaration import named_formulas, state_entries
from bioreactor_jax.model.delays import queue_states
from bioreactor_jax.model.equations import GIVEN, UNKNOWN, Equations
from bioreactor_jax.model.expression import ONE, TIME, ZERO, Expression, call, name, number
from bioreactor_jax.model.functions import LAWS
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import Side, parse_formula
from bioreactor_jax.model.python_functions import PythonFunction
from bioreactor_jax.model.scope import may_vanish
from bioreactor_jax.model.transcription import transcribed
from bioreactor_jax.simulation.start import settled_state

_LISTS = ("FunctionDefinitions", "UnitDefinitions", "Compartments", "Species", "Parameters")
_LATER_LISTS = ("InitialAssignments", "Rules", "Reactions", "Events")
_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
# An algebraic variable relaxes to its root this many times faster than the fastest state turns over.
RELAXATION = 1e8


def sbml_text(model: Model) -> tuple[str, list[str]]:
    """Return the text of the SBML file, and the notes in it on what SBML cannot represent."""
    check_single(model, "SBML")
    for title in model.structure.weights:
        kind = "the network" if title in model.structure.networks else "the weights"
        raise InputError(f"SBML cannot hold {kind} '{title}'. Write the law as a formula.")
    check_start(model)
    notes, root = (
        omissions(model),
        Element("sbml", xmlns="http://www.sbml.org/sbml/level3/version2/core", level="3", version="2"),
    )
    with np.errstate(all="ignore"):
        root.append(_Writer(model).written(notes))
    ElementTree.indent(root)
    text = _NOT_IN_XML.sub("\ufffd", ElementTree.tostring(root, "unicode"))
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n', notes


def _add_notes(parent: Element, paragraphs: Iterable[str]) -> None:
    if texts := list(filter(None, paragraphs)):
        body = SubElement(SubElement(parent, "notes"), "body", xmlns="http://www.w3.org/1999/xhtml")
        for text in texts:
            SubElement(body, "p").text = text


def _annotate(parent: Element, **attributes: str) -> None:
    SubElement(SubElement(parent, "annotation"), "bioreactor", {"xmlns": NAMESPACE, **attributes})


def _flag(value: bool) -> str:
    return str(bool(value)).lower()


def _numeral(value: float) -> str:
    return repr(float(value)).replace("inf", "INF").replace("nan", "NaN")


class _Writer:
    def __init__(self, model: Model) -> None:
        self.model, self.structure, self.tables = model, model.structure, model.structure.declaration
        self.lists = {title: Element(f"listOf{title}") for title in (*_LISTS, *_LATER_LISTS)}
        self.states = [title for title in model.states if title not in queue_states(self.tables["events"])]
        self.public = [*self.states, *self.structure.sources, *named_formulas(self.tables)]
        self.taken = {"time"}
        plain = sorted(self.public, key=lambda title: not title.isascii())
        self.identifiers = {title: self.fresh(title) for title in plain}
        self.plain = functools.cache(self._plain)
        state = settled_state(model, ()) if self.tables["start"] else dynamics.initial_state(model, xp=np)
        if not np.isfinite(state := np.array(state)).all():
            raise NumericalError("the steady start was not reached, so there are no initial values to write.")
        self.start = dynamics.evaluate(model, tuple(state), 0.0, np)
        emptied = {title: np.zeros(()) for title in (*self.tables["species"], *self.tables["inputs"])}
        self.empty = dynamics.scope_of(model, dict(zip(model.states, state, strict=True)) | emptied | {TIME: 0.0}, np)
        self.compartment = self.fresh("reactor")

    def fresh(self, title: str) -> str:
        """Return a new, unique SBML identifier. SBML allows only ASCII, so Greek letters are spelt out."""
        letters = (
            own if own.isascii() else unicodedata.name(own, "_").split()[-1].lower()
            for own in unicodedata.normalize("NFKC", title)
        )
        stem = re.sub(r"^(?=\d)|^$|\W+", "_", "".join(letters), flags=re.ASCII)
        while stem in self.taken:
            stem += "_"
        self.taken.add(stem)
        return stem

    def identifier(self, title: str) -> str:
        """Return the SBML id of a name. A numeric setting (a feed concentration, say) becomes a parameter when read."""
        if title not in self.identifiers:
            self.identifiers[title] = self.fresh(title)
            if title in self.model.values:
                self.add_parameter(title, self.model.values[title])
        return self.identifiers[title]

    def _plain(self, node: Expression) -> Expression:
        """Inline rate laws, Python functions and the formulas of settings. Where 0 / 0 can occur, make it 0."""
        definitions, parts = self.structure.definitions, node.arguments
        if node.operator == "name" and node.value in definitions and node.value not in self.public:
            return self.plain(definitions[str(node.value)])
        if law := LAWS.get(node.operator):
            return self.plain(parse_formula(law.formula).substituted(dict(zip(law.arguments, parts, strict=True))))
        if isinstance(node.value, PythonFunction):
            if (written := transcribed(node.value)) is None:
                raise InputError(f"SBML cannot hold the Python function of ({', '.join(node.value.names)}).")
            return self.plain(written)
        found = Expression(node.operator, tuple(map(self.plain, parts)), node.value)
        guarded = node.operator == "divide" and may_vanish(parts[1], self.structure.moving, self.structure.flow_names)
        if guarded and 0 in (self.start(parts[1]), self.empty(parts[1])):
            return call("where", call("equal", found.arguments[1], ZERO), ZERO, found)
        return found

    def add_math(self, parent: Element, formula: Expression, truth: bool = False) -> None:
        parent.append(mathml(self.plain(formula), self.identifier, truth))

    def add_rule(self, kind: str, title: str, formula: Expression) -> None:
        heading, key = ("InitialAssignments", "symbol") if kind == "initialAssignment" else ("Rules", "variable")
        self.add_math(SubElement(self.lists[heading], kind, {key: self.identifier(title)}), formula)

    def add_parameter(self, title: str, value: float, constant: bool = True) -> Element:
        attributes = {
            "id": self.identifier(title),
            "name": title,
            "value": _numeral(value),
            "constant": _flag(constant),
        }
        return SubElement(self.lists["Parameters"], "parameter", attributes)

    def add_formula(self, title: str, formula: Expression, value: float = 0.0) -> Element:
        self.add_rule("assignmentRule", title, formula)
        return self.add_parameter(title, value, constant=False)

    def written(self, notes: list[str]) -> Element:
        model, structure = self.model, self.structure
        root = Element("model", id=self.fresh("model"), name=model.name)
        _add_notes(root, [self.tables["description"], *notes])
        if self.tables["solver"]:
            _annotate(root, solver=self.tables["solver"])
        for seconds in (seconds for seconds, label in TIME_UNITS.items() if label == model.time_unit):
            units = SubElement(
                SubElement(self.lists["UnitDefinitions"], "unitDefinition", id="time_unit"), "listOfUnits"
            )
            SubElement(units, "unit", kind="second", exponent="1", scale="0", multiplier=_numeral(seconds))
            root.set("timeUnits", "time_unit")
        SubElement(
            self.lists["Compartments"],
            "compartment",
            id=self.compartment,
            spatialDimensions="3",
            size="1",
            constant="true",
        )
        entries = (
            state_entries(self.tables) | self.tables["parameters"] | self.tables["inputs"] | named_formulas(self.tables)
        )
        for title in self.public:
            with located(title):
                entry, element = entries.get(title, {}), self.add_quantity(title)
                _add_notes(element, [entry.get("description"), entry.get("unit") and f"Unit: {entry['unit']}"])
                if title in structure.algebraic:
                    self.add_equation(title, element)
        for sensor in (sensor for sensor in structure.sensors if sensor.measures != name(sensor.name)):
            self.add_formula(f"{sensor.name} reading", sensor.measures)
        for line in (*structure.reactions, *structure.transfers):
            with located(f"the reaction {line.name}"):
                self.add_reaction(line.name, line.reactants, line.products, line.rate)
        for flow in (flow for flow in structure.flows if flow.rate != ZERO):
            changes = [(model.states[index], amount) for index, amount in flow.jump]
            taken = tuple((title, ONE) for title, amount in changes if amount == -ONE)
            self.add_reaction(
                flow.name.removeprefix("the "), taken, tuple(pair for pair in changes if pair[1] != -ONE), flow.rate
            )
        for place, (title, entry) in enumerate(self.tables["events"].items()):
            self.add_event(title, entry, place)
        root.extend(element for element in self.lists.values() if len(element))
        return root

    def add_quantity(self, title: str) -> Element:
        structure, value = self.structure, float(self.start[title])
        if title in structure.algebraic:
            return self.add_parameter(title, value, constant=False)
        if title not in self.states:
            formula = structure.definitions.get(title)
            if formula is not None and (title not in structure.sources or title in structure.moving | structure.timed):
                return self.add_formula(title, formula, value)
            if formula is not None:
                self.add_rule("initialAssignment", title, formula)
            return self.add_parameter(title, value)
        if (first := structure.definitions.get(f"{title}.initial")) is not None and not self.tables["start"]:
            self.add_rule("initialAssignment", title, first)
        drift = structure.extra_drift[self.model.states.index(title)]
        if title not in self.tables["species"]:
            if drift != ZERO:
                self.add_rule("rateRule", title, drift)
            return self.add_parameter(title, value, constant=False)
        if drift != ZERO:
            self.add_reaction(f"change of {title}", (), ((title, ONE),), drift)
        attributes = {
            "id": self.identifier(title),
            "name": title,
            "compartment": self.compartment,
            "initialConcentration": _numeral(value),
        }
        flags = dict.fromkeys(("hasOnlySubstanceUnits", "boundaryCondition", "constant"), "false")
        return SubElement(self.lists["Species"], "species", attributes | flags)

    def add_reaction(self, title: str, reactants: Side, products: Side, rate: Expression) -> None:
        """Add a reaction. A coefficient that varies in a run gets its own reaction, where it multiplies the rate."""
        changing, sides = self.structure.moving | self.structure.timed, []
        for sign, side in ((-ONE, reactants), (ONE, products)):
            sides.append([(species, self.plain(amount)) for species, amount in side if not amount.names & changing])
            for species, amount in ((species, amount) for species, amount in side if amount.names & changing):
                self.add_reaction(f"{title}: {species}", (), ((species, ONE),), sign * amount * rate)
        if not any(sides):
            return
        reversible = _flag(terms.may_be_negative(rate, self.structure))
        reaction = SubElement(
            self.lists["Reactions"], "reaction", id=self.fresh(title), name=title, reversible=reversible
        )
        for heading, pairs in zip(("Reactants", "Products"), sides, strict=True):
            listed = SubElement(reaction, f"listOf{heading}") if pairs else reaction
            for species, amount in pairs:
                attributes = {"species": self.identifier(species), "stoichiometry": _numeral(self.start(amount))}
                reference = SubElement(listed, "speciesReference", attributes, constant="true")
                if amount.names:
                    reference.set(
                        "id", self.identifier(key := f"{title} {heading.lower()[:-1]} {len(listed)}.{species}")
                    )
                    self.add_rule("initialAssignment", key, amount)
        involved = {species for side in sides for species, _ in side}
        if read := [own for own in self.tables["species"] if own in self.structure.reads([rate]) - involved]:
            listed = SubElement(reaction, "listOfModifiers")
            for species in read:
                SubElement(listed, "modifierSpeciesReference", species=self.identifier(species))
        self.add_math(SubElement(reaction, "kineticLaw"), rate)

    def add_event(self, title: str, entry: Mapping, place: int) -> None:
        """Add an event. If it has no priority, it gets one that preserves the order of the events."""
        event = self.structure.events[title]
        attributes = {"id": self.fresh(title), "name": title, "useValuesFromTriggerTime": _flag(not event.in_turn)}
        element = SubElement(self.lists["Events"], "event", attributes)
        trigger = SubElement(
            element, "trigger", initialValue=_flag(not event.at_start), persistent=_flag(event.persistent)
        )
        self.add_math(trigger, event.when, truth=True)
        if len(events := self.structure.events.values()) > 1:
            last = -1e15 if any(own.priority for own in events) else 0
            self.add_math(SubElement(element, "priority"), event.priority or number(last - place))
        if "delay" in entry:
            self.add_math(SubElement(element, "delay"), name(f"events.{title}.delay"))
        listed = SubElement(element, "listOfEventAssignments")
        for index, new in event.assignments:
            self.add_math(
                SubElement(listed, "eventAssignment", variable=self.identifier(self.model.states[index])), new
            )

    def add_equation(self, title: str, element: Element) -> None:
        """Add the equation of an algebraic variable, with an annotation that lets the importer find it.

        A single unknown follows Newton's method in continuous time, as a rate rule. Coupled ones get algebraic rules.
        """
        definitions, node = self.structure.definitions, root_node(self.structure.definitions[title])
        group = [own for own in self.structure.algebraic if root_node(definitions[own]) == node]
        assert isinstance(node.value, Equations)
        count, place = len(group), group.index(title)
        zero, givens = node.value.zeros[place], node.arguments[3 * count :]
        arguments = [*map(UNKNOWN, range(count)), *map(GIVEN, range(len(givens)))]
        function = SubElement(
            self.lists["FunctionDefinitions"], "functionDefinition", id=self.fresh(f"{title} equation")
        )
        body = Expression("lambda", (*map(name, arguments), self.plain(zero)))
        function.append(mathml(body, lambda argument: argument.replace(".", "_")))

        def at(*unknowns: Expression) -> Expression:
            return Expression("call", (*unknowns, *givens), function.get("id"))

        parts = {"zero": at(*map(name, group)), "lower": node.arguments[place], "upper": node.arguments[count + place]}
        for key, formula in parts.items():
            if formula.operator == "number":
                self.add_parameter(f"{title} {key}", self.start(formula))
            else:
                self.add_formula(f"{title} {key}", formula)
        _annotate(element, **{key: self.identifier(f"{title} {key}") for key in parts})
        if count > 1:
            self.add_math(SubElement(self.lists["Rules"], "algebraicRule"), parts["zero"])
            return
        size = 0 if self.start(parts["lower"]) > 0 else abs(self.start[title]) or 1
        step, gap = number(1e-6) * (abs(name(title)) + number(size)), name(f"{title} zero")
        self.add_parameter(f"{title} relaxation", float(f"{RELAXATION * self.turnover():.0e}"))
        slope = (at(name(title) + step) - gap) * step**-1
        self.add_rule("rateRule", title, -name(f"{title} relaxation") * gap * slope**-1)

    def turnover(self) -> float:
        pairs = zip(self.model.states, terms.balances(self.structure), strict=True)
        rates = [abs(self.start(term) / self.start[title]) for title, balance in pairs for term in balance]
        return max((rate for rate in rates if 0 < rate < np.inf), default=1.0)
