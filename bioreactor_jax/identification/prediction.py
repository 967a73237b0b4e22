"""The fitted trajectories, with the bands that the uncertainty of the fitted values gives them."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bioreactor_jax.errors import BioreactorWarning, NumericalError, warn_of
from bioreactor_jax.identification.draws import of_new_runs, run_normals
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.identification.summary import FitSummary
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.experiment import Experiment, with_more_times, with_same_events
from bioreactor_jax.model.expression import ZERO
from bioreactor_jax.model.members import member_draws, uncertain_networks
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.outline import FEWEST
from bioreactor_jax.model.reporting import with_reported
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.sensors import has_noise_level, variance_factor
from bioreactor_jax.model.structure import Sensor
from bioreactor_jax.model.timeline import build_timeline
from bioreactor_jax.model.variation import varying_names, without_spread
from bioreactor_jax.numerics.trees import take
from bioreactor_jax.results.base import BANDS, Named, Trajectories, by_name
from bioreactor_jax.results.courses import range_warnings
from bioreactor_jax.results.diagnosis import causes, step_warnings
from bioreactor_jax.simulation.ensemble import simulate

NUDGE = 1e-4
CURVE_POINTS = 200
DRAWS = 1024


class Curves(NamedTuple):
    """Trajectories of the states and named expressions, and of what the sensors measure. `mean` is the best fit."""

    states: Trajectories
    sensors: Trajectories


class Uncertainty(NamedTuple):
    """The values for each path of one simulation: the best fit, then each value in turn shifted by its step.

    If there is no `covariance`, the paths after the first are random draws instead.
    """

    values: dict[str, np.ndarray]
    steps: np.ndarray
    covariance: np.ndarray | None


CERTAIN = Uncertainty({}, np.zeros(0), np.zeros((0, 0)))


def predict(fit: Fit, times: Any = None, experiment: Experiment | None = None, *, noise: bool = False) -> Curves:
    """Simulate the fitted ODE, with linearised bands from the uncertainty of the fitted values.

    `experiment` is by default the first that was fitted; it may be a new one. One with the name of a fitted run uses
    that run's fitted values, except those that it has changed. There are no bands if the data leave one of its values
    undetermined. With `noise`, the sensors' bands are for new readings, and so include their noise. The bands come from
    random draws for a network, and for a new run of a model with a `spread`, which they then include.
    """
    run = experiment or fit.experiments[0]
    labels = taken_over(fit, run)
    own = without_spread(run.applied_to(fit.model), (title for title, label in labels.items() if title != label))
    uncertainty = _drawn(fit, own, labels) if varying_names(own) or uncertain_networks(own) else _nudged(fit, labels)
    stepper = getattr(fit.problem.reader, "stepper", None)
    settings: dict[str, Any] = {name: getattr(stepper, name, None) for name in ("solver", "atol")}
    return curves_of(fit.model, run, times, uncertainty, fit.noise_factor if noise else None, settings)


def curves_of(
    model: Model, run: Experiment, times: Any, uncertainty: Uncertainty, noise_factor: float | None, settings: dict
) -> Curves:
    """Simulate one run with bands. `noise_factor` multiplies the sensors' variances; None leaves their noise out."""
    reporting, names = with_sensors_reported(run.applied_to(model).set(uncertainty.values))
    with warnings.catch_warnings(action="ignore", category=BioreactorWarning):
        result = simulate(reporting, times, experiment=run.replace(set={}), keep_paths=True, quantiles=(), **settings)
    health = jax.device_get(result.health)
    warn_of(step_warnings(take(health, 0), f"the prediction for '{run.name}'"))
    if uncertainty.covariance is None and (failed := np.count_nonzero(health.status)):
        count = health.status.size
        warn_of(
            [f"{failed} of {count} draws for '{run.name}' failed, and are left out: {causes(health.status, model)}."]
        )
    assert result.paths is not None
    paths, times = jax.device_get(result.paths), np.asarray(result.times)
    sensed = {sensor: paths[names[sensor]] for sensor in model.sensors}
    states = {name: paths[name] for name in model.structure.quantities}
    curves = Curves(*(_banded(model, run, times, part, uncertainty) for part in (states, sensed)))
    best = reporting.bind(take(reporting.varied, 0))
    along_best = dataclasses.replace(curves.states, model=best)
    warn_of(result._between or range_warnings(along_best, False, f" in '{run.name}'"))
    if noise_factor is None:
        return curves
    knots, rows = build_timeline(best, result.experiment)
    state = [curves.states.mean.get(name, times * np.nan) for name in model.states]
    scope = dynamics.evaluate(take(knots, rows).at(best), state, times, np)
    if uncertainty.covariance is None:
        noisy = {
            sensor.name: _read(sensor, sensed[sensor.name], scope, noise_factor) for sensor in model.structure.sensors
        }
        return curves._replace(sensors=_banded(model, run, times, noisy, uncertainty))
    return curves._replace(sensors=_with_noise(curves.sensors, best, scope, noise_factor))


def taken_over(fit: Fit, run: Experiment) -> dict[str, str]:
    """Return {name in the model: label in the fit} for the names that take a fitted value in this run.

    A value that the run sets itself is kept, unless the run was fitted and the value is its starting or fitted one.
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
    """Return the run with its fitted values set, as `predict` would, for use with `fit.model`."""
    settings = {fit.model.resolve(name): value for name, value in (run.formulas | run.numbers).items()}
    return run.replace(set=settings | {title: fit.values[label] for title, label in taken_over(fit, run).items()})


def with_grids(runs: Sequence[Experiment]) -> list[Experiment]:
    """Return the runs, each with an even grid of times appended to its sample times."""
    points = max(len(run.times) for run in runs) + CURVE_POINTS  # Equal lengths are compiled only once.
    return [
        with_more_times(run, np.linspace(0, np.max(run.times), points - len(run.times)))
        for run in with_same_events(runs)
    ]


def fitted_curves(fit: Fit) -> list[Curves]:
    """Return the prediction for each experiment, at its sample times and then on an even grid."""
    return [predict(fit, None, run) for run in with_grids(fit.experiments)]


def filter_predictions(fit: Fit) -> list[tuple[Named, Named]]:
    """Return, for each experiment of a filter's fit, the one-step-ahead predictions and their standard deviations."""
    parts, (difference, sd, *_) = [], fit.misfit
    for run, place in zip(fit.experiments, fit.problem.places, strict=True):
        used = (difference[place] != 0) | (sd[place] != 1)
        shifts, sds = (by_name(fit.model.sensors, np.where(used, own[place], np.nan).T) for own in (difference, sd))
        parts.append((Named((name, readings + shifts[name]) for name, readings in run.samples.items()), sds))
    return parts


def sample_paths(fit: Fit, count: int, key: int) -> list[tuple[np.ndarray, Named] | None]:
    """Return, for each experiment, times and the sensors' signals along paths of the fitted SDE. None if all fail."""
    found: list[tuple[np.ndarray, Named] | None] = []
    for run in fit.experiments:
        model, names = with_sensors_reported(run.applied_to(fit.model))
        times, settings = np.linspace(0, np.max(run.times), CURVE_POINTS), {"paths": count, "key": key, "quantiles": ()}
        try:
            with warnings.catch_warnings(action="ignore", category=BioreactorWarning):
                paths = simulate(model, times, experiment=run, method="sde", keep_paths=True, **settings).paths  # type: ignore[arg-type]
        except NumericalError:
            paths = None
        found.append(paths and (times, Named((name, paths[names[name]]) for name in model.sensors)))  # type: ignore[arg-type]
    return found


def _nudged(fit: Fit, labels: dict[str, str]) -> Uncertainty:
    """Set up finite differences in the values with these `labels`. A step that would pass a bound is reversed."""
    places = np.array([list(fit.values).index(label) for label in labels.values()], int)
    best, sd, bounds = (np.array(list(named.values()))[places] for named in (fit.values, fit.sd, fit.bounds))
    steps = NUDGE * np.where(best == 0, sd + 1e-12, np.abs(best))
    steps = np.where(best + steps > bounds[:, 1], -steps, steps)[: len(sd) * np.isfinite(sd).all()]
    # Spare paths let one compiled program serve several numbers of fitted values.
    count = len(fit.problem.unknowns.titles)
    paths = np.tile(best, (1 + count + -count % FEWEST, 1))
    paths[1 : 1 + len(steps), : len(steps)] += np.diag(steps)
    moved = places[: len(steps)]
    return Uncertainty(dict(zip(labels, paths.T, strict=True)), steps, np.asarray(fit.covariance)[np.ix_(moved, moved)])


def _drawn(fit: Fit, model: Model, labels: dict[str, str]) -> Uncertainty:
    """Draw the values for each path. One that is too poorly determined stays at its fitted value, with a warning."""
    summary, random, varying = FitSummary.of(fit, []), np.random.default_rng(0), varying_names(model)
    best = {title: fit.values[label] for title, label in labels.items()}
    members, trained = member_draws(model := model.bind(best)), getattr(fit, "members", {})
    members |= {title: trained[label] for title, label in labels.items() if label in trained and members}
    others = {title: label for title, label in labels.items() if title not in members}
    if vague := summary.gaussian(list(others.values())).vague:
        warn_of([f"The bands leave out the uncertainty of {', '.join(vague)}: it is too large."])
    known = {title: label for title, label in others.items() if label not in vague}
    count = DRAWS if varying or known or not members else len(next(iter(members.values())))
    by_label = summary.gaussian(list(known.values())).draws(count, random)
    warn_of(summary.cautions_for(list(by_label)))
    drawn = {title: by_label[label] for title, label in known.items()}
    drawn |= {title: np.roll(np.resize(own[1:], count), 1) for title, own in members.items()}
    drawn = best | of_new_runs(model, drawn, run_normals(varying, count, random), summary.freedom)
    values = {title: np.r_[model.values[title], np.broadcast_to(own, count)[1:]] for title, own in drawn.items()}
    return Uncertainty(values, np.zeros(0), None)


def with_sensors_reported(model: Model) -> tuple[Model, dict[str, str]]:
    reporting, names = with_reported(model, [sensor.measures for sensor in model.structure.sensors])
    return reporting, dict(zip(model.sensors, names, strict=True))


def _banded(model: Model, run: Experiment, times: Any, paths: dict[str, Any], uncertainty: Uncertainty) -> Trajectories:
    from scipy.special import ndtri

    _, steps, covariance = uncertainty
    stacked = np.array([np.asarray(values) for values in paths.values()])
    if covariance is None:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # An expression may be undefined.
            sd, levels = np.nanstd(stacked[:, 1:], 1), np.nanquantile(stacked[:, 1:], BANDS, 1, method="weibull")
        drawn = Named((level, by_name(paths, own)) for level, own in zip(BANDS, levels, strict=True))
        return Trajectories(model, run, times, by_name(paths, stacked[:, 0]), by_name(paths, sd), drawn, uncertain=True)
    best, slopes = stacked[:, 0], (stacked[:, 1 : 1 + len(steps)] - stacked[:, :1]) / steps[:, None]
    sd = np.sqrt(np.abs(np.einsum("qit,ij,qjt->qt", slopes, covariance, slopes)))
    signed = dict(zip(model.states, model.structure.signed, strict=True))
    lowest = np.array([[-np.inf if signed.get(name, True) else 0] for name in paths])
    bands = Named((level, by_name(paths, np.maximum(best + ndtri(level) * sd, lowest))) for level in BANDS)
    return Trajectories(model, run, times, by_name(paths, best), by_name(paths, sd), bands, uncertain=len(steps) > 0)


def _standard_quantiles(sensor: Sensor, scope: Scope, shares: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri, stdtrit

    if sensor.laplace:
        return -np.sign(shares - 0.5) * np.log1p(-2 * np.abs(shares - 0.5))
    return ndtri(shares) if sensor.freedom is None else stdtrit(scope(sensor.freedom), shares)


def _read(sensor: Sensor, signals: np.ndarray, scope: Scope, factor: float) -> np.ndarray:
    """Return the signals, (paths, times), repeated to about `DRAWS` paths, with sensor noise on all but the first."""
    signals = np.vstack([signals[:1], np.tile(signals[1:], (DRAWS // (len(signals) - 1), 1))])
    shares = (np.random.default_rng(0).permutation(len(signals))[:, None] + 0.5) / len(signals)
    shares[0] = 0.5
    deviates = factor**0.5 * _standard_quantiles(sensor, scope, shares)
    relative = scope(sensor.relative_sd or ZERO)
    if sensor.logarithmic:
        return signals * np.exp(relative * deviates)
    return signals + deviates * np.hypot(_absolute_sd(sensor, scope, factor), relative * signals)


def _absolute_sd(sensor: Sensor, scope: Scope, factor: float) -> Any:
    """Return the sensor's absolute sd. With no declared noise, it is one if the fit was rescaled, and else zero."""
    return float(not has_noise_level(sensor) and factor != 1) if sensor.sd is None else scope(sensor.sd)


def _with_noise(sensed: Trajectories, model: Model, scope: Scope, factor: float) -> Trajectories:
    from scipy.special import ndtri

    sds, bands = Named(), Named((level, Named()) for level in BANDS)
    for sensor in model.structure.sensors:
        name, mean = sensor.name, sensed.mean[sensor.name]
        noise = np.sqrt(factor) * np.hypot(
            _absolute_sd(sensor, scope, factor), scope(sensor.relative_sd or ZERO) * mean
        )
        freedom = None if sensor.freedom is None else scope(sensor.freedom)
        sds[name] = np.hypot(sensed.sd[name], np.sqrt(variance_factor(freedom, sensor.laplace)) * noise)
        for level in BANDS:
            deviate = _standard_quantiles(sensor, scope, np.array(level))
            reach = np.sign(level - 0.5) * np.hypot(ndtri(level) * sensed.sd[name], deviate * noise)
            bands[level][name] = mean * np.exp(reach / np.where(mean, mean, 1)) if sensor.logarithmic else mean + reach
    return dataclasses.replace(sensed, sd=sds, quantiles=bands, uncertain=any(map(np.any, sds.values())))
