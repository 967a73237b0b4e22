"""Figures of independent fits: in the layout of the plate, and by group."""

import math
import re
from collections.abc import Mapping, Sequence

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bioreactor_jax.identification.each import Fits
from bioreactor_jax.identification.prediction import Curves
from bioreactor_jax.io.tables.table import WELL
from bioreactor_jax.report.plots import BLUE, GREY, ORANGE, NewFigure, panels


def on_a_plate(fits: Fits) -> bool:
    return len(fits.experiments) > 1 and all(WELL.fullmatch(run.name) for run in fits.experiments)


def _places(fits: Fits) -> np.ndarray:
    """The row and the column of each run, from zero."""
    if on_a_plate(fits):
        places = np.array([(ord(run.name[0]) - ord("A"), int(run.name[1:]) - 1) for run in fits.experiments])
        if len(np.unique(places, axis=0)) == len(places):
            return places
    count = len(fits.experiments)
    return np.transpose(np.divmod(np.arange(count), min(12, max(4, math.ceil(math.sqrt(1.5 * count))), count)))


def _label_plate(axes: "matplotlib.axes.Axes", fits: Fits, rows: int, columns: int, shift: float) -> None:
    named = on_a_plate(fits)
    axes.set_xticks((np.arange(columns) + shift)[: columns * named], [str(n + 1) for n in range(columns * named)])
    axes.set_yticks((np.arange(rows) + shift)[: rows * named], [chr(ord("A") + n) for n in range(rows * named)])
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.grid(False)


def wells_figure(fits: Fits, curves: Mapping[str, Curves], sensor: str, new: NewFigure = Figure) -> Figure:
    """Plot each run's readings and fit on one scale. They share one pair of axes, since a hundred would be slow."""
    places, runs = _places(fits), fits.experiments
    (rows, columns), end = places.max(0) + 1, max(np.max(run.times) for run in runs) or 1
    readings = np.concatenate([run.samples[sensor] for run in runs if sensor in run.samples])
    low, high = min(np.nanmin(readings), 0), np.nanmax(readings)
    with panels(1, new) as (figure, [axes]):
        figure.set_size_inches(10, 0.5 + rows * min(7.5 / columns, 1.8))

        def placed(place: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
            height = np.clip((values - low) / (high - low or 1), -0.05, 1.1)
            return np.c_[place[1] + 0.05 + 0.9 * times / end, place[0] + 0.93 - 0.8 * height]

        points, lines = [], []
        for place, run in zip(places, runs, strict=True):
            points += [placed(place, run.times, run.samples[sensor])] if sensor in run.samples else []
            if run.name in curves:
                sensed, grid = curves[run.name].sensors, slice(len(run.times), None)
                lines.append(placed(place, np.asarray(sensed.times)[grid], sensed.mean[sensor][grid]))
            text = " ".join([run.name[:24]] * (not on_a_plate(fits)) + ["not fitted"] * (run.name in fits.failures))
            axes.text(place[1] + 0.04, place[0] + 0.04, text, fontsize=7, va="top", color=GREY)
        axes.plot(*np.vstack(points).T, "o", color=ORANGE, markersize=1.5 if columns > 6 else 3, markeredgewidth=0)
        axes.add_collection(LineCollection(lines, colors=BLUE, linewidths=0.8, zorder=3))
        axes.hlines(range(rows + 1), 0, columns, color=GREY, linewidth=0.3)
        axes.vlines(range(columns + 1), 0, rows, color=GREY, linewidth=0.3)
        scales = f"from {low:.3g} to {high:.3g} {fits.model.sensor_unit(sensor)}".rstrip()
        axes.set(xlim=(0, columns), ylim=(rows, 0), title=f"{sensor}, {scales}, over {end:.3g} {fits.model.time_unit}")
        _label_plate(axes, fits, rows, columns, 0.5)
    return figure


def _title(fits: Fits, name: str) -> str:
    return f"{name} ({fits.model.unit(name)})".removesuffix(" ()")


def values_figure(fits: Fits, new: NewFigure = Figure) -> Figure:
    """Each fitted value as a colour on the plate, or else run by run with its standard error."""
    places, table = _places(fits), fits.columns()
    with panels(len(fits.names), new, min(len(fits.names), 2)) as (figure, grid):
        for axes, name in zip(grid, fits.names, strict=True):
            values = fits.determined()[name]
            axes.set_title(_title(fits, name))
            if on_a_plate(fits) and not np.isnan(values).all():
                image = np.full(places.max(0) + 1, np.nan)
                image[tuple(places.T)] = values
                low, high = np.nanquantile(values, [0.02, 0.98])
                colours = matplotlib.colormaps["viridis"].with_extremes(bad="#e6eaef")
                figure.colorbar(axes.imshow(image, colours, vmin=low, vmax=high, aspect="auto"), extend="both")
                _label_plate(axes, fits, len(image), len(image.T), 0)
            else:
                axes.errorbar(
                    range(len(values)),
                    values,
                    np.where(values == values, table[f"{name}_sd"], 0),
                    fmt="o",
                    ms=3.5,
                    color=BLUE,
                )
                if len(values) <= 24:
                    axes.set_xticks(range(len(values)), [own[:12] for own in table["run"]], rotation=90)
    return figure


def groups_figure(fits: Fits, labels: Sequence[str], new: NewFigure = Figure) -> Figure:
    """A row for each group, with a point for each run and a mark at their mean."""
    keys = np.array([" · ".join(filter(None, map(run.labels.get, labels))) or "(none)" for run in fits.experiments])
    groups, names = list(dict.fromkeys(keys)), fits.names[:4]
    groups.sort(key=lambda text: float(text) if re.fullmatch(r"-?\d+\.?\d*", text) else math.inf)
    with panels(len(names), new, len(names)) as (figure, grid):
        figure.set_figheight(1 + 0.2 * max(len(groups), 6))
        for axes, name in zip(grid, names, strict=True):
            values = fits.determined()[name]
            axes.plot(values, list(map(groups.index, keys)), "o", color=ORANGE, markersize=3.5, markeredgewidth=0)
            members = [values[(keys == group) & ~np.isnan(values)] for group in groups]
            axes.plot(
                [own.mean() if len(own) else np.nan for own in members], range(len(groups)), "|", color=BLUE, ms=9
            )
            axes.set_yticks(range(len(groups)), [group[:40] * (axes is grid[0]) for group in groups])
            axes.set(title=_title(fits, name), ylim=(len(groups) - 0.5, -0.5))
    return figure
