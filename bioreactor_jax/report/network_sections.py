"""What the report says about learnt rates."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from bioreactor_jax.identification.named_laws import NearestLaw, inputs_along, rates_at
from bioreactor_jax.identification.network_fit import NetworkFit
from bioreactor_jax.identification.prediction import Curves
from bioreactor_jax.identification.training import Stages
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import parse_formula
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.report.page import Section
from bioreactor_jax.report.plots import BLUE, GREY, ORANGE, panels

MOST_DOTS = 600
# A rate law with a larger relative RMS error than this says little about the learnt rate.
NEAR = 0.15


def rates_figure(model: Model, title: str, curves: Sequence[Curves], laws: Mapping[str, NearestLaw]) -> Figure:
    network, ranges = model.structure.networks[title], np.asarray(model[title].ranges)
    data = inputs_along(curves, network.inputs, True)
    data = {given: own[:: -(-len(own) // MOST_DOTS)] for given, own in data.items()}
    at_data, count = rates_at(model, title, data)[:, 0], len(network.inputs)
    with panels(len(network.outputs) * count, Figure, count if count > 1 else None) as (figure, grid):
        for column, (given, (low, high)) in enumerate(zip(network.inputs, ranges, strict=True)):
            margin = 0.1 * (high - low) or 0.01 * abs(high) or 1
            axis = np.linspace(max(low - margin, 0 if low >= 0 else -np.inf), high + margin, 400)
            inputs = {other: np.median(own) + 0 * axis for other, own in data.items()} | {given: axis}
            for row, (output, rates) in enumerate(zip(network.outputs, rates_at(model, title, inputs), strict=True)):
                axes, band = grid[row * count + column], np.quantile(rates[1:], [0.05, 0.95], 0, method="weibull")
                axes.fill_between(axis, *band, color=BLUE, alpha=0.2, linewidth=0, label="90% band")
                axes.plot(axis, rates[0], color=BLUE, label="learnt rate")
                axes.plot(
                    data[given], at_data[row], ".", color="black", alpha=0.5, markersize=4, label="at the samples"
                )
                axes.set(xlim=axis[[0, -1]], ylim=axes.get_ylim())
                with np.errstate(all="ignore"):
                    law = Scope({}, inputs, xp=np)(parse_formula(laws[output].formula)) + 0 * axis
                axes.plot(axis, law, "--", color=ORANGE, linewidth=1.2, label="nearest law")
                for ends in ((axis[0], low), (high, axis[-1])):
                    axes.axvspan(*ends, color=GREY, alpha=0.15, linewidth=0, label="no data")
                axes.set_title(_with_unit(model, output))
                axes.set_xlabel(_with_unit(model, given))
    return figure


def _with_unit(model: Model, title: str) -> str:
    unit = model.time_unit if title == "t" else model.unit(title)
    return f"{title} ({unit})" if unit else title


def stages_figure(stages: Stages) -> Figure:
    with panels(1, Figure) as (figure, [axes]):
        axes.loglog(stages.penalty, stages.fitted, ".-", color=BLUE, label="fitted runs")
        axes.loglog(stages.penalty, stages.held_out, ".-", color=ORANGE, label="held-out runs")
        axes.axvline(stages.penalty[stages.chosen], color=GREY, linestyle="--", linewidth=1, label="chosen")
        axes.invert_xaxis()
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
        errors = np.r_[stages.fitted, stages.held_out]
        axes.set_yticks([float(f"{tick:.2g}") for tick in np.geomspace(errors.min(), errors.max(), 4)])
        axes.set(xlabel="penalty on the weights", title="RMS of the weighted residuals")
    return figure


def network_sections(fit: NetworkFit, curves: Sequence[Curves], laws: Mapping[str, NearestLaw]) -> list[Section]:
    sections = []
    for title in fit.networks:
        network = fit.model.structure.networks[title]
        text = "Each dot is the rate at the fitted state of one sample, and so shows where the data lie."
        if len(network.inputs) > 1:
            text += " A curve holds the other inputs at their medians, so it may pass where there are no data."
        rows: list[list] = [
            [output, laws[output].formula, f"{laws[output].error:.1%}", "yes" if laws[output].error < NEAR else "no"]
            for output in network.outputs
        ]
        table = [["rate", "nearest named law", "RMS difference along the runs", "near"], *rows]
        sections.append(Section(f"Learnt rates of {title}", text, rates_figure(fit.model, title, curves, laws), table))
    text = (
        "The penalty keeps the rates smooth. It was lowered until runs that were held out were predicted no "
        "better. As these runs made that choice, --validate is the stricter test."
    )
    return [*sections, Section("Training", text, stages_figure(fit.stages))]
