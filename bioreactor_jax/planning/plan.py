"""An experiment in which some numbers are left open, each as {"between": (lower, upper)}."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from bioreactor_jax.errors import InputError, checked_table, located
from bioreactor_jax.model.declaration import checked_bounds
from bioreactor_jax.model.experiment import Experiment, checked_times
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.schedules import Ramp, Schedule
from bioreactor_jax.model.timeline import build_timeline
from bioreactor_jax.numerics.trees import PyTree, as_real, record, static
from bioreactor_jax.simulation.steppers.methods import checked_count, checked_positive

MOST_CHOICES = 200
Point = Array | np.ndarray


@dataclass(frozen=True)
class _Choice:
    index: int


@dataclass(frozen=True)
class _Table:
    entries: tuple[tuple[str, Hashable], ...]


@dataclass(frozen=True)
class _Profile:
    """An input profile with equally spaced values over the whole run, whatever its duration."""

    values: tuple[_Choice, ...]
    linear: bool


def _is_range(value: object) -> bool:
    """Return whether this is an open range. A schedule also has a `between`, but that is a string."""
    return isinstance(value, Mapping) and "between" in value and not isinstance(value["between"], str)


class _Reader:
    """Turns the user's tables into hashable ones, and collects the ranges in them."""

    def __init__(self) -> None:
        self.labels: list[str] = []
        self.ranges: list[list[float]] = []
        self.profiles: list[tuple[int, ...]] = []

    def sample_times(self, times: Any, longest: float | None) -> Hashable:
        if _is_range(times):
            return self.several(times, "sample")
        if isinstance(times, Mapping):
            given = {"until": longest or np.nan} | checked_table(times, ("every", "until"))
            every, until = (float(checked_positive(key, given.get(key, np.nan))) for key in ("every", "until"))
            count = checked_count("until / every", min(int(until / every + 1e-9), 2**31), 1)
            times = np.round(every * np.arange(count + 1), 12)
        return self.opened(times, "sample")

    def several(self, table: Mapping[str, object], label: str, more: int = 0) -> tuple[_Choice, ...]:
        table = checked_table(table, ("between", "count"))
        count = min(checked_count("count", table.pop("count", 1)) + more, MOST_CHOICES + 1)
        return tuple(self.choice(table, f"{label} {number + 1}") for number in range(count))

    def input(self, title: str, value: object) -> Hashable:
        if not isinstance(value, Mapping) or "count" not in value:
            return self.opened(value, title)
        with located(title):
            table = checked_table(value, ("between", "count", "linear"))
            if not isinstance(linear := table.pop("linear", False), bool) or not _is_range(table):
                raise InputError("write a profile as { between = [0, 2], count = 10 }, with linear = true for ramps.")
        values = self.several(table, f"{title} {'value' if linear else 'step'}", linear)
        self.profiles.append(tuple(choice.index for choice in values))
        return _Profile(values, linear)

    def choice(self, table: Mapping[str, object], label: str) -> _Choice:
        with located(label):
            ends = checked_bounds(checked_table(table, ["between"])["between"])
            if not np.isfinite(ends).all():
                raise InputError(f"the range {ends} is unbounded, and a range needs two finite ends.")
        self.labels.append(label)
        self.ranges.append(ends)
        return _Choice(len(self.labels) - 1)

    def opened(self, value: Any, label: str) -> Hashable:
        if _is_range(value):
            return self.choice(value, label)
        if isinstance(value, Schedule):
            value = {"values": np.column_stack(value), "between": "linear" if isinstance(value, Ramp) else "held"}
        if isinstance(value, Mapping):
            return _Table(tuple((key, self.opened(entry, f"{label} {key}")) for key, entry in value.items()))
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, list | tuple | range):
            return tuple(self.opened(entry, f"{label} {number}") for number, entry in enumerate(value, 1))
        return value


@record
class Plan:
    """Maps a point of the unit cube to an experiment. Other ranges reuse the compiled code."""

    ranges: Point  # (choices, 2)
    labels: tuple[str, ...] = static()
    profiles: tuple[tuple[int, ...], ...] = static()  # The indices of the choices in each profile.
    free_times: int = static()  # The first this many choices are sample times.
    _times: Hashable = static()
    _until: Hashable = static()
    _tables: _Table = static()

    @classmethod
    def of(cls, times: object, inputs: object, events: Iterable, settings: object, until: object = None) -> "Plan":
        """Parse a plan. Without `until`, the run lasts to the latest time that a sample can have."""
        reader = _Reader()
        with located("until"):
            ends = checked_bounds(until["between"]) if _is_range(until) else [until]  # type: ignore[index]
            longest = None if until is None else max(float(checked_positive("the duration", end)) for end in ends)
        with located("times"):
            samples = reader.sample_times(() if times is None else times, longest)
            free_times, latest = len(reader.labels), np.reshape(reader.ranges, (-1, 2))[:, 1]
            if not (longest := longest or float(checked_times(_filled(samples, latest, 0)).max(initial=0))):
                raise InputError("give the sample times, as a list, as { every, until } or as { between, count }.")
        end = reader.opened(until, "until") if _is_range(until) else longest
        if isinstance(events, Mapping | str):
            raise InputError(f"events must be a list of tables, got {events!r}.")
        tables = {
            "inputs": _Table(tuple((key, reader.input(key, own)) for key, own in checked_table(inputs or {}).items())),
            "events": tuple(reader.opened(event, f"event {number}") for number, event in enumerate(events or (), 1)),
            "set": _Table(tuple((key, reader.opened(own, key)) for key, own in checked_table(settings or {}).items())),
        }
        if len(reader.labels) > MOST_CHOICES:
            raise InputError(f"a plan may leave {MOST_CHOICES} numbers open, and this leaves {len(reader.labels)}.")
        ranges, labels, profiles = np.reshape(reader.ranges, (-1, 2)), tuple(reader.labels), tuple(reader.profiles)
        return cls(ranges, labels, profiles, free_times, samples, end, _Table(tuple(tables.items())))

    def values(self, point: Point) -> Point:
        low, high = self.ranges.T
        return low * (1 - point) + high * point

    @property
    def has_open_end(self) -> bool:
        return isinstance(self._until, _Choice)

    def end(self, point: Point) -> Any:
        return as_real(_filled(self._until, self.values(point), 0))

    def experiment(self, point: Point, sensors: Iterable[str] = (), name: str = "design") -> Experiment:
        """Return the experiment at `point`, with a placeholder for each reading."""
        values, end = self.values(point), self.end(point)
        times = checked_times(_filled(self._times, values, end))
        readings = dict.fromkeys(sensors, np.ones(len(times)))
        return Experiment(times, readings, name=name, **_filled(self._tables, values, end))

    def checked_model(self, model: Model, sensors: Iterable[str] = (), name: str = "design") -> Model:
        """Return the model with the settings at the middle of the ranges. Both ends are checked too."""
        for corner in (0.0, 1.0, 0.5):
            point = np.full(len(self.labels), corner)
            run = self.experiment(point, sensors, name)
            applied = run.applied_to(model)
            build_timeline(applied, run.replace(times=[self.end(point)], samples={}))
        return applied

    def settings(self, model: Model) -> set[str]:
        """Return the full names of everything that the plan sets from the start of the run."""
        run = self.experiment(np.full(len(self.labels), 0.5))
        return set(map(model.resolve, [*run.numbers, *run.formulas, *run.schedules]))


def _filled(value: Any, chosen: Point, end: Any) -> PyTree:
    if isinstance(value, _Choice):
        return chosen[value.index]
    if isinstance(value, _Table):
        return {key: _filled(entry, chosen, end) for key, entry in value.entries}
    if isinstance(value, _Profile):
        first, count = value.values[0].index, len(value.values)
        times = end * np.arange(count) / (count - value.linear)
        return (Ramp if value.linear else Schedule)(times, chosen[first : first + count])
    return [_filled(entry, chosen, end) for entry in value] if isinstance(value, tuple) else value
