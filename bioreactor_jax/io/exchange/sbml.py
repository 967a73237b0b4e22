"""Import SBML as the tables of a model file. Species are held as amounts; what is not supported is refused by name."""

import math
import re
from types import ModuleType
from typing import TYPE_CHECKING, Any
from xml.parsers import expat

from bioreactor_jax.errors import InputError, located, optional_module
from bioreactor_jax.io.exchange.sbml_math import Speller, spelled_number
from bioreactor_jax.model.expression import TIME
from bioreactor_jax.model.limits import check_counts
from bioreactor_jax.model.parser import LOGIC_WORDS

if TYPE_CHECKING:
    from libsbml import ASTNode, Event, ListOfSpeciesReferences, Reaction, SBMLDocument, Species

MAX_NESTING = 300
MAX_OPERANDS = 1000

_TIME_UNITS = {1.0: "s", 60.0: "min", 3600.0: "h", 86400.0: "d"}
_DECORATIVE_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")


def sbml_tables(text: str) -> dict[str, Any]:
    return read_sbml(text).finished()


def read_sbml(text: str) -> "Importer":
    libsbml = optional_module("libsbml", "sbml", "Reading SBML")
    body = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)  # It is decoded already, whatever it declares.
    _check_markup(body)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            raise InputError(f"not valid SBML, at line {error.getLine()}: {' '.join(error.getMessage().split())[:400]}")
    if document.getModel() is None:
        raise InputError("the file holds no SBML model.")
    _refuse_unsupported(document)
    for section in ("species", "reactions", "parameters"):
        with located(f"the list of {section}"):
            check_counts(section, getattr(document.getModel(), f"getNum{section.title()}")())
    return Importer(libsbml, document)


def _check_markup(text: str) -> None:
    """libSBML reads by recursion in compiled code, where too deep a file would crash the process."""
    children: list[float] = [0]  # Of each open element, counted for operators only.

    def refuse_entities(*_: object) -> None:
        raise InputError("an SBML file has no use for a DOCTYPE or entities, and one with them is not read.")

    def enter(tag: str, _: object) -> None:
        children[-1] += 1
        children.append(0 if tag.rpartition(":")[2] == "apply" else -math.inf)
        if len(children) > MAX_NESTING or children[-2] > MAX_OPERANDS:
            raise InputError(
                f"line {parser.CurrentLineNumber}: elements may nest {MAX_NESTING} deep, "
                f"and an operator may have {MAX_OPERANDS:,} operands."
            )

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler, parser.StartElementHandler = refuse_entities, enter
    parser.EndElementHandler = lambda _: children.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"not valid SBML, at line {error.lineno}: {expat.ErrorString(error.code)}.") from None


def _refuse_unsupported(document: "SBMLDocument") -> None:
    model, packages = document.getModel(), map(document.getPlugin, range(document.getNumPlugins()))
    found = [f"the package '{p.getPackageName()}'" for p in packages if p.getPackageName() not in _DECORATIVE_PACKAGES]
    found += ["SBML Level 1"] * (document.getLevel() == 1)
    found += ["an algebraic rule" for rule in model.getListOfRules() if rule.isAlgebraic()]
    found += ["a constraint" for _ in model.getListOfConstraints()]
    found += [f"the fast reaction '{r.getId()}'" for r in model.getListOfReactions() if r.isSetFast() and r.getFast()]
    found += [f"the delay of the event '{e.getId()}'" for e in model.getListOfEvents() if e.isSetDelay()]
    found += [f"the priority of the event '{e.getId()}'" for e in model.getListOfEvents() if e.isSetPriority()]
    if found:
        raise InputError(f"not supported: {'; '.join(dict.fromkeys(found))}.")


def _bare(formula: str) -> str:
    """Without the brackets around the whole."""
    depth = 0
    for position, character in enumerate(formula):
        depth += (character == "(") - (character == ")")
        if depth == 0:
            return _bare(formula[1:-1]) if position == len(formula) - 1 and position else formula
    return formula


class Importer:
    """Holds the tables of the model, and spells SBML's symbols for whoever adds to them."""

    def __init__(self, libsbml: ModuleType, document: "SBMLDocument") -> None:
        self.document, model = document, document.getModel()  # The document owns the model's memory.
        self.model, self.spell = model, Speller(libsbml, model, self.symbol)
        references = [
            ref for r in model.getListOfReactions() for ref in (*r.getListOfReactants(), *r.getListOfProducts())
        ]
        self.values = {
            **{c.getId(): c.getSize() if c.isSetSize() else None for c in model.getListOfCompartments()},
            **{p.getId(): p.getValue() if p.isSetValue() else None for p in model.getListOfParameters()},
            **{ref.getId(): ref.getStoichiometry() for ref in references if ref.isSetId()},
        }
        identifiers = [
            *self.values,
            *(item.getId() for item in (*model.getListOfSpecies(), *model.getListOfReactions())),
        ]
        self.taken = {TIME, *LOGIC_WORDS, *identifiers}
        self.names = {key: self.fresh(key) if key in (TIME, *LOGIC_WORDS) else key for key in identifiers}
        self.used: set[str] = set()
        self.assigned = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules() if rule.isAssignment()}
        self.rated = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules() if rule.isRate()}
        self.initial = {entry.getSymbol(): entry.getMath() for entry in model.getListOfInitialAssignments()}
        self.reset = {entry.getVariable() for e in model.getListOfEvents() for entry in e.getListOfEventAssignments()}
        for key in {*self.assigned, *self.rated, *self.initial, *self.reset}.difference(self.names):
            raise InputError(f"a rule, assignment or event sets '{key}', which is not defined.")

        sections = ("species", "variables", "parameters", "expressions", "reactions", "derivatives", "events")
        self.tables: dict[str, Any] = {section: {} for section in sections}
        self.tables |= {"name": model.getName() or model.getId() or "SBML model", "time_unit": self.time_unit()}
        for kind, items in (("species", model.getListOfSpecies()), ("reaction", model.getListOfReactions())):
            for item in items:
                with located(f"{kind} '{item.getId()}'"):
                    getattr(self, f"add_{kind}")(item)
        for number, event in enumerate(model.getListOfEvents(), 1):
            with located(f"event '{event.getId() or number}'"):
                self.add_event(event, event.getId() or f"event {number}")
        for key, value in self.values.items():
            with located(f"'{key}'"):
                self.add_value(key, value)
        if "item" in (model.getSubstanceUnits(), *(s.getSubstanceUnits() for s in model.getListOfSpecies())):
            self.tables["noise"] = {"size": 1}

    def fresh(self, stem: str) -> str:
        while stem in self.taken:
            stem += "_"
        self.taken.add(stem)
        return stem

    def time_unit(self) -> str:
        name = self.model.getTimeUnits() if self.model.getLevel() > 2 else "time"
        definition = self.model.getUnitDefinition(name)
        if definition is None or definition.getNumUnits() != 1 or not definition.getUnit(0).isSecond():
            return "s" if name == "second" else ""
        return _TIME_UNITS.get(definition.getUnit(0).getMultiplier() * 10.0 ** definition.getUnit(0).getScale(), "")

    def volume(self, key: str) -> str | None:
        """The compartment of a species whose symbol stands for its concentration."""
        species = self.model.getSpecies(key)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        compartment = self.model.getCompartment(species.getCompartment())
        return None if compartment and compartment.getSpatialDimensionsAsDouble() == 0 else species.getCompartment()

    def symbol(self, key: str) -> str:
        if key not in self.names:
            raise InputError(f"the symbol '{key}' is not defined.")
        self.used.add(key)
        volume = self.volume(key)
        return self.names[key] if volume is None else f"({self.names[key]} / {self.symbol(volume)})"

    def stored(self, key: str, node: "ASTNode") -> str:
        """What to hold for a symbol that is given by `node`: for a species, the amount."""
        volume = self.volume(key)
        return _bare(self.spell(node)) if volume is None else f"{self.spell(node)} * {self.symbol(volume)}"

    def add_species(self, species: "Species") -> None:
        key, volume = species.getId(), self.volume(species.getId())
        name, start = self.names[key], species.getInitialAmount()
        if volume is not None:
            self.tables["expressions"][self.fresh(f"{name}_concentration")] = _bare(self.symbol(key))
        if key in self.assigned:
            self.tables["expressions"][name] = self.stored(key, self.assigned[key])
            return
        if key in self.initial:
            start = self.stored(key, self.initial[key])
        elif species.isSetInitialConcentration():
            start = f"{spelled_number(species.getInitialConcentration())} * {self.symbol(species.getCompartment())}"
        elif not species.isSetInitialAmount():
            raise InputError("it has no initial value.")
        signed = key in self.rated or species.getInitialAmount() < 0 or species.getInitialConcentration() < 0
        self.tables["species"][name] = {"initial": start} | ({"signed": True} if signed else {})
        if key in self.rated:
            if volume in self.assigned:
                raise InputError(
                    "a rate rule for a concentration in a compartment with an assignment rule is not supported."
                )
            swelling = f" + {self.symbol(key)} * {self.spell(self.rated[volume])}" if volume in self.rated else ""
            self.tables["derivatives"][name] = self.stored(key, self.rated[key]) + swelling

    def add_value(self, key: str, value: float | None) -> None:
        name = self.names[key]
        if key in self.assigned:
            self.tables["expressions"][name] = self.stored(key, self.assigned[key])
            return
        start: str | float | None = self.stored(key, self.initial[key]) if key in self.initial else value
        if isinstance(start, float) and math.isinf(start):
            start = spelled_number(start)
        if key in self.rated or key in self.reset or (key in self.initial and self.varies(self.initial[key])):
            self.tables["variables"][name] = start
            if key in self.rated:
                self.tables["derivatives"][name] = self.stored(key, self.rated[key])
        else:
            self.tables["parameters"][name] = start

    def varies(self, node: "ASTNode") -> bool:
        """Whether a formula could change with time, so that its initial value has to be kept as a variable."""
        kind, key = self.spell.kind(node), node.getName()
        if kind == "NAME":
            return key not in self.values or key in self.assigned or key in self.rated or key in self.reset
        return kind == "NAME_TIME" or any(self.varies(node.getChild(index)) for index in range(node.getNumChildren()))

    def finished(self) -> dict[str, Any]:
        """The tables. An unset size or value, and the name of a reaction's rate, stay only if a formula reads them."""
        for reaction in self.model.getListOfReactions():
            if reaction.getId() not in self.used:
                del self.tables["expressions"][self.names[reaction.getId()]]
        for key in self.values:
            for section in ("parameters", "variables"):
                start = self.tables[section].get(self.names[key], 0)
                if start is None or start != start:
                    if key in self.used or section == "variables":
                        raise InputError(f"'{key}' has no value.")
                    del self.tables[section][self.names[key]]
        return self.tables

    def side(self, references: "ListOfSpeciesReferences") -> str:
        terms = []
        for reference in references:
            species = self.model.getSpecies(reference.getSpecies())
            if species is None:
                raise InputError(f"the species '{reference.getSpecies()}' is not defined.")
            if species.getBoundaryCondition() or species.getConstant():
                continue
            if reference.isSetStoichiometryMath():
                amount = self.spell(reference.getStoichiometryMath().getMath())
            elif reference.isSetId():
                amount = self.symbol(reference.getId())
            elif math.isnan(reference.getStoichiometry()):
                raise InputError(f"the stoichiometry of '{species.getId()}' is not set.")
            else:
                amount = spelled_number(reference.getStoichiometry())
            if factor := species.getConversionFactor() or self.model.getConversionFactor():
                amount = f"{amount} * {self.symbol(factor)}"
            terms.append(
                self.names[species.getId()] if amount == "1" else f"({_bare(amount)}) {self.names[species.getId()]}"
            )
        return " + ".join(terms)

    def add_reaction(self, reaction: "Reaction") -> None:
        key, law = reaction.getId(), reaction.getKineticLaw()
        if law is None:
            raise InputError("it has no kinetic law.")
        local = {}
        for parameter in law.getListOfLocalParameters() if self.model.getLevel() > 2 else law.getListOfParameters():
            local[parameter.getId()] = self.fresh(f"{key}_{parameter.getId()}")
            self.tables["parameters"][local[parameter.getId()]] = parameter.getValue()
        rate = _bare(self.spell(law.getMath(), local))
        self.tables["expressions"][self.names[key]] = {"formula": rate, "report": False}
        left, right = self.side(reaction.getListOfReactants()), self.side(reaction.getListOfProducts())
        if not left and not right:
            return
        # The two directions of a reversible law add their noise, which their difference would hide.
        if reaction.getReversible() and (halves := self.directions(law.getMath(), local)):
            rate = _bare(halves[0])
            self.tables["reactions"][f"{key} (reverse)"] = {
                "equation": f"{right} -> {left}".strip(),
                "rate": _bare(halves[1]),
            }
        self.tables["reactions"][key] = {"equation": f"{left} -> {right}".strip(), "rate": rate}

    def directions(self, node: "ASTNode", local: dict[str, str]) -> list[str] | None:
        """The two terms of a law of the form factors * (forward - reverse) / divisor."""
        kind, children = self.spell.kind(node), [node.getChild(index) for index in range(node.getNumChildren())]
        if kind == "MINUS" and len(children) == 2:
            return [self.spell(child, local) for child in children]
        for index, child in enumerate(children if kind == "TIMES" else children[:1] if kind == "DIVIDE" else []):
            if halves := self.directions(child, local):
                parts, joint = [self.spell(other, local) for other in children], " * " if kind == "TIMES" else " / "
                return [f"({joint.join([*parts[:index], half, *parts[index + 1 :]])})" for half in halves]
        return None

    def add_event(self, event: "Event", title: str) -> None:
        trigger, new = event.getTrigger(), {e.getVariable(): e.getMath() for e in event.getListOfEventAssignments()}
        if trigger is None:
            raise InputError("it has no trigger.")
        for key in new:
            if self.volume(key) in new:
                raise InputError(f"setting both the concentration '{key}' and its compartment is not supported.")
        self.tables["events"][title] = {
            "when": _bare(self.spell(trigger.getMath())),
            "set": {self.names[key]: self.stored(key, node) for key, node in new.items()},
            "at_start": not trigger.getInitialValue(),
            "in_turn": not event.getUseValuesFromTriggerTime(),
            "persistent": trigger.getPersistent(),
        }
