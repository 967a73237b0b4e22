"""What the report says about fits, and about how well a model predicts."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from bioreactor_jax.identification.each import Fits
from bioreactor_jax.identification.network_fit import NetworkFit
from bioreactor_jax.identification.population_fit import PopulationFit
from bioreactor_jax.identification.prediction import Curves, filter_predictions, fitted_curves, sample_paths
from bioreactor_jax.identification.profiles import Profile
from bioreactor_jax.identification.readers import FilterReader
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.identification.validation import Assessment, Errors
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.variation import keeps_sign
from bioreactor_jax.report import plate_plots, plots, run_plots
from bioreactor_jax.report.page import Section
from bioreactor_jax.report.sections import input_sections

SAMPLE_PATHS = 8
MOST_GROUPS = 100
_REPLICATE = re.compile(r"(?i)rep\w*")


def _parameter_sections(fit: Fit) -> list[Section]:
    source = "the scatter of the residuals" if fit.rescaled else "the model's noise levels"
    rows: list[list] = [
        [name, row.value, row.sd, *row.interval, fit.unit(name)] for name, row in fit.parameters.items()
    ]
    header, text = (
        ["", "value", "standard error", "95% from", "to", "unit"],
        f"Errors and intervals are linearised, and rest on {source}.",
    )
    if isinstance(fit, NetworkFit):
        text = "Errors and intervals come from a bootstrap over the runs, in which the networks are trained again."
    if not rows:
        return []
    shared, apart = ([row for row in rows if ("[" in row[0]) == own] for own in (False, True))
    if len(rows) <= 12 or not apart:
        return [Section("Fitted values", text, table=[header, *rows])]
    values: dict[str, list[float]] = {}
    for name, value, *_ in apart:
        values.setdefault(name.partition("[")[0], []).append(value)
    ranges: list[list] = [
        [name, len(own), *np.quantile(own, [0, 0.5, 1]), fit.unit(name)] for name, own in values.items()
    ]
    return [
        *[Section("Fitted values", text, table=[header, *shared])] * bool(shared),
        Section("Fitted for each run", table=[["", "runs", "minimum", "median", "maximum", "unit"], *ranges]),
        Section("The values of each run", table=[header, *apart]),
    ]


def _spread_section(fit: PopulationFit) -> Section:
    rows: list[list] = [
        [name, fit.values[name], spread, fit.spread_sd[name], "logarithm" if keeps_sign(fit.model, name) else "value"]
        for name, spread in fit.spread.items()
    ]
    text = "A spread of 0.1 in the logarithm is about 10%. The curves below are for each run's own values."
    return Section(
        "Variation between runs", text, table=[["", "population", "spread", "standard error", "scale"], *rows]
    )


def _errors_table(model: Model, errors: Mapping[str, Errors]) -> list[list]:
    rows = [
        [name, own.readings, float(f"{own.rmse:.3g}"), model.sensor_unit(name), round(own.r2, 3)]
        for name, own in errors.items()
    ]
    return [["sensor", "readings", "RMSE", "unit", "R²"], *rows]


def fit_sections(fit: Fit, curves: Sequence[Curves], errors: Mapping[str, Errors], seed: int = 0) -> list[Section]:
    if isinstance(fit.problem.reader, FilterReader):
        text = (
            "The filter predicts each reading from those before it, and the residuals are measured from that. The grey "
            "paths are drawn from the fitted model with no data, and should look like the readings in their spread."
        )
        figure = run_plots.filter_figure(fit, filter_predictions(fit), sample_paths(fit, SAMPLE_PATHS, seed))
    else:
        banded = curves[0].sensors.uncertain and run_plots.have_own_panels(fit.experiments)
        text = "The band is the uncertainty of the curve that comes from the fitted values, without sensor noise."
        text *= banded and not run_plots.is_steady(fit.experiments)
        figure = run_plots.curves_figure(fit.model, fit.experiments, curves, "fit")
    sections = [
        *_parameter_sections(fit),
        *([_spread_section(fit)] if isinstance(fit, PopulationFit) else []),
        Section("Data and fit", text, figure, _errors_table(fit.model, errors)),
        Section(
            "Residuals",
            "A residual is a reading minus the fit. About 95% should lie in the grey band, with no pattern in time.",
            run_plots.residuals_figure(fit),
        ),
        *input_sections(fit.model, fit.experiments),
    ]
    if 1 < len(fit.values) <= 15:
        rows = [[name, *row] for name, row in zip(fit.values, fit.correlation.round(2), strict=True)]
        text = "Where a correlation is near 1 or -1, the data determine only a combination of the two values."
        sections.append(Section("Correlations", text, table=[["", *fit.values], *rows]))
    if len(fit.starts.chi2) > 1 and not isinstance(fit, NetworkFit):
        reached = np.count_nonzero(fit.starts.cost <= np.nanmin(fit.starts.cost) + 0.01 * fit.noise_factor + 1e-9)
        sections.append(Section("Starts", f"{reached} of {len(fit.starts.chi2)} starts reached the best fit."))
    return sections


def assessment_sections(result: Assessment) -> list[Section]:
    model, runs = result.model, result.experiments
    title, text = (
        "Data and prediction",
        "The model as it stands. The band should hold 90% of the readings: it is the sensor's noise.",
    )
    if result.fits:
        title = "Runs held out"
        text = (
            "Each run is predicted by a fit of the others. The band should hold 90% of the readings: it is the "
            "sensor's noise together with the uncertainty of the fitted values."
        )
    parity = run_plots.parity_figure(model, runs, [own.sensors.mean for own in result.curves])
    sections = [
        Section(
            "Errors of prediction",
            "The errors are pooled over all runs.",
            parity,
            _errors_table(model, result.errors()),
        )
    ]
    size = len(runs) if run_plots.is_steady(runs) else max(60 // len(run_plots.measured(model, runs)), 1)
    size = len(runs) if len(runs) > 3 * size else size
    for first in range(0, len(runs), size):
        part = slice(first, first + size)
        figure = run_plots.curves_figure(model, runs[part], result.curves[part], "predicted")
        sections.append(Section(f"{title}, continued", figure=figure) if first else Section(title, text, figure))
    if len(runs) > 1:
        sensors, each = list(result.errors()), [result.errors([number]) for number in range(len(runs))]
        rows: list[list] = [
            [run.name, *(float(f"{own[name].rmse:.3g}") if name in own else np.nan for name in sensors)]
            for run, own in zip(runs, each, strict=True)
        ]
        sections.append(Section("RMSE of each run", table=[["run", *sensors], *rows]))
    return sections if result.fits else [*sections, *input_sections(model, runs)]


def each_sections(result: Fits) -> list[Section]:
    curves = {name: fitted_curves(fit)[0] for name, fit in result.fits.items()}
    title = "The plate" if plate_plots.on_a_plate(result) else "The runs"
    sections = [
        Section(f"{title}: {sensor}", figure=plate_plots.wells_figure(result, curves, sensor))
        for sensor in run_plots.measured(result.model, result.experiments)
    ]
    table = result.columns()
    ranges: list[list] = [[name, *figures, result.model.unit(name)] for name, figures in result.ranges().items()]
    text = "A value whose standard error exceeds it is left out of these summaries. The last table has them all."
    header = ["", "runs", "minimum", "median", "maximum", "unit"]
    sections.append(Section("Fitted values", text, plate_plots.values_figure(result), [header, *ranges]))
    for labels in _groupings(result):
        groups = result.groups(*labels).reset_index(allow_duplicates=True)
        text = "A point for each run, and a mark at their mean. The table gives the mean and the sd between the runs."
        figure, rows = plate_plots.groups_figure(result, labels), groups.to_numpy().tolist()
        sections.append(Section(f"By {' and '.join(labels)}", text, figure, [list(groups.columns), *rows]))
    rows = list(map(list, zip(*(column.tolist() for column in table.values()), strict=True)))
    return [
        *sections,
        *input_sections(result.model, result.experiments),
        Section("Each run", table=[list(table), *rows]),
    ]


def _groupings(result: Fits) -> list[list[str]]:
    """Return up to four labels that some runs share, and then their combination if that has replicates."""
    labels = [label for label in result.labels if not _REPLICATE.fullmatch(label)]

    def groups(headings: list[str]) -> int:
        return len({tuple(map(run.labels.get, headings)) for run in result.experiments})

    single = [[label] for label in labels if 1 < groups([label]) < min(len(result.experiments), MOST_GROUPS)][:4]
    joint = [label for [label] in single]
    replicated = len(joint) > 1 and max(map(groups, single)) < groups(joint) <= len(result.experiments) / 2
    return [*single, *[joint] * replicated]


def profile_section(profiles: Mapping[str, Profile]) -> Section:
    rows = [
        [name, *("open" if unbounded else end for end, unbounded in zip(row.interval, row.open, strict=True))]
        for name, row in profiles.items()
    ]
    text = "Each value is fixed in turn, and the others are fitted again. Its 95% interval lies below the line."
    return Section("Profile likelihoods", text, plots.profiles_figure(profiles), [["", "95% from", "to"], *rows])
