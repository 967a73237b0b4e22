"""Subtract the readings of a plate's blank wells from those of the other wells."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, one_or_many, unknown
from bioreactor_jax.io.tables.data import Data, Runs
from bioreactor_jax.io.tables.entries import Entry
from bioreactor_jax.io.tables.plate import Plate, well_name
from bioreactor_jax.model.model import Model


def less_blanks(data: list[Runs], plate: Plate, sensors: str | Iterable[str], model: Model) -> list[Runs]:
    """Subtract from each well its blanks in the same table, and add a note on what was done."""
    sensors, blanks = one_or_many(sensors), plate.blank_wells
    for sensor in set(sensors).difference(model.sensors):
        raise unknown("sensor", sensor, model.sensors)
    tables = [{well_name(str(run)): part for run, part in by_run.items()} for by_run in data]
    if blanks and all(blanks.isdisjoint(table) for table in tables):
        raise InputError(f"the data have none of the blank wells, {', '.join(sorted(blanks))}.")

    def corrected(run: str | None, part: Data, table: dict[str, Data]) -> Data:
        if run is None or not part.readings or well_name(run) in blanks:
            return part
        if (well := well_name(run)) not in plate.labels:
            note = f"{plate.file} does not list this well, so it has no labels{' and no blank' * bool(blanks)}."
            return replace(part, notes=[note, *part.notes])
        for entry in (entry for entry in part.of("sensor") if blanks and entry.name in sensors):
            own = {name: table[name] for name in plate.blanks.get(well, ()) if name in table}
            own = {name: blank for name, blank in own.items() if not np.isnan(blank.columns.get(entry, np.nan)).all()}
            note = f"The mean of the blank well(s) {', '.join(own)} was taken from {entry.name}."
            part = _less(part, entry, list(own.values())) if own else part
            part = replace(part, notes=[note if own else f"{part.file} has no blank for {entry.name}.", *part.notes])
        return part

    return [
        {run: corrected(run, part, table) for run, part in own.items()} for own, table in zip(data, tables, strict=True)
    ]


def _numbers(times: Any) -> np.ndarray:
    return times if isinstance(times, np.ndarray) else times.to_numpy("datetime64[us]").astype(float)


def _less(part: Data, entry: Entry, blanks: list[Data]) -> Data:
    """Subtract the mean of the blanks, each interpolated linearly in time, before any correction for dilution."""
    curves = []
    for blank in blanks:
        times, values = _numbers(blank.times), blank.columns[entry] / blank.dilutions.get(entry, 1)
        rows = np.flatnonzero(~np.isnan(values))
        rows = rows[np.argsort(times[rows])]
        curves.append(np.interp(_numbers(part.times), times[rows], values[rows]))
    level = np.mean(curves, 0) * part.dilutions.get(entry, 1)
    limits = {title: np.nan for title in part.limits if title.startswith(f"sensors.{entry.name}.")}
    net, changed = part.columns[entry] - level, {title: part.per_sample[title] - level for title in limits}
    if entry.companion("sd") and (title := f"sensors.{entry.name}.relative_sd") in part.per_sample:
        # The reading's own sd stays as it is, and so is a larger share of what is left.
        changed[title] = part.per_sample[title] * np.abs(part.columns[entry] / np.where(net == 0, np.inf, net))
    return replace(
        part, columns=part.columns | {entry: net}, per_sample=part.per_sample | changed, limits=part.limits | limits
    )
