import json

import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from tests.models import monod


def test_respirometry_has_three_combinations(tmp_path):
    assert main(["analyze", "respirometry", "--free", "Y,mu_max,X,Ks,S.initial", "--out", str(tmp_path)]) == 0
    found = json.loads((tmp_path / "result.json").read_text())["identifiability"]
    assert (found["rank"], len(found["unidentifiable"]), found["arithmetic"]) == (3, 5, "exact, modulo a prime")
    assert set(found["combinations"]) == {"mu_max * X * (1 - Y) / Y", "S.initial * (1 - Y)", "Ks * (1 - Y)"}


def test_am2_without_biomass_data_has_two_scalings():
    result = bj.analysis.identifiability(
        bj.load_model("am2"), ["mu1_max", "Ks2", "k1", "k2", "k3", "k6", "X1.initial", "X2.initial"]
    )
    assert result.identifiable == ("mu1_max", "Ks2")
    assert result.scalings == ({"k1": -1, "k2": -1, "X1.initial": 1}, {"k3": -1, "k6": -1, "X2.initial": 1})


@pytest.mark.parametrize(("sensors", "rank"), [(["S1", "S2", "S3"], 9), (None, 11)])
def test_nitrification_needs_a_biomass_sensor(sensors, rank):
    model = bj.load_model("nitrification")
    free = [*model.structure.declaration["parameters"], *(f"{name}.initial" for name in model.states)]
    assert bj.analysis.identifiability(model, free, sensors=sensors).rank == rank


@pytest.mark.parametrize("law", ["monod(S, mu_max, Ks)", "tessier(S, mu_max, Ks)", "hill(S, mu_max, Ks, 1.7)"])
def test_a_batch_seen_through_its_biomass_is_short_by_one(law):
    model = monod(reactions={"growth": {"equation": "(1 / Y) S -> X", "rate": f"{law} * X"}})
    result = bj.analysis.identifiability(model, ["mu_max", "Ks", "Y", "S.initial"], sensors="X")
    assert (result.rank, result.scalings) == (3, ({"Ks": 1, "Y": -1, "S.initial": 1},))


@pytest.mark.parametrize(("temperature", "rank"), [(300, 2), ("300 + 5 * sin(t)", 3)])
def test_arrhenius_needs_the_temperature_to_move(temperature, rank):
    parameters, rate = {"A": 1e6, "E": 4e4, "n": 1.5}, "-A * exp(-E / (8.314 * T)) * y^n"
    model = bj.Model(
        species={"y": 2}, parameters=parameters, inputs={"T": temperature}, derivatives={"y": rate}, sensors={"y": {}}
    )
    assert bj.analysis.identifiability(model).rank == rank


def test_sums_and_a_culture_with_no_cells():
    tables = {
        "species": {"u": 1, "v": 2},
        "parameters": dict.fromkeys("abc", 1),
        "derivatives": {"u": "-u", "v": "-3 * v"},
    }
    result = bj.analysis.identifiability(bj.Model(**tables, sensors={"y": "a * u + b * v + c * (u + v)"}))
    assert (result.rank, len(result.combinations)) == (2, 2)
    assert all(" + " in text or " - " in text for text in result.combinations)
    assert bj.analysis.identifiability(monod().set({"X.initial": 0}), ["mu_max", "Ks"]).rank == 0


def test_its_limits_are_stated():
    assert "branch" in " ".join(bj.analysis.identifiability(monod(derivatives={"X": "-min(X, Ks)"}), "Ks").limits)
    with pytest.raises(bj.InputError, match="Python function"):
        bj.analysis.identifiability(monod(derivatives={"X": lambda X: -X}))
