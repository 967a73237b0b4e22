"""Accuracy assumes no scale: not of a state, not of the time, and not of the precision."""

import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from tests.models import final, kalman, lag, monod, one_reaction

slow = pytest.mark.slow
STIFF = pytest.param("stiff", marks=slow)


def reactions(**steps):
    return {name: {"equation": equation, "rate": rate} for name, (equation, rate) in steps.items()}


@pytest.mark.parametrize("solver", ["explicit", STIFF])
def test_sterilisation_and_an_absolute_tolerance(solver):
    spores = one_reaction("N ->", "2.5 * N", {"N": 1e13}, solver=solver)
    relative, absolute = (bj.simulate(spores, [16.0], atol=atol) for atol in (None, {"N": 1e3}))
    assert final(relative, "N") == pytest.approx(1e13 * np.exp(-40), 1e-4)
    assert final(absolute, "N") < 1e3 and absolute.health.steps < relative.health.steps


def test_tolerances_are_checked():
    for settings, message in (({"atol": {"Y": 1}}, "'y'"), ({"atol": 0}, "above zero"), ({"rtol": 1e-20}, "resolves")):
        with pytest.raises(bj.InputError, match=message):
            bj.simulate(lag(), [1.0], **settings)
    with pytest.raises(bj.InputError, match="takes no atol"):
        bj.simulate(lag(), [1.0], method="sde", key=0, atol=1)


@slow
@pytest.mark.parametrize("options", [{}, {"solver": "stiff"}, {"method": "lna"}])
def test_what_falls_forty_decades_grows_again(options):
    model = bj.Model(species={"X": 1}, reactions=reactions(grow=("-> X", "X"), kill=("X ->", "2 * X * (t < 92)")))
    assert final(bj.simulate(model, [184.0], **options), "X") == pytest.approx(1, 1e-3)


@slow
def test_the_diffusion_follows_a_deep_fall():
    spores = one_reaction("N ->", "2.5 * N", {"N": 1e13}, noise={"size": 1})
    result = bj.simulate(spores, [9.0], method="sde", paths=100, key=0)
    assert final(result, "N") == pytest.approx(1e13 * np.exp(-22.5), 0.03)  # Steps cost 0.1% for each e-fold.


@pytest.mark.parametrize("solver", ["explicit", STIFF])
def test_tiny_amounts_that_start_at_zero(solver):
    steps = reactions(supply=("-> A", "1e-20"), onward=("A -> B", "2 * A"), out=("B ->", "0.5 * B"))
    result = bj.simulate(bj.Model(species={"A": 0, "B": 0}, reactions=steps, solver=solver), [20.0])
    assert final(result, "B") / 1e-20 == pytest.approx(2 - 8 / 3 * np.exp(-10), 1e-6)


@slow
def test_rounding_errors_in_a_balance_are_not_followed():
    model = one_reaction(
        "S -> X", "0.3 * S * X", {"X": 0.1, "S": 7.3}, variables={"lost": 0}, derivatives={"lost": "X + S - 7.4"}
    )
    result = bj.simulate(model, np.arange(1.0, 6))
    assert abs(final(result, "lost")) < 1e-12 and result.health.steps < 1000


@pytest.mark.parametrize(("speed", "start"), [(1e-7, 4.9), (1e-15, 0), (1e12, 1e9)])
def test_a_steady_state_at_any_speed(speed, start):
    steps = reactions(supply=("-> A", "5 * k"), out=("A ->", "k * A"))
    model = bj.Model(species={"A": start}, parameters={"k": speed}, reactions=steps, start={"steady": True})
    assert final(bj.simulate(model, [0.0]), "A") == pytest.approx(5, 1e-7)


@slow
def test_the_steady_state_of_a_chemostat_from_no_flow_to_washout():
    rates = np.array([1e-5, 1e-3, 0.2, 0.3809, 0.381, 0.5])
    result = bj.simulate(monod(start={"steady": True}).set(D=rates), [0.0])
    np.testing.assert_allclose(result.final["S"], [*(0.5 * rates[:4] / (0.4 - rates[:4])), 10, 10], 1e-7)


@slow
def test_a_slow_leak_beside_a_fast_equilibrium_is_no_steady_state():
    steps = reactions(fast=("A -> B", "A - B"), supply=("-> A", "3e-10"), leak=("B ->", "1e-10 * B"))
    model = bj.Model(species={"A": 1, "B": 1}, reactions=steps, start={"steady": True}, solver="stiff")
    assert final(bj.simulate(model, [0.0]), "B") == pytest.approx(3, 1e-5)


@pytest.mark.parametrize("method", ["ssa", pytest.param("tau-leap", marks=slow)])
@pytest.mark.parametrize("owner", ["noise.size", pytest.param("reactions.only.size", marks=slow)])
def test_a_size_that_is_a_parameter(method, owner):
    decay = one_reaction("X ->", "0.1 * X", {"X": 1}, {"N": 1}).set({owner: "N"})
    for start, sd, size in ((0.3, 0.02, 1e4), (5e-7, 0, 1e9)):
        result = bj.simulate(
            decay.set({"X.initial": start, "X.sd": sd}, N=size), [1.0], method=method, paths=400, key=0
        )
        assert final(result, "X") == pytest.approx(start * np.exp(-0.1), abs=4.5 * final(result, "X", "sd") / 20)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ssa"},
        pytest.param({"method": "sde", "dt": 1e-3}, marks=slow),
        pytest.param({"method": "tau-leap", "dt": 1e-3}, marks=slow),
    ],
)
def test_float32_does_not_lose_small_increments(options):
    decay = one_reaction("X ->", "1e-5 * X", {"X": 1}, noise={"size": 1e8})
    with jax.enable_x64(False):
        result = bj.simulate(decay, [100.0], paths=4, key=0, quantiles=(), **options)
    assert final(result, "X") == pytest.approx(np.exp(-1e-3), abs=1e-5)  # Six standard errors.


@slow
def test_float32_keeps_a_slow_state_beside_a_fast_one():
    model = bj.Model(
        variables={"slow": 1, "y": 0, "z": 1}, derivatives={"slow": "-1e-5", "y": "100 * z", "z": "-100 * y"}
    )
    with jax.enable_x64(False):
        assert final(bj.simulate(model, [10.0]), "slow") == pytest.approx(1 - 1e-4, abs=3e-7)


def test_float32_tells_of_more_times_than_it_can_add_up():
    with jax.enable_x64(False), pytest.raises(bj.BioreactorWarning, match="float32"):
        bj.simulate(lag(), np.arange(30_000) / 1e4)


@slow
def test_a_filter_in_float32_and_in_small_units():
    times, readings = np.arange(1.0, 6), np.array([0.3, -0.2, 0.5, 0.1, 0.4])
    with jax.enable_x64(False):
        model = lag().set({"c": 1e-9, "sensors.y.sd": 1e-10})
        result = bj.estimate(model, bj.Experiment(times, {"y": 1e-9 * readings}), bj.filters.ekf())
    mean, variance, _ = kalman(times, readings, k=1, c=1, sd=0.1).T
    np.testing.assert_allclose([result.mean["y"], result.sd["y"]], [1e-9 * mean, 1e-9 * variance**0.5], rtol=1e-3)
