import jax
import numpy as np
import pytest
from scipy import stats

from bioreactor_jax.numerics import poisson
from bioreactor_jax.numerics.random import Stream
from experiments.poisson_accuracy.__main__ import MEANS, distances

DRAWS = 1_000_000


@pytest.mark.parametrize("mean", MEANS)
def test_the_fast_sampler_is_within_its_documented_distance(mean):
    variation, kolmogorov = distances(mean)
    assert not variation > 1e-4
    assert kolmogorov < min(1e-5, 0.3 * mean)


@pytest.mark.parametrize("sampler", [poisson.fast, pytest.param(poisson.exact, marks=pytest.mark.slow)])
def test_samples_follow_the_law_from_zero_to_1e12(sampler):
    means = np.array([0, 0.3, 7, 12, 200, 1e6, 1e9, 1e12])
    draws = np.asarray(jax.jit(sampler)(Stream.from_key(0), np.int32(0), np.repeat(means[:, None], DRAWS, 1)))
    assert not draws[0].any()
    assert (draws == draws.round()).all()
    for mean, sample in zip(means[1:], draws[1:], strict=True):
        assert abs(sample.mean() - mean) < 4.5 * np.sqrt(mean / DRAWS)
        assert abs(sample.var() / mean - 1) < 0.01
        if mean < 1e3:
            seen = np.bincount(sample.astype(int))
            expected = DRAWS * stats.poisson.pmf(np.arange(len(seen)), mean)
            common = expected > 10
            assert stats.chi2.sf(((seen - expected) ** 2 / expected)[common].sum(), common.sum()) > 1e-4
