import re

import libsbml
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main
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

    def package(self, name):
        self.document.enablePackage(f"http://www.sbml.org/sbml/level3/version1/{name}/version1", name, True)
        self.document.setPackageRequired(name, name == "comp")
        return self.model.getPlugin(name)

    def submodel(self, key, reference):
        self.model.setId("whole")
        return self.add("Submodel", self.package("comp"), Id=key, ModelRef=reference)

    def load(self, folder):
        libsbml.writeSBMLToFile(self.document, str(folder / "model.xml"))
        return bj.load_model(folder / "model.xml")


@pytest.mark.long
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


def test_a_submodel_in_a_file_beside_and_an_unused_package(tmp_path):
    part, whole = Builder(), Builder()
    part.species("A", InitialAmount=1)
    part.reaction("decay", {"A": 1}, {}, "cell * A")
    part.package("fbc")
    part.package("comp")
    libsbml.writeSBMLToFile(part.document, str(tmp_path / "the part.xml"))
    assert bj.load_model(tmp_path / "the part.xml").states == ("A",)
    for key in ("left", "right"):
        whole.submodel(key, "outside")
    external = whole.add(
        "ExternalModelDefinition", whole.document.getPlugin("comp"), Id="outside", Source="the part.xml"
    )
    assert whole.load(tmp_path).states == ("left__A", "right__A")
    external.setSource("https://localhost/part.xml")
    with pytest.raises(bj.InputError, match="Only files on this computer"):
        whole.load(tmp_path)


def test_long_sums_and_tables_and_the_rarer_functions(tmp_path):
    sbml = Builder(3, 2)
    formulas = {
        " + ".join(f"{term} * cell" for term in range(3000)): 2999 * 3000,
        " - ".join(["cell"] * 700): -2 * 698,
        f"piecewise({', '.join(f'{row}, cell * 200 < {row}' for row in range(500))}, -1)": 401,
        "floor(log10(500 * cell)) + floor(log(cell, 8)) + floor(log(5, 62.5 * cell))": 9,
        "factorial(10 * cell) - root(3, -4 * cell)": 2432902008176640002,
        "arccoth(cell) + sech(cell) + xor(true, true, cell > 1)": np.arctanh(0.5) + 1 / np.cosh(2) + 1,
    }
    for number, formula in enumerate(formulas):
        sbml.add("Parameter", Id=f"y{number}", Constant=False)
        sbml.add("AssignmentRule", math=formula, Variable=f"y{number}")
    scope = dynamics.evaluate(sbml.load(tmp_path), (0.0,), 0.0, np)
    with np.errstate(invalid="ignore"):
        found = [scope[f"y{number}"] for number in range(len(formulas))]
    np.testing.assert_allclose(found, list(formulas.values()), rtol=1e-14)


def test_the_root_that_an_algebraic_rule_means(tmp_path):
    sbml = Builder()
    for key, value, zero in (("bound", 0.7, "(1 - bound) * (2 - bound) - 0.5 * bound"), ("y", 1, "y^3 + y - 2 + time")):
        sbml.add("Parameter", Id=key, Value=value, Constant=False)
        sbml.add("AlgebraicRule", math=zero)
    found = bj.simulate(sbml.load(tmp_path), [4.0]).mean
    np.testing.assert_allclose([found["bound"], found["y"]], [[(3.5 - 4.25**0.5) / 2], [-1]])


@pytest.mark.long
def test_a_species_goes_negative_in_the_ode_only(tmp_path):
    sbml = Builder()
    for key in "AB":
        sbml.species(key, InitialAmount=3)
    sbml.reaction("drain", {"A": 1}, {}, "1")
    sbml.reaction("decay", {"B": 1}, {}, "B")
    model = sbml.load(tmp_path)
    assert model.structure.signed == (True, False)
    np.testing.assert_allclose(bj.simulate(model, [50]).mean["A"], -47)
    with pytest.warns(bj.BioreactorWarning, match="held at zero"):
        assert bj.simulate(model, [50], method="ssa", paths=8, key=0).mean["A"] == 0


def test_what_is_read_otherwise_than_sbml_means_is_warned_of_by_a_command_too(tmp_path, capsys):
    sbml = Builder()
    sbml.species("A", InitialAmount=1)
    sbml.add("Constraint", math="A > 0")
    for key in ("one", "other"):
        sbml.add("Priority", sbml.event(key, "time > 1", {"A": "2"}), "1")
    libsbml.writeSBMLToFile(sbml.document, path := str(tmp_path / "model.xml"))
    assert main(["simulate", path, "--until", "2", "--no-report", "--out", str(tmp_path)]) == 0
    assert re.search("would choose at random.*constraint.* not checked", capsys.readouterr().err, re.DOTALL)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.add("AlgebraicRule", math="cell - 1"), "algebraic rule 1 has no variable to settle"),
        (lambda s: s.reaction("quick", {"A": 1}, {}, "A", Fast=True), "fast reaction 'quick'"),
        (lambda s: s.reaction("r", {"A": 1}, {}, "delay(A, 1)"), "reaction 'r': the function 'delay'"),
        (lambda s: s.reaction("r", {"A": 1}, {}, "k * A"), "'k' is not defined"),
        (lambda s: s.species("B"), "species 'B': it has no initial value"),
        (lambda s: s.model.getCompartment(0).unsetSize(), "'cell' has no value"),
        (lambda s: s.package("fbc").createObjective().setId("growth"), "flux balance"),
        (lambda s: s.submodel("loop", "whole"), "may not hold itself"),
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
