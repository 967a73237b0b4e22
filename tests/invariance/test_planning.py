"""A best plan and Sobol indices against the judge, and a predictive controller against itself."""

import numpy as np
import pytest

import bioreactor_jax as bj
from tests.invariance import judge
from tests.invariance.agreement import ODE, STANDARD_ERRORS, assert_same, assert_within, slow
from tests.invariance.reactors import HORIZON, generate, reactor_with
from tests.invariance.sampling import output_times
from tests.invariance.writing import ALL_AT_ONCE, LARGE, PLAIN, STIFF, WEIGHTS

HELD = 2e-5  # How closely a limit is held between its checks.
MOVED = 1e-3  # Ten times the move at which a predictive controller stops.


@pytest.mark.parametrize(
    "reactor, writing",
    [
        (reactor_with("fed-batch", "additions bolus"), PLAIN),
        slow(reactor_with("fed-batch", "perfusion ramp additions lagged"), LARGE),
        slow(reactor_with("continuous", "linear steady schedule"), PLAIN),
        slow(generate(1, without="crash steady"), PLAIN),
        slow(generate(2, without="crash"), STIFF),
        slow(generate(4, without="crash"), ALL_AT_ONCE),
        slow(reactor_with("batch", "switch pulses empty"), WEIGHTS),
    ],
    ids=str,
)
@pytest.mark.long
def test_the_richest_start_under_a_limit_is_that_of_the_judge(reactor, writing):
    """More substrate leaves more, so the best start or feed just meets a limit that the reactor's own one sets."""
    name = "S_in" if "steady" in reactor.features else "S.initial"
    right, value = judge.solution(reactor, (HORIZON,)).mean["S"][-1], reactor.numbers[name]
    for own in map(writing.in_units, [5] if writing.literals else [0, 1, 5]):
        run, size = own.experiment(reactor, [HORIZON]), value * own.unit("S")
        model = bj.Model(
            **(tables := own.model(reactor).declaration())
            | {"parameters": tables["parameters"] | {"most": right * own.unit("S")}}
        )
        events = [{**event._asdict(), "withdraw": event.withdraw.get("V")} for event in run.events]
        plan = {"inputs": run.schedules, "events": events, "set": {name: {"between": (0.9 * size, 1.2 * size)}}}
        limits = {"final_constraints": "S <= most", "constraints": "X >= 0"}
        found = bj.optimise(model, maximise="S", until=run.times[0], **plan, **limits, starts=2)
        assert_within(found.objective / own.unit("S"), right, HELD * right, "the objective")
        again = judge.solution(reactor.changed({name: found.choices[name] / own.unit("S")}), (HORIZON,))
        assert_within(found.objective / own.unit("S"), again.mean["S"][-1], ODE * right, "the plan, judged")


@pytest.mark.parametrize(
    "reactor, writing",
    [
        slow(reactor_with("continuous", "additions"), PLAIN),
        slow(reactor_with("continuous", "bolus schedule switch"), ALL_AT_ONCE),
        slow(reactor_with("fed-batch", "ramp additions"), STIFF),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*at a bound")
def test_a_predictive_loop_does_not_depend_on_how_it_is_written(reactor, writing):
    def loop(own):
        unit, run = own.unit("S"), own.experiment(reactor, (0.0, *output_times(reactor, "in step")))
        setpoint = (reactor.numbers["S.initial"] + 1) * unit
        controller = bj.controllers.predictive("S", "S_in", setpoint, horizon=3, bounds=(0, 500 * unit))
        estimator = bj.filters.ekf() if reactor.flow == "fed-batch" else None
        result = bj.control(own.model(reactor), run.times, controller, experiment=run, estimator=estimator)
        assert np.ptp(result.mean["S_in"]) > unit
        return result.mean

    plain = loop(PLAIN)
    for own in map(writing.in_units, [5] if writing.literals else [1, 5]):
        assert_same(loop(own), own, plain, PLAIN, ["S", "X", "S_in"], MOVED)


@pytest.mark.parametrize(
    "reactor, writing",
    [(reactor_with("fed-batch", "additions bolus"), PLAIN), slow(generate(2), STIFF), slow(generate(4), LARGE)],
    ids=str,
)
def test_sobol_indices_over_narrow_ranges_are_the_judges_squared_slopes(reactor, writing):
    names, reach = ["mu_max", "X.initial", "substrate_cost"], 1e-3
    slopes = np.array(
        [judge.slope(lambda own: judge.solution(own, (HORIZON,)).mean["S"][-1], reactor, name) for name in names]
    )
    for own in map(writing.in_units, [1, 5]):
        bounds = {name: own.numbers(reactor)[name] * (1 + reach * np.array([-1, 1])) for name in names}
        run = own.experiment(reactor, [HORIZON])
        found = bj.analysis.sensitivity(
            own.model(reactor), "S", run.times, names, bounds=bounds, experiment=run, samples=512, rtol=1e-8
        )
        values, errors = np.transpose(list(found.total.values()))
        assert_within(values, slopes**2 / np.sum(slopes**2), STANDARD_ERRORS * errors + reach, "the total indices")
