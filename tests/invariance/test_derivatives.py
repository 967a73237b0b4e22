"""Derivatives, against differences of the judge. All are for relative changes, and so free of units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bioreactor_jax as bj
from tests.invariance import judge
from tests.invariance.agreement import (
    EULER_STEP,
    FIRST_DERIVATIVE,
    ODE,
    SECOND_DERIVATIVE,
    STANDARD_ERRORS,
    STOCHASTIC_DRIFT,
    accuracy,
    assert_within,
    slow,
    unless_refused,
)
from tests.invariance.reactors import generate, reactor_with
from tests.invariance.sampling import output_times
from tests.invariance.writing import PLAIN, STIFF, WEIGHTS, Writing

MOVED_BY = {
    "turbidostat": ["X_high", "kept"],
    "band": ["band_start"],
    "switch": ["X_switch"],
    "bolus": ["period", "opening"],
    "harvest": ["period"],
    "pulses": ["pulse_share"],
    "spike": ["spike_time", "spike_width"],
    "delay": ["delay"],
    "crash": ["kill_time"],
    "lagged": ["sensors.P.lag"],
}


def telling_names(reactor):
    own = [name for feature in sorted(reactor.features) for name in MOVED_BY.get(feature, [])]
    return tuple(dict.fromkeys(["uptake" if "linear" in reactor.features else "mu_max", "X.initial", *own]))


def moved_model(reactor, writing, names):
    """The model as a function of relative changes of these numbers."""
    model, numbers = writing.model(reactor), writing.numbers(reactor)
    scales = {name: judge.typical(reactor, name) * writing.unit(name) for name in names}

    def moved(shifts):
        weights = {"net": model["net"] + 0 * shifts[0]} if writing.weights else {}
        return model.set({name: numbers[name] + shifts[k] * scales[name] for k, name in enumerate(names)}, **weights)

    return moved


def moved_means(reactor, writing, names, times, **options):
    model, run = moved_model(reactor, writing, names), writing.experiment(reactor, times)

    def means(shifts):
        found = bj.simulate(model(shifts), experiment=run, quantiles=(), **options)
        return {name: found.mean[name] / writing.unit(name) for name in reactor.states}

    return means


def check_first_derivatives(reactor, writing, jacobian=jax.jacfwd):
    times, names = output_times(reactor), telling_names(reactor)
    found = jacobian(moved_means(reactor, writing, names, times))(jnp.zeros(len(names)))
    for state, right in judge.sensitivities(reactor, times, names).items():
        # Against the largest slope, since each is a sum of terms of that size. For N that is at each time.
        scale = np.abs(right).max(1 if state == "N" else None, keepdims=True)
        scale = np.maximum(scale, judge.solution(reactor, times).mean[state][:, None])
        allowed = FIRST_DERIVATIVE / ODE * accuracy(state) * scale
        assert_within(found[state], right, allowed, f"the slopes of {state} in {names}")


@pytest.mark.parametrize("units", [0, 5])
@pytest.mark.parametrize("changes", [{}, {"delay": 0.0}], ids=["delayed", "from zero"])
def test_first_derivatives_through_switches(changes, units):
    check_first_derivatives(reactor_with("batch", "switch delay").changed(changes), PLAIN.in_units(units))


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed, writing", list(enumerate([PLAIN, PLAIN, STIFF, Writing(functions=True, shuffled=True)])), ids=str
)
def test_first_derivatives_of_generated_reactors(seed, writing):
    for units in (0, 1 + seed % 4, 5):
        check_first_derivatives(generate(seed), writing.in_units(units))


@pytest.mark.slow
@pytest.mark.parametrize(
    "reactor, writing, jacobian",
    [
        (reactor_with("batch", "switch delay"), WEIGHTS, jax.jacrev),
        (reactor_with("fed-batch", "turbidostat additions"), WEIGHTS, jax.jacrev),
        (reactor_with("continuous", "linear steady additions"), WEIGHTS, jax.jacrev),
        (reactor_with("continuous", "crash"), Writing(weights=True, solver="stiff"), jax.jacrev),
        (reactor_with("continuous", "schedule"), Writing(weights=True, large=True), jax.jacrev),
        (reactor_with("batch", "turbidostat"), WEIGHTS, jax.jacfwd),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_first_derivatives_for_many_inputs(reactor, writing, jacobian):
    for units in (0, 5):
        check_first_derivatives(reactor, writing.in_units(units), jacobian)


@pytest.mark.parametrize(
    "reactor",
    [
        reactor_with("batch", "turbidostat"),
        slow(reactor_with("fed-batch", "lagged additions")),
        slow(reactor_with("continuous", "switch delay bolus")),
    ],
    ids=str,
)
@pytest.mark.long
def test_second_derivatives(reactor):
    """Along one direction in which every telling number moves, which holds the mixed derivatives too."""
    times, names, step = output_times(reactor), telling_names(reactor), 2e-4
    direction = np.random.default_rng(0).uniform(0.5, 1, len(names))

    def judged(shift):
        changes = {name: reactor.numbers[name] * (1 + shift * own) for name, own in zip(names, direction, strict=True)}
        return judge.solution(reactor.changed(changes), times).mean

    means = moved_means(reactor, PLAIN, names, times)
    try:
        found = jax.jacfwd(jax.jacfwd(lambda shift: means(shift * direction)))(0.0)
    except bj.InputError:
        assert reactor.features & {"turbidostat", "switch"}, "only a threshold excuses a refusal"
        return
    for state, values in judged(0).items():
        right = (judged(step)[state] - 2 * values + judged(-step)[state]) / step**2
        allowed = SECOND_DERIVATIVE * max(np.abs(right).max(), values.max())
        assert_within(found[state], right, allowed, f"the curvature of {state}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "reactor, estimator, way",
    [
        (reactor_with("fed-batch", "turbidostat pulses"), bj.filters.ekf, PLAIN),
        (reactor_with("continuous", "linear delay"), bj.filters.ukf, PLAIN),
        (reactor_with("continuous", "linear"), bj.filters.ukf, WEIGHTS),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_the_gradient_of_a_filter_likelihood(reactor, estimator, way):
    times = output_times(reactor)
    names = (*telling_names(reactor), "sensors.X.sd")
    readings = judge.kalman(reactor, times).readings
    right = [judge.slope(lambda own: judge.kalman(own, times, reactor).log_likelihood, reactor, name) for name in names]
    # An error of a prediction, in sds of its reading, changes the slope by that times the root of the information.
    drift = max(ODE * readings[name].max() / reactor.numbers[f"sensors.{name}.sd"] for name in readings)
    allowed = drift * np.sqrt(len(times) * (np.diag(judge.information(reactor, times, names)) + 2 * len(times)))
    for writing in (way, way.in_units(5)):
        model, run = moved_model(reactor, writing, names), writing.experiment(reactor, times, readings)
        gradient = jax.grad(
            lambda shifts, model=model, run=run: bj.estimate(model(shifts), run, estimator()).log_likelihood
        )
        assert_within(gradient(jnp.zeros(len(names))), right, allowed, f"the slopes in {names}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "features, method, dt",
    [
        ("", "sde", EULER_STEP),
        ("delay", "sde", None),
        ("turbidostat", "sde", None),
        ("switch", "sde", EULER_STEP),
        ("", "tau-leap", EULER_STEP),
        ("", "ssa", None),
    ],
)
def test_a_stochastic_derivative_is_right_or_refused(features, method, dt):
    """At a large size the slope of the mean is the ODE's."""
    reactor, paths = reactor_with("batch", features).changed({"size": 1e4} if method == "ssa" else {}), 32
    times, names = output_times(reactor), telling_names(reactor)
    options = {"method": method, "paths": paths, "key": 0} | ({"dt": dt} if dt else {})
    with unless_refused():
        found = jax.jacfwd(moved_means(reactor, PLAIN, names, times, **options))(jnp.zeros(len(names)))
        law = judge.linear_noise(reactor, times)
        for state, right in judge.sensitivities(reactor, times, names).items():
            sampling = STANDARD_ERRORS * (law.sd[state] / law.mean[state]).max() / np.sqrt(paths)
            allowed = (STOCHASTIC_DRIFT + sampling) * np.abs(right).max()
            assert_within(found[state], right, allowed, f"the slopes of {state} in {names}")
