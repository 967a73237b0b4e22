import jax
import numpy as np
import pytest

from bioreactor_jax.numerics.summaries import summarise

LEVELS = (0.05, 0.5, 0.95)


@pytest.mark.parametrize("count", [7, 3000, 30_000])
def test_summaries_match_numpy(count):
    generator = np.random.default_rng(0)
    normal = generator.normal(size=count)
    values = np.array([normal, np.exp(20 * normal), generator.poisson(2, count), np.full(count, 0.1), 1e-60 * normal])
    weights = generator.exponential(size=count)
    values[:, 0], weights[0] = np.nan, 0
    weights /= weights.sum()
    summary = jax.jit(summarise, static_argnums=2)(values, weights, LEVELS)
    for row, mean, sd, found in zip(values[:, 1:], *summary, strict=True):
        np.testing.assert_allclose(mean, np.average(row, weights=weights[1:]), rtol=1e-10)
        np.testing.assert_allclose(sd**2, np.cov(row - row[0], aweights=weights[1:], bias=True), rtol=1e-9, atol=1e-30)
        np.testing.assert_allclose(
            found, np.quantile(row, LEVELS, weights=weights[1:], method="inverted_cdf"), rtol=2e-7
        )
