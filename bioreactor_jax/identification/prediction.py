"""The fitted trajectories, with the bands that the uncertainty of the fitted values gives them."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from bioreactor_jax.errors import BioreactorWarning
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.simulation.ensemble import simulate
from bioreactor_jax.simulation.results import BANDS, Named, Trajectories, by_name

DRAWS = 400
CURVE_POINTS = 150


class Curves(NamedTuple):
    """Of the states and named expressions, and of what the sensors measure. `mean` is the best fit."""

    states: Trajectories
    sensors: Trajectories


def predict(fit: Fit, times: Any = None, experiment: Experiment | None = None) -> Curves:
    """The fitted ODE, with the bands that the uncertainty of the fitted values gives it. They hold no sensor noise.

    `experiment` is by default the first that was fitted; it may be a new one. There are no bands if the data leave
    some value undetermined.
    """
    run = experiment or fit.experiments[0]
    own = {label.removesuffix(f"[{run.name}]"): column for label, column in _draws(fit).items()}
    kept = set(map(fit.model.resolve, run.formulas | run.numbers)) - {title for title in own if title not in fit.values}
    model = run.applied_to(fit.model).set(
        {title: row for title, row in own.items() if "[" not in title and title not in kept}
    )
    model, readings = _with_sensors_reported(model)
    times = run.times if times is None else times
    solver = getattr(getattr(fit.problem.reader, "stepper", None), "solver", None)
    with warnings.catch_warnings(action="ignore", category=BioreactorWarning):
        result = simulate(model, times, experiment=run.replace(set={}), keep_paths=True, quantiles=(), solver=solver)
    assert result.paths is not None
    states = {name: result.paths[name] for name in fit.model.structure.quantities}
    sensors = {sensor: result.paths[name] for sensor, name in readings.items()}
    return Curves(*(_summarised(fit.model, run, np.asarray(result.times), part) for part in (states, sensors)))


def fitted_curves(fit: Fit) -> list[Curves]:
    """For each experiment, at its own sample times and then on an even grid."""
    points = max(len(run.times) for run in fit.experiments) + CURVE_POINTS  # One length compiles once.
    grids = [
        np.append(run.times, np.linspace(0, np.max(run.times), points - len(run.times))) for run in fit.experiments
    ]
    return [predict(fit, times, run) for times, run in zip(grids, fit.experiments, strict=True)]


def _draws(fit: Fit) -> dict[str, np.ndarray]:
    """The best values, then draws from their Gaussian law: on a log scale for those that keep their sign."""
    best = np.array(list(fit.values.values()))
    if not np.isfinite(fit.covariance).all():
        return dict(zip(fit.values, best[:, None], strict=True))
    low, high = np.array(list(fit.bounds.values())).T
    half = np.random.default_rng(0).multivariate_normal(0 * best, fit.covariance, DRAWS // 2, check_valid="ignore")
    shifts = np.concatenate([0 * half[:1], half, -half])
    logarithmic = (np.sign(low) * np.sign(high) >= 0) & (best != 0)
    scaled = best * np.exp(np.clip(shifts / np.where(logarithmic, best, 1), -5, 5))
    return dict(zip(fit.values, np.clip(np.where(logarithmic, scaled, best + shifts), low, high).T, strict=True))


def _with_sensors_reported(model: Model) -> tuple[Model, dict[str, str]]:
    declaration = model.declaration()
    names = {sensor: model.unused_name(f"reading_{index}") for index, sensor in enumerate(model.sensors)}
    for sensor in model.structure.sensors:
        declaration["expressions"][names[sensor.name]] = sensor.measures
    return Model(**declaration), names


def _summarised(model: Model, run: Experiment, times: Any, paths: dict[str, Any]) -> Trajectories:
    stacked = np.array([np.asarray(values) for values in paths.values()])
    stacked = stacked[:, np.isfinite(stacked[0]).all(1) | (np.arange(stacked.shape[1]) == 0)]
    bands = Named(zip(BANDS, (by_name(paths, band) for band in np.quantile(stacked, BANDS, axis=1)), strict=True))
    best, spread = by_name(paths, stacked[:, 0]), by_name(paths, stacked.std(1))
    return Trajectories(model, run, times, best, spread, bands, uncertain=stacked.shape[1] > 1)
