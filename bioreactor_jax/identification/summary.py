"""What a plan needs to know of a fit. A command reads the same from the fit's result file."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bioreactor_jax.identification.draws import Gaussian
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.identification.ridges import Ridge, ridge_of, rise_of
from bioreactor_jax.model.experiment import set_by
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.variation import entry_of
from bioreactor_jax.results.base import Trajectories
from bioreactor_jax.results.courses import courses_along

Ranges = dict[str, tuple[float, float]]
# Finding a ridge takes several solves, and a prediction of each run asks for it.
_RIDGES: WeakKeyDictionary[Fit, Ridge] = WeakKeyDictionary()


class FitSummary(NamedTuple):
    values: dict[str, float]
    covariance: np.ndarray
    bounds: dict[str, tuple[float, float]]
    ranges: Ranges  # Of the states and inputs along the fitted runs.
    spreads: dict[str, tuple[float, float]]  # Between runs, with their standard errors.
    runs: int
    ridge: Ridge = Ridge()

    @classmethod
    def of(cls, fit: Fit, curves: Sequence[Trajectories]) -> "FitSummary":
        found = list(map(ranges_along, curves))
        shared = [title for title in next(iter(found), ()) if all(title in own for own in found)]
        ranges = {title: (min(own[title][0] for own in found), max(own[title][1] for own in found)) for title in shared}
        values = {label: float(value) for label, value in fit.values.items()}
        bounds, spreads = {label: tuple(own) for label, own in fit.bounds.items()}, getattr(fit, "spread", {})
        spreads = {title: (float(own), float(fit.spread_sd[title])) for title, own in spreads.items()}  # type: ignore[attr-defined]
        summary = cls(values, np.asarray(fit.covariance), bounds, ranges, spreads, len(fit.experiments))
        if fit not in _RIDGES:
            vague = summary.gaussian(list(values)).vague
            determined = summary.gaussian([label for label in values if label not in vague])
            _RIDGES[fit] = ridge_of(determined, None if vague else rise_of(fit))
        return summary._replace(ridge=_RIDGES[fit])

    def gaussian(self, labels: Sequence[str]) -> Gaussian:
        values, bounds = np.array([self.values[label] for label in labels]), [self.bounds[label] for label in labels]
        covariance = self.only(labels).covariance
        return Gaussian(tuple(labels), values, covariance, np.reshape(bounds, (-1, 2)).T, self.ridge.straight_in_values)

    def cautions_for(self, drawn: Sequence[str]) -> list[str]:
        return [
            "The good fits lie along a curve, which draws from the fit's covariance cannot follow. Bands and margins "
            "may therefore be wrong. Fix a vague value and fit again, or use a posterior."
        ] * (len(drawn) > 1 and self.ridge.is_curved)

    @property
    def freedom(self) -> dict[str, float]:
        """The effective degrees of freedom of each spread, found from its relative standard error."""
        return {
            title: float(np.clip((own / sd) ** 2 / 2 - 1, 2, max(self.runs - 1, 2)))
            for title, (own, sd) in self.spreads.items()
        }

    def applied_to(self, model: Model) -> Model:
        shared = {label: value for label, value in self.values.items() if "[" not in label}
        declaration = model.set(shared).declaration()
        for title, (spread, _) in self.spreads.items():
            entry = entry_of(declaration, title) or {}
            entry |= {"spread": spread, "bounds": self.bounds[title]} | ({"sd": 0.0} if "initial" in entry else {})
        return Model(**declaration) if self.spreads else model.set(shared)

    def only(self, labels: Sequence[str]) -> "FitSummary":
        places = [list(self.values).index(label) for label in labels]
        values = {label: self.values[label] for label in labels}
        spreads = {title: own for title, own in self.spreads.items() if title in labels}
        return self._replace(values=values, covariance=self.covariance[np.ix_(places, places)], spreads=spreads)


def set_by_runs(fit: Fit) -> tuple[str, ...]:
    """Return the names that the runs set themselves, but for those that vary around a fitted mean.

    The only run of a fit has handed its free names to the model, so the unknowns are asked too.
    """
    unknowns = fit.problem.unknowns
    assert unknowns.preset is not None
    titles = [*compress(unknowns.titles, map(any, unknowns.preset.T)), *set_by(fit.experiments, fit.model)]
    return tuple(title for title in dict.fromkeys(titles) if title not in getattr(fit, "spread", ()))


def ranges_along(result: Trajectories) -> Ranges:
    return {title: (float(np.nanmin(own)), float(np.nanmax(own))) for title, own in courses_along(result).items()}


def beyond(fitted: Ranges, planned: Ranges) -> dict[str, float]:
    """Return the extreme planned value of each name that leaves its fitted range by over a tenth of that range."""
    found = {}
    for title in (title for title in planned if title in fitted):
        (low, high), (least, most) = fitted[title], planned[title]
        if max(most - high, low - least) > max(0.1 * (high - low), 1e-3 * max(abs(low), abs(high))):
            found[title] = most if most - high > low - least else least
    return found
