"""What the report says about each kind of result."""

from collections.abc import Mapping, Sequence

import numpy as np

from bioreactor_jax.analysis.equilibria import Diagram
from bioreactor_jax.controllers.result import ClosedLoop
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.identification.prediction import Curves
from bioreactor_jax.identification.profiles import Profile
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.io.model_file import model_text
from bioreactor_jax.model.model import Model
from bioreactor_jax.planning.result import Design
from bioreactor_jax.report import plots
from bioreactor_jax.report.page import Section
from bioreactor_jax.results.base import Trajectories


def model_section(model: Model) -> Section:
    return Section("Model", model.structure.declaration["description"], listing=model_text(model))


def final_values(result: Trajectories) -> Section:
    last = int(np.argmax(result.times))
    parts = {"value": result.mean}
    if result.bounded:
        parts = {"centre": result.mean, "lower": result.quantiles[0], "upper": result.quantiles[1]}
    elif result.uncertain:
        parts = {"mean": result.mean, "sd": result.sd} | {f"{100 * q:g}%": band for q, band in result.quantiles.items()}
    rows = [[name, *(part[name][last] for part in parts.values()), result.model.unit(name)] for name in result.mean]
    return Section(f"At t = {result.times[last]:g} {result.model.time_unit}", table=[["", *parts, "unit"], *rows])


def simulation_sections(result: Trajectories) -> list[Section]:
    text = "The mean over paths, and the band that holds 90% of them at each time." if result.uncertain else ""
    return [Section("Trajectories", text, plots.states_figure(result)), final_values(result)]


def estimate_sections(result: Estimate) -> list[Section]:
    text = "Each point uses later readings too." if result.smoothed else "Each point uses the readings up to its time."
    if not result.estimator.probabilistic:
        text = "Each point uses the readings up to its time, with a straight line through any gap between them."
    sections = [Section("Estimated states", text, plots.states_figure(result))]
    if result.probabilities:
        figure = plots.lines_figure(result.times, result.probabilities, "probability", "time")
        sections.append(Section("Which model fits", figure=figure))
    if result.experiment.measured and result.estimator.probabilistic:
        text = (
            "A right model leaves about 95% of the innovations in the grey band, with a mean of 0, an RMS of 1 and no "
            "pattern. Each p is the chance of innovations at least so large, or so correlated, if it is right."
        )
        header = ["sensor", "readings", "mean", "RMS", "p (size)", "autocorrelation", "p (whiteness)"]
        rows = [[name, row.readings, *np.round(row[1:], 3)] for name, row in result.diagnostics.items()]
        sections.append(Section("Predictions and innovations", text, plots.innovations_figure(result), [header, *rows]))
    return [*sections, final_values(result)]


def parameter_section(fit: Fit) -> Section:
    source = "the scatter of the residuals" if fit.rescaled else "the model's noise levels"
    rows = [[name, row.value, row.sd, *row.interval, fit.unit(name)] for name, row in fit.parameters.items()]
    header = ["", "value", "standard error", "95% from", "to", "unit"]
    return Section(
        "Fitted values", f"Errors and intervals are linearised, and rest on {source}.", table=[header, *rows]
    )


def fit_sections(fit: Fit, curves: Sequence[Curves]) -> list[Section]:
    banded = "The band is the uncertainty of the curve that comes from the fitted values, without sensor noise."
    sections = [
        parameter_section(fit),
        Section("Data and fit", banded if curves[0].sensors.uncertain else "", plots.fit_figure(fit, curves)),
        Section(
            "Residuals",
            "Reading less fit. A good model leaves about 95% in the grey band, with no pattern in time.",
            plots.residuals_figure(fit),
        ),
    ]
    if 1 < len(fit.values) <= 15:
        rows = [[name, *row] for name, row in zip(fit.values, fit.correlation.round(2), strict=True)]
        text = "Near 1 or -1, the data determine only a combination of the two values."
        sections.append(Section("Correlations", text, table=[["", *fit.values], *rows]))
    if len(fit.starts.chi2) > 1:
        reached = np.count_nonzero(fit.starts.cost <= np.nanmin(fit.starts.cost) + 0.01 * fit.noise_factor + 1e-9)
        sections.append(Section("Starts", f"{reached} of {len(fit.starts.chi2)} starts reached the best fit."))
    return sections


def profile_section(profiles: Mapping[str, Profile]) -> Section:
    rows = [
        [name, *("open" if unbounded else end for end, unbounded in zip(row.interval, row.open, strict=True))]
        for name, row in profiles.items()
    ]
    text = "Each value is held in turn and the others fitted again. Below the line lies the 95% interval."
    return Section("Profile likelihoods", text, plots.profiles_figure(profiles), [["", "95% from", "to"], *rows])


def finding_section(title: str, lines: Sequence[str], diagram: Diagram | None) -> Section:
    return Section(title, figure=None if diagram is None else plots.diagram_figure(diagram), listing="\n".join(lines))


def design_sections(design: Design) -> list[Section]:
    header = ["", "value", "95% before: from", "to", "95% after: from", "to"]
    rows = [
        [name, design.values[name], *intervals["before"], *intervals["after"]]
        for name, intervals in design.intervals.items()
    ]
    text = "Linearised at the model's values, and so only as good as those are."
    return [
        Section("Expected intervals", text, table=[header, *rows]),
        Section(
            "The run",
            " ".join([f"Read {', '.join(design.sensors)} at the marked times.", *design.notes]),
            plots.design_figure(design),
        ),
        *[Section("What was chosen", table=[["", "value"], *design.choices.items()])] * bool(design.choices),
    ]


def control_sections(result: ClosedLoop) -> list[Section]:
    rows = [[name.replace("_", " "), *answer] for name, answer in result.scores.items()]
    text = "Means over the paths. The tracking error is an RMS over time, and the effort the sum of the input's moves."
    return [Section("Scores", text, table=[["", "value", "Monte Carlo error"], *rows]), *simulation_sections(result)]
