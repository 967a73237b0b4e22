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

    assert answer(ONES) == 1
    assert np.isnan(jax.grad(answer)(ONES)).all()
    assert np.isnan(jax.jvp(answer, (ONES,), (ONES,))[1])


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
