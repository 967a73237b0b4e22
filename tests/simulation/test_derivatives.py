"""A derivative through a switch or an event is right, or it is refused by name."""

import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from tests.models import lag, one_reaction

slow = pytest.mark.slow
close = pytest.approx
EVENTS = {"harvest": {"when": "X > c", "set": {"X": "1.2"}}}
HARVEST = one_reaction("-> X", "0.5 * X", {"X": 1}, {"c": 2}, events=EVENTS, noise={"size": 1e8})


def at_end(model, name, time, **options):
    return lambda value: bj.simulate(model.set(c=value), [time], quantiles=(), **options).mean[name][0]


@slow
def test_a_second_derivative_through_an_event_and_no_third():
    assert jax.hessian(at_end(HARVEST, "X", 2.0))(2.0) == close(0.3 * np.e, 1e-6)
    with pytest.raises(bj.InputError, match="third derivative"):
        jax.jacfwd(jax.hessian(at_end(HARVEST, "X", 2.0)))(2.0)


@slow
@pytest.mark.parametrize("options", [{}, {"solver": "stiff"}, {"method": "lna"}])
@pytest.mark.parametrize(
    ("slope", "exact"),
    [
        ("where(y < c, y, 3 * y)", lambda c: c * (np.exp(2) / c) ** 3),
        ("min(y, c)", lambda c: c + c * (2 - jax.numpy.log(c))),
        ("y * (t^2 < c)", lambda c: jax.numpy.exp(c**0.5)),
        ("y * (t - c / 3 * floor(3 * t / c) < 0.1 * c^2)", lambda c: jax.numpy.exp(0.3 * c**2)),
    ],
)
def test_two_derivatives_through_jumps_and_kinks_of_a_rate(slope, exact, options):
    end = at_end(bj.Model(variables={"y": 1}, parameters={"c": 1}, derivatives={"y": slope}), "y", 2.0, **options)

    def both(function):
        return jax.jvp(jax.grad(function), (2.2,), (1.0,))

    np.testing.assert_allclose(both(end), both(exact), rtol=2e-5)


@slow
@pytest.mark.parametrize("when", ["t > c", "t >= c"])
@pytest.mark.parametrize("options", [{}, {"method": "sde", "dt": 1e-3, "paths": 2, "key": 0}])
def test_the_derivative_for_a_moment_that_is_an_output_time(when, options):
    events = {"dose": {"when": when, "set": {"y": "y + 1"}}}
    model = bj.Model(variables={"y": 0}, parameters={"c": 1}, derivatives={"y": "-y"}, events=events)
    slope = jax.grad(lambda c: bj.simulate(model.set(c=c), [1.0, 2.0], **options).mean["y"][1])(1.0)
    assert slope == close(np.exp(-1), 2e-3 if options else 1e-6)  # Euler steps are good to about dt.


@slow
def test_each_of_two_switches_at_one_moment_has_its_own_derivative():
    model = bj.Model(variables={"y": 0}, parameters={"a": 1, "b": 1}, derivatives={"y": "2 * (t < a) + 5 * (t >= b)"})
    slopes = jax.grad(lambda model: bj.simulate(model, [2.0]).mean["y"][0])(model)
    np.testing.assert_allclose([slopes["a"], slopes["b"]], [2, -5])


@pytest.mark.parametrize("dt", [None, 0.01])
def test_the_diffusion_refuses_a_derivative_through_a_threshold(dt):
    with pytest.raises(bj.InputError, match="no derivative through an event"):
        jax.grad(at_end(HARVEST, "X", 2.0, method="sde", dt=dt, paths=100, key=0))(2.0)


@slow
def test_the_diffusion_keeps_its_derivative_through_what_only_timed_events_switch():
    events = {"start": {"when": "t > c", "set": {"on": 1}}}
    tables = {"parameters": {"c": 1}, "derivatives": {"y": "where(on > 0, 3, 0)"}, "events": events}
    end = at_end(
        bj.Model(variables={"y": 0, "on": 0}, **tables), "y", 2.0, method="sde", key=0, watch={"high": "y > 1"}
    )
    assert jax.grad(end)(0.7) == close(-3)


def test_a_watched_condition_has_no_derivative_but_the_states_keep_theirs():
    def watched(u):
        options = {"method": "sde", "dt": 0.1, "paths": 2, "key": 0, "quantiles": ()}
        return bj.simulate(lag().set(u=u, k=0), [2.0], watch={"high": "y > 1"}, **options)

    assert jax.grad(lambda u: watched(u).mean["y"][0])(1.0) == close(2)
    for part in (lambda own: own.passage_times["high"].mean(), lambda own: own.mean["high"][0]):
        with pytest.raises(bj.InputError, match="passage time"):
            jax.grad(lambda u, part=part: part(watched(u)))(1.0)


@pytest.mark.parametrize("estimator", [bj.filters.ekf, pytest.param(bj.filters.ukf, marks=slow)])
@slow
def test_the_curvature_of_a_filter_likelihood(estimator):
    tables = {"sensors": {"X": {"sd": 0.05}}, "noise": {"size": 1e4}}
    batch = one_reaction("2 S -> X", "monod(S, mu, 1) * X", {"X": 0.1, "S": 5}, {"mu": 0.5}, **tables)
    run = bj.measure(bj.simulate(batch, np.arange(1.0, 6)), key=0)
    slope = jax.grad(lambda mu: bj.estimate(batch.set(mu=mu), run, estimator()).log_likelihood)
    differences = float(slope(0.50001) - slope(0.49999)) / 2e-5
    np.testing.assert_allclose([jax.grad(slope)(0.5), jax.jacfwd(slope)(0.5)], differences, 1e-3)


@slow
def test_a_yield_seen_only_through_a_switch_at_depletion():
    tables = {"parameters": {"mu": 0.35, "Y": 0.45}, "sensors": {"X": {"sd": 0.05}}}
    batch, times = (
        one_reaction("(1 / Y) S -> X", "where(S > 0, mu * X, 0)", {"X": 0.1, "S": 10}, **tables),
        np.arange(1.0, 17),
    )
    fitted = bj.fit(batch, bj.Experiment(times, {"X": np.minimum(0.1 * np.exp(0.4 * times), 5.1)}), ["mu", "Y"])
    assert fitted.values["Y"] == close(0.5, 1e-6)


@pytest.mark.parametrize("unit", [1, 1e-15, 1e15])
def test_a_lag_that_starts_from_zero(unit):
    tables = {"parameters": {"mu": 0.3 / unit, "lag": 0}, "sensors": {"X": {"relative_sd": 0.03}}}
    culture, times = one_reaction("-> X", "where(t < lag, 0, mu * X)", {"X": 0.05}, **tables), np.arange(9.0)
    run = bj.Experiment(times * unit, {"X": 0.05 * np.exp(0.45 * np.maximum(times - 2.6, 0))})
    assert bj.fit(culture, run, ["mu", "lag"]).values["lag"] / unit == close(2.6, 1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    "options", [{}, *(pytest.param(own, marks=slow) for own in ({"solver": "stiff"}, {"method": "lna"}))]
)
def test_derivatives_where_a_substrate_runs_out_exactly(options):
    """Growth stops at X = 1 + 5 / c, and after a bolus at X = 1 + 7 / c."""
    events = {"bolus": {"when": "t > 9", "set": {"S": "S + 2"}}}
    model = one_reaction("(c) S -> X", "where(S > 0, 0.5, 0) * X", {"X": 1, "S": 5}, {"c": 2}, events=events)
    slopes = jax.jacfwd(lambda c: bj.simulate(model.set(c=c), [5.0, 15], **options).mean)(2.0)
    np.testing.assert_allclose([slopes["X"], slopes["S"]], [[-5 / 4, -7 / 4], [0, 0]], atol=1e-6)


@slow
def test_the_derivative_through_a_refill_at_zero():
    events = {"refill": {"when": "S <= 0", "set": {"S": "S + 5"}}}
    tables = {"variables": {"P": 0}, "derivatives": {"P": "S"}, "events": events}
    end = at_end(one_reaction("(c) S -> X", "0.5 * X", {"X": 1, "S": 5}, {"c": 2}, **tables), "P", 5.0, rtol=1e-11)
    assert jax.grad(end)(2.0) == close(float(end(2.0001) - end(1.9999)) / 2e-4, 1e-5)


def fading(level):
    """S = (2 - c t / 2)^2 until it runs out."""
    tables = {"variables": {"P": 0}, "derivatives": {"P": f"S <= {level}"}}
    return at_end(one_reaction("S ->", "c * sqrt(S)", {"S": 4}, {"c": 1}, **tables), "P", 8.0)


def test_a_switch_at_a_zero_that_is_reached_with_no_speed_is_refused():
    with pytest.raises(bj.InputError, match="vanishing rate"):
        jax.grad(fading(0))(1.0)


@slow
def test_a_small_level_and_a_mere_guard_keep_their_derivatives():
    assert jax.grad(fading(1e-9))(1.0) == close(2 * (2 - 1e-9**0.5), 1e-4)
    guarded = one_reaction("S ->", "where(S > 0, c * sqrt(S), 0)", {"S": 4}, {"c": 1})
    assert jax.grad(at_end(guarded, "S", 2.0))(1.0) == close(-2)
