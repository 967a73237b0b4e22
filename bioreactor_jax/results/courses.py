"""The values that the states and inputs took over the times of a result."""

import warnings
from collections.abc import Iterable

import numpy as np

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.timeline import build_timeline
from bioreactor_jax.model.training_range import outside_training
from bioreactor_jax.numerics.trees import take
from bioreactor_jax.results.base import BANDS, Trajectories

MOST_PATHS = 256


def courses_along(result: Trajectories, titles: Iterable[str] | None = None) -> dict[str, np.ndarray]:
    """Evaluate `titles` (by default each state and input) at the times of a result, and at its mean state."""
    run = result.experiment.replace(times=result.times, samples={})
    model = run.applied_to(result.model) if titles is None else result.model
    model = model.bind({title: np.quantile(own, 0.5, method="lower") for title, own in model.varied.items()})
    knots, rows = build_timeline(model, run)
    times = np.asarray(result.times)
    state = [np.asarray(result.mean.get(title, times * np.nan)) for title in model.states]
    inputs = [title for title in dict.fromkeys([*model.inputs, *knots.inputs, *run.schedules]) if "_ramp_" not in title]
    with np.errstate(all="ignore"):
        scope = dynamics.evaluate(take(knots, rows).at(model), state, times, np)
        found = {title: np.broadcast_to(scope[title], times.shape) for title in titles or (*model.states, *inputs)}
    return {title: values for title, values in found.items() if np.isfinite(values).any()}


def network_inputs(result: Trajectories, bands: bool = False) -> dict[str, np.ndarray]:
    """Return the values that each network input took: at the mean and, with `bands`, for 90% of the paths."""
    titles = [title for network in result.model.structure.networks.values() for title in network.inputs]
    others = [title for title in titles if title not in result.mean]
    found = {title: [own] for title, own in (courses_along(result, others) if others else {}).items()}
    paths, schedules = getattr(result, "paths", None), result.experiment.schedules
    for title in titles:
        parts = found.setdefault(title, [])
        if title in result.mean:
            parts.append(np.asarray(result.mean[title]))
        elif title in schedules:  # A pulse may lie between two times.
            parts.append(np.asarray(schedules[title].values)[schedules[title].times < np.max(result.times)])
        drawn = paths[title] if paths and title in paths else result.model.varied.get(title)
        if bands and drawn is not None:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # All paths may have failed.
                parts += list(np.nanquantile(np.asarray(drawn)[:: -(-len(drawn) // MOST_PATHS)], BANDS, 0))
        elif bands and title in result.mean:
            parts += [np.asarray(band[title]) for level, band in result.quantiles.items() if level in BANDS]
    return {title: np.hstack([[], *parts]) for title, parts in found.items()}


def range_warnings(result: Trajectories, bands: bool = True, where: str = "") -> list[str]:
    return (
        outside_training(result.model, network_inputs(result, bands), where) if result.model.structure.networks else []
    )
