"""Inputs that change along a run: in steps, or in straight lines."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import as_real, is_traced, namespace

BETWEEN = ("held", "linear")
_PARTS = ("level", "slope", "since")


class Schedule(NamedTuple):
    """An input that takes each value from its time on."""

    times: Any
    values: Any


class Ramp(Schedule):
    """An input that goes straight from each value to the next, and stays at the last. Equal times make a step."""

    __slots__ = ()


def numbers(label: str, values: Any) -> Any:
    try:
        return as_real(values)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be numbers.") from None


def schedule_of(title: str, rows: Any) -> Schedule:
    """Build a schedule from a list of [time, value], or from a table with the keys `values` and `between`."""
    if isinstance(rows, Schedule):
        return rows
    if isinstance(rows, Mapping):
        with located(f"the input '{title}'"):
            table = checked_table(rows, ("values", "between"))
            if table.get("between", "held") not in BETWEEN:
                raise unknown("way to go between values", table["between"], BETWEEN)
        steps = schedule_of(title, table.get("values", ()))
        return Ramp(*steps) if table.get("between") == "linear" else steps
    if isinstance(rows, list | tuple) and all(isinstance(row, list | tuple) and len(row) == 2 for row in rows):
        # Convert the columns separately, so that the times stay concrete when the values are traced.
        times, values = (numbers(f"the schedule of '{title}'", [row[k] for row in rows]) for k in (0, 1))
    else:
        table = numbers(f"the schedule of '{title}'", rows)
        times, values = table.T if table.shape[1:] == (2,) else (np.zeros(0), np.zeros(0))
    if times.ndim != 1 or values.ndim != 1 or not len(times):
        raise InputError(f"the input '{title}' must be a number, a formula, or a list of [time, value].")
    if not all(is_traced(column) or np.isfinite(column).all() for column in (times, values)):
        raise InputError(f"the schedule of '{title}' has a time or value that is not finite.")
    order = namespace(times).argsort(times, stable=True)
    return Schedule(times[order], namespace(order, values).asarray(values)[order])


def _part_names(title: str) -> list[str]:
    return [f"{title}_ramp_{part}" for part in _PARTS]


def with_ramps(model: Model, schedules: Mapping[str, Schedule]) -> Model:
    """Return the model with each ramped input as a linear formula in time. `in_steps` schedules its coefficients."""
    lines = {
        title: "{} + {} * (t - {})".format(*_part_names(title))
        for title, schedule in schedules.items()
        if isinstance(schedule, Ramp)
    }
    lines = {title: line for title, line in lines.items() if not isinstance(model[title], str) or model[title] != line}
    if not lines:
        return model
    declaration = model.declaration()
    for title, line in lines.items():
        entry = declaration["inputs" if title in model.inputs else "parameters"][title]
        declaration["inputs"] |= dict(zip(_part_names(title), (entry["value"], 0.0, 0.0), strict=True))
        entry["value"] = line
        if declaration["start"]:  # While the state settles, the input stays at its first value.
            declaration["start"]["before"].setdefault(title, title)
    return Model(**declaration)


def in_steps(schedules: Mapping[str, Schedule]) -> dict[str, Schedule]:
    """Return the schedules with each ramp replaced by step schedules of the coefficients that `with_ramps` adds."""
    steps = {}
    for title, schedule in schedules.items():
        if not isinstance(schedule, Ramp):
            steps[title] = schedule
            continue
        (times, values), xp = schedule, namespace(schedule)
        spans = xp.diff(times, append=times[-1:])
        slopes = xp.where(spans > 0, xp.diff(values, append=values[-1:]) / xp.where(spans > 0, spans, 1), 0)
        since = times if is_traced(slopes) else np.where(slopes == 0, 0, times)  # Flat stretches then need no switch.
        columns = zip(_part_names(title), (values, slopes, since), strict=True)
        steps |= {part: Schedule(times, column) for part, column in columns}
    return steps


def spliced(earlier: Schedule, later: Schedule, moment: float) -> Schedule:
    """Return a schedule that follows `earlier` before `moment`, and `later` from then on."""
    kind: type[Schedule] = Schedule
    kept = np.flatnonzero(np.asarray(earlier.times) < moment)
    parts = [Schedule(earlier.times[kept], earlier.values[kept]), later]
    if len(kept) and (isinstance(earlier, Ramp) or isinstance(later, Ramp)):
        kind, (times, values) = Ramp, _as_ramp(earlier)
        kept = np.flatnonzero(np.asarray(times) < moment)
        last = namespace(values).interp(np.array([moment]), times, values)
        reached = last if isinstance(earlier, Ramp) else values[kept[-1:]]
        parts = [Schedule(times[kept], values[kept]), Schedule(np.array([moment]), reached), _as_ramp(later)]
    elif isinstance(later, Ramp):
        kind = Ramp
    return kind(*(namespace(columns).concatenate(columns) for columns in zip(*parts, strict=True)))


def _as_ramp(schedule: Schedule) -> Schedule:
    if isinstance(schedule, Ramp):
        return schedule
    return Ramp(schedule.times.repeat(2)[1:], schedule.values.repeat(2)[:-1])
