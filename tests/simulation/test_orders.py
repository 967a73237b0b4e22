"""Measured orders of convergence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.simulation.solving.implicit import rosenbrock
from bioreactor_jax.simulation.solving.runge_kutta import dormand_prince
from tests.models import assert_moments

GEOMETRIC = bj.Model(
    variables={"X": 1}, parameters={"a": 1, "c": 0.5}, derivatives={"X": "a * X"}, noise={"diffusion": {"X": "c * X"}}
)
STEPS = np.array([0.1, 0.05, 0.025])


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def ensemble(model, **options):
    return bj.simulate(model, [1.0], **{"method": "sde", "paths": 200_000, "key": 0, "quantiles": ()} | options)


@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_ode_steps_are_of_order_five(scheme):
    @jax.jit
    def step(state, time, length):
        if scheme == "implicit":
            return rosenbrock(lambda y, t: (y * jnp.cos(t), y < 0), state, jnp.ones(1), time, length)[0]
        return dormand_prince(lambda y, t: (y * jnp.cos(t), ()), state, state * jnp.cos(time), time, length).state

    errors = []
    for length in STEPS * (2 if scheme == "explicit" else 0.25):
        state = np.ones(1)
        for time in np.arange(round(2 / length)) * length:
            state = step(state, time, length)
        errors.append(state[0] - np.exp(np.sin(2)))
    assert order(STEPS, errors) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("options", [{}, {"sampler": "weak"}, {"method": "tau-leap"}])
def test_weak_order_one(options):
    reactions = {"birth": {"equation": "-> X", "rate": "0.9 * X"}}
    model = bj.Model(species={"X": 1}, reactions=reactions, noise={"size": 1000})
    errors = [ensemble(model, dt=dt, **options).mean["X"][0] - np.exp(0.9) for dt in STEPS]
    assert order(STEPS, errors) == pytest.approx(1, abs=0.1)


def test_strong_order_one_half():
    """The exact solution is driven by the very increments that the stepper drew."""
    stream, paths, errors = Stream.from_key(0).fork(Purpose.INTERVAL, 0), 200_000, []
    draw = jax.jit(lambda step: stream.normals(step, 1, paths)[0])
    for dt in STEPS / 4:
        wiener = sum(np.asarray(draw(np.int32(step)), float) for step in range(round(1 / dt))) * np.sqrt(dt)
        errors.append(np.abs(ensemble(GEOMETRIC.set(a=0), dt=dt).final["X"] - np.exp(0.5 * wiener - 0.125)).mean())
    assert order(STEPS, errors) == pytest.approx(0.5, abs=0.05)


def test_weak_increments_keep_the_moments():
    first, second = 1.01**100, (1.01**2 + 0.01 * 0.1**2) ** 100
    assert_moments(
        ensemble(GEOMETRIC.set(c=0.1), dt=0.01, sampler="weak"), [first], [np.sqrt(second - first**2)], np.inf
    )


def test_adaptive_steps_resolve_multiplicative_noise():
    median = ensemble(GEOMETRIC.set(a=0), paths=20_000).quantile("X", 0.5)
    assert abs(median.value - np.exp(-0.125)) < 4.5 * median.error


@pytest.mark.long
def test_pathwise_gradients_of_statistics():
    def statistics(values):
        result = ensemble(GEOMETRIC.set(a=values[0], c=values[1]), dt=0.01)
        return jnp.array([result.mean["X"][0], result.sd["X"][0]])

    def exact(values):
        growth = 1 + 0.01 * values[0]
        return jnp.array([growth**100, jnp.sqrt((growth**2 + 0.01 * values[1] ** 2) ** 100 - growth**200)])

    point = jnp.array([1.0, 0.2])
    # No entry has a spread over paths above 3.
    np.testing.assert_allclose(jax.jacrev(statistics)(point), jax.jacrev(exact)(point), atol=4.5 * 3 / np.sqrt(200_000))
