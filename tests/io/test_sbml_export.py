import libsbml
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax import catalog
from bioreactor_jax.cli import main
from experiments.sbml_export import gaps
from tests.model.test_algebraic import souring

EVERYTHING = {
    "name": "<b>A & B</b>\x07",
    "time_unit": "h",
    "reactor": {"volume": 1, "outflow": 0.01, "bleed": 0.002, "evaporation": 0.001},
    "feeds": {"sugar": {"rate": "F", "contains": {"S": 200}}},
    "species": {"X": {"initial": 0.2, "retained": 0.9}, "S": "20 * time", "P": 0},
    "variables": {"F": 0},
    "parameters": {"µ": 0.4, "time": 0.25, "Y": 0.5, "cost": "1 / Y"},
    "reactions": {
        "growth": {"equation": "cost S -> X + (0.1 + 0.01 * t) P", "rate": "contois(S, X, µ, 0.1) * X * (1 + (t > 2))"},
        "decay of P": {"equation": "P ->", "rate": lambda P: 0.05 * P},
    },
    "events": {
        "start": {"when": "S < 1", "delay": 2, "set": {"F": 0.03}},
        "harvest": {"when": "t >= 15.5", "set": {"P": "P / 2"}},
        "top up": {"when": "t >= 15.5", "set": {"P": "P + log(8, 2)"}, "in_turn": True},
    },
    "sensors": {"OD": {"measures": "2 * X", "sd": 0.1, "lag": 0.5}},
}


@pytest.mark.parametrize(
    "make",
    [lambda: bj.Model(**EVERYTHING), pytest.param(souring, marks=pytest.mark.slow)],
    ids=["everything", "algebraic"],
)
@pytest.mark.long
def test_another_simulator_and_our_own_reader_agree(make):
    assert max(gaps(make(), 20).values()) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", catalog.names())
def test_the_catalog(name):
    assert max(gaps(bj.load_model(name), 20).values()) < 1e-5


@pytest.mark.slow
def test_a_steady_start_and_coupled_equations(tmp_path):
    model = bj.Model(**bj.load_model("chemostat").declaration() | {"start": {"steady": True, "set": {"S": "S + 1"}}})
    assert max(gaps(model, 20).values()) < 1e-6
    pair = {"a": {"zero": "a * b - p", "bounds": [0, 9]}, "b": {"zero": "b - 2 * a", "bounds": [0, 9]}}
    with pytest.warns(bj.BioreactorWarning, match="a is given by an algebraic rule"):
        bj.save_model(bj.Model(variables={"p": 8}, algebraic=pair), tmp_path / "pair.xml")
    np.testing.assert_allclose(bj.simulate(bj.load_model(tmp_path / "pair.xml"), [1]).mean["b"], 4)


def test_the_command_and_its_notes(capsys):
    assert main(["models", "am2", "--sbml"]) == 0
    printed = capsys.readouterr()
    document = libsbml.readSBMLFromString(printed.out)
    assert "outflow_of_X1" in [reaction.getId() for reaction in document.getModel().getListOfReactions()]
    for text in (printed.err, document.getModel().getNotesString()):
        assert "SBML has no place for the process noise; the noise of the sensors" in text


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"networks": {"net": {"inputs": ["S"], "outputs": ["mu"]}}}, "cannot hold the network 'net'"),
        ({"expressions": {"y": lambda S: np.ones(2) @ (S * np.ones(2))}}, "y: SBML cannot hold the Python function"),
        ({"parameters": {"k": [1, 2]}}, "k is an array"),
    ],
)
def test_what_it_cannot_hold_is_refused(tables, message, tmp_path):
    with pytest.raises(bj.InputError, match=message):
        bj.save_model(bj.Model(species={"S": 1}, **tables), tmp_path / "model.xml")
    assert not list(tmp_path.iterdir())
