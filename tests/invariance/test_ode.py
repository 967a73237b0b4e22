"""The ODE, however the reactor is written and whenever it is read."""

import pytest

from tests.invariance import judge
from tests.invariance.agreement import assert_solution
from tests.invariance.reactors import generate, reactor_with
from tests.invariance.sampling import GRIDS, output_times
from tests.invariance.writing import ALL_AT_ONCE, COMPILED, LARGE, OTHER_WAYS, PLAIN

BRIEF = reactor_with("continuous", "bolus harvest pulses band daylight")
WIDE_RANGING = reactor_with("fed-batch", "crash empty lagged turbidostat schedule additions")
SETTLED = reactor_with("continuous", "linear steady additions")


def check(reactor, writing, grid="scattered", **options):
    times = output_times(reactor, grid)
    assert_solution(writing.simulate(reactor, times, **options), judge.solution(reactor, times), writing)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("seed", range(2))
def test_brief_things_are_seen_at_any_output_times(seed, grid):
    check(BRIEF.seeded(seed), PLAIN.in_units(5 * seed), grid)


@pytest.mark.parametrize("units", range(7))
def test_states_that_start_at_zero_or_fall_far_in_any_units(units):
    check(WIDE_RANGING.seeded(units % 2), PLAIN.in_units(units))


@pytest.mark.parametrize("units", range(6))
def test_a_steady_start_in_any_units(units):
    check(SETTLED, PLAIN.in_units(units))


@pytest.mark.parametrize("units", [0, 5])
def test_formulas_that_are_compiled_in(units):
    check(WIDE_RANGING, COMPILED.in_units(units))


def test_functions_with_closures_in_another_order():
    check(BRIEF, ALL_AT_ONCE.in_units(6), "one gap")


@pytest.mark.parametrize("units", [0, 5])
def test_a_large_model(units):
    check(reactor_with("fed-batch", "turbidostat schedule additions"), LARGE.in_units(units))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(9))
def test_generated_reactors_in_any_units_at_any_output_times(seed):
    for units in range(9):
        check(generate(seed).seeded(seed + units // 3), PLAIN.in_units(units), GRIDS[units % 3])


@pytest.mark.slow
@pytest.mark.parametrize("writing", OTHER_WAYS, ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_generated_reactors_written_in_other_ways(seed, writing):
    for grid in GRIDS:
        check(generate(seed), writing.in_units(5 + seed), grid)


@pytest.mark.slow
@pytest.mark.parametrize("reactor", [BRIEF, WIDE_RANGING], ids=str)
def test_a_progress_bar_changes_nothing(reactor):
    check(reactor, PLAIN, progress=True)
