import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import bioreactor_jax as bj
from bioreactor_jax.filters.resampling import SCHEMES
from bioreactor_jax.numerics.random import Purpose, Stream
from tests.filters.test_particle import LINEAR, READINGS, TIMES
from tests.models import kalman

RUN = bj.Experiment(TIMES, {"y": READINGS})


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased_with_its_own_spread(scheme):
    weights, repeats = np.array([0, 0.42, 0.03, 0, 0.25, 0.3, 0]), 20_000
    draw = jax.jit(
        jax.vmap(lambda number: SCHEMES[scheme](weights, Stream.from_key(0).fork(Purpose.RESAMPLING, number)))
    )
    offspring = (np.asarray(draw(np.arange(repeats)))[..., None] == np.arange(7)).sum(1)
    expected, binomial = 7 * weights, 7 * weights * (1 - weights)
    np.testing.assert_array_less(np.abs(offspring.mean(0) - expected), 4.5 * np.sqrt(binomial / repeats) + 1e-12)
    if scheme == "multinomial":
        np.testing.assert_allclose(offspring.var(0), binomial, rtol=0.08)
    else:
        assert (offspring.var(0) <= binomial).all()
        assert (offspring >= np.floor(expected) - (scheme == "stratified")).all()


@pytest.mark.slow
def test_importance_sampling_never_resamples():
    result = bj.estimate(LINEAR, RUN, bj.filters.particle(100_000, dt=0.1, threshold=0, quantiles=()), key=0)
    exact = kalman(TIMES, READINGS, k=0.5, c=0.2, sd=0.1, variance=0.09, dt=0.1)[:, 2].sum()
    assert result.effective_size[-1] < 10_000
    assert abs(result.log_likelihood - exact) < 4.5 / np.sqrt(result.effective_size[-1])


@pytest.mark.slow
def test_tempering_copes_with_a_sensor_that_collapses_the_bootstrap_filter():
    species = {name: {"initial": 0, "sd": 10, "signed": True} for name in "ab"}
    model, run = (
        bj.Model(species=species, sensors={name: {"sd": 0.01} for name in "ab"}),
        bj.Experiment([0], {"a": [3], "b": [-5]}),
    )
    with pytest.warns(bj.BioreactorWarning, match="collapsed"):
        bj.estimate(model, run, bj.filters.particle(2000, dt=1, quantiles=()), key=0)
    result = bj.estimate(model, run, bj.filters.particle(2000, dt=1, tempered=True, quantiles=()), key=0)
    error = 4.5 * np.sqrt(20 / 1000)  # Up to 20 stages, each with 1000 effective particles.
    np.testing.assert_allclose(
        [result.mean["a"][0], result.mean["b"][0], result.sd["a"][0]], [3, -5, 0.01], atol=0.01 * error / 3
    )
    assert abs(result.log_likelihood - stats.norm.logpdf([3, -5], 0, 10).sum()) < error


@pytest.mark.parametrize(("rule", "switching"), [("recursive", 0), ("recursive", 0.2), ("squared", 0), ("absolute", 0)])
def test_a_bank_weighs_its_members(rule, switching):
    filter_ = bj.filters.ekf(dt=0.1)
    bank = bj.filters.bank({"slow": filter_, "fast": (LINEAR.set(k=0.9), filter_)}, rule=rule, switching=switching)
    result = bj.estimate(LINEAR, RUN, bank)
    alone = [bj.estimate(model, RUN, filter_) for model in (LINEAR, LINEAR.set(k=0.9))]
    scores = np.array([kalman(TIMES, READINGS, k=k, c=0.2, sd=0.1, variance=0.09, dt=0.1)[:, 2] for k in (0.5, 0.9)])
    shares, total = np.full(2, 0.5), 0.0
    for score, reading in zip(scores.T, READINGS, strict=True):
        joint = (shares if np.isnan(reading) else (1 - switching) * shares + switching / 2) * np.exp(score)
        shares, total = joint / joint.sum(), total + np.log(joint.sum())
    if rule == "recursive":
        np.testing.assert_allclose(result.log_likelihood, total)
    else:
        errors = np.abs([one.predicted["y"][-1] - READINGS[-1] for one in alone]) ** (2 if rule == "squared" else 1)
        shares = softmax(-errors / (2 * float(result.predicted_sd["y"][-1]) ** 2))
    np.testing.assert_allclose([share[-1] for share in result.probabilities.values()], shares)
    means, sds = np.array([(one.mean["y"][-1], one.sd["y"][-1]) for one in alone]).T
    np.testing.assert_allclose(result.mean["y"][-1], shares @ means)
    np.testing.assert_allclose(shares @ stats.norm.cdf(result.quantiles[0.05]["y"][-1], means, sds), 0.05)


@pytest.mark.slow
def test_a_bank_of_mixed_filters():
    bank = bj.filters.bank({"ukf": bj.filters.ukf(dt=0.1), "pf": bj.filters.particle(20_000, dt=0.1, quantiles=())})
    np.testing.assert_allclose(
        bj.estimate(LINEAR, RUN, bank, key=0).probabilities["pf"], 0.5, atol=4.5 * 0.25 * np.sqrt(7 / 4000)
    )
