"""Draws of the values that a plan must allow for."""

from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.identification.chains import Posterior
from bioreactor_jax.identification.draws import Draws, Gaussian, of_new_runs, run_normals
from bioreactor_jax.identification.summary import FitSummary
from bioreactor_jax.model.checks import batch_size
from bioreactor_jax.model.members import member_draws
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.variation import varying_names


class Law(NamedTuple):
    """The joint distribution of the uncertain values.

    It combines fitted values, given draws, network members and the spread between runs. Half of the given draws are
    used for tuning, and the other half for scoring.
    """

    fitted: Gaussian | None
    tuning: Draws
    scoring: Draws
    model: Model
    varying: tuple[str, ...]
    freedom: Mapping[str, float]
    members: Draws

    @classmethod
    def of(
        cls, model: Model, fit: FitSummary | None, given: Draws, acting: Container[str], random: np.random.Generator
    ) -> "Law":
        """Build the distribution, for only those names that are in `acting`."""
        given = {title: values for title, values in given.items() if title in acting}
        halves = np.array_split(random.permutation(len(next(iter(given.values()), []))), 2)
        tuning, scoring = ({title: values[rows] for title, values in given.items()} for rows in halves)
        members = {
            title: own[1:] for title, own in member_draws(model).items() if title in acting and title not in given
        }
        others = [title for title in (fit.values if fit else ()) if title in acting and title not in given | members]
        fitted = fit.gaussian(others).checked() if fit else None
        varying = tuple(title for title in varying_names(model) if title in acting)
        return cls(fitted, tuning, scoring, model, varying, fit.freedom if fit else {}, members)

    @property
    def titles(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys([*(self.fitted.titles if self.fitted else ()), *self.tuning, *self.varying, *self.members])
        )

    @property
    def size(self) -> int:
        """The number of given draws that are kept for scoring; zero if none were given."""
        return len(next(iter(self.scoring.values()), []))

    @property
    def outcomes(self) -> int:
        """The number of distinct draws if only network members differ, and otherwise zero."""
        return len(next(iter(self.members.values()), [])) * (len(self.titles) == len(self.members))

    def draws(self, count: int, random: np.random.Generator, fresh: bool = False) -> Draws:
        drawn = {title: np.resize(values, count) for title, values in (self.scoring if fresh else self.tuning).items()}
        drawn |= {title: np.resize(values, count) for title, values in self.members.items()}
        drawn |= self.fitted.draws(count, random, fresh) if self.fitted else {}
        if not self.varying:
            return drawn
        return of_new_runs(self.model, drawn, run_normals(self.varying, count, random, fresh), self.freedom)


def given_draws(model: Model, uncertainty: object) -> Draws:
    """Return the draws in a posterior or a table of arrays, together with any arrays that the model holds."""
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
