"""What the commands `design` and `optimise` share."""

import argparse
from collections.abc import Container

from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.output import Output
from bioreactor_jax.errors import InputError
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model

WRITTEN = ("experiment.toml", "experiment_samples.csv", "states.csv")


def check_sheet_is_empty(output: Output) -> None:
    sheet = output.folder / WRITTEN[1]
    if sheet.is_file() and any(line.partition(b",")[2].strip(b",") for line in sheet.read_bytes().splitlines()[1:]):
        raise InputError(f"{sheet} has readings in it, and would be overwritten. Choose another folder with --out.")


def with_changes(run: Experiment, model: Model, options: argparse.Namespace, but: Container[str] = ()) -> Experiment:
    """Return the run with the --set values added, except those in `but`, so that the same model file simulates it."""
    changed = {name: value for name, value in shared.settings(options).items() if model.resolve(name) not in but}
    return run.replace(set=changed | run.formulas | run.numbers)
