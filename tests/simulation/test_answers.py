"""The Monte Carlo errors of what is asked of an ensemble."""

import numpy as np
import pytest

from bioreactor_jax.results import answers


@pytest.mark.parametrize(("count", "level"), [(1000, 0.5), (1000, 0.95), (1000, 0.997), (100, 0.03)])
def test_the_error_of_a_quantile_is_its_scatter(count, level):
    samples = np.random.default_rng(0).standard_normal((2000, count))
    values, errors = np.transpose([answers.quantile(sample, level) for sample in samples])
    assert errors.mean() == pytest.approx(values.std(), rel=0.3)


@pytest.mark.parametrize("level", [0.001, 0.99, 0.999])
def test_a_quantile_beyond_the_sample_has_no_bound(level):
    assert answers.quantile(np.random.default_rng(0).standard_normal(100), level).error == np.inf
    assert answers.quantile(np.ones(100), level).error == 0
