"""Draws of the fitted values, and of the values that a new run may have."""

from collections.abc import Mapping, Sequence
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
# So many normal draws are made for each that is wanted, if those beyond the bounds are to be left out.
SPARE = 16


class Gaussian(NamedTuple):
    """The approximate distribution of the fitted values.

    A value that keeps its sign is log-normal. With `straight_in_values`, all are normal, truncated at their bounds.
    """

    titles: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    bounds: np.ndarray  # (2, values)
    straight_in_values: bool = False

    @property
    def vague(self) -> list[str]:
        known = np.sqrt(np.diag(self.covariance)) < np.where(self.logarithmic, VAGUE * np.abs(self.values), np.inf)
        return [title for title, sharp in zip(self.titles, known, strict=True) if not sharp]

    def checked(self) -> "Gaussian":
        if vague := self.vague:
            raise InputError(
                f"the fit does not determine {', '.join(vague)} well enough to draw from. Fix such a value and fit "
                "again, or use a posterior. For the plan at the fitted values alone, pass only the fitted model."
            )
        return self

    @property
    def logarithmic(self) -> np.ndarray:
        """Which values have a logarithm to draw. One that may reach a bound at zero, and lies near it, has not."""
        (low, high), sd, sizes = self.bounds, np.sqrt(np.diag(self.covariance)), np.abs(self.values)
        return (sizes != 0) & ((low >= 0) | (high <= 0)) & ~((sd > sizes) & np.isfinite(high - low))

    def shifted(self, shifts: np.ndarray) -> np.ndarray:
        """Convert normal deviations from the fitted values, (draws, values), to values within the bounds."""
        factors = np.exp(shifts / np.where(self.logarithmic, self.values, np.inf))
        return np.clip(np.where(self.logarithmic, self.values * factors, self.values + shifts), *self.bounds)

    def shifts_to(self, values: np.ndarray) -> np.ndarray:
        """Return the deviations that `shifted` converts to these values."""
        ratios = np.divide(values, self.values, out=np.ones_like(values), where=self.logarithmic)
        return np.where(self.logarithmic, self.values * np.log(ratios), values - self.values)

    def draws(self, count: int, random: np.random.Generator, fresh: bool = False) -> Draws:
        if not self.titles:
            return {}
        normals = standard_normals(len(self.titles), count * (SPARE if self.straight_in_values else 1), random, fresh)
        sd = np.sqrt(np.diag(self.covariance))
        levels, axes = np.linalg.eigh(self.covariance / np.outer(*[np.where(sd > 0, sd, 1)] * 2))
        shifts = normals @ (axes * np.sqrt(np.maximum(levels, 0))).T[::-1] * sd
        if not self.straight_in_values:
            return dict(zip(self.titles, self.shifted(shifts).T, strict=True))
        drawn = self.values + shifts
        outside = ((drawn < self.bounds[0]) | (drawn > self.bounds[1])).any(1)
        drawn = np.clip(drawn[np.argsort(outside, kind="stable")[:count]], *self.bounds)
        return dict(zip(self.titles, drawn.T, strict=True))


def standard_normals(rows: int, count: int, random: np.random.Generator, fresh: bool) -> np.ndarray:
    """Return standard normal numbers, (count, rows): independent if `fresh`, otherwise from scrambled Sobol points."""
    from scipy.stats import norm, qmc

    if fresh or not rows:
        return random.standard_normal((count, rows))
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
