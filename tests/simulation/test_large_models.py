"""A large model runs on arrays, with its formulas in groups. Unrolled, it must give the same."""

import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from benchmarks.networks import network
from bioreactor_jax.model import structure

slow = pytest.mark.slow
TIMES = [0.2, 0.4]


def ensemble(**options):
    return lambda model: bj.simulate(model, TIMES, paths=40, key=0, quantiles=(), **options).final


def filtered(estimator):
    def answer(model):
        run = bj.Experiment(TIMES, {name: [model[f"{name}.initial"] + 0.1, np.nan] for name in model.sensors})
        found = bj.estimate(model, run, estimator, key=0)
        return found.mean, found.sd, found.log_likelihood

    return answer


def equations(model):
    x = np.random.default_rng(0).uniform(-0.2, 3, (len(model.states), len(model.states)))
    return [
        own(model, x, 0.0) for own in (bj.core.rates, bj.core.jumps, bj.core.drift, bj.core.diffusion, bj.core.observe)
    ]


ANSWERS = {
    "equations": equations,
    "ode": ensemble(),
    "euler-maruyama": ensemble(method="sde", dt=0.01, sampler="weak"),
    "diffusion": ensemble(method="sde"),
    "overdrawn leaps": lambda model: ensemble(method="tau-leap", dt=0.2)(model.set({"noise.size": 1})),
    "adaptive leaps": ensemble(method="tau-leap"),
    "gillespie": lambda model: ensemble(method="ssa")(model.set({"noise.size": 10})),
    "sweep": lambda model: bj.simulate(model.set(k3=np.linspace(0.1, 1, len(model.states))), TIMES, quantiles=()).final,
    "ukf": filtered(bj.filters.ukf(dt=0.05)),
    "particles": filtered(bj.filters.particle(200, dt=0.05, threshold=1, quantiles=())),
}


@pytest.mark.filterwarnings("ignore::bioreactor_jax.BioreactorWarning")
@pytest.mark.parametrize("name", [name if name == "equations" else pytest.param(name, marks=slow) for name in ANSWERS])
def test_arrays_give_what_unrolling_gives(name, monkeypatch):
    answers = []
    for large in (1, 1000):
        monkeypatch.setattr(structure, "LARGE", large)
        answers.append(ANSWERS[name](bj.Model(**network(15).declaration() | {"name": f"large from {large}"})))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-12), *answers)


def test_functions_that_differ_only_in_a_setting_are_not_taken_for_one():
    def power(count):
        return lambda k: jax.lax.fori_loop(0, count, lambda _, value: value * k, 1.0)

    rates = {f"y{index}": power(1 + index % 3) for index in range(18)}
    model = bj.Model(variables=dict.fromkeys(rates, 0), parameters={"k": 2}, derivatives=rates)
    np.testing.assert_array_equal(bj.core.drift(model, np.zeros(18), 0), [2, 4, 8] * 6)


def test_a_program_does_not_grow_with_the_model():
    def length(species):
        model, x = network(species), np.ones((7, species))
        return str(jax.make_jaxpr(lambda x: bj.core.euler_maruyama_step(model, x, 0.0, 0.1, 0))(x)).count(" = ")

    assert length(200) < 1.3 * length(40)
