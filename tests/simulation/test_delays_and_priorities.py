import jax
import numpy as np
import pytest

import bioreactor_jax as bj


def starving(**event):
    """The glucose falls below one at log(10) / k, and the feed starts two hours later."""
    return bj.Model(
        species={"S": 10, "P": 0},
        variables={"F": 0},
        parameters={"k": 1.0},
        reactions={"uptake": {"equation": "S ->", "rate": "k * S"}},
        derivatives={"P": "F"},
        events={"feed": {"when": "S < 1", "delay": 2, "set": {"F": 1}} | event},
    )


@pytest.mark.long
def test_a_delay_and_the_derivatives_of_its_moment():
    def fed(values):
        return bj.simulate(starving().set({"k": values[0], "events.feed.delay": values[1]}), [3, 9]).mean["P"]

    np.testing.assert_allclose(fed([1.0, 2.0]), [0, 7 - np.log(10)], rtol=1e-6)
    np.testing.assert_allclose(jax.jacfwd(fed)(np.array([1.0, 2.0]))[1], [np.log(10), -1], rtol=1e-5)


@pytest.mark.slow
def test_each_path_of_jumps_waits_its_own_delay():
    result = bj.simulate(starving(), [30.0], method="ssa", paths=500, key=0, watch={"empty": "S < 1"})
    np.testing.assert_allclose(result.final["P"], 28 - np.asarray(result.passage_times["empty"]), atol=1e-9)


def ticking(**event):
    """It is set off at 0.5, 1.5, and so on."""
    tick = {"when": "t - floor(t) >= 0.5", "delay": "wait", "set": {"count": "count + 1", "stamp": "t"}} | event
    return bj.Model(variables={"count": 0, "stamp": 0}, parameters={"wait": 2.25}, events={"tick": tick})


@pytest.mark.long
def test_several_firings_wait_in_a_queue():
    result = bj.simulate(ticking(), [2.7, 2.75, 6])
    np.testing.assert_allclose([result.mean["count"], result.mean["stamp"]], [[0, 1, 4], [0, 2.75, 5.75]])
    assert list(result.mean) == ["count", "stamp"]
    with pytest.raises(bj.NumericalError, match="event 'tick' was negative, or more firings waited than its `queue`"):
        bj.simulate(ticking().set(wait=5), [2.7, 2.75, 6])


@pytest.mark.slow
def test_values_from_the_time_of_the_trigger_and_firings_that_overtake_or_coincide():
    result = bj.simulate(ticking(in_turn=False, delay="where(t < 1, 3, 0.2)"), [2, 3, 3.6])
    np.testing.assert_allclose([result.mean["count"], result.mean["stamp"]], [[1, 2, 1], [1.5, 2.5, 0.5]])
    together = bj.simulate(ticking(delay="max(4.2 - t, 0.1)", queue=5), [4.1, 4.3, 4.7])
    np.testing.assert_allclose(together.mean["count"], [0, 4, 5])


@pytest.mark.long
def test_an_event_that_is_not_persistent_lapses_with_its_condition(tmp_path):
    bj.save_model(ticking(persistent=False, queue=2), tmp_path / "model.toml")
    model = bj.load_model(tmp_path / "model.toml").set(wait=[0.4, 0.6])
    np.testing.assert_allclose(bj.simulate(model, [3.2]).final["count"], [3, 0])


@pytest.mark.slow
def test_priorities_are_read_again_after_each_firing():
    def event(digit, **more):
        return {"when": "t >= 1", "set": {"order": f"10 * order + {digit}"}, "in_turn": True} | more

    events = {
        "unranked": event(1),
        "rising": event(2, priority="order"),
        "middle": event(3, priority=2),
        "first": event(4, priority="rank"),
        "cancelled": event(5, priority=1, when="t >= 1 and order < 400", persistent=False),
        "set off": event(6, priority=9, when="order > 400"),
    }
    model = bj.Model(variables={"order": 0}, parameters={"rank": [3, 1.5]}, events=events)
    np.testing.assert_array_equal(bj.simulate(model, [2]).final["order"], [42361, 324561])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: starving(delay=-1), "events.feed.delay must be zero or more"),
        (lambda: starving(queue=0), "queue must be a whole number"),
        (lambda: bj.Model(**starving().declaration() | {"start": {"steady": True}}), "steady start does not go with"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(bj.InputError, match=message):
        bj.simulate(make(), [1.0])


@pytest.mark.slow
def test_a_firing_that_finds_no_room_is_dropped_only_where_that_changes_nothing():
    model = ticking(set={"count": 1}).set(wait=6.2)
    assert bj.simulate(model, [9.5]).mean["count"] == 1
    with pytest.raises(bj.NumericalError, match="`queue`"):
        bj.simulate(model, experiment=bj.Experiment([11.0], events=[{"time": 10, "set": {"count": 0}}]))


@pytest.mark.slow
def test_a_delay_of_zero_has_no_derivative_and_spoils_no_other():
    def fed(k, delay):
        return bj.simulate(starving().set({"k": k, "events.feed.delay": delay}), [3, 9]).mean["P"][1]

    assert not np.isfinite(jax.grad(fed, 1)(1.0, 0.0))
    np.testing.assert_allclose(jax.grad(fed)(1.0, 0.0), np.log(10), rtol=1e-5)


@pytest.mark.slow
def test_leaps_shorten_near_a_threshold_in_a_model_that_counts_molecules():
    event = {"when": "N >= 1", "set": {"first": "t"}}
    births = {"birth": {"equation": "-> N", "rate": 1}}
    model = bj.Model(species={"N": 0}, variables={"first": 0}, reactions=births, events={"note": event})
    mean = bj.simulate(model, [20.0], method="tau-leap", paths=10_000, key=0).mean["first"][0]
    assert abs(mean - 1 - 1 / 32) < 0.04  # It is seen at the end of a leap, which is 1 / 16 long.
