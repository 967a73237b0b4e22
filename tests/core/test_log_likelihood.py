"""The likelihood of several runs as one number."""

import jax
import numpy as np
import pytest
from scipy import stats

import bioreactor_jax as bj
from tests.models import kalman, lag, one_reaction

slow = pytest.mark.slow
RUNS = [
    bj.Experiment([0.5, 1, 2], {"y": [0.3, np.nan, 0.9]}),
    bj.Experiment([0.7, 3], {"y": [0.6, 0.8]}),
]


def exact(u):
    return sum(np.nansum(stats.norm.logpdf(run.samples["y"], u * (1 - np.exp(-run.times)), 0.1)) for run in RUNS)


def of_feed(u):
    return bj.log_likelihood(lag().set(u=u), RUNS)


def test_the_ode_over_runs_of_unequal_length():
    value, slope = jax.value_and_grad(of_feed)(1.2)
    np.testing.assert_allclose([value, slope], [exact(1.2), (exact(1.3) - exact(1.1)) / 0.2], rtol=1e-6)


@slow
def test_curvature_and_a_batch_of_values():
    assert jax.jit(jax.hessian(of_feed))(1.2) == pytest.approx(exact(0) - 2 * exact(1) + exact(2), 1e-6)
    np.testing.assert_allclose(jax.vmap(of_feed)(np.array([0.5, 1])), [exact(0.5), exact(1)], rtol=1e-6)


@slow
def test_filters_give_the_likelihood_of_kalman():
    model = lag().set(c=0.7)
    expected = sum(kalman(run.times, run.samples["y"], k=1, c=0.7, sd=0.1)[:, 2].sum() for run in RUNS)
    assert bj.log_likelihood(model, RUNS, bj.filters.ekf()) == pytest.approx(expected, 1e-6)
    particles = bj.filters.particle(2000, dt=0.005)
    found = np.array([bj.log_likelihood(model, RUNS, particles, key=key) for key in range(20)])
    assert found.mean() == pytest.approx(expected, abs=4.5 * found.std() / np.sqrt(20))
    alone = bj.estimate(model, RUNS[0], particles, key=3).log_likelihood
    assert bj.log_likelihood(model, RUNS[0], particles, key=3) == pytest.approx(alone)
    assert bj.log_likelihood(model, RUNS[:1] * 2, particles, key=3) != pytest.approx(2 * alone)


@slow
def test_a_model_that_cannot_be_solved_gives_nan_and_says_why():
    model = one_reaction("-> X", "X^2", {"X": 1}, sensors={"X": {"sd": 1}})
    with pytest.warns(bj.BioreactorWarning, match="log-likelihood is NaN"):
        assert np.isnan(bj.log_likelihood(model, bj.Experiment([2.0], {"X": [1]})))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (one_reaction("y ->", "y", {"y": 1}, sensors={"y": {}}), {}, "noise level"),
        (lag(), {"estimator": bj.filters.particle(10)}, "needs random numbers"),
        (lag(), {"estimator": bj.filters.ekf(), "rtol": 1e-5}, "tolerances of its own"),
    ],
)
def test_what_has_no_likelihood_is_refused(model, options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.log_likelihood(model, RUNS, **options)


def test_what_is_no_estimator_is_refused_by_name():
    model = bj.Model(species={"X": 1}, sensors={"X": {"sd": 1}})
    with pytest.raises(bj.InputError, match="expected an estimator"):
        bj.log_likelihood(model, bj.Experiment([1], {"X": [1]}), "ukf")
