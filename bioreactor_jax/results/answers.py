"""Statistics of a sample of paths, each with its Monte Carlo standard error."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike


class Answer(NamedTuple):
    value: Any
    error: Any

    def __str__(self) -> str:
        if np.ndim(self.value):
            return repr(self)
        if np.isnan(self.value):
            return "undefined"
        return "not reached" if self.value == np.inf else f"{self.value:.4g} ± {self.error:.2g}"


class Density(NamedTuple):
    """A histogram that integrates to one."""

    centres: np.ndarray
    value: np.ndarray
    error: np.ndarray


class Passage(NamedTuple):
    """First-passage statistics of a condition.

    They are the probability that it was met by the last time, the median time over all paths, and the mean time over
    the paths that met it.
    """

    probability: Answer
    median_time: Answer
    mean_time: Answer


def mean(sample: np.ndarray) -> Answer:
    if len(sample) < 2:
        return Answer(float(sample[0]) if len(sample) else np.nan, np.nan)
    return Answer(float(sample.mean()), float(sample.std(ddof=1) / np.sqrt(len(sample))))


def share(hits: ArrayLike, count: int) -> Answer:
    """Estimate a probability. Its error is the posterior sd under a flat prior, which is not zero even with no hits."""
    smoothed = (hits + 1) / (count + 2)
    return Answer(hits / count, np.sqrt(smoothed * (1 - smoothed) / (count + 3)))


def quantile(sample: np.ndarray, level: float) -> Answer:
    """Estimate a quantile.

    Its error comes from the order statistics two binomial standard deviations to either side, as far as the sample
    reaches. It is infinite if fewer than two paths lie beyond the quantile, since the sample cannot then bound it.
    """
    reach = 2 * np.sqrt(level * (1 - level) / len(sample))
    levels = np.clip([level - reach, level, level + reach], 0, 1)
    low, value, high = np.quantile(sample, levels, method="inverted_cdf")
    if np.isfinite(value) and np.min(sample) == np.max(sample):
        return Answer(float(value), 0.0)
    if not np.isfinite(high) or len(sample) * min(level, 1 - level) < 2 - 1e-9:
        return Answer(float(value), np.inf)
    return Answer(float(value), float((high - low) * reach / 2 / (levels[2] - levels[0])))


def density(sample: np.ndarray, bins: Any = None) -> Density:
    """Estimate a density. Default bins span whole numbers of the sample's lattice spacing, so counts do not alias."""
    if bins is None:
        distinct = np.unique(sample)
        spacing = np.diff(distinct).min() if len(distinct) > 1 else 1.0
        width = spacing * np.ceil(max(np.ptp(sample) / (2 * len(sample) ** (1 / 3)), spacing) / spacing - 1e-6)
        bins = distinct[0] - spacing / 2 + width * np.arange((np.ptp(sample) + spacing / 2) // width + 2)
    hits, edges = np.histogram(sample, bins)
    value, error = share(hits, len(sample))
    return Density((edges[1:] + edges[:-1]) / 2, value / np.diff(edges), error / np.diff(edges))


def passage(times: np.ndarray) -> Passage:
    reached = np.isfinite(times)
    return Passage(share(np.count_nonzero(reached), len(times)), quantile(times, 0.5), mean(times[reached]))
