"""What the report says about each kind of result."""

from collections.abc import Sequence

import numpy as np

from bioreactor_jax.analysis.equilibria import Diagram
from bioreactor_jax.analysis.sobol import Sensitivity
from bioreactor_jax.analysis.specific_rates import SpecificRates
from bioreactor_jax.controllers.result import ClosedLoop
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.io.model_file import model_text
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.planning.optimum import Optimum
from bioreactor_jax.planning.result import Design
from bioreactor_jax.report import optimum_plots, plots, run_plots
from bioreactor_jax.report.page import Section
from bioreactor_jax.results.base import Trajectories


def model_section(model: Model) -> Section:
    return Section("Model", model.structure.declaration["description"], listing=model_text(model, weights=False))


def input_sections(model: Model, runs: Sequence[Experiment]) -> list[Section]:
    figure = run_plots.inputs_figure(model, runs, max(np.max(run.times) for run in runs))
    return [] if figure is None else [Section("Inputs and events", figure=figure)]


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
    inputs = input_sections(result.model, [result.experiment])
    return [Section("Trajectories", text, plots.states_figure(result)), *inputs, final_values(result)]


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
    if not result.estimator.probabilistic and result.experiment.measured:
        sections.append(
            Section("The signal", "These are the readings that the observer used.", plots.signals_figure(result))
        )
    return [*sections, *input_sections(result.model, [result.experiment]), final_values(result)]


def rates_sections(results: Sequence[SpecificRates]) -> list[Section]:
    text = (
        "Each rate is for the interval between two samples, corrected for feeds, outflows and samples. Uptake is "
        "negative. A bar is one standard error, from the sensors' noise; neighbours share a reading, and so err in "
        "opposite directions."
    )
    rows = [[own.experiment.name, *row] for own in results for row in own.to_dataframe().to_numpy().tolist()]
    return [
        Section("Specific rates", text, run_plots.rates_figure(results)),
        *input_sections(results[0].model, [own.experiment for own in results]),
        Section("Values", table=[["run", "quantity", "from", "to", "value", "standard error", "unit"], *rows]),
    ]


def sensitivity_sections(result: Sensitivity) -> list[Section]:
    text = (
        f"At the end, {result.formula} has a mean of {result.mean[-1]:.5g} and an sd of {result.sd[-1]:.3g}. The "
        "first-order index is the fraction of its variance that knowing a value would remove, on average. A value "
        "whose total index is near zero can be fixed."
    )
    rows = [
        [name, *(np.round([*result.first[name], *result.total[name]], 4) + 0), law]
        for name, law in result.distributions.items()
    ]
    header = ["", "alone (first order)", "error", "in all (total)", "error", "drawn from"]
    return [Section("What matters most", text, plots.sensitivity_figure(result), [header, *rows])]


def finding_section(title: str, lines: Sequence[str], diagram: Diagram | None) -> Section:
    return Section(title, figure=None if diagram is None else plots.diagram_figure(diagram), listing="\n".join(lines))


def design_sections(design: Design) -> list[Section]:
    header = ["", "value", "95% before: from", "to", "95% after: from", "to"]
    rows = [
        [name, design.values[name], *intervals["before"], *intervals["after"]]
        for name, intervals in design.intervals.items()
    ]
    text = "These intervals are computed at the model's present values, and are only as good as those."
    return [
        Section("Expected intervals", text, table=[header, *rows]),
        Section(
            "The run",
            " ".join([f"Read {', '.join(design.sensors)} at the marked times.", *design.notes]),
            plots.design_figure(design),
        ),
        *[Section("What was chosen", table=[["", "value"], *design.choices.items()])] * bool(design.choices),
    ]


def optimum_sections(optimum: Optimum) -> list[Section]:
    runs = [score.experiment.replace(name=name) for name, score in optimum.scores.items()]
    inputs = run_plots.inputs_figure(optimum.model, runs, max(run.times.max() for run in runs))
    text = "The mean over fresh draws, and the band that holds 90% of them at each time." * optimum.prediction.uncertain
    return [
        *[_comparison_section(optimum)] * bool(optimum.gains),
        *[Section("The plan", figure=inputs)] * (inputs is not None),
        Section("The run", text, optimum_plots.optimum_figure(optimum, inputs=False)),
        *[_limits_section(optimum)] * bool(optimum.limits or optimum.range_prices),
        *[Section("What was chosen", table=[["", "value"], *optimum.choices.items()])] * bool(optimum.choices),
    ]


def _comparison_section(optimum: Optimum) -> Section:
    scores, gains = optimum.scores.values(), [optimum.gains.get(name) for name in optimum.scores]
    rows: list[list] = [
        ["objective", *(score.objective.value for score in scores)],
        ["gain of the optimal plan over it", *(gain.objective if gain else "" for gain in gains)],
    ]
    text = "The objective is read at the end of each run."
    if optimum.probability is None:
        rows += [
            [label, *("kept" if score.kept[label].value else "broken" for score in scores)] for label in optimum.limits
        ]
    else:
        span = "{:.4g} to {:.4g}".format
        rows.insert(1, ["90% of the draws", *(span(*score.band) for score in scores)])
        rows.append(["95% interval of the mean gain", *(span(*gain.interval) if gain else "" for gain in gains)])
        rows.append(["the gain in 90% of the draws", *(span(*gain.band) if gain else "" for gain in gains)])
        shares = {label: [score.kept[label] for score in scores] for label in optimum.limits}
        shares |= {"all limits": [score.all_kept for score in scores]} if len(shares) > 1 else {}
        rows += [
            [f"keeps {label}", *(f"{value:.1%} ± {error:.1%}" for value, error in own)] for label, own in shares.items()
        ]
        text = "Each plan is scored on fresh random draws. The nominal plan is the best at the model's values."
    return Section("The plans compared", text, table=[["", *optimum.scores], *rows])


def _limits_section(optimum: Optimum) -> Section:
    rows: list[list] = [
        [label, "yes" if limit.binds else "no", limit.price, limit.margin, limit.time]
        for label, limit in optimum.limits.items()
    ]
    rows += [
        ["the {1} end of the range of {0}".format(*label.rsplit(" ", 1)), "yes", price, "", ""]
        for label, price in optimum.range_prices.items()
    ]
    text = (
        "A price is how much the objective would improve for each unit by which that limit were eased. Margins are "
        f"from a fine simulation at the model's values, whose worst breach is {optimum.breach:.2g} of its limit."
    )
    return Section("Limits, and their prices", text, table=[["", "binds", "price", "least margin", "at t"], *rows])


def control_sections(result: ClosedLoop) -> list[Section]:
    rows = [[name.replace("_", " "), *answer] for name, answer in result.scores.items()]
    text = "Each is a mean over the paths. The tracking error is an RMS over time, and the effort sums all moves."
    text += " A breach is given as a fraction of its limit." * ("breach" in result.scores)
    return [Section("Scores", text, table=[["", "value", "Monte Carlo error"], *rows]), *simulation_sections(result)]
