"""A closed loop, against the judge under the same controller."""

import pytest

import bioreactor_jax as bj
from tests.invariance import judge
from tests.invariance.agreement import assert_solution, slow
from tests.invariance.reactors import generate, reactor_with
from tests.invariance.sampling import output_times
from tests.invariance.writing import ALL_AT_ONCE, PLAIN, STIFF

GAIN, INTEGRAL_TIME = 0.5, 20.0  # Mild, so that the feed stays positive and the thresholds keep near their times.


@pytest.mark.parametrize(
    "reactor, writing, options",
    [
        (reactor_with("continuous", "bolus"), PLAIN, {}),
        slow(generate(1), PLAIN, {"progress": True}),
        slow(generate(2), STIFF, {}),
        slow(generate(4), ALL_AT_ONCE, {}),
    ],
    ids=str,
)
def test_a_loop_is_that_of_the_judge(reactor, writing, options):
    times, setpoint = (0.0, *output_times(reactor, "in step")), reactor.numbers["S.initial"] + 1
    right = judge.closed_loop(reactor, times, setpoint, GAIN, INTEGRAL_TIME)
    for own in map(writing.in_units, [5] if writing.literals else [0, 1, 5]):
        integral_time = INTEGRAL_TIME * own.unit("t")
        controller = bj.controllers.pi("S", "S_in", setpoint * own.unit("S"), gain=GAIN, integral_time=integral_time)
        run = own.experiment(reactor, times)
        assert_solution(bj.control(own.model(reactor), run.times, controller, experiment=run, **options), right, own)
