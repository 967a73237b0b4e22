"""The base of the links to devices. A background thread queues the values, and each is journalled once."""

import datetime
import hashlib
import math
import re
import socket
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bioreactor_jax.io.tables.data_file import model_seconds
from bioreactor_jax.io.tables.entries import Entry
from bioreactor_jax.live.description import Description, Origin
from bioreactor_jax.live.inbox import Delivery, Inbox, Value
from bioreactor_jax.live.journal import SOURCE, TIME, Journal, joined, rows_of
from bioreactor_jax.live.points import Link
from bioreactor_jax.live.sources import Change, SetAside, Source

if TYPE_CHECKING:
    import pandas

# How far the clock of a device may run ahead of this machine's.
LEAD = datetime.timedelta(minutes=10)


def now() -> datetime.datetime:
    return datetime.datetime.now(datetime.UTC)


def delivery_of(readings: Iterable[tuple[str, datetime.datetime, Any]]) -> Delivery:
    """Make a delivery from (column, moment, raw value) triples. Refuse non-finite values and future times."""
    values, refusals = [], []
    for column, moment, number in readings:
        if not isinstance(number, int | float) or not abs(number) < 1e100:
            refusals.append(("it is not a finite number", f"{column}: {number!r:.200}"))
        elif moment > now() + LEAD:
            refusals.append(("its time lies in the future, so a clock is wrong", f"{column}: {moment.isoformat()}"))
        else:
            values.append(Value(column, moment, float(number)))
    return Delivery(tuple(values), tuple(refusals))


class Device(Source):
    def __init__(self, origin: Origin, set_aside: SetAside, folder: Path) -> None:
        super().__init__(origin, set_aside)
        assert isinstance(origin.place, Link)
        self.link, self.problem, self.connecting = origin.place, "not yet connected.", True
        self.identity = hashlib.sha256(f"{socket.gethostname()} {folder.resolve()} {origin.label}".encode()).hexdigest()
        self.inbox = Inbox(folder / f".inbox {re.sub(r'[:/]+', ' ', origin.label)}")

    def missed(self, reason: str) -> None:
        self.inbox.put(Delivery(refusals=((reason, "any reading or dose from while the link was down is missing"),)))

    def collect(self, description: Description, journal: Journal) -> Change | None:
        if not (deliveries := self.inbox.waiting()):
            return None
        start, seconds = description.clock([]).start.to_pydatetime(), model_seconds(description.model)  # type: ignore[union-attr]
        values = [
            (
                entry,
                (moment - start).total_seconds() / seconds,
                number * entry.given.get("scale", 1) + entry.given.get("offset", 0),
            )
            for delivery in deliveries
            for column, moment, number in delivery.values
            for entry in self.origin.headings
            if entry.column == column
        ]
        refusals = [refusal for delivery in deliveries for refusal in delivery.refusals]
        rows = self._new_rows(values, journal, refusals)
        change = self._journalled(rows, description, journal) if len(rows) else None
        self.inbox.release(len(deliveries))
        if self.inbox.dropped:
            refusals.append(("too many messages were waiting to be written", f"{self.inbox.dropped} are lost"))
            self.inbox.dropped = 0
        for reason, content in refusals:
            self.set_aside(self.origin.label, reason, content)
        return change if change and len(change.added) else None

    def _new_rows(
        self, values: list[tuple[Entry, float, float]], journal: Journal, refusals: list
    ) -> "pandas.DataFrame":
        """Return the new values, with a row for each time. Of two values for one column and time, the first counts."""
        label, fresh = self.origin.label, dict[float, dict[str, float]]()
        earlier = journal.since(min((time for _, time, _ in values), default=np.inf), label)
        earlier = earlier[earlier[TIME].isin([time for _, time, _ in values])].drop(columns=SOURCE).to_dict("records")
        known = {(heading, row[TIME]): own for row in earlier for heading, own in row.items() if not math.isnan(own)}
        for entry, time, value in values:
            heading = self.origin.headings[entry]
            if (heading, time) not in known:
                known[heading, time] = fresh.setdefault(time, {})[heading] = value
            elif known[heading, time] != value and not (value < 0 and entry.role in ("dose", "withdraw")):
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
    """Subtract each negative volume, which means that a pump stopped early, from the latest volumes before it."""
    found, owed = volumes.copy(), 0.0
    for index in reversed(range(len(found))):
        found[index], owed = max(volumes[index] - owed, 0), max(owed - volumes[index], 0)
    return found
