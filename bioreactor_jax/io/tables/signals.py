"""The signals and runs of a table, in one form for a wide table, a long table and a plate."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.io.tables.cells import is_number
from bioreactor_jax.io.tables.reshaping import NO_TIME
from bioreactor_jax.io.tables.spans import first_places, paired
from bioreactor_jax.io.tables.table import RUN_HEADING, WELL, Column, Table, find, folded, matching, missing, split_unit

RUN = "{run}"

_SIGNAL_NAMES = ("signal", "variable", "sensor", "analyte", "parameter", "tag", "name")
_VALUE_NAMES = ("value", "reading", "measurement")
_GROUP_NAMES = ("strain", "condition", "culture", "treatment", "id", "culture id", "fermenter", "fermentor", "tank")
_REPLICATES = re.compile(r"rep\w*\b.*|wdh\.?")
_ROWS_COMPARED = 20_000


@dataclass
class Signals:
    """The signals of a table. Readings lie in slots: the rows of a wide table, or distinct samples of a long one."""

    table: Table
    headings: list[str]
    run_columns: list[int]
    runs: np.ndarray | None  # The run of each slot.
    rows: np.ndarray  # For each slot, a row of the table that has its time.
    # For a long table: the signal and the slot of each row, and the indices of the value and unit columns.
    long: tuple[np.ndarray, np.ndarray, int, int | None] | None
    used: set[int]  # The columns that organise the data, such as those of the time and the run.

    def heading(self, index: int) -> str:
        """Return the heading at an index. In a long table, the signals come first and then the table's own columns."""
        return self.headings[index] if index < len(self.headings) else self.table.headings[index - len(self.headings)]

    def column(self, index: int, beside: int | None = None) -> tuple[Column, np.ndarray | slice]:
        """Return the cells of a signal and their slots.

        With `beside`, one of a long table's own columns is read only in the rows of that signal.
        """
        if self.long is None:
            return self.table.column(index), slice(None)
        codes, slots, values, units = self.long
        if index >= len(self.headings):
            column = self.table.column(index - len(self.headings))
            rows = np.flatnonzero(~missing(column.cells) & (True if beside is None else codes == beside))
            return column[rows], slots[rows]
        rows = np.flatnonzero(codes == index)
        column = self.table.column(values)[rows]
        unit = split_unit(self.headings[index])[1] or column.unit
        if units is not None and len(
            (given := self.table.column(units)[rows[~missing(self.table.cells[rows, units])]]).cells
        ):
            unit = given.cells[0]
            if (other := ~given.cells.equal(unit)).any():
                raise given.fault(other.argmax(), f"'{self.headings[index]}' is in {unit} above. Keep to one unit.")
        return replace(column, unit=unit), slots[rows]

    def locate(self, column: str | int, under: str = "") -> list[int]:
        if self.long is None:
            return self.table.locate(column, under)
        if under:
            raise InputError("`under` is for a table with a column for each signal.")
        index = find(self.headings, str(column))
        return [] if index is None else [index]

    def parallel(self, times: Any, taken: set[int]) -> tuple[int, list[str]] | None:
        """Find a column whose labels split a run into series of about equal length over the same time span.

        Return its index and its labels, or None.
        """
        if not (candidates := set(range(len(self.table.headings))) - self.used - self._columns(taken)):
            return None
        first = np.arange(len(self.rows)) if self.runs is None else np.flatnonzero(self.runs == max(self.runs[:50]))
        if not 4 <= len(first) <= _ROWS_COMPARED:
            return None
        table, times = self.table, np.asarray(times[first])
        for index in sorted(candidates):
            codes, labels = table.cells[self.rows[first], index].factorised()
            counts = np.bincount(codes)
            if len(labels) < 2 or counts.min() < max(2, 0.8 * counts.max()) or not all(labels):
                continue
            series = [times[codes == code] for code in range(len(labels))]
            measured = any(re.fullmatch(r"-?\d*[.,]\d+", label) for label in labels)
            # Labels that merely alternate, such as operators' names, are not series. Wells and channels are, though
            # they too are read in turn.
            in_turns = self.runs is None and (np.diff(times) > np.zeros(1, np.diff(times).dtype)).all()
            in_turns &= not all(map(WELL.fullmatch, labels))
            if max(map(np.min, series)) < min(map(np.max, series)) and not measured and not in_turns:
                return None if _REPLICATES.fullmatch(folded(table.headings[index])) else (index, list(labels))
        return None

    def _columns(self, indices: set[int]) -> set[int]:
        return {index - len(self.headings) for index in indices} if self.long else indices

    def unused(self, taken: set[int]) -> list[str]:
        table, wide = self.table, self.long is None
        names = [] if wide else [name for index, name in enumerate(self.headings) if index not in taken]
        for index in sorted(set(range(len(table.headings))) - self.used - self._columns(taken)):
            if (table.headings[index] and not table.whole) or table.cells[:, index].filled.any():
                names.append(table.headings[index] or f"number {index + 1}")
        return names


def signals_of(
    table: Table, options: dict[str, Any], timing: set[int], reserved: list[str], known: Collection[str] = ()
) -> Signals:
    """Find the signals and runs of a table. `timing` are the time columns, and `known` the runs of other files.

    A column with a `reserved` name is always a signal, even if its heading looks like that of a run column.
    """
    import pandas

    free = [index for index in range(len(table.headings)) if index not in timing]
    if reserved:
        claimed = {index for name in reserved for index in matching(table.headings, name)}
        free = [index for index in free if index not in claimed]
    run_columns = _run_columns(table.whole or table, options.get("run_column"), free)
    if known and not run_columns and "run_column" not in options:
        run_columns = [index for index in free if _names_runs(table, index, known)][:1]
    runs, rows = _labels(table, run_columns), np.arange(len(table.lines))
    if table.headings[table.time] == NO_TIME and runs is None and len(table.lines) > 1:
        runs = np.array([f"row {line}" for line in table.lines], object)
    signal, value = (
        table.require(options[key]) if key in options else _named(table, names, free)
        for key, names in (("signal_column", _SIGNAL_NAMES), ("value_column", _VALUE_NAMES))
    )
    if signal is None or value is None:
        if options.keys() & {"signal_column", "value_column"}:
            raise InputError("a long table needs both `signal_column` and `value_column`.")
        return Signals(table, table.headings, run_columns, runs, rows, None, timing | set(run_columns))
    if (nameless := ~table.cells[:, signal].filled & ~missing(table.cells[:, value])).any():
        raise table.column(signal).fault(nameless.argmax(), "the row has a value but names no signal.")
    codes, headings = table.factorised(signal)
    slots = paired(*(table.factorised(index)[0] for index in (*timing, *run_columns)))
    if (alike := paired(slots, codes)).max() + 1 < len(alike):  # Each replicate has a slot of its own.
        slots = paired(slots, pandas.Series(alike).groupby(alike, sort=False).cumcount().to_numpy())
    rows, units = first_places(slots), _named(table, ("unit", "units"), free)
    used = timing | {*run_columns, signal, value} | ({units} if units is not None else set())
    return Signals(
        table,
        list(headings),
        run_columns,
        None if runs is None else runs[rows],
        rows,
        (codes, slots, value, units),
        used,
    )


def _named(table: Table, names: tuple[str, ...], free: list[int]) -> int | None:
    return next((index for name in names for index in matching(table.headings, name) if index in free), None)


def _run_columns(table: Table, named: Any, free: list[int]) -> list[int]:
    if named is not None:
        return (
            [] if named is False else [table.require(name) for name in ([named] if isinstance(named, str) else named)]
        )
    found = [index for index in free if RUN_HEADING.fullmatch(folded(table.headings[index]))]
    counts = {index: len(set(table.factorised(index)[1]) - {""}) for index in found}
    # A label that never repeats is a sample number and not a run, unless all rows have the same time.
    at_once = len(table.lines) in counts.values() and len(table.factorised(table.time)[1]) == 1
    found = [index for index in found if 0 < counts[index] < len(table.lines) + at_once]
    grouping = (index for index in free if folded(table.headings[index]) in _GROUP_NAMES)
    grouping = (index for index in grouping if len(table.factorised(index)[1]) < len(table.lines))
    parallel = (index for index in grouping if _labels_share_a_time(table, index))
    return [index for index in found if counts[index] > 1] or list(parallel) or found[:1]


def _names_runs(table: Table, index: int, known: Collection[str]) -> bool:
    labels, heading = set(table.factorised(index)[1]) & set(known), folded(table.headings[index])
    return any(not is_number(label) or heading in _GROUP_NAMES or RUN_HEADING.fullmatch(heading) for label in labels)


def _labels_share_a_time(table: Table, index: int) -> bool:
    pairs = {
        (time, label) for time, label in zip(table.cells[:, table.time], table.cells[:, index], strict=True) if label
    }
    return len(pairs) > len({time for time, _ in pairs})


def _labels(table: Table, columns: list[int]) -> np.ndarray | None:
    if not columns:
        return None
    labels = [texts[codes] for codes, texts in (table.factorised(index) for index in columns)]
    if len(columns) == 1:
        return labels[0]
    return np.array([" ".join(row) if all(row) else "" for row in zip(*labels, strict=True)], object)


def runs_across(signals: Signals, pattern: str) -> dict[str, int]:
    """Return, by run, the signals whose headings fit a pattern such as `OD {run}`. `{run}` alone prefers wells."""
    if pattern.count(RUN) > 1:
        raise InputError(f"'{pattern}' may hold {RUN} only once.")
    spelled = re.compile("(.+?)".join(map(re.escape, pattern.split(RUN))), re.IGNORECASE)
    found: dict[str, int] = {}
    for index, heading in enumerate(signals.headings):
        match = spelled.fullmatch(split_unit(heading)[0]) or spelled.fullmatch(heading)
        if match and (signals.long or index not in signals.used) and found.setdefault(match[1], index) != index:
            raise InputError(f"two columns are called '{heading}'. Rename one.")
    if not found:
        raise InputError(f"no heading fits '{pattern}'. The table has {', '.join(signals.headings[:30])}.")
    wells = {run: index for run, index in found.items() if WELL.fullmatch(run)}
    return wells if wells and pattern == RUN else found
