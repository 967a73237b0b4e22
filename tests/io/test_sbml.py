import libsbml
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.model import dynamics


class Builder:
    def __init__(self, level=3, version=1):
        self.document = libsbml.SBMLDocument(level, version)
        self.model = self.document.createModel()
        self.add("Compartment", Id="cell", Size=2, Constant=True)

    def add(self, kind, to=None, math=None, **attributes):
        item = getattr(to or self.model, f"create{kind}")()
        for key, value in attributes.items():
            getattr(item, f"set{key}")(value)
        if math:
            item.setMath(libsbml.parseL3Formula(math))
        return item

    def species(self, key, **attributes):
        defaults = {
            "Compartment": "cell",
            "HasOnlySubstanceUnits": False,
            "BoundaryCondition": False,
            "Constant": False,
        }
        return self.add("Species", Id=key, **defaults | attributes)

    def reaction(self, key, reactants, products, law, **attributes):
        reaction = self.add("Reaction", Id=key, **{"Reversible": False, "Fast": False} | attributes)
        for kind, side in (("Reactant", reactants), ("Product", products)):
            for species, amount in side.items():
                self.add(kind, reaction, Species=species, Stoichiometry=amount, Constant=True)
        return self.add("KineticLaw", reaction, law)

    def event(self, key, when, assignments):
        event = self.add("Event", Id=key, UseValuesFromTriggerTime=True)
        self.add("Trigger", event, when, InitialValue=False, Persistent=True)
        for target, value in assignments.items():
            self.add("EventAssignment", event, value, Variable=target)
        return event

    def load(self, folder):
        libsbml.writeSBMLToFile(self.document, str(folder / "model.xml"))
        return bj.load_model(folder / "model.xml")


def test_the_meaning_of_each_construct_and_saving(tmp_path):
    sbml = Builder()
    sbml.add("FunctionDefinition", Id="first_order", math="lambda(k, x, k * x)")
    sbml.add("Parameter", Id="k", Value=99, Constant=True)
    sbml.add("Parameter", Id="t", Value=3, Constant=True)
    for key in ("double", "clock", "frozen"):
        sbml.add("Parameter", Id=key, Value=0, Constant=key == "frozen")
    sbml.species("A", InitialConcentration=5)
    sbml.species("B", InitialAmount=0, HasOnlySubstanceUnits=True)
    sbml.species("Source", InitialAmount=7, BoundaryCondition=True)
    sbml.species("C")
    sbml.add("InitialAssignment", math="t + A", Symbol="C")
    sbml.add("InitialAssignment", math="A", Symbol="frozen")
    sbml.add("AssignmentRule", math="2 * A + 0 * decay", Variable="double")
    sbml.add("RateRule", math="piecewise(1, time < 1, frozen)", Variable="clock")
    sbml.add("RateRule", math="-root(2, 4) * log(10, 10)", Variable="C")
    law = sbml.reaction("decay", {"A": 1, "Source": 1}, {"B": 3}, "cell * first_order(k, A)")
    sbml.add("LocalParameter", law, Id="k", Value=0.5)
    sbml.event("refill", "A < 2.5", {"A": "5"})
    sbml.event("empty", "time >= 2", {"B": "0"})
    bj.save_model(model := sbml.load(tmp_path), tmp_path / "model.toml")
    assert bj.load_model(tmp_path / "model.toml").declaration() == model.declaration()

    result, amount = bj.simulate(model, [1, 2]), 10 * np.exp([-0.5, np.log(2) - 1])
    expected = {"A": amount, "A_concentration": amount / 2, "double": amount, "B": [3 * (10 - amount[0]), 0]}
    for name, values in (expected | {"Source": [7, 7], "C": [12, 8], "clock": [1, 6]}).items():
        np.testing.assert_allclose(result.mean[name], values, rtol=1e-6, err_msg=name)


def test_a_reversible_law_keeps_the_noise_of_both_directions(tmp_path):
    sbml = Builder(2, 4)
    sbml.species("A", InitialAmount=8)
    sbml.species("B", InitialAmount=6)
    sbml.reaction("swap", {"A": 1}, {"B": 1}, "cell * (3 * A - B)", Reversible=True)
    model = sbml.load(tmp_path).set({"noise.size": 1})
    scope = dynamics.evaluate(model, dynamics.initial_state(model, xp=np), 0.0, np)
    assert dynamics.drift_in(model, scope) == (-18, 18)
    assert sum(dynamics.noise_sources(model, scope).variances) == 30


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.add("AlgebraicRule", math="A - 1"), "algebraic rule"),
        (lambda s: s.add("Constraint", math="A > 0"), "constraint"),
        (lambda s: s.reaction("quick", {"A": 1}, {}, "A", Fast=True), "fast reaction 'quick'"),
        (lambda s: s.add("Delay", s.event("late", "A > 2", {"A": "1"}), "1"), "delay of the event 'late'"),
        (lambda s: s.add("Priority", s.event("first", "A > 2", {"A": "1"}), "1"), "priority of the event 'first'"),
        (lambda s: s.reaction("r", {"A": 1}, {}, "delay(A, 1)"), "reaction 'r': the function 'delay'"),
        (lambda s: s.reaction("r", {"A": 1}, {}, "k * A"), "'k' is not defined"),
        (lambda s: s.species("B"), "species 'B': it has no initial value"),
        (lambda s: s.model.getCompartment(0).unsetSize(), "'cell' has no value"),
        (
            lambda s: (
                s.document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True),
                s.document.setPackageRequired("comp", True),
            ),
            "package 'comp'",
        ),
    ],
)
def test_anything_else_is_refused_by_name(change, message, tmp_path):
    sbml = Builder()
    sbml.species("A", InitialAmount=1)
    change(sbml)
    with pytest.raises(bj.InputError, match=message):
        sbml.load(tmp_path)


@pytest.mark.parametrize(
    ("text", "message"), [('<!DOCTYPE x [<!ENTITY a "b">]><sbml/>', "entities"), ("<sbml><model>", "not valid SBML")]
)
def test_broken_files(text, message, tmp_path):
    (tmp_path / "model.xml").write_text(text)
    with pytest.raises(bj.InputError, match=message):
        bj.load_model(tmp_path / "model.xml")
