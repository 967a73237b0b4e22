"""One round of a watch: collect data, journal them, estimate, forecast, and update the alarms."""

import contextlib
import dataclasses
import datetime
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bioreactor_jax.errors import InputError, NumericalError, collected_warnings, located
from bioreactor_jax.filters.job import Job
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.io.tables.data_file import model_seconds
from bioreactor_jax.live import assessment
from bioreactor_jax.live.alarms import Alarms
from bioreactor_jax.live.description import Description, Origin
from bioreactor_jax.live.growing_file import GrowingFile
from bioreactor_jax.live.health import Arrivals, SensorHealth
from bioreactor_jax.live.journal import TIME, Journal, filled_in, joined
from bioreactor_jax.live.mqtt import Mqtt
from bioreactor_jax.live.opcua import OpcUa
from bioreactor_jax.live.outlook import Outlook, outlook_of
from bioreactor_jax.live.sources import Source
from bioreactor_jax.live.tracking import Tracker
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.schedules import Schedule
from bioreactor_jax.storage import files

if TYPE_CHECKING:
    import pandas

JOURNAL, REPLAY, UNUSED, STATES = "received.csv", "received.toml", "unused.csv", "states.csv"


@dataclasses.dataclass(frozen=True)
class Settings:
    prepared: Callable[[Experiment], Job]
    interpolates: bool  # Whether the estimator is an observer.
    conditions: Mapping[str, str] = dataclasses.field(default_factory=dict)
    horizon: float | None = None
    alarm_at: float = 0.5
    key: int = 0


class Watcher:
    """Runs the rounds of a watch. Bad data or a full disk raise no exception, only an alarm while they last."""

    def __init__(self, description: Description, folder: Path, settings: Settings) -> None:
        self.folder, self.settings = folder, settings
        self.journal, self.alarms, self.arrivals = Journal(folder / JOURNAL), Alarms(folder / UNUSED), Arrivals()
        self.description = self._with_earlier_start(description)
        self.description.by_origin(self.journal.filled)  # Refuses a journal of other sources.
        self.tracker = Tracker(self.journal, settings.prepared, folder / STATES, settings.interpolates)
        self.present: Estimate | None = None  # The estimate that forecasts start from.
        self.outlook: Outlook | None = None
        self.problems: dict[tuple[str, str], str] = {}
        self.sensors: dict[str, SensorHealth] = {}
        self.sources: list[Source] = []
        self._pending: list[pandas.DataFrame | None] = [None] * bool(self.journal.count)
        self._replay: tuple = ()
        self._troubles = assessment.SourceTroubles()
        self._foreseen: Estimate | None = None
        if self.journal.count:
            self.arrivals.note([*description.model.sensors, *self.journal.filled], self.journal.path.stat().st_mtime)

    def open(self) -> None:
        self.sources.extend(map(self._source, self.description.origins.values()))

    def close(self) -> None:
        for source in self.sources:
            source.close()

    def _with_earlier_start(self, description: Description) -> Description:
        """Keep the time zero of an existing journal, because its times count from that moment."""
        if not self.journal.count or not (self.folder / REPLAY).exists():
            return description
        earlier = files.parse_toml(files.read_description(self.folder / REPLAY)).get("start")
        if earlier is not None and "start" not in description.tables:
            return description.starting_at(datetime.datetime.fromisoformat(earlier))
        if earlier is not None and earlier != description.clock([]).start.isoformat():  # type: ignore[union-attr]
            raise InputError(
                f"{self.journal.path} counts its times from {earlier}, and `start` is now another moment. "
                "Put it back, or start anew with another --out."
            )
        return description

    def _source(self, origin: Origin) -> Source:
        if isinstance(origin.place, Path):
            return GrowingFile(origin, self.alarms.set_aside)
        if origin.place.kind == "mqtt":
            return Mqtt(origin, self.alarms.set_aside, self.folder, origin.label in self.journal.filled)
        rows, start = self.journal.since(-np.inf, origin.label), self.description.clock([]).start
        assert start is not None
        known = {}
        for entry, heading in origin.headings.items():
            last = np.max(rows[TIME][rows[heading].notna()].to_numpy(), initial=0) if heading in rows else 0
            known[entry.column] = start.to_pydatetime() + datetime.timedelta(
                seconds=last * model_seconds(self.description.model)
            )
        return OpcUa(origin, self.alarms.set_aside, self.folder, known)  # type: ignore[arg-type]

    def revise(self, description: Description) -> None:
        """Apply an edit of the experiment file's settings, inputs or events."""

        def sources(own: Description) -> list:
            origins = own.origins.values()
            return [own.tables.get("run"), *((label, place, options) for label, place, options, *_ in origins)]

        if sources(description) != sources(self.description):
            raise InputError("its [[data]] have changed. Start the watch again to take that up.")
        self.description = self._with_earlier_start(description)
        self._pending += [None] * bool(self.journal.count)

    @contextlib.contextmanager
    def attempt(self, kind: str, subject: str) -> Iterator[None]:
        """Record any exception in the block as a problem of this kind and subject, until a later attempt succeeds."""
        try:
            with collected_warnings() as cautions:
                yield
        except Exception as error:  # Even a bug of ours must not stop the journalling of a run.
            foreseen = isinstance(error, InputError | NumericalError | OSError)
            if not foreseen and (kind, subject) not in self.problems:
                traceback.print_exception(error)
            self.problems.pop((kind, subject), None)
            message = str(error) if foreseen else f"an unexpected fault: {error!r}"
            self.problems["disk" if isinstance(error, files.CannotWrite) else kind, subject] = message
        else:
            self.problems = {key: own for key, own in self.problems.items() if key[1] != subject}
            self.alarms.warn(cautions)

    def take_in(self) -> bool:
        """Collect new data and update the estimate. Return whether the estimate has changed."""
        self._choose_start()
        for source in self.sources:
            with self.attempt("source", source.origin.label):
                self._write_replay()  # Time zero must be on the disk before any time that counts from it.
                if change := source.collect(self.description, self.journal):
                    self._pending.append(joined(*change))
                    self._note(source, change.added)
            while source.news:
                self.alarms.notice("warning", source.origin.label, source.news.pop(0))
        with self.attempt("disk", UNUSED):
            self.alarms.write_unused()
        sensed = any(set(own).intersection(self.description.model.sensors) for own in self.journal.filled.values())
        if not (self._pending and sensed):
            return False
        earlier = self.tracker.latest
        self._pending = [None if any(own is None for own in self._pending) else joined(*self._pending)]
        with self.attempt("estimate", STATES):
            self._write_replay()
            self.tracker.update(self.description, self._pending[0])
            self._pending = []
        if (latest := self.tracker.latest) is None or latest is earlier:
            return False
        self.alarms.time, self.present = float(latest.times[-1]), self._going_on(latest)
        # Drop two kinds of warning. Sensor health judges the innovations over a longer time, and a live observer is
        # always waiting for its next reading.
        self.alarms.warn(
            text for text in latest.warnings if "innovations" not in text and "no reading after" not in text
        )
        return True

    def _note(self, source: Source, rows: "pandas.DataFrame") -> None:
        """Record when these rows arrived, and report times that are before zero or that jump far ahead."""
        origin, moment = source.origin, time.time()
        if isinstance(source, GrowingFile) and source.path.exists():
            moment = source.path.stat().st_mtime
        self.arrivals.note([origin.label, *filled_in(rows).get(origin.label, ())], moment)
        early = filled_in(rows[rows[TIME] < 0]).get(origin.label, set()).difference(self.description.model.inputs)
        if early:
            content = f"{', '.join(sorted(early))}, from t = {rows[TIME].min():.6g} on"
            self.alarms.set_aside(
                origin.label,
                "it is before time zero; to include it, set an earlier `start` and use a new --out",
                content,
            )
        before, after = self.alarms.time, rows[TIME].max()
        if before and after > 2 * before and self.journal.count > 10 * len(rows):
            source.news.append(f"In {origin.label} the time leaps from {before:.6g} to {after:.6g}. Is it mistyped?")

    def _choose_start(self) -> None:
        if "start" in self.description.tables or self.journal.count:
            return
        data = [
            part for own in self.sources if isinstance(own, GrowingFile) for part in own.first_data(self.description)
        ]
        with contextlib.suppress(InputError):  # The source reports the same error later.
            if (start := self.description.clock(data).start) is not None:
                self.description = self.description.starting_at(start.to_pydatetime())

    def _write_replay(self) -> None:
        wanted = (self.description.tables, self.journal.filled)
        if self._replay != wanted and (self.journal.count or "start" in self.description.tables):
            files.write_text(self.folder / REPLAY, self.description.text(JOURNAL, self.journal.filled))
            self._replay = wanted

    def _going_on(self, estimate: Estimate) -> Estimate:
        """Hold each rate from a cumulative column at its last value. A forecast would otherwise see it drop to zero."""
        run, origins = estimate.experiment, self.description.origins.values()
        totals = {entry.name for origin in origins for entry in origin.headings if entry.given.get("cumulative")}
        held = {
            title: Schedule(own.times[:-1], own.values[:-1]) for title, own in run.schedules.items() if title in totals
        }
        return dataclasses.replace(estimate, experiment=run.replace(inputs=run.schedules | held)) if held else estimate

    def look_ahead(self) -> None:
        if (estimate := self.present) is None or estimate is self._foreseen:
            return
        self._foreseen, self.outlook, start = estimate, None, float(estimate.times[-1])
        with self.attempt("forecast", "forecast"), located("There is no forecast"):
            left, conditions = self.description.until - start, self.settings.conditions
            horizon = self.settings.horizon or (left if 0 < left < np.inf else start / 4)
            whole = estimate.estimator.probabilistic or estimate.mean.keys() >= set(estimate.model.states)
            if horizon and not estimate.failure and (whole or conditions):
                self.outlook = outlook_of(estimate, horizon, conditions, self.settings.key)
                self.alarms.warn(self.outlook.warnings)

    def assess(self) -> None:
        """Raise and clear the alarms."""
        self.sensors = self.arrivals.health(self.description, self.tracker.history, self.sources)
        active = self._troubles.lasting(self.sources, self.journal.filled, self.sensors) | self.problems
        active |= {("stale", own.origin.label): told for own in self.sources if (told := self.arrivals.silence(own))}
        if self.present is not None and self.present.failure:
            active["estimate", "failure"] = self.present.failure
        prospects, unit = self.outlook.prospects if self.outlook else None, self.description.model.time_unit
        conditions = assessment.of_conditions(prospects, self.settings.alarm_at, self.alarms.active, unit)
        self.alarms.set(active | assessment.of_sensors(self.sensors) | conditions)

    @property
    def staleness(self) -> str | None:
        """The reason why the estimate is out of date, or None if it is current."""
        if (estimate := self.tracker.latest) is None:
            return "No reading has been taken in so far."
        if estimate.failure:
            return "The estimate has failed."
        if any(kind in ("disk", "estimate", "source") and subject != UNUSED for kind, subject in self.problems):
            return "New readings cannot be taken in."
        read = [health for health in self.sensors.values() if health.state != "waiting"]
        if read and all(health.state in ("stale", "fault") for health in read):
            return "No sensor has given a fresh reading."
        return None
