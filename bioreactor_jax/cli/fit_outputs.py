"""What `bioreactor fit` writes, for one fit, for a fit of each run, and for a score."""

import argparse
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from bioreactor_jax.cli.output import Output, listed_runs, notes_of
from bioreactor_jax.errors import collected_warnings
from bioreactor_jax.identification import bootstrap, profile
from bioreactor_jax.identification.comparison import Score
from bioreactor_jax.identification.each import Fits
from bioreactor_jax.identification.named_laws import laws_along
from bioreactor_jax.identification.network_fit import NetworkFit
from bioreactor_jax.identification.population_fit import PopulationFit
from bioreactor_jax.identification.prediction import Curves, fitted_curves
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.identification.summary import FitSummary, set_by_runs
from bioreactor_jax.identification.validation import Assessment, Errors, fit_errors
from bioreactor_jax.io.model_file import model_text
from bioreactor_jax.io.result_files import csv_text


def fit_content(result: Fit) -> dict[str, Any]:
    parameters = {name: row._asdict() for name, row in result.parameters.items()}
    if isinstance(result, PopulationFit):
        for name, spread in result.spread.items():
            parameters[name] |= {"spread": spread, "spread_sd": result.spread_sd[name]}
    return {
        "parameters": parameters,
        "chi2": result.chi2,
        "log_likelihood": result.log_likelihood,
        **({} if result.log_prior is None else {"log_prior": result.log_prior}),
        "readings": result.readings,
        "converged": result.converged,
        "aic": result.aic,
        "null_directions": result.null_directions,
        "correlation": result.correlation,
        "starts": {"chi2": result.starts.chi2, "failed": result.starts.failed},
    }


def _states(result: Fit, curves: Sequence[Curves]) -> dict[str, np.ndarray]:
    """Return the fitted states at each sample time. With several experiments, a last column names the experiment."""
    parts = []
    for run, curve in zip(result.experiments, curves, strict=True):
        rows = np.unique(run.times, return_index=True)[1]
        parts.append({title: column[rows] for title, column in curve.states.columns().items()})
        if len(curves) > 1:
            parts[-1]["experiment name"] = np.full(len(rows), run.name)
    return {title: np.concatenate([part[title] for part in parts]) for title in parts[0]}


def _errors_content(errors: Mapping[str, Errors]) -> dict[str, Any]:
    return {key: {sensor: getattr(own, key) for sensor, own in errors.items()} for key in ("rmse", "r2")}


def _assessment_content(result: Assessment) -> dict[str, Any]:
    runs = {run.name: _errors_content(result.errors([number])) for number, run in enumerate(result.experiments)}
    return _errors_content(result.errors()) | {"runs": runs}


def _fit_sections() -> ModuleType:
    from bioreactor_jax.report import fit_sections  # Matplotlib is slow to import.

    return fit_sections


def write_score(score: Score, log_prior: float | None, result: Assessment, cautions: list[str], output: Output) -> None:
    facts = {"readings": score.readings, "chi2": score.chi2, "log_likelihood": score.log_likelihood}
    facts |= {} if log_prior is None else {"log_prior": log_prior}
    output.write(
        f"Score of {result.model.name}",
        {"data": listed_runs(result.experiments), **facts},
        summary="\n".join([*(f"{label} = {value:.10g}" for label, value in facts.items()), repr(result)]),
        content=facts | _assessment_content(result),
        texts={},
        sections=lambda report: [*_fit_sections().assessment_sections(result), report.model_section(result.model)],
        warnings=[*cautions, *(message for message in result.warnings if message not in result.cautions)],
        notes=notes_of(result.experiments),
    )


def write_each(result: Fits, output: Output) -> None:
    runs = {}
    for name, own in result.fits.items():
        content = {key: value for key, value in fit_content(own).items() if key not in ("correlation", "starts")}
        runs[name] = content | {"warnings": own.warnings}
    output.write(
        f"Fits of {result.model.name}",
        {"data": listed_runs(result.experiments), "fitted": len(result.fits)},
        summary=repr(result),
        content={"runs": runs, "failures": result.failures},
        texts={"parameters.csv": csv_text(result.columns())},
        sections=lambda report: [*_fit_sections().each_sections(result), report.model_section(result.model)],
        warnings=result.warnings,
        notes=notes_of(result.experiments),
    )


def write_fit(result: Fit, held_out: Assessment | None, output: Output, options: argparse.Namespace) -> None:
    with collected_warnings() as of_curves:
        curves = fitted_curves(result)
    # An ODE fit has already warned about its own solver steps.
    of_curves = [text for text in of_curves if options.method != "ode" or "network" in text or "draws" in text]
    cautions = list(dict.fromkeys(result.warnings + of_curves))
    notes, errors = notes_of(result.experiments), fit_errors(result, curves)
    content, lines = fit_content(result) | _errors_content(errors), [repr(result)]
    summary = FitSummary.of(result, [own.states for own in curves])
    content |= {"bounds": result.bounds, "ranges": summary.ranges, "ridge": summary.ridge._asdict()}
    content |= {"information": result.information, "noise_factor": result.noise_factor}
    content["set_by_runs"] = set_by_runs(result)
    if isinstance(result, NetworkFit):
        laws = laws_along(result.model, curves)
        content["training"] = result.stages._asdict() | {"effective_size": result.effective_size}
        content["nearest_laws"] = {output: law._asdict() for output, law in laws.items()}
        lines += [f"{output} is nearest to {law.formula}, within {law.error:.1%}" for output, law in laws.items()]
    with collected_warnings() as of_profiles:
        profiles = profile(result, progress=True) if options.profile else {}
    for name, row in profiles.items():
        content["parameters"][name] |= {"profile_interval": row.interval, "profile_open": row.open}
        ends = ["open" if unbounded else f"{end:.5g}" for end, unbounded in zip(row.interval, row.open, strict=True)]
        lines.append(f"profile of {name}: {' to '.join(ends)}")
    if options.bootstrap:
        with collected_warnings() as of_copies:
            copies = bootstrap(result, options.bootstrap, key=options.seed)
        cautions += of_copies
        for name, (low, high) in copies.interval.items():
            content["parameters"][name] |= {"bootstrap_sd": copies.sd[name], "bootstrap_interval": (low, high)}
            lines.append(
                f"bootstrap of {name}: {low:.5g} to {high:.5g}, from {options.bootstrap - copies.failed} copies"
            )
    if held_out is not None:
        content["validation"] = _assessment_content(held_out)
        lines += ["Each run predicted by a fit of the others:", repr(held_out)]
        cautions += held_out.warnings
        if options.method != "ode":
            notes.append("A held-out run is predicted by the fitted ODE, whose bands hold no process noise.")
    if apart := list(dict.fromkeys(name.partition("[")[0] for name in result.values if "[" in name)):
        notes.append(
            f"model.toml holds the shared values and any spreads. See result.json for each run's {', '.join(apart)}."
        )

    def sections(report: ModuleType) -> list:
        own = _fit_sections()
        parts = own.fit_sections(result, curves, errors, options.seed)
        place = next(number for number, part in enumerate(parts) if part.figure is not None)
        if isinstance(result, NetworkFit):
            from bioreactor_jax.report.network_sections import network_sections

            parts[place:place] = network_sections(result, curves, laws)
        parts[place:place] = own.assessment_sections(held_out) if held_out else []
        return [*parts, *([own.profile_section(profiles)] if profiles else []), report.model_section(result.model)]

    output.write(
        f"Fit of {result.model.name}",
        {"data": listed_runs(result.experiments), "readings": result.readings, "chi2": result.chi2, "AIC": result.aic},
        summary="\n".join(lines),
        content=content,
        texts={"model.toml": model_text(result.model), "states.csv": csv_text(_states(result, curves))},
        sections=sections,
        warnings=[*cautions, *of_profiles],
        notes=notes,
    )
