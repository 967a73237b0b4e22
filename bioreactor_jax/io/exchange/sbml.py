"""Import SBML as the tables of a model file. Species are held as amounts. Unsupported features are refused by name."""

import contextlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bioreactor_jax.errors import InputError, located, warn_of
from bioreactor_jax.io.exchange.sbml_analysis import bounds_around, matched, may_turn_negative
from bioreactor_jax.io.exchange.sbml_document import read_document, sbml_module
from bioreactor_jax.io.exchange.sbml_events import add_events
from bioreactor_jax.io.exchange.sbml_math import Speller, bare, children, spelled_number
from bioreactor_jax.model.declaration import ODE_ONLY, SOLVERS
from bioreactor_jax.model.expression import TIME
from bioreactor_jax.model.parser import LOGIC_WORDS

if TYPE_CHECKING:
    from libsbml import ASTNode, ListOfSpeciesReferences, Reaction, SBase, Species, SpeciesReference

# The XML namespace of our own annotations, which hold what SBML cannot express.
NAMESPACE = "urn:bioreactor-jax:sbml:1"
TIME_UNITS = {1.0: "s", 60.0: "min", 3600.0: "h", 86400.0: "d"}
_SECTIONS = ("species", "variables", "parameters", "expressions", "algebraic", "reactions", "derivatives", "events")


def sbml_tables(text: str, path: Path | None = None) -> dict[str, Any]:
    return Importer(text, path).finished()


def _annotation(item: "SBase") -> dict[str, str]:
    nodes = children(item.getAnnotation()) if item.isSetAnnotation() else []
    own = [node for node in nodes if node.getURI() == NAMESPACE]
    return {node.getAttrName(at): node.getAttrValue(at) for node in own for at in range(node.getAttributesLength())}


class Importer:
    """Builds the tables of a model from SBML, and translates SBML symbols into formulas for code that extends them."""

    def __init__(self, text: str, path: Path | None = None) -> None:
        self.document = read_document(text, path)  # The document owns the model's memory, so it must be kept.
        self.model = model = self.document.getModel()
        self.spell = Speller(sbml_module(), model, self)
        reactions = model.getListOfReactions()
        references = [ref for r in reactions for ref in (*r.getListOfReactants(), *r.getListOfProducts())]
        self.values = {
            **{c.getId(): c.getSize() if c.isSetSize() else None for c in model.getListOfCompartments()},
            **{p.getId(): p.getValue() if p.isSetValue() else None for p in model.getListOfParameters()},
            **{
                ref.getId(): ref.getStoichiometry()
                for ref in references
                if ref.isSetId() and not ref.isSetStoichiometryMath()
            },
        }
        identifiers = [*self.values, *(item.getId() for item in (*model.getListOfSpecies(), *reactions))]
        self.taken = {TIME, *LOGIC_WORDS, *identifiers}
        self.names = {key: self.fresh(key) if key in (TIME, *LOGIC_WORDS) else key for key in identifiers}
        self.used: set[str] = set()
        self.spelled: dict[str, str] = {}  # Maps the formula of a symbol back to its SBML id.
        self.parts: dict[str, str] = {}
        self.rates: dict[str, str] = {}
        # In SBML, a rule or an assignment without a formula has no effect.
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self.assigned = {rule.getVariable(): rule.getMath() for rule in rules if rule.isAssignment()}
        self.rated = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}
        self.initial = {
            own.getSymbol(): own.getMath() for own in model.getListOfInitialAssignments() if own.isSetMath()
        }
        self.reset = {entry.getVariable() for e in model.getListOfEvents() for entry in e.getListOfEventAssignments()}
        for key in {*self.assigned, *self.rated, *self.initial, *self.reset}.difference(self.names):
            raise InputError(f"a rule, assignment or event sets '{key}', which is not defined.")
        self.reacting = {ref.getSpecies() for ref in references}
        self.annotated = {p.getId(): own for p in model.getListOfParameters() if "zero" in (own := _annotation(p))}
        zeros = [rule.getMath() for rule in rules if rule.isAlgebraic()]
        self.solved = dict(zip(matched(list(map(self.unsettled, zeros))), zeros, strict=True)) if zeros else {}

        self.tables: dict[str, Any] = {section: {} for section in _SECTIONS}
        self.tables |= {"name": model.getName() or model.getId() or "SBML model", "time_unit": self.time_unit()}
        if (solver := _annotation(model).get("solver")) in SOLVERS:
            self.tables["solver"] = solver
        for kind, items in (("species", model.getListOfSpecies()), ("reaction", reactions)):
            for item in items:
                with located(f"{kind} '{item.getId()}'"):
                    getattr(self, f"add_{kind}")(item)
        add_events(self)
        for key, value in self.values.items():
            with located(f"'{key}'"):
                self.add_value(key, value)
        if "item" in (model.getSubstanceUnits(), *(s.getSubstanceUnits() for s in model.getListOfSpecies())):
            self.tables["noise"] = {"size": 1}
        if count := model.getNumConstraints():
            warn_of(
                [f"The {count} constraint(s) of this SBML model are not checked. Give them to `simulate` as `watch`."]
            )

    def unsettled(self, node: "ASTNode") -> list[str]:
        """Return the non-constant symbols of a formula that only an algebraic rule could determine."""
        found, pending = [], [node]
        while pending:
            kind = self.spell.kind(node := pending.pop())
            found += [node.getName()] * (kind == "NAME")
            pending += children(node) if kind != "FUNCTION_RATE_OF" else []

        def is_free(key: str) -> bool:
            item = self.model.getElementBySId(key)
            if key in self.assigned or key in self.rated or key in self.reset or key not in self.names:
                return False
            reacts = key in self.reacting and not item.getBoundaryCondition()
            return hasattr(item, "getConstant") and not item.getConstant() and not reacts

        free = list(filter(is_free, dict.fromkeys(found)))
        return [key for key in free if key in self.annotated] or free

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
        return TIME_UNITS.get(definition.getUnit(0).getMultiplier() * 10.0 ** definition.getUnit(0).getScale(), "")

    def volume(self, key: str) -> str | None:
        """Return the compartment of a species whose symbol stands for its concentration, or else None."""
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
        text = self.names[key] if volume is None else f"({self.names[key]} / {self.symbol(volume)})"
        self.spelled[text] = key
        return text

    def named(self, formula: str) -> str:
        """Return the name of an unreported expression that holds `formula`, adding the expression if it is new."""
        if formula not in self.parts:
            self.parts[formula] = self.fresh(f"part_{len(self.parts) + 1}")
            self.tables["expressions"][self.parts[formula]] = {"formula": bare(formula), "report": False}
        return self.parts[formula]

    def rate_of(self, spelling: str) -> str:
        if (key := self.spelled.get(spelling)) is None:
            if not spelling.isidentifier():
                raise InputError("the argument of rateOf must be a symbol.")
            return "1" if spelling == TIME else "0"  # A local parameter.
        if key in self.assigned or key in self.solved or self.model.getReaction(key):
            raise InputError(f"rateOf('{key}') is not supported, since an assignment or an algebraic rule gives it.")
        if key not in self.rates:
            self.rates[key] = self.fresh(f"{self.names[key]}_rate")
            self.tables["expressions"][self.rates[key]] = {"formula": bare(self.rate(key)), "report": False}
        return self.rates[key]

    def rate(self, key: str) -> str:
        if key in self.rated:
            return self.spell(self.rated[key])
        terms = ["0"]
        for reaction in self.model.getListOfReactions():
            for sign, side in (("-", reaction.getListOfReactants()), ("+", reaction.getListOfProducts())):
                amounts = filter(None, (self.amount(ref) for ref in side if ref.getSpecies() == key))
                terms += [f"{sign} {amount} * {self.symbol(reaction.getId())}" for amount in amounts]
        if (volume := self.volume(key)) is None:
            return " ".join(terms)
        size = self.symbol(volume)
        return f"({' '.join(terms)} - {self.symbol(key)} * {self.rate_of(size)}) / {size}"

    def stored(self, key: str, node: "ASTNode") -> str:
        """Return the formula to store for a symbol whose SBML value is `node`. For a species, this is the amount."""
        volume = self.volume(key)
        return bare(self.spell(node)) if volume is None else f"{self.spell(node)} * {self.symbol(volume)}"

    def is_held_as_concentration(self, key: str) -> bool:
        """Whether a species has a rate rule, and an assignment or algebraic rule gives the size of its compartment.

        The derivative of that size is unknown, so the derivative of the amount is unknown too.
        """
        return key in self.rated and (self.volume(key) in self.assigned or self.volume(key) in self.solved)

    def add_species(self, species: "Species") -> None:
        key, volume = species.getId(), self.volume(species.getId())
        name, start = self.names[key], species.getInitialAmount()
        if self.is_held_as_concentration(key):
            self.add_concentration(species)
            return
        if volume is not None:
            self.tables["expressions"][self.fresh(f"{name}_concentration")] = bare(self.symbol(key))
        amounts = (start, species.getInitialConcentration() * (self.values.get(species.getCompartment()) or 1))
        if self.add_computed(key, next((own for own in amounts if own and math.isfinite(own)), 1.0)):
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
            swelling = f" + {self.symbol(key)} * {self.spell(self.rated[volume])}" if volume in self.rated else ""
            self.tables["derivatives"][name] = self.stored(key, self.rated[key]) + swelling

    def add_concentration(self, species: "Species") -> None:
        key, size = species.getId(), self.symbol(species.getCompartment())
        if key in self.reset:
            raise InputError("an event and a rate rule for it, in a compartment that a rule gives, are not supported.")
        if key in self.initial:
            start = bare(self.spell(self.initial[key]))
        elif species.isSetInitialConcentration():
            start = spelled_number(species.getInitialConcentration())
        else:
            start = f"{spelled_number(species.getInitialAmount())} / {size}"
        state = self.fresh(f"{self.names[key]}_concentration")
        self.tables["variables"][state], self.tables["derivatives"][state] = start, bare(self.spell(self.rated[key]))
        self.tables["expressions"][self.names[key]] = f"{state} * {size}"

    def add_computed(self, key: str, guess: float | None) -> bool:
        """Add a symbol if an assignment or an algebraic rule gives its value, and return whether one does."""
        name = self.names[key]
        if own := self.annotated.get(key):
            zero, *ends = (self.symbol(own.get(part, "")) for part in ("zero", "lower", "upper"))
            self.tables["algebraic"][name] = {"zero": zero, "bounds": ends}
        elif key in self.assigned:
            self.tables["expressions"][name] = self.stored(key, self.assigned[key])
        elif key in self.solved:
            guess = guess if guess and math.isfinite(guess) else 0.0
            entry = {"zero": bare(self.spell(self.solved[key])), "bounds": [-math.inf, math.inf], "initial": guess}
            self.tables["algebraic"][name] = entry
        return key in self.annotated or key in self.assigned or key in self.solved

    def add_value(self, key: str, value: float | None) -> None:
        name = self.names[key]
        if self.add_computed(key, (value or 1.0) if self.model.getCompartment(key) else value):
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

    def changes(self, key: str) -> bool:
        return key not in self.values or any(key in own for own in (self.assigned, self.rated, self.reset, self.solved))

    def varies(self, node: "ASTNode") -> bool:
        """Whether a formula could change with time, so that its initial value has to be kept as a variable."""
        pending = [node]
        while pending:
            kind = self.spell.kind(node := pending.pop())
            if kind == "NAME_TIME" or (kind == "NAME" and self.changes(node.getName())):
                return True
            pending += children(node)
        return False

    def finished(self) -> dict[str, Any]:
        """Return the finished tables. Unset sizes and values, and named reaction rates, are dropped if unused."""
        tables = self.tables
        for reaction in self.model.getListOfReactions():
            if reaction.getId() not in self.used:
                del tables["expressions"][self.names[reaction.getId()]]
        for key in self.values:
            for section in ("parameters", "variables"):
                start = tables[section].get(self.names[key], 0)
                if start is None or start != start:
                    if key in self.used or section == "variables":
                        raise InputError(f"'{key}' has no value.")
                    del tables[section][self.names[key]]
        if not tables["species"] and not tables["variables"]:
            clock = self.fresh("time")
            tables["variables"][clock], tables["derivatives"][clock] = 0, 1
        with contextlib.suppress(RecursionError):  # Circular rules. Building the model reports them by name.
            for title in may_turn_negative(tables):
                tables["species"][title].setdefault("signed", ODE_ONLY)
        for title in (self.names[key] for key in self.solved if key not in self.annotated):
            tables["algebraic"][title]["bounds"] = bounds_around(title, tables["algebraic"][title]["initial"], tables)
        return tables

    def amount(self, reference: "SpeciesReference") -> str | None:
        """Return the stoichiometric coefficient as a formula, or None if reactions do not change the species."""
        species = self.model.getSpecies(reference.getSpecies())
        if species is None:
            raise InputError(f"the species '{reference.getSpecies()}' is not defined.")
        if species.getBoundaryCondition() or species.getConstant():
            return None
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            amount = self.spell(reference.getStoichiometryMath().getMath())
        elif reference.getId() in self.values:
            amount = self.symbol(reference.getId())
        elif math.isnan(reference.getStoichiometry()):
            raise InputError(f"the stoichiometry of '{species.getId()}' is not set.")
        else:
            amount = spelled_number(reference.getStoichiometry() / reference.getDenominator())
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        return f"{amount} * {self.symbol(factor)}" if factor else amount

    def side(self, references: "ListOfSpeciesReferences") -> str:
        terms = [(amount, self.names[ref.getSpecies()]) for ref in references if (amount := self.amount(ref))]
        return " + ".join(name if amount == "1" else f"({bare(amount)}) {name}" for amount, name in terms)

    def add_reaction(self, reaction: "Reaction") -> None:
        key, law = reaction.getId(), reaction.getKineticLaw()
        if law is None:
            raise InputError("it has no kinetic law.")
        local = {}
        for parameter in law.getListOfLocalParameters() if self.model.getLevel() > 2 else law.getListOfParameters():
            local[parameter.getId()] = self.fresh(f"{key}_{parameter.getId()}")
            self.tables["parameters"][local[parameter.getId()]] = parameter.getValue()
        rate = bare(self.spell(law.getMath(), local)) if law.isSetMath() else "0"
        self.tables["expressions"][self.names[key]] = {"formula": rate, "report": False}
        left, right = self.side(reaction.getListOfReactants()), self.side(reaction.getListOfProducts())
        if not left and not right:
            return
        # A reversible reaction is split in two. Each direction adds noise, which the net rate would understate.
        if reaction.getReversible() and law.isSetMath() and (halves := self.directions(law.getMath(), local)):
            rate = bare(halves[0])
            self.tables["reactions"][f"{key} (reverse)"] = {
                "equation": f"{right} -> {left}".strip(),
                "rate": bare(halves[1]),
            }
        self.tables["reactions"][key] = {"equation": f"{left} -> {right}".strip(), "rate": rate}

    def directions(self, node: "ASTNode", local: dict[str, str], depth: int = 0) -> list[str] | None:
        """Return the forward and reverse rates if the rate law has the form factors * (forward - reverse) / divisor."""
        kind, operands = self.spell.kind(node), children(node) if depth < 50 else []
        if kind == "MINUS" and len(operands) == 2:
            return [self.spell(operand, local) for operand in operands]
        for index, operand in enumerate(operands if kind == "TIMES" else operands[:1] if kind == "DIVIDE" else []):
            if halves := self.directions(operand, local, depth + 1):
                parts, joint = [self.spell(other, local) for other in operands], " * " if kind == "TIMES" else " / "
                return [f"({joint.join([*parts[:index], half, *parts[index + 1 :]])})" for half in halves]
        return None
