"""What a plan needs to know of a fit. A command reads the same from the fit's result file."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bioreactor_jax.identification.prediction import Curves
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.timeline import build_timeline
from bioreactor_jax.numerics.trees import take
from bioreactor_jax.results.base import Trajectories

Ranges = dict[str, tuple[float, float]]


class FitSummary(NamedTuple):
    values: dict[str, float]
    covariance: np.ndarray
    bounds: dict[str, tuple[float, float]]
    ranges: Ranges  # Of the states and inputs along the fitted runs.

    @classmethod
    def of(cls, fit: Fit, curves: Sequence[Curves]) -> "FitSummary":
        found = [ranges_along(own.states) for own in curves]
        shared = [title for title in next(iter(found), ()) if all(title in own for own in found)]
        ranges = {title: (min(own[title][0] for own in found), max(own[title][1] for own in found)) for title in shared}
        values = {label: float(value) for label, value in fit.values.items()}
        return cls(values, np.asarray(fit.covariance), {label: tuple(own) for label, own in fit.bounds.items()}, ranges)

    def only(self, labels: Sequence[str]) -> "FitSummary":
        places = [list(self.values).index(label) for label in labels]
        values = {label: self.values[label] for label in labels}
        return self._replace(values=values, covariance=self.covariance[np.ix_(places, places)])


def courses_along(result: Trajectories) -> dict[str, np.ndarray]:
    """The mean of each state, and the value of each input, at the times of a result."""
    run = result.experiment.replace(times=result.times, samples={})
    model = run.applied_to(result.model)
    model = model.bind({title: np.median(values) for title, values in model.varied.items()})
    knots, rows = build_timeline(model, run)
    times = np.asarray(result.times)
    state = [np.asarray(result.mean.get(title, times * np.nan)) for title in model.states]
    titles = [title for title in dict.fromkeys([*model.inputs, *knots.inputs, *run.schedules]) if "_ramp_" not in title]
    with np.errstate(all="ignore"):
        scope = dynamics.evaluate(take(knots, rows).at(model), state, times, np)
        found = {title: np.broadcast_to(scope[title], times.shape) for title in (*model.states, *titles)}
    return {title: values for title, values in found.items() if np.isfinite(values).any()}


def ranges_along(result: Trajectories) -> Ranges:
    return {title: (float(np.nanmin(own)), float(np.nanmax(own))) for title, own in courses_along(result).items()}


def beyond(fitted: Ranges, planned: Ranges) -> dict[str, float]:
    """The farthest value of each name that leaves its fitted range by over a tenth of that."""
    found = {}
    for title in (title for title in planned if title in fitted):
        (low, high), (least, most) = fitted[title], planned[title]
        if max(most - high, low - least) > max(0.1 * (high - low), 1e-3 * max(abs(low), abs(high))):
            found[title] = most if most - high > low - least else least
    return found
