"""The fitted trajectories, with the bands that the uncertainty of the fitted values gives them."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from bioreactor_jax.errors import BioreactorWarning, warn_of
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.outline import FEWEST
from bioreactor_jax.numerics.trees import take
from bioreactor_jax.results.base import BANDS, Named, Trajectories, by_name
from bioreactor_jax.results.diagnosis import step_warnings
from bioreactor_jax.simulation.ensemble import simulate

NUDGE = 1e-4
CURVE_POINTS = 150


class Curves(NamedTuple):
    """Of the states and named expressions, and of what the sensors measure. `mean` is the best fit."""

    states: Trajectories
    sensors: Trajectories


def predict(fit: Fit, times: Any = None, experiment: Experiment | None = None) -> Curves:
    """The fitted ODE, with linearised bands from the uncertainty of the fitted values. They hold no sensor noise.

    `experiment` is by default the first that was fitted; it may be a new one. One with the name of a fitted run takes
    over that run's fitted values, but for those that it has changed. There are no bands if the data leave some value
    undetermined.
    """
    run = experiment or fit.experiments[0]
    values, steps = _nudged(fit)
    # With spare paths, one program serves several numbers of fitted values.
    values = {
        label: np.pad(paths, (0, -len(steps) % FEWEST if len(steps) else FEWEST), "edge")
        for label, paths in values.items()
    }
    model = run.applied_to(fit.model).set({title: values[label] for title, label in taken_over(fit, run).items()})
    model, readings = _with_sensors_reported(model)
    times = run.times if times is None else times
    stepper = getattr(fit.problem.reader, "stepper", None)
    settings: dict[str, Any] = {name: getattr(stepper, name, None) for name in ("solver", "atol")}
    with warnings.catch_warnings(action="ignore", category=BioreactorWarning):
        result = simulate(model, times, experiment=run.replace(set={}), keep_paths=True, quantiles=(), **settings)
    warn_of(step_warnings(take(jax.device_get(result.health), 0), f"the prediction for '{run.name}'"))
    assert result.paths is not None
    states = {name: result.paths[name] for name in fit.model.structure.quantities}
    sensors = {sensor: result.paths[name] for sensor, name in readings.items()}
    return Curves(*(_linearised(fit, run, np.asarray(result.times), part, steps) for part in (states, sensors)))


def taken_over(fit: Fit, run: Experiment) -> dict[str, str]:
    """The names of the model that take a fitted value in this run, each with that value's label.

    What the run sets itself stands, unless it is a fitted run that still has the value with which it began or ended.
    """
    unknowns, names = fit.problem.unknowns, [fitted.name for fitted in fit.experiments]
    settings = {fit.model.resolve(name): value for name, value in (run.formulas | run.numbers).items()}
    if run.name not in names:
        return {title: title for title in unknowns.titles if title in fit.values and title not in settings}
    assert unknowns.preset is not None
    row, labels = names.index(run.name), {}
    for title, position, preset in zip(unknowns.titles, unknowns.positions[row], unknowns.preset[row], strict=True):
        label = unknowns.labels[position]
        unchanged = [fit.values[label], unknowns.start[position]] if preset else [fit.values[label]]
        if title not in settings or any(np.array_equal(settings[title], value) for value in unchanged):
            labels[title] = label
    return labels


def with_fitted_values(fit: Fit, run: Experiment) -> Experiment:
    """The run as `predict` sees it, for use with `fit.model`."""
    settings = {fit.model.resolve(name): value for name, value in (run.formulas | run.numbers).items()}
    return run.replace(set=settings | {title: fit.values[label] for title, label in taken_over(fit, run).items()})


def fitted_curves(fit: Fit) -> list[Curves]:
    """For each experiment, at its own sample times and then on an even grid."""
    points = max(len(run.times) for run in fit.experiments) + CURVE_POINTS  # One length compiles once.
    grids = [
        np.append(run.times, np.linspace(0, np.max(run.times), points - len(run.times))) for run in fit.experiments
    ]
    return [predict(fit, times, run) for times, run in zip(grids, fit.experiments, strict=True)]


def _nudged(fit: Fit) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The best values and then each in turn moved a little away from its bounds, and the sizes of those moves."""
    best, sd = np.array(list(fit.values.values())), np.array(list(fit.sd.values()))
    if not np.isfinite(sd).all():
        return dict(zip(fit.values, best[:, None], strict=True)), np.zeros(0)
    steps = NUDGE * np.where(best == 0, sd + 1e-12, np.abs(best))
    steps = np.where(best + steps > np.array(list(fit.bounds.values()))[:, 1], -steps, steps)
    return dict(zip(fit.values, np.vstack([best, best + np.diag(steps)]).T, strict=True)), steps


def _with_sensors_reported(model: Model) -> tuple[Model, dict[str, str]]:
    declaration = model.declaration()
    names = {sensor: model.unused_name(f"reading_{index}") for index, sensor in enumerate(model.sensors)}
    for sensor in model.structure.sensors:
        declaration["expressions"][names[sensor.name]] = sensor.measures
    return Model(**declaration), names


def _linearised(fit: Fit, run: Experiment, times: Any, paths: dict[str, Any], steps: np.ndarray) -> Trajectories:
    from scipy.special import ndtri

    stacked = np.array([np.asarray(values) for values in paths.values()])
    best, slopes = stacked[:, 0], (stacked[:, 1 : 1 + len(steps)] - stacked[:, :1]) / steps[:, None]
    covariance = fit.covariance[: len(steps), : len(steps)]
    sd = np.sqrt(np.abs(np.einsum("qit,ij,qjt->qt", slopes, covariance, slopes)))
    signed = dict(zip(fit.model.states, fit.model.structure.signed, strict=True))
    lowest = np.array([[-np.inf if signed.get(name, True) else 0] for name in paths])
    bands = Named((level, by_name(paths, np.maximum(best + ndtri(level) * sd, lowest))) for level in BANDS)
    return Trajectories(
        fit.model, run, times, by_name(paths, best), by_name(paths, sd), bands, uncertain=len(steps) > 0
    )
