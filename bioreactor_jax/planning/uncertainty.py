"""Draws of the values that a plan must allow for."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.identification.chains import Posterior
from bioreactor_jax.identification.draws import Draws, Gaussian, of_new_runs, standard_normals
from bioreactor_jax.model.checks import batch_size
from bioreactor_jax.model.model import Model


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


class NewRuns(NamedTuple):
    """The population's values, and about those what varies between runs."""

    population: Gaussian | Sample
    model: Model
    varying: tuple[str, ...]
    freedom: Mapping[str, float]

    @property
    def titles(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.population.titles, *self.varying]))

    @property
    def size(self) -> int:
        return self.population.size if isinstance(self.population, Sample) else 0

    def draws(self, count: int, random: np.random.Generator, fresh: bool = False) -> Draws:
        drawn = self.population.draws(count, random, fresh)
        normals = random.permutation(standard_normals(len(self.varying), count, random, fresh))
        return of_new_runs(self.model, drawn, dict(zip(self.varying, normals.T, strict=True)), self.freedom)


Law = Gaussian | Sample | NewRuns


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
