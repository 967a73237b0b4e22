"""Figures of several runs: their readings beside predictions, their inputs and events, and their rates."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from bioreactor_jax.analysis.specific_rates import SpecificRates
from bioreactor_jax.identification.prediction import Curves
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.experiment import FEED, Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.schedules import Ramp, Schedule
from bioreactor_jax.model.sensors import limits_of_readings
from bioreactor_jax.report.plots import (
    BLUE,
    GREY,
    MOST_PANELS,
    ORANGE,
    NewFigure,
    draw_points,
    draw_scores,
    label_axes,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 10


def measured(model: Model, runs: Sequence[Experiment]) -> list[str]:
    return [sensor for sensor in model.sensors if any(sensor in run.measured for run in runs)][:MOST_PANELS]


def is_steady(runs: Sequence[Experiment]) -> bool:
    return not any(np.any(run.times) for run in runs)


def have_own_panels(runs: Sequence[Experiment]) -> bool:
    return sum(len(run.measured) for run in runs) <= MOST_PANELS + 12 or len(runs) == 1


@contextmanager
def _by_run_and_sensor(
    model: Model, runs: Sequence[Experiment], new: NewFigure, unit: str = ""
) -> Iterator[tuple[Figure, list[tuple["Axes", int, str]]]]:
    """Yield a figure with a panel for each run and sensor. With too many runs, they share one panel for each sensor."""
    sensors, apart = measured(model, runs), have_own_panels(runs)
    pairs = [(number, sensor) for number, run in enumerate(runs) for sensor in sensors if sensor in run.measured]
    regular = apart and len(runs) > 1 and 1 < len(sensors) <= 6 and len(pairs) == len(runs) * len(sensors)
    with panels(len(pairs if apart else sensors), new, len(sensors) if regular else None) as (figure, grid):
        placed = [(grid[place if apart else sensors.index(pair[1])], *pair) for place, pair in enumerate(pairs)]
        for axes, number, sensor in placed:
            title = f"{runs[number].name}: {sensor}" if apart and len(runs) > 1 else sensor
            label_axes(axes, model, title, unit or model.sensor_unit(sensor))
        yield figure, placed


def draw_readings(axes: "Axes", model: Model, run: Experiment, sensor: str) -> None:
    """Draw a sensor's readings, with any error bars of their own, and triangles for those at or beyond its limits."""
    readings, (low, high) = run.samples[sensor], limits_of_readings(model.set(run.numbers), run, sensor)
    draw_points(axes, run.times, np.where((readings <= low) | (readings >= high), np.nan, readings))
    for beyond, marker, label in (
        (readings <= low, "v", "below the limit"),
        (readings >= high, "^", "above the limit"),
    ):
        if beyond.any():
            axes.plot(run.times[beyond], readings[beyond], marker, color=ORANGE, fillstyle="none", ms=5, label=label)
    if (sd := run.per_sample.get(f"sensors.{sensor}.sd")) is not None:
        axes.vlines(run.times, readings - sd, readings + sd, color=ORANGE, linewidth=0.8)


def curves_figure(
    model: Model, runs: Sequence[Experiment], curves: Sequence[Curves], label: str, new: NewFigure = Figure
) -> Figure:
    """Plot the readings with the predicted curves. Each curve holds its run's sample times first, and then a grid."""
    if is_steady(runs):
        return steady_figure(model, runs, curves, label, new)
    apart = have_own_panels(runs)
    with _by_run_and_sensor(model, runs, new) as (figure, placed):
        for axes, number, sensor in placed:
            run, sensed = runs[number], curves[number].sensors
            own, grid = slice(len(run.times)), slice(len(run.times), None)
            [formula] = (law.measures for law in model.structure.sensors if law.name == sensor)
            if model.structure.reads([formula]) & run.per_sample.keys():  # Such readings lie on no single curve.
                axes.plot(run.times, sensed.mean[sensor][own], "_", color=BLUE, markersize=10, label=label)
            else:
                if sensed.uncertain and apart:
                    low, *_, high = (band[sensor][grid] for band in sensed.quantiles.values())
                    axes.fill_between(sensed.times[grid], low, high, color=BLUE, alpha=0.2, lw=0, label="90% band")
                width = 1.5 if apart else 0.5
                axes.plot(sensed.times[grid], sensed.mean[sensor][grid], color=BLUE, linewidth=width, label=label)
            draw_readings(axes, model, run, sensor)
    return figure


def _first_values(run: Experiment) -> dict[str, float]:
    return run.numbers | {title: schedule.values[0] for title, schedule in run.schedules.items()}


def steady_figure(
    model: Model, runs: Sequence[Experiment], curves: Sequence[Curves], label: str, new: NewFigure = Figure
) -> Figure:
    """Plot steady-state readings and predictions against the setting that takes the most values across the runs."""
    settings = list(map(_first_values, runs))
    common = [title for title in settings[0] if all(title in own for own in settings)]
    across = max(common, key=lambda title: len({float(own[title]) for own in settings}), default=None)
    places = [own[across] if across else number for number, own in enumerate(settings, 1)]
    with panels(len(sensors := measured(model, runs)), new) as (figure, grid):
        for axes, sensor in zip(grid, sensors, strict=True):
            for place, run, curve in zip(places, runs, curves, strict=True):
                axes.plot(place, curve.sensors.mean[sensor][0], "_", color=BLUE, markersize=12, label=label)
                if sensor in run.measured:
                    draw_points(axes, np.full(len(run.times), place), run.samples[sensor])
            label_axes(axes, model, sensor, model.sensor_unit(sensor))
            axes.set_xlabel(f"{across} ({model.unit(across)})".removesuffix(" ()") if across else "run")
    return figure


def parity_figure(
    model: Model, runs: Sequence[Experiment], predicted: Sequence[Mapping[str, Any]], new: NewFigure = Figure
) -> Figure:
    with panels(len(sensors := measured(model, runs)), new) as (figure, grid):
        for axes, sensor in zip(grid, sensors, strict=True):
            pairs = [
                (own[sensor][: len(run.times)], run.samples[sensor])
                for run, own in zip(runs, predicted, strict=True)
                if sensor in run.samples
            ]
            means, readings = np.hstack(pairs)
            draw_points(axes, means, readings, None)
            axes.axline((np.nanmean(readings),) * 2, slope=1, color=GREY, linewidth=0.8)
            label_axes(axes, model, sensor, model.sensor_unit(sensor))
            axes.set(xlabel="predicted", ylabel="measured")
    return figure


def filter_figure(
    fit: Fit, predictions: Sequence[tuple], paths: Sequence[tuple | None], new: NewFigure = Figure
) -> Figure:
    with _by_run_and_sensor(fit.model, fit.experiments, new) as (figure, placed):
        for axes, number, sensor in placed:
            run, (means, sds) = fit.experiments[number], predictions[number]
            if (drawn := paths[number]) is not None:
                axes.plot(drawn[0], np.transpose(drawn[1][sensor]), color=GREY, lw=0.6, alpha=0.5, label="sample paths")
            rows = np.argsort(run.times, kind="stable")
            rows = rows[~np.isnan(means[sensor][rows])]
            times, mean, sd = run.times[rows], means[sensor][rows], sds[sensor][rows]
            axes.fill_between(times, mean - 2 * sd, mean + 2 * sd, color=BLUE, alpha=0.2, linewidth=0, label="± 2 sd")
            axes.plot(times, mean, color=BLUE, linewidth=1, label="predicted before the reading")
            draw_readings(axes, fit.model, run, sensor)
    return figure


def residuals_figure(fit: Fit, new: NewFigure = Figure) -> Figure:
    scale = np.sqrt(fit.chi2 / fit.degrees_of_freedom) if fit.rescaled and fit.chi2 > 0 else 1
    with panels(len(sensors := measured(fit.model, fit.experiments)), new) as (figure, grid):
        for axes, sensor in zip(grid, sensors, strict=True):
            steady = is_steady(fit.experiments)
            draw_scores(axes, np.zeros(0), np.zeros(0))
            for number, (run, residuals) in enumerate(zip(fit.experiments, fit.residuals, strict=True)):
                style = _style(number, [own.name for own in fit.experiments], ORANGE)
                size = 3.5 if len(run.times) * len(fit.experiments) < 400 else 1.5
                axes.plot(run.times + steady * (number + 1), residuals[sensor] / scale, "o", ms=size, mew=0, **style)
            label_axes(axes, fit.model, sensor, "sd")
            axes.set_xlabel("run" if steady else axes.get_xlabel())
    return figure


def _style(number: int, names: Sequence[str], plain: str = GREY) -> dict[str, Any]:
    if 1 < len(names) <= _MOST_NAMED:
        return {"color": matplotlib.colormaps["tab10"](number), "label": names[number]}
    return {"color": plain, "alpha": 1 if len(names) == 1 else 0.4}


def _happenings(model: Model, run: Experiment) -> dict[tuple[str, str], list[tuple[float, float]]]:
    """Return the time and size of each of a run's events, grouped by title and unit."""
    found: dict[tuple[str, str], list] = {}
    for event in run.events:
        contents = ", ".join(title.removeprefix(FEED) for title in event.dose if title != "volume")
        sizes = {
            ("withdrawn", VOLUME): event.withdraw.get(VOLUME),
            (f"dose of {contents or 'water'}", VOLUME): event.dose.get("volume"),
        }
        sizes |= {(f"{title} added", title): size for title, size in event.add.items()}
        sizes |= {(f"{title} set to", title): size for title, size in event.set.items()}
        for (title, quantity), size in sizes.items():
            if size is not None:
                found.setdefault((title, model.unit(quantity)), []).append((event.time, size))
    return found


def draw_schedule(axes: "Axes", schedule: Schedule, end: float, **style: Any) -> None:
    kept = max(np.searchsorted(schedule.times, end, "right") + isinstance(schedule, Ramp), 1)
    times, values = schedule.times[:kept], schedule.values[:kept]
    form = "default" if isinstance(schedule, Ramp) else "steps-post"
    axes.plot([*times, max(end, times[-1])], [*values, values[-1]], drawstyle=form, lw=1, **style)


def inputs_figure(model: Model, runs: Sequence[Experiment], end: float, new: NewFigure = Figure) -> Figure | None:
    """Plot each scheduled input and each kind of event up to `end`. Returns None if there are none."""
    happenings, names = [_happenings(model, run) for run in runs], [run.name for run in runs]
    scheduled = list(dict.fromkeys(title for run in runs for title in run.schedules))[:MOST_PANELS]
    kinds = list(dict.fromkeys(kind for own in happenings for kind in own))[:MOST_PANELS]
    if not (scheduled or kinds) or not end:
        return None
    with panels(len(scheduled) + len(kinds), new) as (figure, grid):
        for axes, title in zip(grid, scheduled, strict=False):
            for number, schedule in ((n, run.schedules[title]) for n, run in enumerate(runs) if title in run.schedules):
                draw_schedule(axes, schedule, end, **_style(number, names))
            label_axes(axes, model, title, model.unit(title))
        for axes, kind in zip(grid[len(scheduled) :], kinds, strict=True):
            for number, own in ((n, own[kind]) for n, own in enumerate(happenings) if kind in own):
                times, sizes = np.transpose(own)
                axes.plot(times, sizes, "o", markersize=3.5, markeredgewidth=0, **_style(number, names))
                axes.vlines(times, 0, sizes, color=GREY, linewidth=0.6, alpha=1 / len(runs))
            label_axes(axes, model, *kind)
        for axes in grid:
            axes.set_xlim(-0.03 * end, 1.03 * end)
    return figure


def rates_figure(results: Sequence[SpecificRates], new: NewFigure = Figure) -> Figure:
    """Plot each rate at the middle of its interval (an integral at the end), with a bar of ± one standard error."""
    units = {title: unit for own in results for title, (_, unit) in own.series.items()}
    names = [own.experiment.name for own in results]
    with panels(len(units), new) as (figure, grid):
        for axes, (title, unit) in zip(grid, units.items(), strict=True):
            for number, series in ((n, own.series[title][0]) for n, own in enumerate(results) if title in own.series):
                times = series.end if title.startswith("integral") else (series.start + series.end) / 2
                style = _style(number, names, BLUE)
                axes.plot(times, series.value, ".-", linewidth=1, **style)
                bars = series.value - series.sd, series.value + series.sd
                axes.vlines(times, *bars, color=style["color"], linewidth=0.7, alpha=0.6)
            axes.axhline(0, color=GREY, linewidth=0.8)
            label_axes(axes, results[0].model, title)
            axes.set_ylabel(unit)
    return figure
