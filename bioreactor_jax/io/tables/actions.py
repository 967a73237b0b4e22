"""Read the inputs, withdrawals, doses and settings of a run from its columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, located
from bioreactor_jax.io.tables.data import Data
from bioreactor_jax.io.tables.entries import Entry
from bioreactor_jax.io.tables.totals import rate_from_total
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.schedules import Ramp, Schedule

# The order of events at the same time. The withdrawal for a sample takes place with that sample.
SAMPLED, LISTED, DOSED, SAMPLED_AFTER = range(4)


def _given(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[np.argsort(times[rows], kind="stable")]
    return times[rows], values[rows]


def input_from(
    entry: Entry, data: Data, times: np.ndarray, end: float, model: Model, notes: list[str]
) -> Schedule | None:
    """Return the schedule of an input column, or None if it is empty. `end` is the time of the run's last sample."""
    (times, values), name = _given(times, data.columns[entry]), entry.name
    if not len(times) or times[0] > 0:
        span = f"until t = {times[0]:g}" if len(times) else "throughout"
        notes.append(f"The column of {name} has no value at time zero, so the model's {model[name]} holds {span}.")
    if not len(times):
        return None
    if entry.given.get("cumulative"):
        with located(f"column '{entry.column}'"):
            schedule, told = rate_from_total(times, values, entry.given["cumulative"], entry.given.get("tolerance"))
        ending = f"; it ends at t = {times[-1]:g}, before the last sample, and {name} is zero from there"
        column = "its cumulative column" if entry.column == name else f"'{entry.column}'"
        notes.append(f"{name} is the slope of {column}: {told}{ending * bool(times[-1] < end)}.")
        return schedule
    if (clash := (np.diff(times) == 0) & (np.diff(values) != 0)).any():
        if not data.timed:
            raise InputError(f"the rows of one run differ in {name}. To make each row a run, set run_column = false.")
        notes.append(
            f"{data.file}: {name} has several values at t = {times[clash.argmax()]:g}, and the last counts for every "
            "sample of that time. If the rows are different runs, add a column `run`."
        )
    return (Ramp if entry.given.get("between") == "linear" else Schedule)(times, values)


def events_from(data: Data, times: np.ndarray, kept: np.ndarray, notes: list[str]) -> Iterator[tuple[int, dict]]:
    """Yield the withdrawals and doses of a table, each with its rank among the events at the same time."""
    for entry, volumes in data.of("withdraw", "dose").items():
        rows = np.flatnonzero(kept & (np.nan_to_num(volumes) != 0))
        if (volumes[rows] < 0).any():
            line = data.lines[rows[volumes[rows].argmin()]]
            raise InputError(f"row {line}, column '{entry.column}': a volume cannot be negative.")
        after = np.zeros(len(times), bool) if data.after is None or entry.role == "dose" else data.after
        moments = [(times[row], after[row]) for row in rows]
        firsts = dict(zip(reversed(moments), reversed(rows), strict=True))
        if entry.given.get("once"):
            for row in (
                row for row, moment in zip(rows, moments, strict=True) if volumes[row] != volumes[firsts[moment]]
            ):
                raise InputError(
                    f"row {data.lines[row]}, column '{entry.column}': with once = true, the rows of one time must "
                    "give the same volume."
                )
            rows = np.array(sorted(firsts.values()), int)
        elif len(firsts) < len(rows) and "once" not in entry.given:
            notes.append(
                f"{data.file}: several rows of one time have a volume under '{entry.column}', and each of them counts. "
                f'If they repeat one volume, write {{ column = "{entry.column}", once = true }}; if not, once = false.'
            )
        for row in rows:
            if entry.role == "withdraw":
                yield SAMPLED_AFTER if after[row] else SAMPLED, {"time": times[row], "withdraw": volumes[row]}
            else:
                contents = entry.given.get("contains", {"feed": entry.given.get("feed")})
                yield DOSED, {"time": times[row], "dose": {"volume": volumes[row], **contents}}


def setting_from(entry: Entry, data: Data, times: np.ndarray, model: Model, notes: list[str]) -> dict[str, Any]:
    """Return the setting that a column gives: its first value. An initial state prefers the first from time zero on."""
    initial = entry.name.endswith(".initial")
    values = data.columns.get(data.like.get(entry, entry), np.full(len(times), np.nan))
    if initial and np.any((times >= 0) & ~np.isnan(values)):
        values = np.where(times < 0, np.nan, values)
    times, values = _given(times, values)
    if not len(times):
        notes.append(f"The column '{entry.column}' has no value, so {entry.name} is the model's {model[entry.name]}.")
        return {}
    if initial and times[0] > 0:
        notes.append(f"{entry.name} is the first value under '{entry.column}', which is of t = {times[0]:g}.")
    return {entry.name: values[0]}


def doubts_about_order(run: Experiment, marked: bool) -> Iterator[str]:
    """Yield notes on events whose order relative to a sample may not be what the user meant."""
    changing = [event for event in run.events if event.dose or event.add or event.set]
    if not changing or not run.samples:
        return
    read = np.array([~np.isnan(values) for values in run.samples.values()])
    times, moments = np.unique(run.times[read.any(0)]), np.unique([event.time for event in changing])
    following = np.searchsorted(times, moments * (1 + 1e-12), "right")
    moments, following = moments[following < len(times)], following[following < len(times)]
    gaps = times[following] - moments
    if (close := gaps < 0.01 * np.diff(times, prepend=0)[following]).any():
        yield (
            f"The event at t = {moments[close][0]:.8g} comes just before the sample at t = "
            f"{times[following][close][0]:.8g}, which therefore sees it. If the sample came first, give both one time."
        )
    counts = np.array([(read & (run.times == event.time)).sum(1).max() for event in changing[:50]])
    if not marked and counts.max() == 2 and counts.min(where=counts > 0, initial=2) == 2:
        yield (
            "There are two readings at the time of an event, and both count as before it. "
            'If the second came after it, set after = "last"; if not, after = false.'
        )
