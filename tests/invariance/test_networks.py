"""A network that is exactly Monod's law, in every method; and its training in other units."""

import dataclasses

import numpy as np
import pytest

import bioreactor_jax as bj
from tests.invariance import judge
from tests.invariance.agreement import EULER_STEP, assert_within, slow
from tests.invariance.reactors import generate, reactor_with
from tests.invariance.sampling import GRIDS, output_times
from tests.invariance.test_estimation import check_filter
from tests.invariance.test_identification import check_score
from tests.invariance.test_noise import check_jumps, check_noise
from tests.invariance.test_ode import check
from tests.invariance.writing import LEARNT

pytestmark = pytest.mark.filterwarnings("ignore:.*innovations:bioreactor_jax.BioreactorWarning")

FED = reactor_with("fed-batch", "additions schedule delay")


@pytest.mark.long
@pytest.mark.parametrize("way", [{}, *map(slow, ({"solver": "stiff"}, {"large": True}, {"shuffled": True}))], ids=str)
def test_the_ode(way):
    writing = dataclasses.replace(LEARNT, **way)
    reactor = FED
    if writing.large:  # The copies keep the formula, so that groups stand beside the network.
        reactor = reactor_with("fed-batch", "schedule")
    for units, grid in zip([0, 3, 5], GRIDS, strict=True) if way else [(5, "scattered")]:
        check(reactor, writing.in_units(units), grid)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_with_other_features(seed):
    check(generate(seed), LEARNT.in_units(5))
    check_score(generate(seed, without="crash"), LEARNT.in_units(6))


@pytest.mark.slow
@pytest.mark.parametrize("method, dt", [("sde", None), ("tau-leap", None), ("sde", EULER_STEP), ("lna", None)])
def test_noise(method, dt):
    check_noise(FED, LEARNT.in_units(5), method, dt)


@pytest.mark.slow
def test_jumps():
    check_jumps(FED, LEARNT)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
def test_filters(estimator):
    check_filter(FED, LEARNT.in_units(5), estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*few for a network")
def test_training_in_any_units():
    reactor = reactor_with("fed-batch", "additions schedule switch lagged")
    times, found = output_times(reactor, "in step"), []
    sds = {name: reactor.numbers[f"sensors.{name}.sd"] for name in judge.SENSORS}
    for writing in map(LEARNT.in_units, (0, 5)):
        runs, random = [], np.random.default_rng(0)
        for start in (6.0, 12.0, 20.0):
            sensed = judge.solution(reactor.changed({"S.initial": start}), times).sensed
            run = writing.experiment(reactor, times, {name: random.normal(sensed[name], sds[name]) for name in sds})
            runs.append(run.replace(set={"S.initial": start * writing.unit("S")}))
        fitted = bj.fit(writing.model(reactor), runs, "net")
        assert fitted.chi2 < fitted.readings + 4.5 * np.sqrt(2 * fitted.readings)
        found.append(writing.plain(bj.identification.predict(fitted, None, runs[1]).sensors.mean, sds))
    for name, sd in sds.items():  # Rounding sends the searches apart, but by less than the data can tell.
        assert_within(found[1][name], found[0][name], sd, name)
