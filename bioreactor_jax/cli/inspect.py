"""Show how a data file is read, and draft an experiment file for it."""

import argparse
import os
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bioreactor_jax.cli.options import assignments
from bioreactor_jax.errors import InputError, located
from bioreactor_jax.io.experiment_file import data_sources, load_experiments, split_run
from bioreactor_jax.io.model_file import load_model
from bioreactor_jax.io.tables.draft import experiment_text
from bioreactor_jax.io.tables.entries import OPTIONS, checked_options
from bioreactor_jax.io.tables.inspection import Inspection, Signal, inspected
from bioreactor_jax.io.tables.table_file import listed_blocks
from bioreactor_jax.model.model import Model
from bioreactor_jax.storage import files

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_MOST_LISTED = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, metavar="DATA", help="a data file or an experiment file")
    add("--model", metavar="MODEL", help="pair the columns with this model's sensors and inputs")
    add("--option", action="append", default=[], metavar="KEY=VALUE", help="a key of [[data]], such as time=ts")
    add("--draft", type=Path, metavar="FILE", help="write the draft to this new file in place of printing it")


def run(options: argparse.Namespace) -> None:
    path, model = split_run(options.data)[0], load_model(options.model) if options.model else None
    if path.suffix.lower() == ".toml":
        if options.option or options.draft:
            raise InputError("--option and --draft are for a data file. Edit the experiment file itself.")
        for file, settings in data_sources(path):
            _show(file, settings, model)
        for experiment in load_experiments(options.data, model) if model else ():
            _print(repr(experiment), *(f"  note: {note}" for note in experiment.notes))
        return
    if options.draft and (os.path.lexists(options.draft) or options.draft.suffix.lower() != ".toml"):
        raise InputError(f"--draft needs the name of a new file that ends in .toml, not {options.draft}.")
    settings = {key: _value(key, text) for key, text in assignments("--option", options.option).items()}
    found = _show(path, settings, model)
    folder = options.draft.parent if options.draft else Path()
    text = experiment_text(found, _seen_from(folder, path), model)
    if options.draft:
        files.write_text(options.draft, text)
        print(f"Wrote {options.draft}")
        if model is not None:  # Check that the draft loads.
            runs = load_experiments(options.draft, model)
            _print(f"It loads as {len(runs)} run(s). The first is {runs[0]!r}")
    else:
        _print("A draft of an experiment file, which --draft FILE saves:", "", *text.splitlines())


def _value(key: str, text: str) -> Any:
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text
    if key == "missing" and not isinstance(value, list):
        return [text]
    return value if isinstance(value, OPTIONS.get(key, str)) else text


def _seen_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # On Windows, the path may be on another drive.
        return path.resolve().as_posix()


def _print(*lines: str) -> None:
    """Print lines with control characters escaped, so that those from a file do not reach the terminal."""
    for line in lines:
        print("".join(sign if sign.isprintable() else ascii(sign)[1:-1].replace("\\x", "\\u00") for sign in line))


def _show(path: Path, settings: dict[str, Any], model: Model | None) -> Inspection:
    with located(path):
        found = inspected(path, checked_options(settings), bool(model and model.structure.declaration["start"]))
    _print(str(path), *(f"  {label:8}{text}" for label, text in _facts(found)), "")
    rows = [("column", "unit", "values", "first", "minimum", "maximum", ""), *map(_row, found.columns)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    _print(*("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), "")
    return found


def _facts(found: Inspection) -> Iterator[tuple[str, str]]:
    table, times, signals = found.table, found.times, found.signals
    text = f"{table.encoding} text, parted by {_DELIMITERS.get(table.delimiter)}"
    yield "format", f"a workbook, sheet '{table.sheet}'" if table.sheet else text
    if len(sheets := dict.fromkeys(other.sheet for other in found.tables)) > 1:
        yield "sheets", f"{', '.join(sheets)}; choose with --option sheet=NAME"
    if len(blocks := [other for other in found.tables if other.sheet == table.sheet]) > 1:
        yield "blocks", f"{listed_blocks(blocks)}; choose with --option block=NAME"
    yield (
        "rows",
        f"{len(table.lines)}, from row {table.lines[0]} to {table.lines[-1]}; header in row {table.header_line}",
    )
    if isinstance(times.values, np.ndarray):
        span = f"{np.nanmin(times.values):g} to {np.nanmax(times.values):g} {times.unit or 'in the unit of the model'}"
        span += ", read as elapsed since zero" * times.elapsed
    else:
        span = f"{times.values.min()} to {times.values.max()}"
    yield "time", f"{' and '.join(repr(table.headings[index]) for index in sorted(times.used))}: {span}"
    if signals.long:
        yield "layout", f"long, with the values under '{table.headings[signals.long[2]]}'"
    if found.runs:
        listed = ", ".join(found.runs[:_MOST_LISTED]) + ", ..." * (len(found.runs) > _MOST_LISTED)
        columns = " and ".join(repr(table.headings[index]) for index in signals.run_columns)
        yield "runs", f"{len(found.runs)}{f' under {columns}' * bool(columns)}: {listed}"
    for note in found.notes:
        yield "note", note


def _row(signal: Signal) -> tuple[str, ...]:
    values = signal.values
    figures = [f"{value:.6g}" for value in (values[0], values.min(), values.max())] if len(values) else [""] * 3
    beyond = ((signal.below, "below detection"), (signal.above, "above the range"))
    remark = signal.fault or ", ".join(f"{count} {text}" for count, text in beyond if count)
    return (
        signal.heading + f" ({signal.other})" * (signal.other not in ("", signal.unit) and signal.repeated),
        signal.unit,
        "" if signal.fault else str(len(values)),
        *figures,
        remark,
    )
