"""Write a command's files, and tell the user where they are."""

import argparse
import os
import platform
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.io.experiment_file import files_read_by
from bioreactor_jax.io.result_files import json_text
from bioreactor_jax.io.tables.table import Routine
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.numerics import cluster
from bioreactor_jax.results.base import Trajectories
from bioreactor_jax.storage import files
from bioreactor_jax.version import VERSION

MOST_LISTED = 12
MOST_ROUTINE = 3
_NO_SETTINGS = ("run", "command", "seed", "typed", "cautions")


class Output:
    """Writes a command's results. Create it before the work starts, so that an unusable folder is refused early."""

    def __init__(
        self, options: argparse.Namespace, data: Sequence[str | Path], names: Sequence[str] = ("states.csv",)
    ) -> None:
        self.options = options
        self.folder: Path = options.out or Path("results", options.command)
        inputs = [Path(getattr(options, "model", "")), *(file for path in data for file in files_read_by(Path(path)))]
        for target in (self.folder / name for name in (*names, "result.json", "report.html")):
            if target.exists() and any(source.exists() and target.samefile(source) for source in inputs):
                raise InputError(f"{target} is an input, and would be overwritten. Choose another folder with --out.")
        nearest = next(folder for folder in (self.folder, *self.folder.absolute().parents) if folder.exists())
        if not nearest.is_dir():
            raise InputError(f"--out needs a folder, but {nearest} is a file.")

    @property
    def header(self) -> dict[str, Any]:
        """The entries that every result.json starts with."""
        versions = {"bioreactor_jax": VERSION, "jax": jax.__version__, "python": platform.python_version()}
        given = {key: value for key, value in vars(self.options).items() if key not in _NO_SETTINGS}
        header = {"format": files.FORMAT, "command": self.options.command, "versions": versions}
        return header | {"seed": self.options.seed, "settings": given}

    def write(
        self,
        title: str,
        facts: Mapping[str, object],
        *,
        summary: str,
        content: Mapping[str, object],
        texts: Mapping[str, str],
        sections: Callable[[ModuleType], list],
        warnings: Sequence[str],
        notes: Sequence[str] = (),
    ) -> None:
        """Write the result files and the report, and print the summary.

        `sections` receives the module that builds report sections, which is imported only if a report is wanted.
        """
        if not cluster.is_leader():
            return
        # `cautions` are the warnings from reading the model.
        warnings = list(dict.fromkeys([*getattr(self.options, "cautions", ()), *warnings]))
        header = self.header | {"warnings": warnings, "notes": notes}
        texts = {**texts, "result.json": json_text(header | dict(content))}
        for name, text in texts.items():
            files.write_text(self.folder / name, text)
        _say(f"{title}\n{summary}")
        for label, messages in (("note", _shortened(notes)), ("warning", warnings)):
            for message in messages:
                print(f"{label}: {message}", file=sys.stderr)
        _say(f"Wrote {', '.join(texts)} in {self.folder}")
        if not self.options.no_report:
            from bioreactor_jax.report import page
            from bioreactor_jax.report import sections as builders

            facts = {**facts, "seed": self.options.seed, "bioreactor_jax": VERSION}
            files.write_text(
                self.folder / "report.html", page.render(title, facts, warnings, notes, sections(builders))
            )
            _say(f"Report: {(self.folder / 'report.html').resolve()}")


def _shortened(notes: Sequence[str]) -> Sequence[str]:
    """Shorten a list of notes, which would otherwise hide the warnings. Routine notes are dropped first."""
    spare = [note for note in notes if isinstance(note, Routine)][MOST_ROUTINE:]
    shown = [note for note in notes if note not in spare][:MOST_LISTED]
    more = len(notes) - len(shown)
    return [*shown, f"and {more} more, in result.json."] if more > 1 else notes


def _say(text: str) -> None:
    """Print text. If the reader stops early, as `head` does, carry on so that the files are still written."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        stop_printing()


def stop_printing() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def listed_runs(runs: Sequence[Experiment]) -> str:
    names = [run.name for run in runs]
    return ", ".join(names) if len(names) <= MOST_LISTED else f"{len(names)} runs, from {names[0]} to {names[-1]}"


def notes_of(runs: Sequence[Experiment]) -> list[str]:
    """Return each note once, prefixed with the names of the runs that it is about, unless it is about all."""
    owners: dict[str, list[Experiment]] = {}
    for run in runs:
        for note in run.notes:
            owners.setdefault(note, []).append(run)
    ordered = sorted(owners.items(), key=lambda pair: (isinstance(pair[0], Routine), -len(pair[1])))
    return [note if len(own) == len(runs) else type(note)(f"{listed_runs(own)}: {note}") for note, own in ordered]


def final_state(result: Trajectories) -> dict[str, Any]:
    last = int(np.argmax(result.times))
    values = {name: {"mean": mean[last], "sd": result.sd[name][last]} for name, mean in result.mean.items()}
    return {"final_time": result.times[last], "final": values}


def final_lines(result: Trajectories, also: Sequence[str] = ()) -> str:
    final = final_state(result)
    named = dict.fromkeys([*result.model.states, *result.model.structure.algebraic, *result.model.sensors, *also])
    shown = [name for name in named if name in result.mean] or list(result.mean)
    width = max(map(len, shown))
    lines = [f"At t = {final['final_time']:g} {result.model.time_unit}".rstrip() + ":"]
    for name in shown:
        spread = f" ± {final['final'][name]['sd']:.3g}" if result.uncertain else ""
        lines.append(f"  {name:{width}}  {final['final'][name]['mean']:.6g}{spread} {result.model.unit(name)}".rstrip())
    return "\n".join(lines)
