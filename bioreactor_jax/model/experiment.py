"""One run of the reactor: what was done to it and what was measured."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.model.checks import check_start
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.model import Model, Table, checked_number, is_formula
from bioreactor_jax.numerics.trees import as_real, is_traced, namespace


class Schedule(NamedTuple):
    """An input that takes each value from its time on."""

    times: Any
    values: Any


class Event(NamedTuple):
    """In this order: a volume is withdrawn, a dose is mixed in, amounts are added, and values are set."""

    time: Any
    withdraw: dict[str, Any]
    dose: dict[str, Any]
    add: dict[str, Any]
    set: dict[str, Any]


@jax.tree_util.register_pytree_node_class
class Experiment:
    """A run, as an immutable pytree. Times count from the model's initial state, in the model's unit.

    Parameters
    ----------
    times : array (samples,)
        In any order; equal times are replicates.
    samples : {sensor: array (samples,)}
        NaN is a missing value.
    inputs : {input: number, formula in t, or [[time, value], ...]}
        A value is held from its time on. Before the first, the model's own value holds.
    events : list of tables
        Each has a `time`, and any of `withdraw` (a volume), `dose` (its `volume`, and the concentration of
        each species in it), `add` and `set` (by species). A sample at the same time precedes the event.
    set : {name: number or formula}
        What differs from the model in this run, such as "X.initial".
    name, notes
        A label, and remarks to repeat beside results.
    """

    name: str
    notes: tuple[str, ...]
    times: Any
    samples: dict[str, Any]
    schedules: dict[str, Schedule]
    events: tuple[Event, ...]

    def __init__(
        self,
        times: Any = (),
        samples: Table = None,
        *,
        inputs: Table = None,
        events: Sequence[Mapping[str, Any]] = (),
        set: Table = None,
        name: str = "run",
        notes: Sequence[str] = (),
    ) -> None:
        self.name, self.notes = name, tuple(notes)
        self.times = checked_times(times)
        self.samples = {title: self._readings(title, column) for title, column in checked_table(samples or {}).items()}
        self.schedules = {}
        settings = checked_table(set or {})
        for title, value in checked_table(inputs or {}).items():
            if is_formula(value) or not (isinstance(value, list | tuple) or np.ndim(value)):
                settings[title] = value
            else:
                self.schedules[title] = _schedule(title, value)
        self.formulas = {title: value for title, value in settings.items() if is_formula(value)}
        self.numbers = {title: checked_number(title, v) for title, v in settings.items() if not is_formula(v)}
        self.events = tuple(_event(position, table) for position, table in enumerate(events, 1))

    def _readings(self, title: str, column: Any) -> Any:
        readings = _numbers(f"the samples of '{title}'", column)
        if readings.shape != self.times.shape:
            raise InputError(f"'{title}' has the shape {readings.shape}, but there are {len(self.times)} times.")
        if not is_traced(readings) and np.isinf(readings).any():
            raise InputError(f"'{title}' has an infinite value. Use NaN for a missing one.")
        return readings

    @property
    def measured(self) -> tuple[str, ...]:
        """The sensors with at least one reading."""
        return tuple(title for title, y in self.samples.items() if is_traced(y) or not np.isnan(y).all())

    def replace(self, **changes: Any) -> "Experiment":
        """A copy with some of the constructor's arguments replaced."""
        events = [{**event._asdict(), "withdraw": event.withdraw.get(VOLUME)} for event in self.events]
        arguments = {"times": self.times, "samples": self.samples, "inputs": self.schedules, "events": events}
        arguments |= {"set": self.formulas | self.numbers, "name": self.name, "notes": self.notes}
        return Experiment(**arguments | changes)

    def applied_to(self, model: Model) -> Model:
        """The model with this run's settings, after checking that the two belong together."""
        with located(f"experiment '{self.name}'"):
            model = model.up_to_date().set(self.formulas | self.numbers)
            for title in self.samples:
                if title not in model.sensors:
                    raise unknown("sensor", title, model.sensors)
            for event in self.events:
                _check_event(event, model)
            for title, schedule in self.schedules.items():
                _check_schedule(model, title, schedule)
        return model

    def tree_flatten(self) -> tuple[tuple, tuple]:
        children = (self.times, self.samples, self.schedules, self.numbers, self.events)
        return children, (self.name, self.notes, tuple(self.formulas.items()))

    @classmethod
    def tree_unflatten(cls, static: tuple, children: tuple) -> "Experiment":
        run = object.__new__(cls)
        run.name, run.notes, run.formulas = static[0], static[1], dict(static[2])
        run.times, run.samples, run.schedules, run.numbers, run.events = children
        return run

    def __repr__(self) -> str:
        return (
            f"Experiment {self.name!r}: {len(self.times)} rows of {', '.join(self.samples) or 'no sensor'}; "
            f"{len(self.schedules)} scheduled input(s); {len(self.events)} event(s)"
        )


def _numbers(label: str, values: Any) -> Any:
    try:
        return as_real(values)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be numbers.") from None


def checked_times(times: Any) -> Any:
    times = _numbers("times", times)
    times = times[None] if times.ndim == 0 else times
    if times.ndim != 1:
        raise InputError(f"times must be a list of numbers, got the shape {times.shape}.")
    if not is_traced(times) and not (valid := np.isfinite(times) & (times >= 0)).all():
        raise InputError(f"times count from zero and must be finite, got {times[~valid][0]}.")
    return times


def _schedule(title: str, rows: Any) -> Schedule:
    if isinstance(rows, Schedule):
        return rows
    if isinstance(rows, list | tuple) and all(isinstance(row, list | tuple) and len(row) == 2 for row in rows):
        # Apart, so that known times stay known beside traced values.
        times, values = (_numbers(f"the schedule of '{title}'", [row[k] for row in rows]) for k in (0, 1))
    else:
        table = _numbers(f"the schedule of '{title}'", rows)
        times, values = table.T if table.shape[1:] == (2,) else (np.zeros(0), np.zeros(0))
    if times.ndim != 1 or values.ndim != 1 or not len(times):
        raise InputError(f"the input '{title}' must be a number, a formula, or a list of [time, value].")
    if not all(is_traced(column) or np.isfinite(column).all() for column in (times, values)):
        raise InputError(f"the schedule of '{title}' has a time or value that is not finite.")
    order = namespace(times).argsort(times, stable=True)
    return Schedule(times[order], namespace(order, values).asarray(values)[order])


def _check_schedule(model: Model, title: str, schedule: Schedule) -> None:
    if title not in model.structure.sources:
        raise unknown("input", title, model.structure.sources)
    if not is_traced(schedule.values) and schedule.values.min() < 0:
        check_start(model.set({title: schedule.values.min()}))


def _event(position: int, table: object) -> Event:
    with located(f"event {position}"):
        table = checked_table(table, Event._fields)
        if "time" not in table:
            raise InputError("'time' is missing.")
        if table.get("withdraw") is not None:
            table["withdraw"] = {VOLUME: table["withdraw"]}
        withdraw, dose, add, assign = (
            {title: _scalar(title, value) for title, value in checked_table(table.get(key) or {}).items()}
            for key in Event._fields[1:]
        )
        if dose and "volume" not in dose:
            raise InputError("a dose needs its `volume`.")
        for key, value in (("withdraw", withdraw.get(VOLUME, 0)), *dose.items()):
            if not is_traced(value) and value < 0:
                raise InputError(f"{key} cannot be negative, got {value}.")
        return Event(checked_times(_scalar("time", table["time"]))[0], withdraw, dose, add, assign)


def _scalar(title: str, value: Any) -> Any:
    if is_formula(value) or np.ndim(number := checked_number(title, value)):
        raise InputError(f"{title} must be one number, got {value!r}.")
    return number


def _check_event(event: Event, model: Model) -> None:
    if (event.withdraw or event.dose) and "volume" not in model.structure.declaration["reactor"]:
        raise InputError("a withdrawal or a dose needs a reactor with a `volume`.")
    species = tuple(model.structure.declaration["species"])
    numbers = model.structure.sources
    for table, known in ((event.dose, ("volume", *species)), (event.add, model.states)):
        for title in table.keys() - known:
            raise unknown("species", title, known)
    for title, value in event.set.items():
        if title not in model.states + numbers:
            raise unknown("species or input", title, model.states + numbers)
        if not is_traced(value) and value < 0:
            check_start(model.set({f"{title}.initial" if title in model.states else title: value}))
