"""Figures of an optimal plan."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from bioreactor_jax.analysis.stoichiometry import at_start
from bioreactor_jax.identification.summary import beyond, ranges_along
from bioreactor_jax.planning.optimum import Optimum
from bioreactor_jax.report.plots import GREY, MOST_PANELS, ORANGE, NewFigure, draw_trajectory, label_axes, panels
from bioreactor_jax.report.run_plots import draw_schedule

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def optimum_figure(optimum: Optimum, new: NewFigure = Figure, inputs: bool = True) -> Figure:
    """The inputs that the plan schedules, and the predicted run with its limits."""
    result, run = optimum.prediction, optimum.experiment
    names, scheduled = list(result.mean)[:MOST_PANELS], list(run.schedules) * inputs
    left = beyond(optimum.fitted_ranges, ranges_along(result)) if optimum.fitted_ranges else {}
    with panels(len(scheduled) + len(names), new) as (figure, grid):
        for axes, name in zip(grid, [*scheduled, *names], strict=True):
            if name in scheduled:
                draw_schedule(axes, run.schedules[name], run.times.max(), color=GREY)
            else:
                draw_trajectory(axes, result, name, "mean" if result.uncertain else "predicted")
            _draw_limits(axes, optimum, name)
            if name in left:
                axes.axhspan(*optimum.fitted_ranges[name], color=GREY, alpha=0.12, linewidth=0, label="fitted range")
            label_axes(axes, result.model, name, result.model.unit(name))
    return figure


def _draw_limits(axes: "Axes", optimum: Optimum, name: str) -> None:
    model, end = optimum.experiment.applied_to(optimum.model), np.max(optimum.prediction.times)
    for constraint in optimum.constraints:
        for side, bound in ((constraint.low, constraint.high), (constraint.high, constraint.low)):
            varying = {*model.structure.moving, *model.structure.timed, *model.inputs, *optimum.experiment.schedules}
            if side.value != name or model.structure.reads([bound]) & varying:
                continue
            level = float(at_start(model)(bound))
            if constraint.final:
                axes.plot(end, level, "_", color=ORANGE, markersize=14, markeredgewidth=2, label="limit at the end")
            else:
                axes.axhline(level, color=ORANGE, linestyle="--", linewidth=1, label="limit")
