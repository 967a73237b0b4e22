"""Say what follows from a model: its equilibria, invariants, and what its sensors could determine."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bioreactor_jax import analysis
from bioreactor_jax.analysis.equilibria import Diagram
from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli import sensitivity
from bioreactor_jax.cli.output import Output
from bioreactor_jax.errors import InputError, collected_warnings
from bioreactor_jax.io.model_file import model_text
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.training_range import untrained_warnings

GRID = 24
# With more states, the exact tests take minutes, so a larger model gets the one of identifiability only with --free.
MOST_STATES = 12
_STABILITY = {True: "stable", False: "unstable", None: "undecided"}


class Finding(NamedTuple):
    lines: list[str]
    content: object
    diagram: Diagram | None = None
    notes: tuple[str, ...] = ()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    listed: dict[str, Any] = {"type": shared.names, "action": "extend", "metavar": "NAMES"}
    add("--free", **listed, help="the unknowns, such as Ks,X.initial (default: all parameters)")
    add("--sensors", **listed, help="the sensors in use (default: all)")
    add("--diagram", nargs=2, metavar="NAME=LOW:HIGH", help="the two axes of an operating diagram: D=0:1 S_in=0:20")
    add("--fast", **listed, help="write reduced.toml, the model without these fast species")
    add("--experiment", metavar="FILE", help="test whether this run excites the --free names")
    add(
        "--window",
        type=shared.positive,
        metavar="T",
        help="the window of time for that test (default: a quarter of the run)",
    )
    sensitivity.add_arguments(parser)
    shared.add_common(parser)


def _equilibria(model: Model, options: argparse.Namespace) -> Finding:
    found = analysis.equilibria(model)
    lines = [
        f"{_STABILITY[equilibrium.stable] if equilibrium.isolated else 'an arbitrary one of a continuum'}: "
        + ", ".join(f"{name} = {value:.6g}" for name, value in equilibrium.state.items())
        for equilibrium in found
    ]
    content = [
        equilibrium._asdict() | {"eigenvalues": np.c_[equilibrium.eigenvalues.real, equilibrium.eigenvalues.imag]}
        for equilibrium in found
    ]
    timed = (
        model.structure.switching.timed_motion
        or model.structure.switches.moments
        or model.structure.switches.cycles
        or model.structure.triggers
    )
    notes = ("Equilibria are for the inputs of time zero, and without events.",) * bool(timed)
    return Finding(lines or ["None was found. A reactor that fills up has none."], content, notes=notes)


def _diagram(model: Model, options: argparse.Namespace) -> Finding:
    axes = shared.ranges("--diagram", options.diagram)
    if not all(isinstance(end, float) for ends in axes.values() for end in ends) or any(
        a >= b for a, b in axes.values()
    ):
        raise InputError("--diagram needs two numbers for each axis, the lower first.")
    middles = (np.arange(GRID) + 0.5) / GRID
    found = analysis.operating_diagram(
        model, {name: low + (high - low) * middles for name, (low, high) in axes.items()}
    )
    lines = [
        f"{label}: {100 * np.mean(found.regimes == index):.3g}% of the area" for index, label in enumerate(found.labels)
    ]
    return Finding(lines, found._asdict(), found)


def _invariants(model: Model, options: argparse.Namespace) -> Finding:
    found = analysis.invariants(model)
    sums = (" ".join(f"{'+-'[w < 0]} {abs(w):.6g} {name}" for name, w in weights.items()) for weights in found.values())
    return Finding([text.removeprefix("+ 1 ") for text in sums] or ["None."], found)


def _bounds(model: Model, options: argparse.Namespace) -> Finding:
    found = analysis.bounds(model)
    lines = [f"{name} <= {value:.6g} {model.unit(name)}".rstrip() for name, value in found.items() if value < np.inf]
    return Finding(lines or ["None follows from the scheme."], found)


def _balances(model: Model, options: argparse.Namespace) -> Finding:
    found, lines = analysis.balances(model), []
    for element, shares in found.items():
        unclosed = [f"{name} ({100 * share:+.3g}%)" for name, share in shares.items() if abs(share) > 1e-6]
        lines.append(f"{element} is not conserved by {', '.join(unclosed)}" if unclosed else f"{element} is conserved")
    return Finding(lines, found)


def _sensors(model: Model, options: argparse.Namespace) -> Finding:
    given = options.sensors or model.sensors
    more, sets = analysis.sufficient_sensors(model, given, most=1), analysis.sufficient_sensors(model, most=6)
    verdict = f"need {' and '.join(more[0].names)} beside them" if more and more[0].names else "suffice"
    lines = [f"The sensors in use {verdict}."] * bool(more and given)
    lines += [f"{', '.join(option.names)} (condition {option.condition:.3g})" for option in sets]
    return Finding(lines, [option._asdict() for option in sets])


def _observability(model: Model, options: argparse.Namespace) -> Finding:
    found = analysis.observability(model, options.sensors)
    return Finding([str(found)], found._asdict())


def _identifiability(model: Model, options: argparse.Namespace) -> Finding:
    found = analysis.identifiability(model, options.free, sensors=options.sensors)
    return Finding(
        str(found).splitlines(), found._asdict(), notes=tuple(f"Identifiability: {text}" for text in found.limits)
    )


def _excitation(model: Model, options: argparse.Namespace) -> Finding:
    run = shared.chosen_experiment(options.experiment, model, options)
    end = np.max(run.times, initial=0)
    if not options.free or not end:
        raise InputError("the test of excitation needs the unknowns, as --free, and an experiment with sample times.")
    settings = {"window": options.window or end / 4, "sensors": options.sensors, "experiment": run}
    found = analysis.excitation(model, np.linspace(0, end, 401), options.free, **settings)
    worst = found.ratio.argmin()
    text = f"{'Persistent' if found.persistent else 'Not persistent'}: weakest from t = {found.times[worst]:g}"
    return Finding([f"{text}, with a ratio of eigenvalues of {found.ratio[worst]:.3g}."], found._asdict())


def run(options: argparse.Namespace) -> None:
    if options.sensitivity is not None:
        return sensitivity.run(options)
    shared.refuse(options, sensitivity.FLAGS, "an analysis without --sensitivity", "Sobol indices")
    if not options.experiment:
        shared.refuse(options, ["--window"], "an analysis without --experiment", "the test of excitation")
    model = shared.chosen_model(options)
    output = Output(options, [options.experiment] * bool(options.experiment), ["reduced.toml"] * bool(options.fast))
    with collected_warnings() as of_reduction:
        texts = {"reduced.toml": model_text(analysis.reduce(model, options.fast))} if options.fast else {}
    small, asked = len(model.states) <= MOST_STATES, bool(options.free or options.sensors)
    # A required part raises its error. Any other is left out, with a note, if the model does not suit it.
    parts: list[tuple[str, str, Callable, bool, bool]] = [
        ("equilibria", "Equilibria", _equilibria, True, True),
        ("diagram", "Operating diagram", _diagram, bool(options.diagram), True),
        ("invariants", "Sums that no reaction changes", _invariants, True, False),
        ("bounds", "Bounds, whatever the kinetics", _bounds, True, False),
        ("balances", "Balances", _balances, bool(model.structure.compositions), True),
        ("sufficient_sensors", "Sensors that reveal every species without kinetics", _sensors, True, False),
        ("observability", "Observability", _observability, small, False),
        ("identifiability", "Structural identifiability", _identifiability, small or bool(options.free), asked),
        ("excitation", "Excitation", _excitation, bool(options.experiment), True),
    ]
    notes = [f"With over {MOST_STATES} states, observability is not tested, and identifiability only with --free."] * (
        not small
    )
    findings, cautions = {}, [*of_reduction, *untrained_warnings(model)]
    for key, title, find, _, required in (part for part in parts if part[3]):
        try:
            with collected_warnings() as told:
                findings[key, title] = find(model, options)
            cautions += told
        except InputError as error:
            if required:
                raise
            notes.append(f"{title}: left out, as {error}")
    output.write(
        f"Analysis of {model.name}",
        {"states": len(model.states), "sensors": ", ".join(options.sensors or model.sensors) or "none"},
        summary="\n".join("\n  ".join([f"{title}:", *finding.lines]) for (_, title), finding in findings.items()),
        content={key: finding.content for (key, _), finding in findings.items()},
        texts=texts,
        sections=lambda report: [
            *(
                report.finding_section(title, finding.lines, finding.diagram)
                for (_, title), finding in findings.items()
            ),
            report.model_section(model),
        ],
        warnings=list(dict.fromkeys(cautions)),
        notes=[*notes, *(note for finding in findings.values() for note in finding.notes)],
    )
