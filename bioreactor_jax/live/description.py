"""Read an experiment file for `watch`, and build an experiment from it and the rows of the journal."""

import dataclasses
import datetime
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located
from bioreactor_jax.io.experiment_file import KEYS, LINKS, data_source, flattened, listed, split_run
from bioreactor_jax.io.tables.assembly import Clock, assemble
from bioreactor_jax.io.tables.data import Data
from bioreactor_jax.io.tables.entries import Entry, checked_options, entries_of
from bioreactor_jax.live.journal import SOURCE, TIME
from bioreactor_jax.live.points import Link, link_of
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.storage import files

if TYPE_CHECKING:
    import pandas

AFTER, PER_SAMPLE = "after the events", "this row's "
# The keys of an entry that say what its numbers mean, rather than how to parse them.
_MEANING = ("cumulative", "tolerance", "between", "once", "feed", "contains")


class Origin(NamedTuple):
    """A source of data: a file, or a link to a device. `headings` maps each entry to its column in the journal."""

    label: str
    place: Path | Link
    options: dict[str, Any]
    headings: dict[Entry, str]
    stale_after: float | None

    def entry(self, heading: str) -> Entry | None:
        return next((entry for entry, own in self.headings.items() if own == heading), None)


def heading_of(entry: Entry) -> str:
    if entry.role == "dose":
        return "dose " + _label(f"{entry.column} {entry.under}".strip())
    prefixes = {"set": "first ", "per_sample": PER_SAMPLE, "withdraw": "withdrawn "}
    return prefixes.get(entry.role, "") + entry.name


def _label(text: str) -> str:
    """Reduce text to characters that are safe in a cell or heading of any spreadsheet."""
    return re.sub(r"[^\w.: /]+", "_", text).strip(" ./")


def _origin(path: Path, table: object, model: Model, taken: list[str]) -> Origin:
    table = checked_table(table)
    stale_after = table.pop("stale_after", None)
    if stale_after is not None and not (type(stale_after) in (int, float) and stale_after > 0):
        raise InputError(f"stale_after is a number of seconds above zero, got {stale_after!r}.")
    place: Path | Link
    if table.keys() & LINKS:
        place, options = link_of(path, table)
        stem = place.address
    else:
        place, options = data_source(path, table)
        parts = (options[key] for key in ("sheet", "block") if key in options)
        stem = " ".join(map(str, ["file", table["file"], *parts]))
    entries = entries_of(model, checked_options(options))
    taken.append(stem := _label(stem))
    label = f"{stem} {taken.count(stem)}" if taken.count(stem) > 1 else stem
    return Origin(label, place, options, {entry: heading_of(entry) for entry in entries}, stale_after)


@dataclasses.dataclass(frozen=True)
class Description:
    """An experiment file as `watch` reads it. `tables` are its tables, without [[data]], which become `origins`."""

    model: Model
    tables: dict[str, Any]
    origins: dict[str, Origin]

    @classmethod
    def read(cls, source: str, model: Model) -> "Description":
        path, run = split_run(Path(source))
        with located(path):
            tables: dict[str, Any] = {"data": [{"file": path.name}]}
            if path.suffix.lower() == ".toml":
                tables = checked_table(files.parse_toml(files.read_description(path)), KEYS)
            for key in tables.keys() & {"plate", "times"}:
                raise InputError(f"watch follows one reactor from its data, and takes no `{key}`.")
            taken: list[str] = []
            origins = [_origin(path, table, model, taken) for table in listed(tables, "data")]
            if not any(entry.role == "sensor" for origin in origins for entry in origin.headings):
                raise InputError("no [[data]] gives a sensor of the model, so there is nothing to watch.")
            tables = {"name": path.stem, **tables, "events": listed(tables, "events")} | ({"run": run} if run else {})
            tables["set"] = flattened(checked_table(tables.get("set", {})))
            del tables["data"]
            found = cls(model, tables, {origin.label: origin for origin in origins})
            if found.linked and not found.on_world_time:
                raise InputError(
                    "a device tells the time in UTC, so give the moment of time zero with its zone, as in "
                    "start = 2026-03-01T09:00:00+01:00."
                )
            return found

    @property
    def linked(self) -> bool:
        return any(isinstance(origin.place, Link) for origin in self.origins.values())

    @property
    def on_world_time(self) -> bool:
        start = self.clock([]).start
        return start is not None and start.tz is not None

    def clock(self, data: list[Data]) -> Clock:
        """Return the converter from timestamps to model time. With no `start`, time zero is the first one in `data`."""
        zones = (origin.options["time_zone"] for origin in self.origins.values() if "time_zone" in origin.options)
        zoned = [Data("", np.zeros(0), np.zeros(0), zone=zone, timed=False) for zone in zones]
        return Clock(self.tables.get("start"), [*data, *zoned], self.model, [])

    def starting_at(self, start: datetime.datetime) -> "Description":
        return dataclasses.replace(self, tables=self.tables | {"start": start})

    def options_for(self, label: str, headings: Iterable[str]) -> dict[str, Any]:
        """Return the [[data]] options that read one origin's rows from the journal, given the columns it has filled."""
        options: dict[str, Any] = {"columns": {}}
        for heading in headings:
            entry = self.origins[label].entry(heading) if label in self.origins else None
            if heading == AFTER:
                options["after"] = {AFTER: 1}
            elif heading.startswith(PER_SAMPLE):
                options.setdefault("per_sample", {})[heading.removeprefix(PER_SAMPLE)] = heading
            elif entry is None:
                raise InputError(
                    f"the folder of results holds '{heading}' from '{label}', which the experiment no longer names. "
                    "Name it again, or start anew with another --out."
                )
            else:
                given = {"column": heading} | {key: entry.given[key] for key in _MEANING if key in entry.given}
                if entry.role in ("sensor", "input", "set"):
                    options.setdefault("set" if entry.role == "set" else "columns", {})[entry.name] = given
                elif entry.role == "dose":
                    options.setdefault("doses", []).append(given)
                else:
                    options["withdraw"] = given
        return options

    def by_origin(self, filled: Mapping[str, Iterable[str]]) -> dict[str, dict[str, Any]]:
        options = {label: self.options_for(label, headings) for label, headings in filled.items() if headings}
        return {label: options[label] for label in self.origins if label in options}

    def experiment(self, rows: "pandas.DataFrame", filled: Mapping[str, Iterable[str]]) -> Experiment:
        """Build the experiment for these rows. `filled` has the columns that each origin has filled in the journal."""
        parts = []
        for label, options in self.by_origin(filled).items():
            own, entries = rows[rows[SOURCE] == label], entries_of(self.model, options)
            columns = {entry: own[entry.column].to_numpy() for entry in entries}
            parts.append(
                Data(
                    label,
                    own[TIME].to_numpy(),
                    np.arange(len(own)),
                    {entry: values for entry, values in columns.items() if entry.role != "per_sample"},
                    {entry.name: values for entry, values in columns.items() if entry.role == "per_sample"},
                    own[AFTER].to_numpy() == 1 if "after" in options else None,
                )
            )
        return assemble(self._fixed_tables(), parts, [], self.model)

    def unread(self) -> Experiment:
        """Return the experiment with no data. Without `start`, the earliest date in the tables serves as time zero."""
        dates = [leaf for leaf in jax.tree.leaves(self.tables) if isinstance(leaf, datetime.datetime)]
        own = self.starting_at(min(dates, key=str)) if dates and "start" not in self.tables else self
        return assemble(own._fixed_tables(), [], [], self.model)

    def _fixed_tables(self) -> dict[str, Any]:
        """Return the tables with every timestamp converted to model time, since the journal has no time zone."""
        clock = self.clock([])

        def timed(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: timed(inner) for key, inner in value.items()}
            if isinstance(value, list):
                return list(map(timed, value))
            return float(clock(value)) if isinstance(value, datetime.date) else value

        fixed = {key: value for key, value in self.tables.items() if key not in ("run", "start")}
        return timed(fixed) | ({} if clock.start is None else {"start": clock.start.isoformat()})

    @property
    def until(self) -> float:
        return self._fixed_tables().get("until", np.inf)

    def text(self, journal: str, filled: Mapping[str, Iterable[str]]) -> str:
        """Return the text of an experiment file with which `estimate` reads the journal as `experiment` does."""
        import tomli_w

        shared = {"file": journal, "time": TIME, "sort": True, "run_column": False}
        data = [shared | {"where": {SOURCE: label}} | options for label, options in self.by_origin(filled).items()]
        tables = {key: value for key, value in self._fixed_tables().items() if value not in ({}, [])}
        return tomli_w.dumps({"format": files.FORMAT, **tables, "data": data})
