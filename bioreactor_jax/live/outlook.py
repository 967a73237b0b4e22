"""A forecast from the latest estimate, and when each watched condition is expected to hold."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from bioreactor_jax.errors import InputError, collected_warnings
from bioreactor_jax.filters.forecasting import forecast
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.model.terms import noise_count
from bioreactor_jax.results.base import BANDS
from bioreactor_jax.results.simulation import Simulation
from bioreactor_jax.simulation.ensemble import simulate

PATHS, POINTS = 512, 48


class Prospect(NamedTuple):
    """The forecast for a watched condition. By its three `times`, 5%, 50% and 95% of all paths have met it."""

    condition: str
    probability: float
    times: tuple[float, ...]
    now: float  # The probability that it already holds.


class Outlook(NamedTuple):
    simulation: Simulation
    prospects: dict[str, Prospect]
    warnings: list[str]


def present_state(estimate: Estimate) -> dict[str, float]:
    """Return the latest state of an observer, which has no distribution to draw from."""
    if missing := [title for title in estimate.model.states if title not in estimate.mean]:
        raise InputError(f"this observer does not estimate {', '.join(missing)}.")
    return {title: float(estimate.mean[title][-1]) for title in estimate.model.states}


def outlook_of(estimate: Estimate, horizon: float, conditions: Mapping[str, str], key: int) -> Outlook:
    """Forecast `horizon` ahead. Each input stays at its last value, unless the experiment gives later ones."""
    start, model = float(np.max(estimate.times)), estimate.model
    times = start + np.linspace(0, horizon, POINTS + 1)[1:]
    with collected_warnings() as cautions:
        if estimate.estimator.probabilistic:
            method = "sde" if noise_count(model.structure) else "ode"
            result = forecast(estimate, times, key=key, paths=PATHS, method=method, watch=conditions)
        else:
            signs = dict(zip(model.states, model.structure.signed, strict=True))
            state = {title: own if signs[title] else max(own, 0) for title, own in present_state(estimate).items()}
            result = simulate(model, times, experiment=estimate.experiment, origin=(start, state), watch=conditions)
    result, prospects = jax.device_get(result), {}
    for name, passages in result.passage_times.items():
        passages = passages[~np.isnan(passages)]
        moments = tuple(np.quantile(passages, BANDS, method="inverted_cdf").tolist())
        prospects[name] = Prospect(
            conditions[name], float(np.isfinite(passages).mean()), moments, float(np.mean(passages <= start))
        )
    return Outlook(result, prospects, [f"In the forecast: {message}" for message in cautions])
