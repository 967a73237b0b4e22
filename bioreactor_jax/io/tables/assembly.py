"""Put the tables of one run on one clock, with its inputs and events."""

import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located
from bioreactor_jax.io.tables.columns import WITHDRAWN, Data
from bioreactor_jax.io.tables.data_file import model_seconds
from bioreactor_jax.io.tables.units import seconds_in
from bioreactor_jax.model.experiment import Experiment, Schedule
from bioreactor_jax.model.model import Model

if TYPE_CHECKING:
    import pandas


class _Clock:
    """Converts timestamps to the model's time."""

    def __init__(self, start: object, tables: list[Data], model: Model, notes: list[str]) -> None:
        self.model, self.start = model, None if start is None else self._timestamp(start)
        stamped = [data.times.min() for data in tables if not isinstance(data.times, np.ndarray)]
        if self.start is None and stamped:
            if len(stamped) < len(tables) or len({moment.tz is None for moment in stamped}) > 1:
                raise InputError("the files tell time in different ways. Give the moment of time zero as `start`.")
            self.start = min(stamped)
            notes.append(f"Time zero is the first timestamp, {self.start}. Set `start` to choose another.")

    @staticmethod
    def _timestamp(moment: object) -> "pandas.Timestamp":
        import pandas

        try:
            return pandas.Timestamp(datetime.datetime.fromisoformat(str(moment)))
        except ValueError:
            raise InputError(f"expected a date and time such as 2020-11-24T10:06:00, got {moment!r}.") from None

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
    notes = [*dict.fromkeys(note for table in data for note in table.notes), *notes]
    if not model.time_unit and len({seconds_in(table.unit) or table.unit for table in data if table.unit}) > 1:
        raise InputError("the files give time in different units. Give the model a time_unit to convert them to.")
    clock = _Clock(tables.get("start"), data, model, notes)
    until = clock(tables.get("until", np.inf))
    if isinstance(until, bool) or not isinstance(until, int | float | np.number | np.ndarray) or not until >= 0:
        raise InputError(f"until must be a time of zero or more, got {until!r}.")
    inputs = {name: _timed_rows(value, clock) for name, value in checked_table(tables.get("inputs", {})).items()}
    sensors = [name for name in model.sensors if any(name in table.columns for table in data)]
    all_times, readings = [np.zeros(0)], {name: [np.zeros(0)] for name in sensors}
    events = [_timed_event(event, clock) for event in tables["events"]]
    for table in data:
        with located(table.label):
            times = clock(table.times)
            for name in table.columns.keys() & model.inputs:
                if name in inputs:
                    raise InputError(f"the input {name} is given twice. Keep this column or the other source.")
                inputs |= _input_column(name, times, table, model, notes)
        kept = (times >= 0) & (times <= until)
        if WITHDRAWN in table.columns:
            volumes = table.columns[WITHDRAWN]
            rows = np.flatnonzero(kept & (np.nan_to_num(volumes) != 0))
            events += [{"time": times[row], "withdraw": volumes[row]} for row in rows]
        if table.columns.keys() & sensors or not sensors:
            all_times.append(times[kept])
            for name in sensors:
                readings[name].append(table.columns.get(name, np.full(len(times), np.nan))[kept])
        left_out = [f"the column(s) {', '.join(table.unused)}"] * bool(table.unused)
        left_out += [f"{early} sample(s) before time zero"] if (early := np.sum(times < 0)) else []
        notes += [f"Left out of {Path(table.label).name}: {'; '.join(left_out)}."] * bool(left_out)
    if data and not sum(map(len, all_times)):
        raise InputError(f"no row of '{tables['name']}' lies between time zero and the end. Check `start` and `until`.")
    run = Experiment(
        np.concatenate(all_times),
        {name: np.concatenate(parts) for name, parts in readings.items()},
        inputs=inputs,
        events=events,
        set=_detection_limits(data) | tables["set"],
        name=str(tables["name"]),
        notes=notes,
    )
    run.applied_to(model)
    return run


def _detection_limits(data: list[Data]) -> dict[str, float]:
    limits: dict[str, float] = {}
    for name, limit in (pair for table in data for pair in table.limits.items()):
        if limits.setdefault(f"sensors.{name}.detection_limit", limit) != limit:
            raise InputError(f"the files give different detection limits for {name}. Declare a sensor for each.")
        if any((table.columns.get(name, np.zeros(0)) < limit).any() for table in data):
            raise InputError(
                f"one file has {name} below the detection limit of another, {limit:g}. Declare a sensor for each."
            )
    return limits


def _input_column(name: str, times: np.ndarray, table: Data, model: Model, notes: list[str]) -> dict[str, Schedule]:
    given = np.flatnonzero(~np.isnan(table.columns[name]))
    given = given[np.argsort(times[given], kind="stable")]
    if not len(given) or times[given[0]] > 0:
        span = f"until t = {times[given[0]]:g}" if len(given) else "throughout"
        notes.append(f"The column of {name} has no value at time zero, so the model's {model[name]} holds {span}.")
    return {name: Schedule(times[given], table.columns[name][given])} if len(given) else {}


def _timed_rows(value: object, clock: _Clock) -> object:
    if isinstance(value, list) and all(isinstance(row, list) and row for row in value):
        return [[clock(row[0]), *row[1:]] for row in value]
    return value


def _timed_event(event: object, clock: _Clock) -> dict[str, Any]:
    return {key: clock(value) if key == "time" else value for key, value in checked_table(event).items()}
