"""One run of the reactor: what was done to it and what was measured."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.model.checks import check_start
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.delays import QUEUE
from bioreactor_jax.model.expression import name as named
from bioreactor_jax.model.model import Model, Table, checked_number, is_formula
from bioreactor_jax.model.schedules import Ramp, Schedule, numbers, schedule_of, with_ramps
from bioreactor_jax.model.variation import without_spread
from bioreactor_jax.numerics.trees import is_traced, namespace, take

# Stands for "no limit" where only some readings have one. It fits in float32.
NO_LIMIT = 1e37
_PER_SAMPLE = {"sd": 0.0, "relative_sd": 0.0, "detection_limit": -NO_LIMIT, "upper_limit": NO_LIMIT}
_EMPTY_AT_ZERO = ("withdraw", "dose", "add")
FEED = "feeds."  # The prefix of the key that names the feed from which a dose is taken.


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
        A value is held from its time on. Before the first, the model's own value holds. With
        `{"values": [[time, value], ...], "between": "linear"}` it goes straight from each to the next.
    events : list of tables
        Each has a `time`, and any of `withdraw` (a volume), `dose` (its `volume`, and the name of a `feed` or
        the concentration of each species in it), `add` and `set` (by species). A sample at the same time precedes it.
    set : {name: number or formula}
        What differs from the model in this run, such as "X.initial".
    name, notes
        A label, and remarks to repeat beside results.
    after : array (samples,) of bool
        The samples that follow the events of their time.
    per_sample : {name: array (samples,)}
        Values that hold for one sample alone: a sensor's noise or limits, such as "sensors.X.sd", or an input that
        only sensors read, such as a dilution. NaN stands for the model's own.
    labels : {heading: text}
        What the run is, such as its strain. Reports group runs by these.
    """

    name: str
    notes: tuple[str, ...]
    times: Any
    samples: dict[str, Any]
    schedules: dict[str, Schedule]
    events: tuple[Event, ...]
    after: Any
    per_sample: dict[str, Any]
    labels: dict[str, str]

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
        after: Any = None,
        per_sample: Table = None,
        labels: Table = None,
    ) -> None:
        self.name, self.notes = name, tuple(notes)
        self.times = checked_times(times)
        self.samples = {title: self._readings(title, column) for title, column in checked_table(samples or {}).items()}
        self.after = None if after is None else self._readings("after", after) > 0
        self.per_sample = {key: self._readings(key, column) for key, column in checked_table(per_sample or {}).items()}
        self.labels = {str(heading): str(text) for heading, text in checked_table(labels or {}).items()}
        self.schedules = {}
        settings = checked_table(set or {})
        for title, value in checked_table(inputs or {}).items():
            if is_formula(value) or not (isinstance(value, list | tuple | Mapping) or np.ndim(value)):
                settings[title] = value
            else:
                self.schedules[title] = schedule_of(title, value)
        self.formulas = {title: value for title, value in settings.items() if is_formula(value)}
        self.numbers = {title: checked_number(title, v) for title, v in settings.items() if not is_formula(v)}
        self.events = tuple(_event(position, table) for position, table in enumerate(events, 1))

    def _readings(self, title: str, column: Any) -> Any:
        readings = numbers(f"the samples of '{title}'", column)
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
        """A copy with some of the constructor's arguments replaced.

        With new `times` and no samples, `after` and `per_sample` are dropped.
        """
        events = [{**event._asdict(), "withdraw": event.withdraw.get(VOLUME)} for event in self.events]
        arguments = {"times": self.times, "samples": self.samples, "inputs": self.schedules, "events": events}
        arguments |= {"set": self.formulas | self.numbers, "name": self.name, "notes": self.notes}
        if "times" not in changes or changes.get("samples", self.samples):
            arguments |= {"after": self.after, "per_sample": self.per_sample}
        arguments["labels"] = self.labels
        return Experiment(**arguments | changes)

    def rows(self, index: Any) -> "Experiment":
        """A copy with the samples that `index` selects, as it would from an array."""
        return _with_columns(self, take(self.times, index), lambda column: take(column, index))

    def applied_to(self, model: Model) -> Model:
        """The model with this run's settings, after checking that the two belong together."""
        with located(f"experiment '{self.name}'"):
            model = model.up_to_date().set(self.formulas | self.numbers)
            begun = (title for title, own in self.schedules.items() if is_traced(own.times) or own.times[0] <= 0)
            model = without_spread(model, {*self.formulas, *self.numbers, *begun})  # This run fixes those values.
            for title in self.samples:
                if title not in model.sensors:
                    raise unknown("sensor", title, model.sensors)
            for event in self.events:
                _check_event(event, model)
            for title, schedule in self.schedules.items():
                _check_schedule(model, title, schedule)
                if isinstance(schedule, Ramp) and any(title in event.set for event in self.events):
                    raise InputError(f"an event cannot set {title}, which goes in straight lines. Add to its values.")
            return with_ramps(_ready_for_per_sample(_with_strict_queues(model, self), self), self.schedules)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        children = (self.times, self.samples, self.schedules, self.numbers, self.events, self.after, self.per_sample)
        return children, (self.name, self.notes, tuple(self.formulas.items()), tuple(self.labels.items()))

    @classmethod
    def tree_unflatten(cls, static: tuple, children: tuple) -> "Experiment":
        run = object.__new__(cls)
        run.name, run.notes, run.formulas, run.labels = static[0], static[1], dict(static[2]), dict(static[3])
        run.times, run.samples, run.schedules, run.numbers, run.events, run.after, run.per_sample = children
        return run

    def __repr__(self) -> str:
        return (
            f"Experiment {self.name!r}: {len(self.times)} rows of {', '.join(self.samples) or 'times only'}; "
            f"{len(self.schedules)} scheduled input(s); {len(self.events)} event(s)"
        )


def with_more_times(run: Experiment, times: Any) -> Experiment:
    """Return the run with extra rows at `times`, which have no readings and follow its own rows."""

    def longer(column: Any) -> Any:
        return namespace(column).concatenate([column, np.full(len(times), np.nan)])

    return _with_columns(run, namespace(run.times, times).concatenate([run.times, times]), longer)


def with_same_events(runs: Sequence[Experiment]) -> list[Experiment]:
    """Pad the runs with an empty event of the kinds that only others have, so that all share one compiled program."""
    kinds = [
        {(kind, title) for event in run.events for kind in _EMPTY_AT_ZERO for title in getattr(event, kind)}
        for run in runs
    ]
    every, alike = set().union(*kinds), []
    for run, own in zip(runs, kinds, strict=True):
        alike.append(run if own == every else run.replace())
        if own != every:
            zeros = ({title: np.zeros(()) for key, title in sorted(every) if key == kind} for kind in _EMPTY_AT_ZERO)
            alike[-1].events += (Event._make([np.zeros(()), *zeros, {}]),)
    return alike


def _with_columns(run: Experiment, times: Any, changed: Callable[[Any], Any]) -> Experiment:
    samples, per_sample = ({key: changed(own) for key, own in table.items()} for table in (run.samples, run.per_sample))
    after = None if run.after is None else changed(run.after)
    return run.replace(times=times, samples=samples, after=after, per_sample=per_sample)


def _with_strict_queues(model: Model, run: Experiment) -> Model:
    """Give an explicit `queue` to each delayed event whose targets the run's own events change.

    Without one, a full queue may drop a repeated firing, which is safe only if nothing can undo the earlier one.
    """
    changed = {title for event in run.events for title in (*event.set, *event.add)}
    if any(event.dose or event.withdraw for event in run.events):
        changed |= {*model.structure.declaration["species"], VOLUME}
    entries = model.structure.declaration["events"].items()
    exposed = [title for title, own in entries if "delay" in own and "queue" not in own and changed & own["set"].keys()]
    if not exposed:
        return model
    declaration = model.declaration()
    for title in exposed:
        declaration["events"][title]["queue"] = QUEUE
    return Model(**declaration)


def _ready_for_per_sample(model: Model, run: Experiment) -> Model:
    """Check `run.per_sample`, and return the model with a default for each sensor setting that only it gives."""
    structure, lacking = model.structure, {}
    settings = {f"sensors.{sensor}.{key}": (sensor, key) for sensor in model.sensors for key in _PER_SAMPLE}
    for title, column in run.per_sample.items():
        if title not in settings:
            if title not in structure.sources:
                raise unknown("value for each sample", title, (*settings, *structure.sources))
            if title in drivers(model):
                raise InputError(f"{title} acts on the process, so it cannot have a value for each sample.")
            continue
        (sensor, key), entry = settings[title], structure.declaration["sensors"][settings[title][0]]
        given = None if is_traced(column, run.samples) else ~np.isnan(column)
        if key.endswith("sd") and given is not None and (column[given] < 0).any():
            raise InputError(f"{title} cannot be negative.")
        if key in entry:
            continue
        lacking[title] = _PER_SAMPLE[key]
        if key.endswith("sd") and not entry.keys() & {"sd", "relative_sd"}:
            if given is not None and (~given & ~np.isnan(run.samples.get(sensor, np.nan))).any():
                raise InputError(f"some readings of '{sensor}' have no sd. Give the sensor an `sd` for those.")
            lacking[title] = 1.0 if given is None or not given.any() else np.median(column[given])
    return model.set(lacking) if lacking else model


def drivers(model: Model) -> set[str]:
    """Return the names on which the evolution of the state depends."""
    structure = model.structure
    formulas = [*structure.motion(), *structure.feeds.values(), *(named(f"{title}.initial") for title in model.states)]
    formulas += [part for event in structure.triggers for part in event.formulas]
    return structure.reads([*formulas, *(formula for _, formula in (*structure.settling, *structure.resets))])


def checked_times(times: Any) -> Any:
    times = numbers("times", times)
    times = times[None] if times.ndim == 0 else times
    if times.ndim != 1:
        raise InputError(f"times must be a list of numbers, got the shape {times.shape}.")
    if not is_traced(times) and not (valid := np.isfinite(times) & (times >= 0)).all():
        raise InputError(f"times count from zero and must be finite, got {times[~valid][0]}.")
    return times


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
        if isinstance(feed := checked_table(table.get("dose") or {}).get("feed"), str):
            table["dose"] = {key: value for key, value in table["dose"].items() if key != "feed"} | {FEED + feed: 1}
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
    sources, feeds = model.structure.sources, model.structure.feed_contents
    for feed in {title.removeprefix(FEED) for title in event.dose if title.startswith(FEED)} - feeds.keys():
        raise unknown("feed", feed, feeds)
    for table, known in (
        (event.dose, ("volume", *species, *(FEED + feed for feed in feeds))),
        (event.add, model.states),
    ):
        for title in table.keys() - known:
            raise unknown("species", title, known)
    for title, value in event.set.items():
        if title not in model.states + sources:
            raise unknown("species or input", title, model.states + sources)
        if not is_traced(value) and value < 0:
            check_start(model.set({f"{title}.initial" if title in model.states else title: value}))


def set_by(runs: Iterable[Experiment], model: Model) -> tuple[str, ...]:
    """Return the names of the model to which any of the runs gives a number."""
    return tuple(dict.fromkeys(model.resolve(name) for run in runs for name in run.numbers))
