"""The public equations, steps and likelihood, however the reactor is written."""

import jax
import numpy as np
import pytest
from scipy import stats

import bioreactor_jax as bj
from tests.invariance import judge
from tests.invariance.agreement import ROUNDING, assert_within, ode_error, slow
from tests.invariance.reactors import FLOWS, generate, reactor_with
from tests.invariance.sampling import output_times
from tests.invariance.writing import ALL_AT_ONCE, LARGE, PLAIN, STIFF, WEIGHTS


@pytest.mark.parametrize(
    "flow, writing",
    [("fed-batch", PLAIN), ("continuous", LARGE), *(slow(flow, ALL_AT_ONCE) for flow in FLOWS)],
    ids=str,
)
@pytest.mark.parametrize("units", [3, 5])
def test_drift_and_diffusion_are_those_of_the_judge(flow, writing, units):
    reactor, writing = reactor_with(flow, "stiff lagged wiener"), writing.in_units(units)
    model, course = writing.model(reactor), judge.Course(reactor)
    course.advance(1.0)
    own, names = zip(*((index, name) for index, name in enumerate(model.states) if name in judge.STATES), strict=True)
    rows, scale = list(map(judge.STATES.index, names)), np.array(list(map(writing.unit, names)))
    own, x = list(own), np.array(bj.core.initial(model))
    x[own] = course.state[rows] * scale
    point = (model, x, writing.unit("t"))
    drift = jax.jit(bj.core.drift)(*point)[np.array(own)] / scale * writing.unit("t")
    root = jax.jit(bj.core.diffusion)(*point)[np.array(own)] / scale[:, None] * writing.unit("t") ** 0.5
    np.testing.assert_allclose(drift, course.drift(1.0, course.state)[rows], rtol=ROUNDING)
    np.testing.assert_allclose(root @ root.T, course.noise(1.0, course.state)[np.ix_(rows, rows)], rtol=ROUNDING)


@pytest.mark.slow
@pytest.mark.parametrize("seed, writing", list(enumerate([PLAIN, ALL_AT_ONCE, STIFF, LARGE, WEIGHTS])), ids=str)
def test_the_likelihood_of_two_runs_is_that_of_the_judge(seed, writing):
    """Every reading is one sd too high."""
    reactor, writing = generate(seed), writing.in_units(5 + seed)
    runs, right, allowed = [], 0, 0
    for times in (output_times(reactor, grid) for grid in ("in step", "one gap")):
        sensed = judge.solution(reactor, times).sensed
        sds = {name: reactor.numbers[f"sensors.{name}.sd"] for name in sensed}
        runs.append(writing.experiment(reactor, times, {name: sensed[name] + sds[name] for name in sensed}))
        right += len(times) * sum(stats.norm.logpdf(1) - np.log(sds[name] * writing.unit(name)) for name in sensed)
        allowed += sum(ode_error(name, sensed[name]).sum() / sds[name] for name in sensed)
    assert_within(bj.log_likelihood(writing.model(reactor), runs), right, allowed, "log-likelihood")
