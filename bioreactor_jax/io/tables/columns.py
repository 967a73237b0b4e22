"""Read the signals of a table as the sensors and inputs of a model, run by run."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.io.tables import cells, units
from bioreactor_jax.io.tables.signals import RUN, Signals, runs_across
from bioreactor_jax.io.tables.table import Column, find
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.model import Model

WITHDRAWN = "the withdrawn volume"  # Among the columns, where no name of a model can clash with it.


@dataclass
class Data:
    label: str
    times: Any  # Numbers in the model's unit, or a pandas.DatetimeIndex.
    columns: dict[str, np.ndarray]
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unit: str = ""  # Of the times, as the file gives it.
    limits: dict[str, float] = field(default_factory=dict)

    def rows(self, rows: np.ndarray) -> "Data":
        return replace(self, times=self.times[rows], columns={name: y[rows] for name, y in self.columns.items()})


@dataclass
class ColumnReader:
    signals: Signals
    model: Model
    options: dict[str, Any]
    blank: Data  # With a time for each slot.

    def runs(self, entries: dict[str, dict[str, Any]]) -> dict[str | None, Data]:
        across = {
            name: runs_across(self.signals, entry["column"])
            for name, entry in entries.items()
            if RUN in entry["column"]
        }
        shared = self.chosen({name: entry for name, entry in entries.items() if name not in across})
        taken = {*shared.values(), *(index for found in across.values() for index in found.values())}
        data = replace(self.blank, unused=self.signals.unused(taken))
        for name, index in shared.items():
            data = self.with_column(data, name, index, entries[name])
        if not across:
            return self.by_label(data)
        runs: dict[str | None, Data] = {}
        for run in dict.fromkeys(run for found in across.values() for run in found):
            of_run = data
            for name in (name for name, found in across.items() if run in found):
                of_run = self.with_column(of_run, name, across[name][run], entries[name])
            labelled = self.by_label(of_run)
            runs |= {f"{label} {run}" if len(labelled) > 1 else run: part for label, part in labelled.items()}
        return runs

    def chosen(self, entries: dict[str, dict[str, Any]]) -> dict[str, int]:
        """The signal of each name. Without `columns`, a name may have none, and a signal goes to one name."""
        headings, chosen, claims = self.signals.headings, {}, dict[int, list[str]]()
        for name, entry in entries.items():
            index = find(headings, entry["column"])
            if "columns" in self.options or name == WITHDRAWN:
                if index is None:
                    raise unknown("signal" if self.signals.long else "column", entry["column"], filter(None, headings))
                chosen[name] = index
            elif index is not None and (self.signals.long or index not in self.signals.used):
                claims.setdefault(index, []).append(name)
        if not (chosen or claims or "columns" in self.options):
            raise InputError(
                f"no column is named after a sensor or an input. The model has {', '.join(entries) or 'none'}; "
                f"the table has {', '.join(filter(None, headings[:100]))}. "
                "Rename them, or pair them with `columns` in an experiment file."
            )
        chosen |= {_claimant(headings[index], names): index for index, names in claims.items()}
        for name, index in chosen.items() if self.signals.long else ():
            spellings = [spelling for spelling in headings if spelling.casefold() == headings[index].casefold()]
            if any(
                spelling not in (entry["column"] for entry in entries.values())
                for spelling in spellings
                if spelling != headings[index]
            ):
                raise InputError(f"the signal of {name} is spelled {' and '.join(map(repr, spellings))}. Keep to one.")
        return chosen

    def with_column(self, data: Data, name: str, index: int, entry: dict[str, Any]) -> Data:
        (column, slots), decimal = self.signals.column(index), self.options.get("decimal")
        notes = self.checked_unit(column, self.signals.headings[index], name, entry)
        if name in self.model.sensors:
            values, below = cells.readings(column, decimal)
        else:
            values, below = cells.numbers(column, decimal), np.zeros(0, bool)
        scale, offset, limits = entry.get("scale", 1), entry.get("offset", 0), data.limits
        if below.any():
            limits = limits | {name: _detection_limit(column, values, below, scale) * scale + offset}
        placed = np.full(len(data.times), np.nan)
        placed[slots] = values * scale + offset
        notes = [*data.notes, *notes]
        return replace(data, columns=data.columns | {name: placed}, limits=limits, notes=notes)

    def checked_unit(self, column: Column, heading: str, name: str, entry: dict[str, Any]) -> list[str]:
        model = self.model
        wanted = model.sensor_unit(name) if name in model.sensors else model.unit(VOLUME if name == WITHDRAWN else name)
        converted = "scale" in entry or ("offset" in entry and column.unit in ("°C", "K"))
        factor = units.conversion(column.unit, wanted) if column.unit and wanted and not converted else 1
        message = f"column '{heading}' is in {column.unit}, but the model has {name} in {wanted}"
        if factor is None:
            return [f"The {message}; its numbers were taken as they are."]
        if factor != 1:
            setting = f'{{ column = "{heading}", scale = {"..." if np.isnan(factor) else format(factor, ".12g")} }}'
            setting = f"withdraw = {setting}" if name == WITHDRAWN else f"columns = {{ {name} = {setting} }}"
            raise InputError(
                f"row {column.table.header_line}: the {message}. Convert it in an experiment file: {setting}"
            )
        return []

    def by_label(self, data: Data) -> dict[str | None, Data]:
        """Without the rows that have no time or no run, which must hold nothing."""
        import pandas

        signals, table = self.signals, self.signals.table
        read = np.any([np.zeros(len(data.times), bool), *(~np.isnan(y) for y in data.columns.values())], axis=0)
        lacks = [(pandas.isna(data.times), table.time, "no time")]
        if signals.runs is not None:
            lacks.append((signals.runs == "", signals.run_columns[0], "no run. Fill it in, or set run_column = false"))
        for lacking, index, what in lacks:
            if (lost := lacking & read).any():
                raise table.column(index).fault(signals.rows[lost.argmax()], f"the row has readings but {what}.")
        placed = ~np.any([lacking for lacking, _, _ in lacks], axis=0)
        # In a long table, the times of signals that are not read are no samples.
        kept = np.flatnonzero(read if signals.long and read.any() else placed)
        if signals.runs is None:
            return {None: data.rows(kept)}
        codes, labels = pandas.factorize(signals.runs[kept])
        groups = np.split(kept[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
        return {str(label): data.rows(rows) for label, rows in zip(labels, groups, strict=False)}


def _claimant(heading: str, names: list[str]) -> str:
    exact = [name for name in names if heading.startswith(name)] if len(names) > 1 else names
    if len(exact) != 1:
        raise InputError(f"the column '{heading}' could be {' or '.join(names)}. Spell it as the model does.")
    return exact[0]


def _detection_limit(column: Column, values: np.ndarray, below: np.ndarray, scale: float) -> float:
    limit = values[below][0]
    if scale <= 0:
        raise column.fault(below.argmax(), "a detection limit needs a `scale` above zero.")
    if (odd := np.where(below, values != limit, values < limit)).any():
        raise column.fault(
            odd.argmax(),
            f"this does not agree with the column's detection limit, {limit:g}. "
            "A sensor has one limit: declare a second sensor for the other method.",
        )
    return float(limit)
