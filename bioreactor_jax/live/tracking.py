"""Keep an estimate current as rows arrive, at a cost that does not grow with the length of the run."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from bioreactor_jax.filters.checkpoint import thinned
from bioreactor_jax.filters.contract import StepInfo
from bioreactor_jax.filters.job import Job
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.io.tables.entries import Entry
from bioreactor_jax.live.description import Description
from bioreactor_jax.live.history import History
from bioreactor_jax.live.journal import SOURCE, TIME, Journal, filled_in, joined
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.timeline import ROUNDING
from bioreactor_jax.numerics.trees import PyTree, take
from bioreactor_jax.simulation import driver
from bioreactor_jax.storage import files

if TYPE_CHECKING:
    import pandas


class Anchor(NamedTuple):
    """A saved state of the estimator to resume from. It is valid until something changes at or before its `time`."""

    time: float = -np.inf
    taken: int = 0  # The number of knots (steps of the timeline) done at that same time.
    knots: int = 0  # The number of knots done in all.
    carry: PyTree = None
    log_likelihood: float = 0.0
    written: int = 0  # The length of the states file, in bytes.
    context: "pandas.DataFrame | None" = None  # The earlier rows that still affect what follows.


class Tracker:
    """Runs the estimator on the rows after an anchor, with the same result and random numbers as one full pass.

    `prepared` makes the job for an experiment. Older anchors are kept farther apart, so the cost of going back for a
    late reading is about proportional to its delay.
    """

    def __init__(
        self, journal: Journal, prepared: Callable[[Experiment], Job], states: Path, interpolates: bool
    ) -> None:
        self.journal, self.prepared, self.states, self.interpolates = journal, prepared, states, interpolates
        self.latest: Estimate | None = None  # The estimate for the rows that were last processed.
        self.history, self.notes, self.log_likelihood = History(), list[str](), 0.0
        self._anchors, self._form = [Anchor()], object()

    def update(self, description: Description, changed: "pandas.DataFrame | None") -> None:
        """Update the estimate. `changed` holds the rows that were added or removed, and None means all rows."""
        filled = self.journal.filled
        entries = [] if changed is None else _entries_in(description, changed)
        of_total = any(entry.given.get("cumulative") for entry in entries)  # Its rate depends on all of its rows.
        earliest = -np.inf if changed is None or of_total else changed[TIME].min()
        if earliest > description.until and self.latest is not None:
            return
        while True:
            self._anchors = [anchor for anchor in self._anchors if not anchor.knots or anchor.time < _before(earliest)]
            anchor = self._anchors[-1]
            rows = self.journal.since(_before(anchor.time))
            rows = rows if anchor.context is None else joined(anchor.context, rows).reindex(columns=rows.columns)
            if anchor.knots and (reach := self._reach(description, entries, rows, earliest)) <= anchor.time:
                earliest, entries = reach, []
                continue
            job = self.prepared(description.experiment(rows, filled))
            form = (filled, *_form_of(job))
            first = int(np.searchsorted(job.knots.time, _before(anchor.time))) + anchor.taken
            if not anchor.knots or (form == self._form and first < len(job.knots.time)):
                break
            earliest, entries = anchor.time if form == self._form else -np.inf, []
        self._form, self.notes = form, self.notes if anchor.knots else list(job.experiment.notes)
        self._work(description, job, rows, first)

    def _reach(
        self, description: Description, entries: list[Entry], rows: "pandas.DataFrame", earliest: float
    ) -> float:
        """Return the earliest time that a change affects. An interpolated value acts back to the one before it."""
        lines = set()
        for entry in entries:
            if entry.given.get("between") == "linear" or (self.interpolates and entry.role == "sensor"):
                lines.add(entry.name)
            elif self.interpolates and entry.role == "dose":  # A dose breaks every sensor's interpolation.
                lines.update(rows.columns.intersection(description.model.sensors))
        before = rows[rows[TIME] < earliest]
        return min(
            [earliest, *(np.max(before[TIME][before[name].notna()].to_numpy(), initial=-np.inf) for name in lines)]
        )

    def _work(self, description: Description, job: Job, rows: "pandas.DataFrame", first: int) -> None:
        anchor, model, task = self._anchors[-1], job.model.packed(), job.task
        knots = take(jax.device_get(job.knots), slice(first, None))
        knots = knots._replace(number=np.arange(anchor.knots, anchor.knots + len(knots.time), dtype=np.int32))
        if anchor.knots:
            knots = knots._replace(start=np.append(anchor.time, knots.start[1:]))
        carries, parts = {anchor.knots: anchor.carry}, []
        size = driver.INTERPRETED_PIECE
        for start in range(0, len(knots.time), size):
            piece, carry = take(knots, slice(start, start + size)), carries[max(carries)]
            carry = driver.begin(task, model, piece) if carry is None else carry
            [(count, carry, outputs)] = driver.in_pieces(task, model, carry, piece, 0, size, None)
            carries = thinned(carries | {anchor.knots + start + count: jax.device_get(carry)})
            parts.append(outputs)
        steps: StepInfo = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        distinct, samples = (np.asarray(own) - first for own in task.rows)
        kept = (distinct[distinct >= 0], samples[samples >= 0])
        result = dataclasses.replace(task, rows=kept).finish(model, carries[max(carries)], steps, knots)
        stretch = job.experiment.rows(samples >= 0)
        # An observer's warnings need the last reading of each sensor, which only the whole window has.
        result = job._replace(experiment=job.experiment if self.interpolates else stretch).completed(result)

        header, _, text = csv_text(result.columns()).encode().partition(b"\n")
        content = text if anchor.knots else header + b"\n" + text
        files.write_from(self.states, anchor.written, content)
        ends = anchor.written + len(content) - len(text) + np.cumsum([0, *map(len, text.splitlines(keepends=True))])
        totals = anchor.log_likelihood + np.cumsum(steps.log_likelihood)
        anchors = {own.knots: own for own in self._anchors[1:]} | dict.fromkeys(carries.keys() - {anchor.knots})
        self._anchors = self._anchors[:1]
        for count, own in sorted(thinned(anchors).items()):
            if own is None:
                done = count - anchor.knots
                written = int(ends[np.searchsorted(kept[0], done)])
                time = float(knots.time[done - 1])
                taken = first + done - int(np.searchsorted(job.knots.time, _before(time)))
                context = _context(description, rows[rows[TIME] < _before(time)])
                own = Anchor(time, taken, count, carries[count], float(totals[done - 1]), written, context)
            self._anchors.append(own)
        self.history.extend(anchor.knots, result, stretch, anchor.knots + kept[0], anchor.knots + kept[1])
        self.latest, self.log_likelihood = result, float(totals[-1])


def _entries_in(description: Description, rows: "pandas.DataFrame") -> list[Entry]:
    columns = ((label, heading) for label, headings in filled_in(rows).items() for heading in headings)
    return [entry for label, heading in columns if (entry := description.origins[label].entry(heading))]


def _before(time: float) -> float:
    """Return a time just before `time`, so that times that differ only by rounding count as equal."""
    return time - 10 * ROUNDING * abs(time)


def _form_of(job: Job) -> tuple:
    """Return the parts of a job that must stay the same for a saved state to be reused."""
    run, knots = job.experiment, jax.tree.structure(job.knots)
    return job.model.structure, knots, {title: float(value) for title, value in run.numbers.items()}


def _context(description: Description, rows: "pandas.DataFrame") -> "pandas.DataFrame":
    """Return the earlier rows that still matter: each column's last, also a setting's first, and all of a total."""
    times, needed = rows[TIME].to_numpy(), np.zeros(len(rows), bool)
    for label, headings in filled_in(rows).items():
        own = (rows[SOURCE] == label).to_numpy()
        for heading in headings:
            entry, values = description.origins[label].entry(heading), rows[heading].to_numpy()
            given = own & ~np.isnan(values) & ((values != 0) | (not entry or entry.role not in ("dose", "withdraw")))
            moments = [times[given].max(initial=-np.inf)]
            if entry and entry.role == "set":
                moments += [times[given].min(), times[given & (times >= 0)].min(initial=np.inf)]
            needed |= given & (np.isin(times, moments) | bool(entry and entry.given.get("cumulative")))
    return rows[needed]
