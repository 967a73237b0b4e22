"""Gradients for more inputs than forward mode takes, where a plain reverse pass would be wrong or undefined."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bioreactor_jax as bj
from tests.models import one_reaction

pytestmark = pytest.mark.slow
ONES = np.ones(40)
GAIN = {"weights": {"net": ONES}, "expressions": {"gain": lambda net: jnp.mean(net)}}


def slope(model, answer):
    """In the gain."""
    return jax.jit(jax.grad(lambda net: answer(model.set(net=net))))(ONES).sum()


def in_forward_mode(model, answer):
    tables = model.declaration() | {"weights": {}, "expressions": {}}
    plain = bj.Model(**tables | {"parameters": tables["parameters"] | {"gain": 1.0}})
    return jax.jit(jax.grad(lambda gain: answer(plain.set(gain=gain))))(1.0)


@pytest.mark.parametrize("solver", ["explicit", "stiff"])
def test_at_a_steady_state_where_the_state_alone_allows_any_step(solver):
    model = bj.Model(variables={"y": 1}, derivatives={"y": "gain - y"}, solver=solver, **GAIN)
    assert slope(model, lambda own: bj.simulate(own, [3.0]).mean["y"][0]) == pytest.approx(1 - np.exp(-3), 1e-5)


def test_a_derivative_whose_own_steps_run_out_is_undefined():
    model = bj.Model(variables={"y": 1}, derivatives={"y": "gain - y"}, **GAIN)

    def answer(net):
        return bj.simulate(model.set(net=net), [3.0], max_steps=3).mean["y"][0]

    assert answer(ONES) == pytest.approx(1)
    assert np.isnan(jax.grad(answer)(ONES)).all()
    assert np.isnan(jax.jvp(answer, (ONES,), (ONES,))[1])


@pytest.mark.parametrize("x64, half", [(True, 1e-9), (False, 1e-2), (False, 1e-4)])
def test_long_after_a_substrate_has_run_out(x64, half):
    with jax.enable_x64(x64):
        model = one_reaction("S -> X", "gain * S / (S + K)", {"S": 1, "X": 0}, {"K": half}, **GAIN)
        found = slope(model, lambda own: bj.simulate(own, [0.5, 5.0, 50.0]).mean["X"][1:].sum())
    assert abs(found) < (1e-6 if x64 else 1e-3)


@pytest.mark.parametrize("start", [2.0, np.array([2.0, 2.25, 1.2])], ids=["one path", "three"])
def test_weights_in_a_branch_that_is_not_taken(start):
    tables = {"weights": {"net": ONES}, "expressions": {"rate": lambda S, net: jnp.mean(net) * jnp.log(S - 1)}}
    model = bj.Model(variables={"S": start, "P": 0}, derivatives={"S": -1, "P": "where(S > 1.5, rate, 0)"}, **tables)
    above = np.maximum(start - 1, 0.5)
    right = np.sum(above * np.log(above) - above - 0.5 * np.log(0.5) + 0.5)
    assert slope(model, lambda own: bj.simulate(own, [3.0], quantiles=()).final["P"].sum()) == pytest.approx(
        right, 1e-6
    )


@pytest.mark.filterwarnings("ignore::bioreactor_jax.BioreactorWarning")
@pytest.mark.parametrize("observer", [bj.observers.kalman, bj.observers.luenberger])
def test_the_default_tuning_of_an_observer_moves_with_the_model(observer):
    tables = {"weights": {"net": np.ones(2)}, "sensors": {"Y": {"sd": 0.1}}, "reactor": {"dilution": 0.3}}
    model = one_reaction("X -> Y", lambda X, net: jnp.mean(net) * X, {"X": 1, "Y": 0}, **tables)
    run = bj.Experiment(np.arange(1, 9) / 4, {"Y": np.linspace(0.2, 0.5, 8)})

    @jax.jit
    def estimated(scale):
        return bj.estimate(model.set({"X.initial": scale}, net=scale * np.ones(2)), run, observer()).mean["X"][-1]

    assert jax.grad(estimated)(1.0) == pytest.approx(float(estimated(1.0001) - estimated(0.9999)) / 2e-4, 1e-4)


def test_a_branch_that_is_undefined_where_it_is_not_taken():
    model = bj.Model(variables={"y": 0}, derivatives={"y": "where(t > 2, log(gain * (t - 1)), 0)"}, **GAIN)
    assert slope(model, lambda own: bj.simulate(own, [5.0]).mean["y"][0]) == pytest.approx(3, 1e-6)


@pytest.mark.parametrize("options", [{}, {"method": "sde", "dt": 0.01}, {"method": "sde"}], ids=str)
def test_a_failed_path_leaves_the_gradient_of_the_others(options):
    tables = {"noise": {"diffusion": {"y": 0.01}}, "variables": {"y": {"initial": 2.0, "sd": 1.0}}}
    model = bj.Model(derivatives={"y": "-gain * sqrt(y)"}, **tables, **GAIN)

    def answer(own):
        return bj.simulate(own, [1.0, 1.5], paths=64, key=0, quantiles=(), **options).mean["y"].sum()

    with pytest.warns(bj.BioreactorWarning, match="paths failed|too large"):
        answer(model)
    assert slope(model, answer) == pytest.approx(float(in_forward_mode(model, answer)), 1e-5)


@pytest.mark.parametrize(
    "estimator",
    [bj.filters.particle(5000, dt=0.05), bj.filters.particle(300, method="tau-leap", dt=0.05), bj.filters.ekf(dt=0.05)],
    ids=["diffusion", "tau-leap", "ekf"],
)
def test_filters_give_the_gradient_of_forward_mode(estimator):
    model = one_reaction("X ->", "gain * X / 2", {"X": 1}, sensors={"X": {"sd": 0.05}}, noise={"size": 100}, **GAIN)
    run = bj.Experiment([1.0, 2, 3], {"X": [0.65, np.nan, 0.2]}, events=[{"time": 1.5, "add": {"X": 0.05}}])

    def answer(own):
        return bj.log_likelihood(own, run, estimator, key=0)

    assert slope(model, answer) == pytest.approx(float(in_forward_mode(model, answer)), 1e-6)
