"""The age of each sensor's last reading, and whether the sensor can be trusted."""

import collections
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bioreactor_jax.filters.diagnostics import diagnose
from bioreactor_jax.io.tables.data_file import model_seconds
from bioreactor_jax.io.tables.units import seconds_in
from bioreactor_jax.live.description import Description
from bioreactor_jax.live.history import History
from bioreactor_jax.live.sources import Source

# A sensor is stale after this many of its usual intervals, but not before this many seconds.
INTERVALS, SOONEST = 3, 30.0
FEWEST_ARRIVALS = 5
# Limits on the RMS and the autocorrelation of the innovations. A test that is repeated at every reading for weeks needs
# wider limits than one made once.
LARGE, CORRELATED = 1.5, 0.5


class SensorHealth(NamedTuple):
    """A sensor's health. `state` is "waiting", "good", "stale", "fault", or "disagrees" for unlikely readings."""

    state: str
    message: str = ""
    reading: float = np.nan
    time: float = np.nan
    age: float = np.nan  # In seconds.


def spoken(seconds: float) -> str:
    for size, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


class Arrivals:
    """The wall-clock times at which the latest readings of each sensor and source arrived."""

    def __init__(self) -> None:
        self._moments: dict[str, collections.deque[float]] = {}

    def note(self, sensors: Iterable[str], moment: float) -> None:
        for sensor in sensors:
            self._moments.setdefault(sensor, collections.deque(maxlen=20)).append(moment)

    def silence(self, source: Source) -> str | None:
        """Return an alarm message if a source with a cumulative column, or with no sensor, has gone silent.

        An ordinary input may hold for ever. A total must keep arriving, or its rate is taken as zero.
        """
        origin, moments = source.origin, list(self._moments.get(source.origin.label, ()))
        total = any(entry.given.get("cumulative") for entry in origin.headings)
        if not moments or (any(entry.role == "sensor" for entry in origin.headings) and not total):
            return None
        usual = np.median(np.diff(moments)) if total and len(moments) >= FEWEST_ARRIVALS else np.inf
        age = time.time() - max([moments[-1], *dict(source.confirmed).values()])
        if age <= (origin.stale_after or max(INTERVALS * usual, SOONEST)):
            return None
        return f"{origin.label} has given nothing for {spoken(age)}." + " Its flow counts as zero meanwhile." * total

    def health(self, description: Description, history: History, sources: Sequence[Source]) -> dict[str, SensorHealth]:
        found = {}
        for sensor in description.model.sensors:
            own = [source for source in sources if source.origin.entry(sensor)]
            if len(rows := history.recent.get(sensor, ())):
                found[sensor] = self._of(sensor, np.asarray(rows), description, own)
            elif named := [source for source in own if "columns" in source.origin.options]:
                fault = _fault(sensor, named)
                found[sensor] = SensorHealth("fault" if fault else "waiting", fault or "no reading so far")
        return found

    def _of(self, sensor: str, rows: np.ndarray, description: Description, sources: list[Source]) -> SensorHealth:
        (_, last, reading, _), moments = rows[-1], self._moments.get(sensor, [time.time()])
        age, steps = time.time() - moments[-1], np.diff(np.unique(rows[:, 1]))
        if description.on_world_time:
            start = description.clock([]).start.timestamp()  # type: ignore[union-attr]
            age = time.time() - start - last * model_seconds(description.model)
        usual = [np.median(steps) * (seconds_in(description.model.time_unit) or np.inf)] if len(steps) else []
        usual += (
            [np.median(np.diff(list(moments)))]
            if len(moments) >= FEWEST_ARRIVALS and not description.on_world_time
            else []
        )
        given = [source.origin.stale_after for source in sources if source.origin.stale_after]
        limit = min(given) if given else max(INTERVALS * min(usual, default=np.inf), SOONEST)
        silence = min([age, *(time.time() - own.confirmed[sensor] for own in sources if sensor in own.confirmed)])
        found = diagnose(rows[:, 3])
        state, message = "good", "unchanged, as its server confirms" * bool(age > limit)
        if fault := _fault(sensor, sources):
            state, message = "fault", fault
        elif silence > limit:
            state, message = "stale", f"no reading for {spoken(age)}"
        elif (doubts := found.warnings(sensor)) and (found.rms > LARGE or abs(found.autocorrelation) > CORRELATED):
            state, message = "disagrees", doubts[0]
        return SensorHealth(state, message, float(reading), float(last), float(age))


def _fault(sensor: str, sources: Iterable[Source]) -> str:
    return next(filter(None, (source.faults.get(sensor) for source in sources)), "")
