"""What the links to devices share: a thread of theirs leaves values in a queue, and each is journalled once."""

import collections
import datetime
import math
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bioreactor_jax.io.tables.data_file import model_seconds
from bioreactor_jax.io.tables.entries import Entry
from bioreactor_jax.live.description import Description, Origin
from bioreactor_jax.live.journal import SOURCE, TIME, Journal, joined, rows_of
from bioreactor_jax.live.points import Link
from bioreactor_jax.live.sources import Change, SetAside, Source

if TYPE_CHECKING:
    import pandas

MOST_WAITING = 500_000
# By how much the clock of a device may run ahead of this machine's.
LEAD = datetime.timedelta(minutes=10)


class Value(NamedTuple):
    column: str
    moment: datetime.datetime
    number: object


class Delivery(NamedTuple):
    """One message. `acknowledge` tells its sender that it is safe."""

    values: tuple[Value, ...] = ()
    refusals: tuple[tuple[str, str], ...] = ()  # Each a reason and what it is about.
    acknowledge: Callable[[], object] = lambda: None


def now() -> datetime.datetime:
    return datetime.datetime.now(datetime.UTC)


class Device(Source):
    def __init__(self, origin: Origin, set_aside: SetAside) -> None:
        super().__init__(origin, set_aside)
        assert isinstance(origin.place, Link)
        self.link, self.problem, self.connecting = origin.place, "not yet connected.", True
        self._queue: collections.deque[Delivery] = collections.deque()
        self._dropped = 0

    def deliver(self, delivery: Delivery) -> None:
        """From any thread."""
        if len(self._queue) < MOST_WAITING:
            self._queue.append(delivery)
        else:
            self._dropped += 1

    def missed(self, reason: str) -> None:
        self.deliver(Delivery(refusals=((reason, "any reading or dose from while the link was down is missing"),)))

    def collect(self, description: Description, journal: Journal) -> Change | None:
        if not (deliveries := list(self._queue.copy())):
            return None
        refusals = [refusal for delivery in deliveries for refusal in delivery.refusals]
        values = [value for delivery in deliveries for value in delivery.values]
        rows = self._new_rows(self._usable(values, description, refusals), journal, refusals)
        change = self._journalled(rows, description, journal) if len(rows) else None
        for delivery in deliveries:
            delivery.acknowledge()
            self._queue.popleft()
        if dropped := self._dropped:
            refusals.append(("too many messages were waiting to be written", f"{dropped} are lost"))
            self._dropped = 0
        for reason, content in refusals:
            self.set_aside(self.origin.label, reason, content)
        return change

    def _usable(
        self, values: list[Value], description: Description, refusals: list
    ) -> list[tuple[Entry, float, float]]:
        start, seconds = description.clock([]).start.to_pydatetime(), model_seconds(description.model)  # type: ignore[union-attr]
        found, latest = [], now() + LEAD
        for column, moment, number in values:
            if not isinstance(number, numbers.Real) or not abs(number) < 1e300:  # type: ignore[operator]
                refusals.append(("not a finite number", f"{column}: {number!r:.100}"))
            elif moment > latest:
                refusals.append(("its time lies in the future, so a clock is wrong", f"{column}: {moment.isoformat()}"))
            else:
                time = (moment - start).total_seconds() / seconds
                for entry in (entry for entry in self.origin.headings if entry.column == column):
                    found.append(
                        (entry, time, float(number) * entry.given.get("scale", 1) + entry.given.get("offset", 0))
                    )
        return found

    def _new_rows(
        self, values: list[tuple[Entry, float, float]], journal: Journal, refusals: list
    ) -> "pandas.DataFrame":
        """A column has one value at a time, and the first counts. The values of one time share a row."""
        label, fresh = self.origin.label, dict[float, dict[str, float]]()
        earlier = journal.since(min((time for _, time, _ in values), default=np.inf), label)
        earlier = earlier[earlier[TIME].isin([time for _, time, _ in values])].drop(columns=SOURCE).to_dict("records")
        known = {(heading, row[TIME]): own for row in earlier for heading, own in row.items() if not math.isnan(own)}
        for entry, time, value in values:
            heading = self.origin.headings[entry]
            if (heading, time) not in known:
                known[heading, time] = fresh.setdefault(time, {})[heading] = value
            elif known[heading, time] != value and entry.role not in ("dose", "withdraw"):  # Those get corrected.
                refusals.append(("another value of that time came first", f"{heading} = {value!r} at t = {time:.8g}"))
        headings = dict.fromkeys(heading for row in fresh.values() for heading in row)
        columns = {heading: np.array([row.get(heading, np.nan) for row in fresh.values()]) for heading in headings}
        return rows_of(label, list(fresh), columns)

    def _journalled(self, rows: "pandas.DataFrame", description: Description, journal: Journal) -> Change:
        volumes = [own for entry, own in self.origin.headings.items() if entry.role in ("dose", "withdraw")]
        returned = [own for own in volumes if own in rows and (rows[own] < 0).any()]
        rows = self.screened(rows.drop(columns=returned), description).join(rows[returned])
        rows = rows.dropna(how="all", subset=rows.columns.drop([TIME, SOURCE]))
        if not returned:
            journal.append(rows)
            return Change(rows, rows[:0])
        corrected = []

        def with_corrections(earlier: "pandas.DataFrame") -> "pandas.DataFrame":
            table = joined(earlier, rows)
            for heading in returned:
                own = table[(table[SOURCE] == self.origin.label) & table[heading].notna()].sort_values(TIME)[heading]
                table.loc[own.index, heading] = amounts = _less_returns(own.to_numpy())
                corrected.append(table.loc[own.index[amounts != own.to_numpy()]])
            return table

        journal.rewrite(with_corrections)
        return Change(rows, joined(*corrected))


def _less_returns(volumes: np.ndarray) -> np.ndarray:
    """A negative volume says that a pump stopped early, and so comes off the latest ones before it."""
    found, owed = volumes.copy(), 0.0
    for index in reversed(range(len(found))):
        found[index], owed = max(volumes[index] - owed, 0), max(owed - volumes[index], 0)
    return found
