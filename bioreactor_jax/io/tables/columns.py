"""Read the signals of a table as the sensors, inputs, events and settings of a model, run by run."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.io.tables.data import Data, Runs
from bioreactor_jax.io.tables.entries import Entry
from bioreactor_jax.io.tables.selection import kind_of, rows_where
from bioreactor_jax.io.tables.signals import RUN, Signals, runs_across
from bioreactor_jax.io.tables.spans import paired
from bioreactor_jax.io.tables.table import Routine, folded, split_unit
from bioreactor_jax.io.tables.values import ValueReader
from bioreactor_jax.model.experiment import drivers
from bioreactor_jax.model.model import Model

_ERROR = r"(?:sd|s\.d\.|std|stdev|std\.? dev\.?|sigma|se|sem|err|error)"

# An entry with the index of its signal, or with an index for each run.
Source = tuple[Entry, int | dict[str, int]]


@dataclass
class ColumnReader:
    signals: Signals
    model: Model
    options: dict[str, Any]
    blank: Data  # A template with a time for each slot and no values yet.
    span: range  # The columns that these times apply to.

    def __post_init__(self) -> None:
        self.values = ValueReader(self.signals, self.model, self.options.get("decimal"))

    def layers(self, entries: list[Entry]) -> list[Runs]:
        """Return the data of the table as one or more layers, each a set of runs.

        A sensor's second or later column goes in a further layer, as does an entry with a different `after`.
        """
        sources = list(self.sources(entries))
        taken = {index for _, found in sources for index in (found.values() if isinstance(found, dict) else [found])}
        companions = (entry.companion(key) for entry, _ in sources for key in ("sd", "dilution"))
        taken |= {self.values.located(companion)[0] for companion in companions if companion}
        filters = [
            self.options.get("where"),
            self.options.get("after"),
            *(entry.given.get("after") for entry in entries),
        ]
        deciding = [heading for own in filters if isinstance(own, dict) for heading in own]
        self.signals.used |= set(map(self.signals.table.require, deciding))
        unused = self.signals.unused(taken)
        blank = replace(self.blank, notes=[*self.blank.notes, *self.doubts(sources, taken, unused)])
        grouped: dict[tuple, list[Source]] = {(repr(self.options.get("after", False)), 0): []}
        seen = Counter[tuple]()
        for entry, found in sources:
            if self.signals.long or isinstance(found, dict) or found in self.span:
                if (
                    entry.role in ("input", "per_sample")
                    and isinstance(found, int)
                    and (own := self.of_each_sample(entry, found))
                ):
                    blank = replace(
                        blank, per_sample=blank.per_sample | own.per_sample, notes=[*blank.notes, *own.notes]
                    )
                    continue
                after = repr(entry.given.get("after", self.options.get("after", False)))
                grouped.setdefault((after, seen[after, entry.name] * (entry.role == "sensor")), []).append(
                    (entry, found)
                )
                seen[after, entry.name] += entry.role == "sensor"
        used = [own for own in grouped.values() if own] or [[]] * (self.span.start == 0)
        return [
            self.runs(replace(blank, unused=unused * (number == 0 == self.span.start)), own, number > 0)
            for number, own in enumerate(used)
        ]

    def runs(self, data: Data, sources: list[Source], further: bool) -> Runs:
        after = next(
            (entry.given["after"] for entry, _ in sources if "after" in entry.given), self.options.get("after")
        )
        data = replace(data, marked=after is not None)
        if after is True or isinstance(after, dict):
            marks = rows_where(self.signals.table, {} if after is True else after)
            data = replace(data, after=marks[self.signals.rows])
        data = replace(data, like=dict(self.alike(sources)))
        sources = [(entry, found) for entry, found in sources if entry not in data.like]
        across = [(entry, found) for entry, found in sources if isinstance(found, dict)]
        for entry, found in sources:
            data = self.values.added_to(data, entry, found) if isinstance(found, int) else data
        runs = {} if across else self.by_label(data, further)
        for run in dict.fromkeys(run for _, found in across for run in found):
            of_run = data
            for entry, found in across:
                of_run = self.values.added_to(of_run, entry, found[run]) if run in found else of_run
            labelled = self.by_label(of_run, further)
            runs |= {f"{label} {run}" if len(labelled) > 1 else run: part for label, part in labelled.items()}
        return {run: _with_last_after(part) for run, part in runs.items()} if after == "last" else runs

    def alike(self, sources: list[Source]) -> Iterator[tuple[Entry, Entry]]:
        """Pair each initial value with the sensor of that state, if both read the same column.

        The initial value is then the sensor's reading, with all its corrections.
        """
        direct = {f"{sensor.measures.value}.initial": sensor.name for sensor in self.model.structure.sensors}
        for entry, found in sources:
            if entry.role == "set" and not entry.given.keys() & {"scale", "offset"}:
                sensed = (own for own, other in sources if own.role == "sensor" and other == found)
                yield from [(entry, own) for own in sensed if own.name == direct.get(entry.name)][:1]

    def sources(self, entries: list[Entry]) -> Iterator[Source]:
        """Yield each entry with its signal. Without `columns`, a name may lack one, and no two names share one."""
        signals, claims = self.signals, dict[int, list[Entry]]()
        optional = [entry for entry in entries if "columns" not in self.options and entry.role in ("sensor", "input")]
        for entry in entries:
            if RUN in str(entry.column):
                if any(RUN in str(entry.given.get(key)) for key in ("sd", "dilution")):
                    raise InputError(f"only the readings can have a column for each {RUN}, not their sd or dilution.")
                yield entry, runs_across(signals, str(entry.column))
            elif entry not in optional:
                yield from self.single(entry, self.values.located(entry), entries)
            else:
                for index in signals.locate(entry.column):
                    if signals.long or index not in signals.used:
                        claims.setdefault(index, []).append(entry)
        if not claims and "columns" not in self.options and len(optional) == len(entries):
            raise InputError(
                "no column is named after a sensor or an input. "
                f"The model has {', '.join(entry.name for entry in entries) or 'none'}; "
                f"the table has {', '.join(filter(None, signals.headings[:100]))}. "
                "Rename them, or pair them with `columns` in an experiment file."
            )
        for entry in optional:
            own = [index for index, rivals in claims.items() if _claimant(signals.headings[index], rivals) is entry]
            yield from self.single(entry, own, entries)

    def single(self, entry: Entry, found: list[int], entries: list[Entry]) -> Iterator[Source]:
        headings = self.signals.headings
        if len(found) > 1 and entry.role != "sensor":
            raise InputError(f"'{entry.column}' stands over {len(found)} columns. Give the number of one.")
        for index in self.values.replicates(found) if len(found) > 1 else found:
            heading = self.signals.heading(index)
            spellings = [own for own in headings if self.signals.long and own.casefold() == heading.casefold()]
            if set(spellings) - {heading, *(other.column for other in entries)}:
                listed = " and ".join(map(repr, spellings))
                raise InputError(f"the signal of {entry.name} is spelled {listed}. Keep to one.")
            yield entry, index

    def doubts(self, sources: list[Source], taken: set[int], unused: list[str]) -> Iterator[str]:
        """Yield notes on columns that may have been misread: pooled runs, merged replicates and unused sd columns."""
        signals, measured = self.signals, [(entry, found) for entry, found in sources if entry.role == "sensor"]
        unasked = measured and self.options.get("run_column") is not False
        if unasked and (parallel := signals.parallel(self.blank.times, taken)):
            heading, labels = signals.table.headings[parallel[0]], parallel[1]
            yield (
                f"{self.blank.file}: the rows with {', '.join(labels[:4])}{', ...' * (len(labels) > 4)} under "
                f"'{heading}' cover the same times, and were pooled as replicates. If they are runs, name the "
                f'column in `run_column`; if channels, keep one with where = {{ "{heading}" = "{labels[0]}" }}.'
            )
        for entry, count in Counter(entry for entry, _ in measured).items():
            if count > 1:
                yield f"{self.blank.file}: {count} columns under the merged '{entry.column}' count as replicates."
        for entry, index in measured:
            if isinstance(index, int) and "sd" not in entry.given:
                stem = re.escape(folded(split_unit(signals.heading(index))[0]))
                pattern = re.compile(rf"{stem}(?: ?[(\[].*[)\]])?[ _.-]*{_ERROR}|{_ERROR}[ _.(-]*{stem}\)?")
                for other in (own for own in unused if pattern.fullmatch(folded(split_unit(own)[0]))):
                    yield (
                        f"{self.blank.file}: the column '{other}' was not used. To give each reading that sd, set "
                        f'columns = {{ {entry.name} = {{ column = "{signals.heading(index)}", sd = "{other}" }} }}.'
                    )

    def of_each_sample(self, entry: Entry, index: int) -> Data | None:
        """Return the data with this column as per-sample values, or None if it is an ordinary input.

        An input is per-sample if only sensors read it and it differs between rows of the same time.
        """
        import pandas

        if entry.role == "input" and (
            entry.given.keys() & {"cumulative", "between"} or entry.name in drivers(self.model)
        ):
            return None
        data = self.values.added_to(replace(self.blank, notes=[]), entry, index)
        if entry.role == "per_sample":
            return replace(data, per_sample={entry.name: data.columns[entry]})
        given = ~np.isnan(values := data.columns[entry])
        keys = [data.times, *([] if self.signals.runs is None else [self.signals.runs]), values]
        if not given.any():
            return None
        *moments, distinct = (pandas.factorize(key[given], use_na_sentinel=False)[0] for key in keys)
        if paired(*moments, distinct).max() == paired(*moments).max():
            return None
        note = f"{data.file}: {entry.name} differs between rows of one time, so each value counts for its own row only."
        return replace(data, per_sample={entry.name: values}, notes=[*data.notes, note])

    def by_label(self, data: Data, further: bool) -> Runs:
        """Split the data by run, and drop the rows that have no time or no run.

        Such a row is an error if it has readings, unless it has a time and a column marks it as of another kind.
        """
        import pandas

        signals, table = self.signals, self.signals.table
        read = np.any([np.zeros(len(data.times), bool), *(~np.isnan(y) for y in data.columns.values())], axis=0)
        placed = ~pandas.isna(data.times)
        if (lost := ~placed & read).any():
            raise table.column(table.time).fault(signals.rows[lost.argmax()], "the row has readings but no time.")
        if signals.runs is not None and (nameless := signals.runs == "").any():
            if (lost := nameless & read).any():
                if (kind := kind_of(signals, nameless)) is None:
                    raise table.column(signals.run_columns[0]).fault(
                        signals.rows[lost.argmax()],
                        "the row has readings but no run. Fill it in, or keep only the other rows with `where`.",
                    )
                note = f"{data.file}: {nameless.sum()} row(s) with {kind} name no run, and were left out."
                data = replace(data, notes=[*data.notes, Routine(note)])
            placed &= ~nameless
        # In a long table, a time at which only unused signals were recorded is not a sample.
        kept = np.flatnonzero(placed & read if further or (signals.long and read.any()) else placed)
        if signals.runs is None:
            return {None: data.rows(kept)}
        codes, labels = pandas.factorize(signals.runs[kept])
        groups = np.split(kept[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
        return {str(label): data.rows(rows) for label, rows in zip(labels, groups, strict=False)}


def _with_last_after(data: Data) -> Data:
    import pandas

    times = pandas.Index(data.times)
    return replace(data, after=times.duplicated(keep=False) & ~times.duplicated(keep="last"))


def _claimant(heading: str, entries: list[Entry]) -> Entry:
    exact = [entry for entry in entries if heading.startswith(entry.name)] if len(entries) > 1 else entries
    if len(exact) != 1:
        names = " or ".join(entry.name for entry in entries)
        raise InputError(f"the column '{heading}' could be {names}. Spell it as the model does.")
    return exact[0]
