"""A rate that needs an algebraic variable, and an event that waits for its delay, in every method."""

import dataclasses

import pytest

from tests.invariance.agreement import EULER_STEP, slow
from tests.invariance.reactors import generate, reactor_with
from tests.invariance.sampling import GRIDS
from tests.invariance.test_estimation import check_filter
from tests.invariance.test_identification import check_score
from tests.invariance.test_noise import check_jumps, check_noise
from tests.invariance.test_ode import check
from tests.invariance.writing import INDIRECT

pytestmark = pytest.mark.filterwarnings("ignore:.*innovations:bioreactor_jax.BioreactorWarning")

FED = reactor_with("fed-batch", "additions schedule bolus harvest")
WAYS = ({"solver": "stiff"}, {"large": True}, {"compiled": True}, {"shuffled": True})


@pytest.mark.long
@pytest.mark.parametrize("way", [{}, *map(slow, WAYS)], ids=str)
def test_the_ode(way):
    for units, grid in zip([0, 3, 5], GRIDS, strict=True) if way else [(5, "scattered")]:
        check(FED, dataclasses.replace(INDIRECT, **way).in_units(units), grid)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_with_other_features(seed):
    reactor = generate(seed, without="crash", always="bolus")
    check(reactor, INDIRECT.in_units(5))
    check_score(reactor, INDIRECT.in_units(6))


@pytest.mark.slow
@pytest.mark.parametrize("method, dt", [("sde", None), ("tau-leap", None), ("sde", EULER_STEP), ("lna", None)])
def test_noise(method, dt):
    check_noise(FED, INDIRECT.in_units(5), method, dt)


@pytest.mark.slow
def test_jumps():
    check_jumps(FED, INDIRECT)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
def test_filters(estimator):
    check_filter(FED, INDIRECT.in_units(5), estimator)
