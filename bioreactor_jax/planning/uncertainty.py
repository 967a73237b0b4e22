"""Draws of the values that a plan must allow for."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.identification.chains import Posterior
from bioreactor_jax.identification.summary import FitSummary
from bioreactor_jax.model.checks import batch_size
from bioreactor_jax.model.model import Model

Draws = dict[str, np.ndarray]
# A standard error, over the value, beyond which a linearised covariance says nothing.
VAGUE = 2.0


class Gaussian(NamedTuple):
    """In the logarithm of each value that keeps its sign."""

    titles: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    bounds: np.ndarray  # (2, values)

    @classmethod
    def of(cls, fit: FitSummary, titles: list[str]) -> "Gaussian":
        values, covariance = np.array([fit.values[title] for title in titles]), fit.only(titles).covariance
        law = cls(tuple(titles), values, covariance, np.reshape([fit.bounds[title] for title in titles], (-1, 2)).T)
        reach = np.where(law.logarithmic, VAGUE * np.abs(values), np.inf)
        if vague := [
            title for title, known in zip(titles, np.sqrt(np.diag(covariance)) < reach, strict=True) if not known
        ]:
            raise InputError(
                f"the fit does not determine {', '.join(vague)} well enough to draw from. Fix such a value and fit "
                "again, or use a posterior. For the plan at the fitted values alone, pass only the fitted model."
            )
        return law

    @property
    def logarithmic(self) -> np.ndarray:
        """One that may reach a bound at zero, and lies near it, is no logarithm."""
        (low, high), near = self.bounds, np.sqrt(np.diag(self.covariance)) > np.abs(self.values)
        return (self.values != 0) & ((low >= 0) | (high <= 0)) & ~(near & np.isfinite(high - low))

    def draws(self, count: int, random: np.random.Generator, fresh: bool = False) -> Draws:
        """Those that are `fresh` are independent. The others are scrambled Sobol points, which cover the law evenly."""
        from scipy.stats import norm, qmc

        if not self.titles:
            return {}
        if fresh:
            normals = random.standard_normal((count, len(self.titles)))
        else:
            points = qmc.Sobol(len(self.titles), seed=random).random_base2((count - 1).bit_length())[:count]
            normals = norm.ppf(points + 2.0**-31)
        sd = np.sqrt(np.diag(self.covariance))
        levels, axes = np.linalg.eigh(self.covariance / np.outer(*[np.where(sd > 0, sd, 1)] * 2))
        shifts = normals @ (axes * np.sqrt(np.maximum(levels, 0))).T[::-1] * sd
        factors = np.exp(shifts / np.where(self.logarithmic, self.values, np.inf))
        drawn = np.clip(np.where(self.logarithmic, self.values * factors, self.values + shifts), *self.bounds)
        return dict(zip(self.titles, drawn.T, strict=True))


class Sample(NamedTuple):
    """Given draws, of which one half is kept for scoring."""

    tuning: Draws
    scoring: Draws

    @classmethod
    def of(cls, given: Draws, random: np.random.Generator) -> "Sample":
        halves = np.array_split(random.permutation(len(next(iter(given.values()), []))), 2)
        return cls(*({title: values[rows] for title, values in given.items()} for rows in halves))

    @property
    def titles(self) -> tuple[str, ...]:
        return tuple(self.tuning)

    @property
    def size(self) -> int:
        return len(next(iter(self.scoring.values()), []))

    def draws(self, count: int, random: np.random.Generator, fresh: bool = False) -> Draws:
        return {title: np.resize(values, count) for title, values in (self.scoring if fresh else self.tuning).items()}


Law = Gaussian | Sample


def given_draws(model: Model, uncertainty: object) -> Draws:
    """From a posterior or a table of arrays, and from any arrays that the model holds."""
    if isinstance(uncertainty, Posterior):
        uncertainty = {label: np.ravel(own) for label, own in uncertainty.draws.items() if "[" not in label}
    if not isinstance(uncertainty, Mapping | None):
        raise InputError(f"uncertainty is a fit, a posterior or a table of draws by name; got {uncertainty!r}.")
    drawn = model.set(uncertainty or {})
    if lone := [title for title in uncertainty or {} if model.resolve(title) not in drawn.varied]:
        raise InputError(f"the uncertainty of {lone[0]} must be an array of draws.")
    if (count := batch_size(drawn)) is not None and count < 20:
        raise InputError(f"{count} draws are too few to tune a plan on some and score it on others. Give 20 or more.")
    return {title: np.asarray(values) for title, values in drawn.varied.items()}
