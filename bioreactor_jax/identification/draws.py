"""Draws of the fitted values, and of the values that a new run may have."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.variation import values_of_runs

Draws = dict[str, np.ndarray]
# Above this relative standard error, a linearised covariance is meaningless.
VAGUE = 2.0
# Deviates are clipped at this many standard deviations. Otherwise the exponential of Student's t would have no mean.
FARTHEST = 6.0
# Draws beyond the bounds are left out. If fewer than this share of a pilot sample remains, the values count as vague.
LEAST_INSIDE, PILOT_DRAWS = 1e-3, 2**14


class Gaussian(NamedTuple):
    """The approximate distribution of the fitted values.

    A value that keeps its sign is log-normal, unless `straight_in_values` makes all normal. The law is truncated at the
    bounds, since a draw that was moved onto one would no longer fit the data.
    """

    titles: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    bounds: np.ndarray  # (2, values)
    straight_in_values: bool = False

    @property
    def vague(self) -> list[str]:
        known = np.sqrt(np.diag(self.covariance)) < np.where(self.logarithmic, VAGUE * np.abs(self.values), np.inf)
        if known.any():
            outside = self._only(known)._proposed(PILOT_DRAWS, np.random.default_rng(0), True)[1]
            places = np.flatnonzero(known)
            while np.mean(~outside.any(1)) < LEAST_INSIDE:
                worst = outside.sum(0).argmax()
                known[places[worst]], outside[:, worst] = False, False
        return [title for title, sharp in zip(self.titles, known, strict=True) if not sharp]

    def _only(self, kept: np.ndarray) -> "Gaussian":
        titles, covariance = tuple(compress(self.titles, kept)), self.covariance[np.ix_(kept, kept)]
        return Gaussian(titles, self.values[kept], covariance, self.bounds[:, kept], self.straight_in_values)

    def checked(self) -> "Gaussian":
        if vague := self.vague:
            raise InputError(
                f"the fit does not determine {', '.join(vague)} well enough to draw from. Fix such a value and fit "
                "again, or use a posterior. For the plan at the fitted values alone, pass only the fitted model, "
                "with no --fit."
            )
        return self

    @property
    def logarithmic(self) -> np.ndarray:
        """Which values have a logarithm to draw. One that may reach a bound at zero, and lies near it, has not."""
        (low, high), sd, sizes = self.bounds, np.sqrt(np.diag(self.covariance)), np.abs(self.values)
        return (sizes != 0) & ((low >= 0) | (high <= 0)) & ~((sd > sizes) & np.isfinite(high - low))

    def shifted(self, shifts: np.ndarray) -> np.ndarray:
        """Convert normal deviations from the fitted values, (draws, values), to values, which may pass the bounds."""
        factors = np.exp(shifts / np.where(self.logarithmic, self.values, np.inf))
        return np.where(self.logarithmic, self.values * factors, self.values + shifts)

    def shifts_to(self, values: np.ndarray) -> np.ndarray:
        """Return the deviations that `shifted` converts to these values."""
        ratios = np.divide(values, self.values, out=np.ones_like(values), where=self.logarithmic)
        return np.where(self.logarithmic, self.values * np.log(ratios), values - self.values)

    def draws(self, count: int, random: np.random.Generator, fresh: bool = False) -> Draws:
        """Draw within the bounds. None of the values may be `vague`."""
        found, size = np.zeros((0, len(self.titles))), count
        while self.titles and len(found) < count:
            drawn, outside = self._proposed(size, random, fresh)
            found, size = np.vstack([found, drawn[~outside.any(1)]]), max(count, PILOT_DRAWS)
        return dict(zip(self.titles, found[:count].T, strict=True))

    def _proposed(self, count: int, random: np.random.Generator, fresh: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return draws that ignore the bounds, (count, values), and which of them lie outside."""
        normals = standard_normals(len(self.titles), count, random, fresh)
        sd = np.sqrt(np.diag(self.covariance))
        levels, axes = np.linalg.eigh(self.covariance / np.outer(*[np.where(sd > 0, sd, 1)] * 2))
        shifts = normals @ (axes * np.sqrt(np.maximum(levels, 0))).T[::-1] * sd
        drawn = self.values + shifts if self.straight_in_values else self.shifted(shifts)
        return drawn, ((drawn < self.bounds[0]) | (drawn > self.bounds[1])) & (sd > 0)


def standard_normals(rows: int, count: int, random: np.random.Generator, fresh: bool) -> np.ndarray:
    """Return standard normal numbers, (count, rows): independent if `fresh`, otherwise from scrambled Sobol points."""
    if fresh or not rows:
        return random.standard_normal((count, rows))
    from scipy.stats import norm, qmc  # This import is slow, and a plain fit does not need it.

    return norm.ppf(qmc.Sobol(rows, seed=random).random_base2((count - 1).bit_length())[:count] + 2.0**-31)


def run_normals(varying: Sequence[str], count: int, random: np.random.Generator, fresh: bool = False) -> Draws:
    """Return standard normal numbers by name. They are shuffled, since two Sobol sets in order would be dependent."""
    return dict(zip(varying, random.permutation(standard_normals(len(varying), count, random, fresh)).T, strict=True))


def of_new_runs(model: Model, drawn: Draws, normals: Draws, freedom: Mapping[str, float]) -> Draws:
    """Return the `drawn` population values, with each varying one shifted by `normals` times its spread.

    A fitted spread is itself uncertain, and biased low by one degree of `freedom`. Student's t allows for both.
    """
    from scipy.special import ndtr, stdtrit

    deviates = dict(normals)
    for title in deviates.keys() & freedom.keys():
        widened = np.sqrt(1 + 1 / freedom[title]) * stdtrit(freedom[title], ndtr(normals[title]))
        deviates[title] = np.clip(widened, -FARTHEST, FARTHEST)
    return drawn | values_of_runs(model.bind(drawn), deviates)
