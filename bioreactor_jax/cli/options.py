"""The options that every computing command takes, and loading what they name."""

import argparse
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bioreactor_jax.errors import InputError, collected_warnings, located
from bioreactor_jax.io.experiment_file import load_experiment, load_experiments
from bioreactor_jax.io.model_file import load_model
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number above zero, got {text}")
    return float(text)


def count(text: str) -> int:
    """Parse a positive whole number, which may be written as 1e5."""
    if not positive(text).is_integer():
        raise argparse.ArgumentTypeError(f"must be a whole number, got {text}")
    return int(float(text))


def seed(text: str) -> int:
    if not 0 <= int(text) < 2**63:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 2**63 - 1, got {text}")
    return int(text)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a catalog name, a model file or an SBML file")


def add_common(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("common options").add_argument
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="change a value, such as D=0.3 or X.initial=2")
    add("--seed", type=seed, default=0, help="the seed of the random numbers (default 0)")
    add("--out", type=Path, metavar="DIR", help="where to write (default results/COMMAND)")
    add("--no-report", action="store_true", help="do not write report.html")
    add = parser.add_argument_group("cores and machines").add_argument
    add("--cores", type=count, metavar="N", help="how many CPU cores share the work (default: all)")
    add("--coordinator", metavar="HOST:PORT", help="join a cluster, whose process 0 listens there")
    add("--processes", type=count, metavar="N", help="the size of the cluster (default: from SLURM)")
    add("--process", type=int, metavar="I", help="which of them this is, from 0 (default: from SLURM)")


def absolute_tolerance(text: str) -> float | dict[str, float]:
    if "=" not in text:
        return positive(text)
    return {name.strip(): positive(value) for name, _, value in (entry.partition("=") for entry in names(text))}


def add_tolerances(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("accuracy of the ODE and of the Gaussian moments").add_argument
    add("--rtol", type=positive, metavar="SHARE", help="the relative error of a step")
    add("--atol", type=absolute_tolerance, metavar="SIZE", help="an error too small to matter: 1e-9, or X=1e-9,S=1e-6")


def tolerances(options: argparse.Namespace) -> dict[str, Any]:
    return {"rtol": options.rtol, "atol": options.atol}


def layout(options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `configure` for cores and machines."""
    return {name: getattr(options, name, None) for name in ("cores", "coordinator", "processes", "process")}


def typed_flags(arguments: Sequence[str]) -> set[str]:
    """Return the flags that were typed, since parsed options cannot tell a default from the same value typed out.

    Flags are never abbreviated.
    """
    before_operands = itertools.takewhile("--".__ne__, arguments)
    return {argument.partition("=")[0] for argument in before_operands if argument.startswith("--")}


def refuse(options: argparse.Namespace, flags: Iterable[str], choice: str, owner: str) -> None:
    """Raise an error if one of these flags was typed, saying that it belongs to `owner` and not to `choice`."""
    for flag in flags:
        if flag in options.typed:
            raise InputError(f"{choice} takes no {flag}, which belongs to {owner}.")


def arguments_for(
    options: argparse.Namespace, flags: Mapping[str, str], builders: Mapping[str, Callable], name: str, choice: str
) -> dict[str, Any]:
    """Return the arguments of `builders[name]` that were typed. `flags` maps each flag to the argument that it sets.

    A flag that the builder does not take is an error, as is a missing one that it needs. `choice` names the builder in
    the message.
    """
    accepted = {title: inspect.signature(build).parameters for title, build in builders.items()}
    arguments = {}
    for flag, argument in flags.items():
        if argument not in accepted[name]:
            refuse(options, [flag], choice, ", ".join(title for title in accepted if argument in accepted[title]))
        elif flag in options.typed:
            arguments[argument] = getattr(options, flag.removeprefix("--").replace("-", "_"))
        elif accepted[name][argument].default is inspect.Parameter.empty:
            raise InputError(f"{choice} needs {flag}.")
    return arguments


def assignments(flag: str, given: list[str]) -> dict[str, str]:
    pairs = {}
    for assignment in given:
        name, _, text = (part.strip() for part in assignment.partition("="))
        if not name or not text:
            raise InputError(f"{flag} needs NAME=VALUE, got '{assignment}'.")
        pairs[name] = text
    return pairs


def number_or_formula(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def ranges(flag: str, given: list[str]) -> dict[str, tuple]:
    """Parse assignments of the form NAME=LOW:HIGH into {name: (low, high)}."""
    pairs = {name: tuple(map(number_or_formula, text.split(":"))) for name, text in assignments(flag, given).items()}
    for name in (name for name, ends in pairs.items() if len(ends) != 2):
        raise InputError(f"{flag} needs NAME=LOW:HIGH, which {name} does not have.")
    return pairs


def changes(flag: str, given: list[str]) -> dict[str, Any]:
    return {name: number_or_formula(text) for name, text in assignments(flag, given).items()}


def settings(options: argparse.Namespace) -> dict[str, Any]:
    return changes("--set", options.set)


def chosen_model(options: argparse.Namespace) -> Model:
    with collected_warnings() as options.cautions:
        model, given = load_model(options.model), settings(options)
    with located("--set"):
        return model.set(given)


def chosen_experiment(path: str, model: Model, options: argparse.Namespace) -> Experiment:
    return with_settings(load_experiment(path, model), path, model, options)


def chosen_runs(paths: Sequence[str], model: Model, options: argparse.Namespace) -> list[Experiment]:
    """Return all the runs of these files. If names clash, each is prefixed with its folder or file."""
    found = [
        (Path(path), with_settings(run, path, model, options))
        for path in paths
        for run in load_experiments(path, model)
    ]
    if len({run.name for _, run in found}) == len(found):
        return [run for _, run in found]
    return [
        run.replace(name=f"{path.parent.name if run.name == path.stem else path.with_suffix('')}/{run.name}")
        for path, run in found
    ]


def with_settings(run: Experiment, path: str, model: Model, options: argparse.Namespace) -> Experiment:
    """Remove from a run the settings and inputs that --set overrides, and add a note that says so."""
    forced = set(map(model.resolve, settings(options)))
    of_run: dict[str, Any] = run.formulas | run.numbers
    clashes = [name for name in (*of_run, *run.schedules, *run.per_sample) if model.resolve(name) in forced]
    if later := sorted({name for event in run.events for name in event.set} & forced):
        run = run.replace(notes=[*run.notes, f"Events in {Path(path).name} still change {', '.join(later)} later on."])
    if not clashes:
        return run
    return run.replace(
        set={name: value for name, value in of_run.items() if name not in clashes},
        inputs={name: schedule for name, schedule in run.schedules.items() if name not in clashes},
        per_sample={name: column for name, column in run.per_sample.items() if name not in clashes},
        notes=[*run.notes, f"--set replaces what {Path(path).name} gives for {', '.join(clashes)}."],
    )
