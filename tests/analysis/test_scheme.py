"""What follows from the yields and the sensors."""

import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.analysis.stoichiometry import at_start, yield_matrix
from tests.models import growth


def with_product(**tables):
    return bj.Model(
        **{
            "reactor": {"dilution": "D"},
            "inputs": {"D": 0.1},
            "species": {"S": {"initial": 1, "feed": 12}, "X": 1, "P": 0.5},
            "reactions": {"growth": {"equation": "2 S -> X + 3 P", "rate": "monod(S, 0.3, 1) * X"}},
            "sensors": {"S": {}, "X": {}, "P": {}},
        }
        | tables
    )


def test_invariants_of_phb():
    found = bj.analysis.invariants(bj.load_model("phb"))
    assert list(found) == ["S1", "S2", "C", "P2"]
    weights = [[own.get("X", 0), own.get("P1", 0)] for own in found.values()]
    np.testing.assert_allclose(weights, [[0.029, 3], [0.83, 0], [0.263767, 0.769], [-0.343, -1]], atol=1e-6)
    with pytest.raises(bj.InputError, match="do not span"):
        bj.analysis.invariants(bj.load_model("phb"), ["C", "P2"])


def test_bounds_are_the_sharp_ones_and_a_growing_cycle_has_none():
    assert bj.analysis.bounds(with_product()) == pytest.approx({"S": 12, "X": 6, "P": 18})
    cycle = {"one": {"equation": "X -> 2 P", "rate": "X"}, "other": {"equation": "P -> 2 X", "rate": "P"}}
    assert bj.analysis.bounds(with_product(reactions=cycle)) == pytest.approx({"S": 12, "X": np.inf, "P": np.inf})
    assert bj.analysis.bounds(bj.load_model("am2"))["X1"] == pytest.approx(10 / 42.14 / 0.5)


def test_a_balance_that_does_not_close():
    species = {
        name: {"initial": 1, "composition": {"C": amount}} for name, amount in (("S", 1), ("X", 0.5), ("P", 0.4))
    }
    assert bj.analysis.balances(with_product(species=species)) == {"C": {"growth": pytest.approx(-0.15)}}


def test_four_steps_of_digestion_reduce_to_two():
    full = bj.load_model("digestion_four_steps").set({"S3.initial": 0, "S4.initial": 0})
    reduced, k = bj.analysis.reduce(full, ["S3", "S4", "P1"]), full.values
    a = k["k61"] / k["k63"]
    b = (k["k81"] + a * k["k83"]) / k["k84"]
    assert reduced.states == ("X1", "S1", "X2", "S2", "X3", "X4", "S5")
    first = [1, -k["k21"], 0, k["k41"] + a * k["k43"], a, b, k["k91"] + a * k["k93"] - b * k["k94"]]
    scope = at_start(reduced)
    np.testing.assert_allclose(yield_matrix(reduced.structure, scope).T, [first, [0, 0, 1, -k["k42"], 0, 0, k["k92"]]])
    rates = [scope(own.rate) for own in reduced.structure.reactions]
    np.testing.assert_allclose(scope["methane"], b * k["k04"] * rates[0] + k["k02"] * rates[1])
    assert reduced.sensors == ("S1", "S2", "methane", "carbon_dioxide")


def test_a_fast_substrate_is_used_as_it_arrives():
    with pytest.warns(bj.BioreactorWarning, match="leaves out the initial S of 1,"):
        reduced = bj.analysis.reduce(with_product(), "S")
    scope = at_start(reduced)
    np.testing.assert_allclose(
        yield_matrix(reduced.structure, scope)[:, 0] * scope(reduced.structure.reactions[0].rate), [0.6, 1.8]
    )


@pytest.mark.parametrize("fast", ["S", "P"])
@pytest.mark.long
def test_a_reduction_is_the_limit_of_a_scheme_with_transfers(fast):
    speeds = {"S": (1e5, 0.5), "P": (2, 1e5)}[fast]
    full = bj.Model(
        species={"G": 8, "S": 0, "X": 1, "P": 0, "Q": 0},
        reactions={"growth": {"equation": "2 S -> X + 3 P", "rate": f"{speeds[0]} * S"}},
        transfers={
            "dissolving": {"equation": "G -> S", "rate": "0.4 * (G - 0.1 * S)"},
            "stripping": {"equation": "2 P -> Q", "rate": f"{speeds[1]} * P"},
        },
        solver="stiff",
    )
    reduced = bj.analysis.reduce(full, fast)
    whole, slow = (bj.simulate(model, [1.0, 3.0]).mean for model in (full, reduced))
    np.testing.assert_allclose([slow[name] for name in reduced.states], [whole[name] for name in reduced.states], 1e-4)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"derivatives": {"P": "1"}}, "term under .derivatives."),
        (
            {"transfers": {"a": {"equation": "P -> X", "rate": "P"}, "b": {"equation": "P ->", "rate": "P"}}},
            "'a' joins",
        ),
    ],
)
def test_a_reduction_that_would_lose_matter_is_refused(tables, message):
    with pytest.raises(bj.InputError, match=message):
        bj.analysis.reduce(with_product(**tables), "P")


def test_a_transfer_that_competes_for_a_fast_substrate_is_warned_of():
    model = with_product(transfers={"stripping": {"equation": "S ->", "rate": "0.2 * S"}}).set({"S.initial": 0})
    with pytest.warns(bj.BioreactorWarning, match="'stripping' takes 25% of the fast S"):
        bj.analysis.reduce(model, "S")


@pytest.mark.parametrize("outlet", ["2 P ->", "2 P -> X"])
def test_the_outlet_of_a_fast_product_carries_what_transfers_supply(outlet):
    full = bj.Model(
        species={"X": 1, "S": 4, "P": 0},
        expressions={"q": "1e5 * P"},
        reactions={"growth": {"equation": "S -> 3 P", "rate": "0.5 * S"}},
        transfers={"out": {"equation": outlet, "rate": "q"}, "in": {"equation": "-> P", "rate": "2 * (0.4 - P)"}},
    )
    assert at_start(bj.analysis.reduce(full, "P"))["q"] == pytest.approx((3 * 0.5 * 4 + 2 * 0.4) / 2)


@pytest.mark.parametrize(
    ("transfers", "message"),
    [
        ({"out": {"equation": "P -> X", "rate": "1e5 * (P - 0.8 * X)"}}, "'out' does not stop when P is zero"),
        (
            {"out": {"equation": "P ->", "rate": "3 * P"}, "in": {"equation": "-> P", "rate": "1 - P"}},
            "'in' takes 25% of the fast P",
        ),
    ],
)
def test_a_product_that_would_not_leave_as_it_is_made_is_warned_of(transfers, message):
    with pytest.warns(bj.BioreactorWarning, match=message):
        bj.analysis.reduce(with_product(transfers=transfers).set({"P.initial": 0}), "P")


def test_a_dose_of_a_feed_that_has_lost_its_fast_substrate_is_refused():
    model = with_product(
        reactor={"volume": 1}, species={"S": 0, "X": 1, "P": 0}, feeds={"bolus": {"contains": {"S": 100}}}
    )
    dosed = bj.Experiment(events=[{"time": 1, "dose": {"volume": 0.1, "feed": "bolus"}}])
    with pytest.raises(bj.InputError, match=r"unknown feed 'bolus'.*bolus_without_S"):
        bj.simulate(bj.analysis.reduce(model, "S"), [2.0], experiment=dosed)


@pytest.mark.parametrize(
    ("tables", "flow"),
    [
        ({"reactor": {"dilution": 0.1}}, "dilution"),
        ({"reactor": {"volume": 1, "inflow": "D"}, "feeds": {"b": {"rate": 0.1, "contains": {"S": 9}}}}, "feed 'b'"),
    ],
)
def test_a_flow_that_a_reduction_copies_as_a_number_is_warned_of(tables, flow):
    with pytest.warns(bj.BioreactorWarning, match=f"rate of the {flow} is a plain number"):
        bj.analysis.reduce(with_product(**tables).set({"S.initial": 0}), "S")


def test_the_name_of_a_variable_does_not_make_it_known():
    model = bj.Model(variables={"x": 1, "x_bias": 2}, derivatives={"x": "-x", "x_bias": "0"}, sensors={"x": {}})
    assert bj.analysis.observability(model).hidden == ("x_bias",)


def test_excitation_reads_a_state_that_is_not_reported():
    def smallest(report):
        tables = {"derivatives": {"x": "-k * z", "z": "1"}, "parameters": {"k": 2}, "sensors": {"x": {}}}
        model = bj.Model(variables={"x": 1, "z": {"initial": 0, "report": report}}, **tables)
        return bj.analysis.excitation(model, np.linspace(0, 1, 101), "k", window=1).smallest

    np.testing.assert_allclose([smallest(True), smallest(False)], 4 / 3, 1e-3)


def test_observability_ranks():
    model = bj.load_model("nitrification")
    sets = (["S1"], ["S2"], ["S1", "S2"], ["S3"], ["S1", "S2", "S3"])
    assert [bj.analysis.observability(model, own).rank for own in sets] == [2, 4, 4, 5, 5]
    assert bj.analysis.observability(model, "S2").hidden == ("S3",)
    assert [bj.analysis.observability(with_product(), own).linear_rank for own in "SXP"] == [2, 2, 2]


def test_sufficient_sensors():
    model = bj.load_model("digestion")
    sets = {frozenset(own.names) for own in bj.analysis.sufficient_sensors(model, most=99)}
    assert {"S2", "methane"} in sets and {"S1", "S2"} in sets
    assert {"S1", "X1"} not in sets and {"X2", "methane"} not in sets
    assert bj.analysis.sufficient_sensors(model, ["S1", "S2"])[0].names == ()


@pytest.mark.slow
def test_a_steady_state_does_not_excite():
    model, times = growth(X=2.25, S=0.5, mu_max=0.3, Ks=1, sensors=["X"]), np.linspace(0, 40, 201)
    steady = bj.analysis.excitation(model, times, ["mu_max", "Ks"], window=10)
    varied = bj.analysis.excitation(model.set(S_in="5 + 2 * sin(t)"), times, ["mu_max", "Ks"], window=10)
    assert varied.persistent and not steady.persistent
    np.testing.assert_allclose(bj.analysis.excitation(model, times, "mu_max", window=10).smallest, 10 * 0.225**2)


def test_nearly_equal_reactions_are_ill_conditioned():
    lines = {name: {"equation": f"-> X + {amount} P", "rate": "X"} for name, amount in (("one", 1), ("other", 1.01))}
    [only] = bj.analysis.sufficient_sensors(with_product(reactions=lines))
    assert only.names == ("X", "P") and only.condition == pytest.approx(402, 1e-3)


def test_a_ramp_excites_its_slope():
    model = bj.Model(species={"y": 1}, parameters={"a": 2}, derivatives={"y": "a"}, sensors={"y": {}})
    assert bj.analysis.excitation(model, np.linspace(0, 4, 9), "a", window=2).persistent
