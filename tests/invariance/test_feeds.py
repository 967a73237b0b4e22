"""Named feeds, evaporation, retention and a ramp, in every method."""

import numpy as np
import pytest

import bioreactor_jax as bj
from tests.invariance import judge
from tests.invariance.agreement import EULER_STEP, ODE, assert_ensemble, assert_same, assert_within, slow
from tests.invariance.reactors import generate, reactor_with
from tests.invariance.sampling import GRIDS, output_times
from tests.invariance.test_estimation import DENSE, check_filter, observed
from tests.invariance.test_identification import FREE, check_score, fitted
from tests.invariance.test_noise import PATHS, check_ensemble, check_linear_noise
from tests.invariance.test_ode import check
from tests.invariance.writing import ALL_AT_ONCE, COMPILED, LARGE, ONE_SIZE, PLAIN, STIFF

pytestmark = pytest.mark.filterwarnings("ignore:.*(innovations|little dilution):bioreactor_jax.BioreactorWarning")

PERFUSED = reactor_with("fed-batch", "perfusion ramp additions schedule")


@pytest.mark.parametrize("writing", [PLAIN, *map(slow, (COMPILED, LARGE, STIFF, ALL_AT_ONCE))], ids=str)
def test_the_ode(writing):
    for units, grid in zip([5] * 3 if writing.literals else [0, 3, 5], GRIDS, strict=True):
        check(PERFUSED, writing.in_units(units), grid)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4])
def test_with_other_features(seed):
    reactor = generate(seed, without="crash", always="perfusion ramp")
    check(reactor, PLAIN.in_units(5))
    check_score(reactor, PLAIN.in_units(6))


@pytest.mark.slow
@pytest.mark.parametrize("method, dt", [("sde", None), ("tau-leap", None), ("sde", EULER_STEP), ("lna", None)])
def test_noise(method, dt):
    reactor = PERFUSED.changed({"size": 1e5})
    for writing in map(PLAIN.in_units, (0, 5)):
        if method == "lna":
            check_linear_noise(reactor, writing, "scattered")
        else:
            check_ensemble(reactor, writing, "scattered", method, dt)


@pytest.mark.slow
def test_jumps():
    reactor = PERFUSED.changed({"size": 2e3, "X.sd": 0.01, "S.sd": 0.01})
    times = output_times(reactor)
    found = ONE_SIZE.simulate(reactor, times, method="ssa", paths=PATHS, key=0)
    assert_ensemble(found, judge.linear_noise(reactor, times), ONE_SIZE, PATHS)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
def test_filters(estimator):
    for units in (0, 5):
        check_filter(PERFUSED, PLAIN.in_units(units), estimator)


@pytest.mark.slow
@pytest.mark.parametrize("observer", ["asymptotic", "luenberger", "rates"])
def test_observers(observer):
    """From a true start, the balances leave only the error of straight lines between the readings."""
    plain, writing = observed(PERFUSED, PLAIN, observer), PLAIN.in_units(5)
    assert_same(observed(PERFUSED, writing, observer).mean, writing, plain.mean, PLAIN, PERFUSED.states, ODE)
    right = judge.solution(PERFUSED, DENSE).mean
    for name in ("V", *"S" * (observer == "asymptotic")):
        assert_within(plain.mean[name], right[name], (1e-4 if name == "S" else ODE) * right[name], name)


@pytest.mark.slow
def test_a_fit_and_its_prediction():
    writing, times = PLAIN.in_units(5), output_times(PERFUSED)
    found, truth = fitted(PERFUSED, writing, times), writing.numbers(PERFUSED)
    sds = np.sqrt(np.diag(np.linalg.inv(judge.information(PERFUSED, times, FREE))))
    assert_within([found.values[name] / truth[name] for name in FREE], 1, 0.01 * sds + ODE, "the values")
    assert_within([found.sd[name] / truth[name] for name in FREE], sds, 0.01 * sds, "the standard errors")
    for name, rmse in bj.identification.assess(found).rmse.items():
        assert rmse < 0.01 * truth[f"sensors.{name}.sd"]
