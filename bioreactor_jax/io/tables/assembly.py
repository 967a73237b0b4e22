"""Assemble the tables of one run into an experiment, with its samples, inputs and events on one time axis."""

import datetime
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located
from bioreactor_jax.io.tables import actions
from bioreactor_jax.io.tables.data import Data
from bioreactor_jax.io.tables.data_file import model_seconds
from bioreactor_jax.io.tables.order import in_zone
from bioreactor_jax.io.tables.table import Routine
from bioreactor_jax.io.tables.units import seconds_in
from bioreactor_jax.model.experiment import Experiment, checked_times
from bioreactor_jax.model.model import Model

if TYPE_CHECKING:
    import pandas


class Clock:
    """Converts timestamps to the model's time."""

    def __init__(self, start: object, tables: list[Data], model: Model, notes: list[str]) -> None:
        self.model, self.zone = model, next((data.zone for data in tables if data.zone), "")
        self.start = None if start is None else self._timestamp(start)
        stamped = [
            data.times.min()
            for data in tables
            if not isinstance(data.times, np.ndarray) and len(data.times) and data.sets_zero
        ]
        if self.start is None and stamped:
            if (
                any(isinstance(data.times, np.ndarray) and data.timed for data in tables)
                or len({moment.tz is None for moment in stamped}) > 1
            ):
                raise InputError("the files tell time in different ways. Give the moment of time zero as `start`.")
            self.start = min(stamped)
            notes.append(Routine(f"Time zero is the first timestamp, {self.start}. Set `start` to choose another."))

    def _timestamp(self, moment: object) -> "pandas.Timestamp":
        import pandas

        try:
            stamp = pandas.Timestamp(datetime.datetime.fromisoformat(str(moment)))
        except ValueError:
            raise InputError(f"expected a date and time such as 2020-11-24T10:06:00, got {moment!r}.") from None
        return in_zone(stamp, self.zone) if self.zone and stamp.tz is None else stamp

    def __call__(self, moments: Any) -> Any:
        if isinstance(moments, datetime.date):
            moments = self._timestamp(moments)
        elif not hasattr(moments, "tz"):
            return moments
        if self.start is None:
            raise InputError("a timestamp needs the moment of time zero. Give it as `start`.")
        if (moments.tz is None) != (self.start.tz is None):
            raise InputError("either `start` and all timestamps give a zone offset, or none does.")
        return np.asarray((moments - self.start).total_seconds()) / model_seconds(self.model)


def assemble(tables: dict[str, Any], data: list[Data], notes: list[str], model: Model) -> Experiment:
    notes = [*(note for table in data for note in table.notes), *notes]
    if not model.time_unit and len({seconds_in(table.unit) or table.unit for table in data if table.unit}) > 1:
        raise InputError("the files give time in different units. Give the model a time_unit to convert them to.")
    clock = Clock(tables.get("start"), data, model, notes)
    until = clock(tables.get("until", np.inf))
    if isinstance(until, bool) or not isinstance(until, int | float | np.number | np.ndarray) or not until >= 0:
        raise InputError(f"until must be a time of zero or more, got {until!r}.")
    timed = []
    for table in data:
        with located(table.label):
            timed.append((table, times := clock(table.times), (times >= 0) & (times <= until)))
        left_out = [f"the column(s) {', '.join(table.unused)}"] * bool(table.unused)
        left_out += [f"{early} sample(s) before time zero"] if (early := np.sum(times < 0)) else []
        notes += [Routine(f"Left out of {table.file}: {'; '.join(left_out)}.")] * bool(left_out)
    measured = any(table.readings for table in data)
    sampled = [replace(table, times=times).rows(kept) for table, times, kept in timed if table.readings or not measured]
    samples, limits = _samples(sampled, model)
    if "times" in tables:
        if data:
            raise InputError("`times` is for an experiment with no data. Leave it out.")
        samples["times"] = checked_times(tables["times"])
    if data and not len(samples["times"]):
        raise InputError(f"no row of '{tables['name']}' lies between time zero and the end. Check `start` and `until`.")

    inputs = {name: _timed_rows(value, clock) for name, value in checked_table(tables.get("inputs", {})).items()}
    events = [(actions.LISTED, _timed_event(event, clock)) for event in tables["events"]]
    settings = dict(tables["set"])
    for table, times, kept in timed:
        with located(table.label):
            for entry in (entry for entry in table.of("input", "sensor") if entry.name in model.inputs):
                if entry.name in inputs:
                    raise InputError(f"the input {entry.name} is given twice. Keep this column or the other source.")
                schedule = actions.input_from(entry, table, times, samples["times"].max(), model, notes)
                inputs |= {} if schedule is None else {entry.name: schedule}
            for entry in (*table.of("set"), *table.like):
                if entry.name in map(model.resolve, settings):
                    raise InputError(f"{entry.name} is set twice. Keep this column or the other source.")
                settings |= actions.setting_from(entry, table, times, model, notes)
            events += actions.events_from(table, times, kept, notes)
    run = Experiment(
        **samples,
        inputs=inputs,
        events=[event for _, event in sorted(events, key=lambda pair: pair[0])],
        set=limits | settings,
        name=str(tables["name"]),
        labels=tables.get("labels"),
    )
    run.applied_to(model)
    notes += actions.doubts_about_order(run, any(table.marked for table in data))
    run.notes = tuple(sorted(dict.fromkeys(notes), key=lambda note: isinstance(note, Routine)))
    return run


def _samples(data: list[Data], model: Model) -> tuple[dict[str, Any], dict[str, float]]:
    """Return the per-row arguments of an experiment, and the detection and upper limits that hold for all rows."""

    def joined(tables: list[Mapping[str, np.ndarray]], title: str) -> np.ndarray:
        parts = (table.get(title, np.full(len(own.times), np.nan)) for table, own in zip(tables, data, strict=True))
        return np.concatenate([np.zeros(0), *parts])

    sensors = [name for name in model.sensors if any(name in table.readings for table in data)]
    readings = {name: joined([table.readings for table in data], name) for name in sensors}
    titles = dict.fromkeys(title for table in data for title in table.per_sample)
    per_sample = {title: joined([table.per_sample for table in data], title) for title in titles}
    limits = {}
    for title in dict.fromkeys(title for table in data for title in table.limits):
        limit, *others = {table.limits[title] for table in data if title in table.limits}
        values = readings[title.removeprefix("sensors.").rpartition(".")[0]]
        if (
            not others
            and limit == limit
            and not (values < limit if title.endswith("detection_limit") else values > limit).any()
        ):
            limits[title] = limit
            del per_sample[title]
    after = joined([{} if table.after is None else {"": table.after} for table in data], "")
    return {
        "times": np.concatenate([np.zeros(0), *(table.times for table in data)]),
        "samples": readings,
        "per_sample": per_sample,
        "after": after if any(table.after is not None for table in data) else None,
    }, limits


def _timed_rows(value: object, clock: Clock) -> object:
    if isinstance(value, Mapping) and "values" in value:
        return {**value, "values": _timed_rows(value["values"], clock)}
    if isinstance(value, list) and all(isinstance(row, list) and row for row in value):
        return [[clock(row[0]), *row[1:]] for row in value]
    return value


def _timed_event(event: object, clock: Clock) -> dict[str, Any]:
    return {key: clock(value) if key == "time" else value for key, value in checked_table(event).items()}
