"""Filters and forecasts against the Kalman filter, and observers against themselves."""

import numpy as np
import pytest

import bioreactor_jax as bj
from tests.invariance import judge
from tests.invariance.agreement import (
    ODE,
    SD,
    STANDARD_ERRORS,
    STOCHASTIC_DRIFT,
    STOCHASTIC_SD,
    assert_ensemble,
    assert_gaussian,
    assert_same,
    assert_within,
    slow,
)
from tests.invariance.reactors import HORIZON, MODEL_EVENTS, THRESHOLDS, generate, reactor_with
from tests.invariance.sampling import output_times
from tests.invariance.writing import ALL_AT_ONCE, COMPILED, LARGE, PLAIN, STIFF, Writing

# A test of the innovations fails by chance now and then, though the readings are drawn from the filter's own law.
# Observers start from the truth here, so it does no harm that an error of the start would fade slowly.
pytestmark = pytest.mark.filterwarnings("ignore:.*(innovations|little dilution):bioreactor_jax.BioreactorWarning")

LINEAR = reactor_with("continuous", "linear pulses wiener")


def estimated(reactor, writing, times, estimator, **options):
    run = writing.experiment(reactor, times, judge.kalman(reactor, times).readings)
    return bj.estimate(writing.model(reactor), run, estimator, **options)


def plain_log_likelihood(found, writing):
    return float(found.log_likelihood) + len(found.times) * sum(np.log(writing.unit(name)) for name in judge.SENSORS)


def check_filter(reactor, writing, estimator, grid="scattered", **options):
    times = output_times(reactor, grid)
    found, right = (
        estimated(reactor, writing, times, getattr(bj.filters, estimator)(), **options),
        judge.kalman(reactor, times),
    )
    sd_error = SD[writing.solver]
    if estimator != "ekf" and "linear" not in reactor.features:
        sd_error += (right.sd["X"] / right.mean["X"]).max()  # Points see a curvature that the judge leaves out.
    # In sds: a gain is a ratio of variances and meets surprises of several sds, and the ODE's error is one more.
    drift = max(ODE * right.readings[name].max() / reactor.numbers[f"sensors.{name}.sd"] for name in judge.SENSORS)
    mean_error = 2 * STANDARD_ERRORS * sd_error + drift
    assert_gaussian(found, right, writing, sd_error, mean_error)
    allowed = mean_error * len(times) * len(judge.SENSORS)
    assert_within(plain_log_likelihood(found, writing), right.log_likelihood, allowed, "the log-likelihood")


@pytest.mark.parametrize("grid, units", [("scattered", 0), ("one gap", 0), ("in step", 1), ("scattered", 5)])
def test_the_extended_filter_is_the_kalman_filter(grid, units):
    check_filter(LINEAR, PLAIN.in_units(units), "ekf", grid)


@pytest.mark.slow
@pytest.mark.parametrize("seed, writing", list(enumerate([STIFF, PLAIN, LARGE, COMPILED])), ids=str)
def test_the_unscented_filter_is_the_kalman_filter(seed, writing):
    reactor = generate(seed, without=" ".join([*THRESHOLDS, "crash"]), always="linear")
    for units, grid in [(0, "scattered"), (1 + seed, "one gap"), (5, "in step")]:
        check_filter(reactor, writing.in_units(units), "ukf", grid)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed, estimator, writing",
    [(0, "ekf", PLAIN), (1, "ekf", PLAIN), (2, "ekf", ALL_AT_ONCE), (3, "ekf", STIFF), (4, "ukf", PLAIN)],
    ids=str,
)
def test_gaussian_filters_on_generated_reactors(seed, estimator, writing):
    for units in [5] if writing.literals else [0, 5]:
        check_filter(generate(seed, without="crash"), writing.in_units(units), estimator)


@pytest.mark.long
@pytest.mark.parametrize(
    "reactor, writing",
    [
        (LINEAR, PLAIN),
        slow(reactor_with("fed-batch", "linear additions perfusion ramp lagged bolus"), PLAIN),
        slow(generate(3, without="crash turbidostat band"), STIFF),
        slow(generate(2, without="crash turbidostat band"), ALL_AT_ONCE),
        slow(reactor_with("continuous", "linear schedule"), LARGE),
    ],
    ids=str,
)
def test_the_moving_horizon_is_the_kalman_filter(reactor, writing):
    for units in [5] if writing.literals else [0, 1, 5]:
        check_filter(reactor, writing.in_units(units), "moving_horizon")


@pytest.mark.slow
def test_a_progress_bar_changes_no_estimate():
    check_filter(LINEAR, PLAIN, "ekf", progress=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "reactor, dt, drift",
    # Euler's error is rate² * time * dt / 2, and no rate of a linear reactor is above 0.06.
    [(LINEAR, None, STOCHASTIC_DRIFT), (reactor_with("fed-batch", "linear additions"), 0.005, 1e-4)],
    ids=["adaptive", "fixed"],
)
def test_the_particle_filter_is_the_kalman_filter(reactor, dt, drift):
    """The standard errors come from repeats with other keys, which take turns through the units."""
    vaguer = {name: 10 * value for name, value in reactor.numbers.items() if name.endswith(".sd")}
    reactor, repeats = reactor.changed(vaguer | {"size": 1e5}), 32
    times, rows = output_times(reactor), []
    for key in range(repeats):
        writing = PLAIN.in_units(key)
        particles = bj.filters.particle(500, dt=dt and dt * writing.unit("t"))
        found = estimated(reactor, writing, times, particles, key=key)
        means, sds = (writing.plain(named, reactor.species) for named in (found.mean, found.sd))
        rows.append([(means[name][-1], sds[name][-1]) for name in reactor.species])
    right = judge.kalman(reactor, times)
    wanted = np.array([(right.mean[name][-1], right.sd[name][-1]) for name in reactor.species])
    errors = np.std(rows, 0, ddof=1)
    weighting_bias = errors**2 / wanted[:, 1:]
    allowed = STANDARD_ERRORS * errors / np.sqrt(repeats) + weighting_bias + wanted * [drift, STOCHASTIC_SD]
    assert_within(np.mean(rows, 0), wanted, allowed, f"the last means and sds of {reactor.species}")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The filter collapsed")  # Two particles always count as too few.
def test_a_particle_does_not_retrace_the_simulation_under_one_key():
    reactor = reactor_with("batch", "linear")
    times, model = output_times(reactor), PLAIN.model(reactor)
    path = PLAIN.simulate(reactor, times, method="sde", dt=0.05, paths=1, key=0)
    # Readings so vague that they move no weight: the mean of two particles is then their midpoint.
    vague = bj.Experiment(times, {"X": np.asarray(path.mean["X"])}, set={"sensors.X.sd": 1e6})
    pair = bj.estimate(model, vague, bj.filters.particle(2, dt=0.05, threshold=0), key=0)
    distance = np.abs(path.mean["S"] - pair.mean["S"])
    assert not np.allclose(distance, pair.sd["S"], rtol=1e-6, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("units", [0, 2, 5])
def test_a_forecast_goes_on_from_the_estimate(units):
    reactor, writing, paths = LINEAR.changed({"size": 1e5}), PLAIN.in_units(units), 400
    times = output_times(reactor)
    later = tuple(times[-1] + share * HORIZON for share in (0.1, 0.7))
    estimate = estimated(reactor, writing, times, bj.filters.ekf())
    found = bj.forecast(estimate, writing.times(later), key=0, paths=paths)
    assert_ensemble(found, judge.forecast(reactor, times, later), writing, paths)


OBSERVERS = {
    "asymptotic": lambda: bj.observers.asymptotic(sensors=["X", "P"]),
    "luenberger": lambda: bj.observers.luenberger(sensors=["S", "P"]),
    "rates": lambda: bj.observers.rates(sensors=["X", "P"]),
}
DENSE = tuple(np.arange(1, 121) * (HORIZON / 121))


def observed(reactor, writing, observer):
    readings = judge.solution(reactor, DENSE).sensed
    return bj.estimate(writing.model(reactor), writing.experiment(reactor, DENSE, readings), OBSERVERS[observer]())


@pytest.mark.slow
@pytest.mark.parametrize("observer", OBSERVERS)
def test_an_observer_does_not_depend_on_the_writing(observer):
    reactor = reactor_with("continuous", "schedule additions")
    plain = observed(reactor, PLAIN, observer)
    for writing in (*map(PLAIN.in_units, range(1, 7)), Writing(shuffled=True, literals=True)):
        assert_same(observed(reactor, writing, observer).mean, writing, plain.mean, PLAIN, reactor.states, ODE)


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["fed-batch", "continuous"])
def test_the_asymptotic_observer_counts_every_pulse(flow):
    """From a true start its only error is that of straight lines between readings, inside the dilution term."""
    reactor = reactor_with(flow, "pulses spike schedule")
    right = judge.solution(reactor, DENSE).mean["S"]
    assert_within(observed(reactor, PLAIN, "asymptotic").mean["S"], right, 1e-4 * right, "S")


@pytest.mark.parametrize("event", sorted(MODEL_EVENTS))
def test_an_observer_refuses_the_events_of_a_model(event):
    reactor = reactor_with("continuous", event)
    run = PLAIN.experiment(reactor, (1.0, 2.0), dict.fromkeys(judge.SENSORS, np.ones(2)))
    with pytest.raises(bj.InputError, match="event"):
        bj.estimate(PLAIN.model(reactor), run, OBSERVERS["asymptotic"]())
