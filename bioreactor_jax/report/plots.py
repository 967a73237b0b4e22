"""Figures of results."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bioreactor_jax.analysis.equilibria import Diagram
from bioreactor_jax.analysis.sobol import Sensitivity
from bioreactor_jax.controllers.result import ClosedLoop
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.identification.chains import Posterior
from bioreactor_jax.identification.profiles import Profile
from bioreactor_jax.model.model import Model
from bioreactor_jax.planning.result import Design
from bioreactor_jax.results.base import Trajectories

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#1f5fa8", "#c8551b", "#59636e"
MOST_PANELS = 48
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # Names and units are the user's text.
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}

NewFigure = Callable[..., Figure]


@contextmanager
def panels(count: int, new: NewFigure, columns: int | None = None) -> Iterator[tuple[Figure, list]]:
    """A grid of axes, with one legend above them."""
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    with matplotlib.rc_context(_STYLE):
        height, many = (2.4 if columns < 4 else 2) * rows + 0.4, count > 12
        figure = new(
            figsize=(min(max(3.4 * columns, 9 if columns > 1 else 6.5), 12.5), height),
            layout=None if many else "constrained",
        )
        if many:  # A constrained layout would take longer than computing the results.
            figure.subplots_adjust(0.06, 0.5 / height, 0.98, 1 - 0.6 / height, wspace=0.33, hspace=0.5)
        axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
        yield figure, axes
        entries = {label: line for one in axes for line, label in zip(*one.get_legend_handles_labels(), strict=True)}
        if len(entries) > 1:
            place: Any = "upper right" if many else "outside upper right"
            figure.legend(
                entries.values(),
                entries.keys(),
                loc=place,
                ncols=min(len(entries), 5),
            )


def label_axes(axes: "Axes", model: Model, title: str, unit: str = "") -> None:
    axes.set_title(f"{title} ({unit})" if unit else title)
    axes.set_xlabel(f"time ({model.time_unit})" if model.time_unit else "time")


def draw_trajectory(axes: Any, result: Trajectories, name: str, label: str) -> None:
    order = np.argsort(result.times)
    times = np.asarray(result.times)[order]
    if result.uncertain and len(result.quantiles) > 1 and name not in getattr(result, "passage_times", ()):
        low, *_, high = result.quantiles
        band = "bounds" if result.bounded else f"{100 * (high - low):.3g}% band"
        edges = [np.asarray(result.quantiles[level][name])[order] for level in (low, high)]
        axes.fill_between(times, *edges, color=BLUE, alpha=0.2, linewidth=0, label=band)
    marker = "." if len(times) < 3 else None
    axes.plot(times, np.asarray(result.mean[name])[order], color=BLUE, linewidth=1.5, marker=marker, label=label)


def draw_points(
    axes: "Axes", times: Array | np.ndarray, values: Array | np.ndarray, label: str | None = "measured"
) -> None:
    size = 3.5 if np.count_nonzero(~np.isnan(values)) < 150 else 1.5
    axes.plot(times, values, "o", color=ORANGE, markersize=size, markeredgewidth=0, label=label)


def draw_scores(axes: "Axes", times: Array | np.ndarray, scores: Array | np.ndarray) -> None:
    axes.axhspan(-2, 2, color=GREY, alpha=0.1, linewidth=0)
    axes.axhline(0, color=GREY, linewidth=0.8)
    draw_points(axes, times, scores, None)


def states_figure(result: Trajectories, new: NewFigure = Figure, truth: Trajectories | None = None) -> Figure:
    """Plot every quantity, with the readings of any sensor that measures it directly."""
    names, run = list(result.mean)[:MOST_PANELS], result.experiment
    controller = result.controller if isinstance(result, ClosedLoop) else None
    regulated = controller.formula(result.model.structure).value if controller and controller.tracks else None
    names = [name for name in names if name != "setpoint" or regulated not in names]
    direct = {sensor.name: sensor.measures.value for sensor in result.model.structure.sensors}
    with panels(len(names), new) as (figure, grid):
        for axes, name in zip(grid, names, strict=True):
            draw_trajectory(axes, result, name, "estimate" if isinstance(result, Estimate) else "mean")
            for sensor in run.measured:
                if direct[sensor] == name:
                    draw_points(axes, run.times, run.samples[sensor])
            if name == regulated:
                axes.plot(result.times, result.mean["setpoint"], "--", color=ORANGE, linewidth=1, label="set point")
            if truth is not None:
                axes.plot(truth.times, truth.mean[name], "--", color="black", linewidth=1, label="simulated truth")
            label_axes(axes, result.model, name, result.model.unit(name))
    return figure


def innovations_figure(result: Estimate, new: NewFigure = Figure) -> Figure:
    """For each sensor, its readings over their predictions, and the innovations."""
    run, model = result.experiment, result.model
    order = np.argsort(run.times)
    times, sized = np.asarray(run.times)[order], bool(np.isfinite(result.effective_size).all())
    with panels(2 * len(run.measured) + sized, new, 2) as (figure, grid):
        for sensor, left, right in zip(run.measured, grid[::2], grid[1::2], strict=False):
            mean, sd = (np.asarray(part[sensor])[order] for part in (result.predicted, result.predicted_sd))
            left.fill_between(times, mean - 2 * sd, mean + 2 * sd, color=BLUE, alpha=0.2, linewidth=0, label="± 2 sd")
            left.plot(times, mean, color=BLUE, linewidth=1, label="predicted before the reading")
            draw_points(left, run.times, run.samples[sensor])
            label_axes(left, model, sensor, model.sensor_unit(sensor))
            draw_scores(right, run.times, result.innovations[sensor])
            label_axes(right, model, f"{sensor}: innovation", "sd")
        if sized:
            grid[-1].plot(times, np.asarray(result.effective_size)[order], color=GREY, linewidth=1)
            grid[-1].set_ylim(bottom=0)
            label_axes(grid[-1], model, "effective number of particles")
    return figure


def signals_figure(result: Estimate, new: NewFigure = Figure) -> Figure:
    """Plot the readings that an observer follows, with the straight lines that it interpolates between them."""
    run, used = result.experiment, result.estimator.used(result.model)
    with panels(len(used), new) as (figure, grid):
        for axes, sensor in zip(grid, used, strict=True):
            rows = np.argsort(run.times, kind="stable")
            rows = rows[~np.isnan(run.samples[sensor])[rows]]
            axes.plot(run.times[rows], run.samples[sensor][rows], color=GREY, linewidth=0.8)
            draw_points(axes, run.times, run.samples[sensor])
            label_axes(axes, result.model, sensor, result.model.sensor_unit(sensor))
    return figure


def profiles_figure(profiles: Mapping[str, Profile], new: NewFigure = Figure) -> Figure:
    with panels(min(len(profiles), MOST_PANELS), new) as (figure, grid):
        for axes, (name, row) in zip(grid, profiles.items(), strict=False):
            axes.plot(row.values, row.rise, ".-", color=BLUE)
            axes.axhline(row.threshold, color=ORANGE, linewidth=1)
            wide = row.values.min() > 0 and row.values.max() > 30 * row.values.min()
            axes.set(
                title=name,
                ylabel="-2 log of the likelihood ratio",
                xscale="log" if wide else "linear",
                ylim=(-0.2, 2 * row.threshold),
            )
            axes.xaxis.set_major_formatter("{x:.4g}")
    return figure


def posterior_figure(posterior: Posterior, new: NewFigure = Figure) -> Figure:
    with panels(min(len(posterior.draws), MOST_PANELS), new) as (figure, grid):
        for axes, (name, draws) in zip(grid, posterior.draws.items(), strict=False):
            axes.hist(np.transpose(draws), 30, histtype="step", density=True)
            axes.set(title=f"{name}, by chain", yticks=[])
    return figure


def lines_figure(
    x: Array | np.ndarray, lines: Mapping[str, Array | np.ndarray], title: str, across: str, new: NewFigure = Figure
) -> Figure:
    with panels(1, new) as (figure, [axes]):
        for label, values in lines.items():
            axes.plot(x, values, label=label)
        axes.set(title=title, xlabel=across)
    return figure


def design_figure(design: Design, new: NewFigure = Figure) -> Figure:
    """The predicted run with its sample times, and each input that it schedules."""
    result, run = design.prediction, design.experiment
    names, end = list(result.mean)[:MOST_PANELS], np.max(result.times)
    with panels(len(names) + len(run.schedules), new) as (figure, grid):
        for axes, name in zip(grid, names, strict=False):
            draw_trajectory(axes, result, name, "predicted")
            draw_points(axes, run.times, np.interp(run.times, result.times, result.mean[name]), "sample times")
            label_axes(axes, result.model, name, result.model.unit(name))
        for axes, (name, (times, values)) in zip(grid[len(names) :], run.schedules.items(), strict=True):
            axes.step([*times, end], [*values, values[-1]], where="post", color=GREY)
            label_axes(axes, result.model, name, result.model.unit(name))
    return figure


def sensitivity_figure(result: Sensitivity, new: NewFigure = Figure) -> Figure:
    """Plot the Sobol indices at the last time and, if there are several times, the largest total indices over time."""
    names, over_time = (
        sorted(result.distributions, key=lambda name: -result.total[name].value)[:20],
        len(result.times) > 2,
    )
    with panels(1 + over_time, new) as (figure, grid):
        figure.set_figheight(max(3.2, 1 + 0.3 * len(names)))
        for shift, label, colour, indices in (
            (-0.2, "alone", GREY, result.first),
            (0.2, "in all", "black", result.total),
        ):
            values, errors = np.transpose([indices[name] for name in names])
            grid[0].barh(
                np.arange(len(names)) + shift, values, 0.4, xerr=errors, color=colour, ecolor=ORANGE, label=label
            )
        grid[0].set(
            yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5), xlabel="share of the variance"
        )
        grid[0].set_title(f"{result.formula} at t = {result.times[-1]:g}")
        for name in sorted(names, key=lambda name: -np.nanmax(result.total_over_time[name].value))[: 8 * over_time]:
            grid[1].plot(result.times, result.total_over_time[name].value, label=f" {name}")
            label_axes(grid[1], result.model, "share in all, over time")
    return figure


def diagram_figure(diagram: Diagram, new: NewFigure = Figure) -> Figure:
    (across, x), (up, y) = diagram.axes.items()
    colours = matplotlib.colormaps["Set2" if len(diagram.labels) <= 8 else "tab20"]
    with panels(1, new) as (figure, [axes]):
        figure.set_figheight(4.2)
        axes.grid(False)
        axes.pcolormesh(x, y, colours(diagram.regimes.T % colours.N), shading="nearest")
        patches = [Patch(color=colours(index % colours.N)) for index in range(len(diagram.labels))]
        figure.legend(patches, diagram.labels, loc="outside right center", title="what can live")
        axes.set(xlabel=across, ylabel=up)
    return figure
