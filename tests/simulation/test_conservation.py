"""Matter is conserved, or a warning says that it is not."""

import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from tests.models import final, one_reaction

slow = pytest.mark.slow
RANDOM = ["ssa", pytest.param("tau-leap", marks=slow), "sde"]
COUNTED = {"noise": {"size": 1}, "expressions": {"N": "X * V"}}


@pytest.mark.parametrize("method", RANDOM)
def test_filling_a_tank_kills_no_cell(method):
    tank = bj.Model(species={"X": 3}, reactor={"volume": 1, "inflow": 1}, **COUNTED)
    result = bj.simulate(tank, [9.0], method=method, paths=500, key=0, quantiles=())
    assert final(result, "N", "sd") < 1e-9 and final(result, "N") == pytest.approx(
        3, 3e-3 if method == "sde" else 1e-12
    )


@slow
@pytest.mark.parametrize("method", ["ssa", "tau-leap"])
def test_cells_die_and_leave_one_by_one_while_the_tank_fills(method):
    """Each survives with the chance exp(-k t) (V / V0)^(-outflow / (inflow - outflow))."""
    tank = one_reaction("X ->", "0.1 * X", {"X": 3}, reactor={"volume": 1, "inflow": 1.2, "outflow": 0.2}, **COUNTED)
    result = bj.simulate(tank, [9.0], method=method, paths=10_000, key=0)
    cells, chance = result.sample("N"), np.exp(-0.9) * 10**-0.2
    np.testing.assert_allclose(cells, np.round(cells), atol=1e-9)
    assert np.mean(cells == 0) == pytest.approx((1 - chance) ** 3, abs=4.5 * 0.5 / 100)


def test_the_noise_of_a_fed_batch_is_that_of_its_cells():
    tank = one_reaction("-> X", "0.2 * X", {"X": 500}, reactor={"volume": 1, "inflow": 1}, **COUNTED)
    variance = 500 * np.exp(1) * (np.exp(1) - 1)
    assert final(bj.simulate(tank, [5.0], method="lna"), "N", "sd") == pytest.approx(variance**0.5, 1e-6)


@pytest.mark.parametrize("feed", ["500 * F / (F + G)", pytest.param("500 * (1 - G / (F + G))", marks=slow)])
def test_two_pumps_that_are_both_off(feed):
    species = {"S": {"initial": 10, "feed": feed}}
    tank = bj.Model(species=species, inputs={"F": 0, "G": 0}, reactor={"volume": 1, "inflow": "F + G"})
    run = bj.Experiment([10.0], inputs={"F": [[0, 0], [4, 0.01]], "G": [[0, 0], [2, 0.005]]})
    assert final(bj.simulate(tank, experiment=run), "S") == pytest.approx(40 / 1.1, 1e-6)


@slow
def test_the_derivative_for_a_pump_that_is_off():
    species = {"S": {"initial": 10, "feed": "500 * F / (F + G)"}}
    tank = bj.Model(species=species, parameters={"F": 0, "G": 0}, reactor={"volume": 1, "inflow": "G + F"})
    assert jax.grad(lambda F: bj.simulate(tank.set(F=F), [2.0]).mean["S"][0])(0.0) == pytest.approx(980, 1e-6)


@pytest.mark.parametrize("when", ["t > 1", pytest.param("x > 1", marks=slow), pytest.param("t >= 0", marks=slow)])
@pytest.mark.parametrize("method", ["ode", *(pytest.param(own, marks=slow) for own in ("lna", "sde", "ssa"))])
def test_an_event_tells_of_clipping(method, when):
    tables = {
        "variables": {"x": 0},
        "derivatives": {"x": 1},
        "events": {"draw": {"when": when, "set": {"S": "S - 600"}}},
    }
    with pytest.warns(bj.BioreactorWarning, match="zero"):
        result = bj.simulate(one_reaction("S ->", "0.01 * S", {"S": 100}, **tables), [2.0], method=method, key=0)
    assert final(result, "S") == 0


@slow
@pytest.mark.parametrize("method", ["ode", "lna", "sde", "tau-leap", "ssa"])
def test_every_method_tells_of_a_rate_that_goes_on_without_its_substrate(method):
    with pytest.warns(bj.BioreactorWarning, match="zero"):
        result = bj.simulate(one_reaction("S ->", "1", {"S": 1}, noise={"size": 100}), [5.0], method=method, key=0)
    assert final(result, "S") < 0.01
