"""The data of one run from one table, before timestamps are converted to the run's time."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bioreactor_jax.io.tables.entries import Entry


@dataclass
class Data:
    """The data of one run from one table. Each array has a value for each row, with NaN where it is missing."""

    label: str
    times: Any  # Numbers in the model's unit, or a pandas.DatetimeIndex.
    lines: np.ndarray  # The line number of each row in the file.
    columns: dict[Entry, np.ndarray] = field(default_factory=dict)
    per_sample: dict[str, np.ndarray] = field(default_factory=dict)
    after: np.ndarray | None = None
    dilutions: dict[Entry, np.ndarray] = field(default_factory=dict)  # The factors that readings were multiplied by.
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unit: str = ""  # The unit of time, as the file gives it.
    zone: str = ""
    timed: bool = True  # False if the table has no time column, and `times` are zeros.
    sets_zero: bool = True  # Whether its first timestamp can be the run's start.
    marked: bool = False  # Whether the user said which rows come after the events.
    limits: dict[str, float] = field(default_factory=dict)  # Detection and upper limits. NaN if one varies by row.
    like: dict[Entry, Entry] = field(default_factory=dict)  # Maps a setting to the sensor whose readings it takes.

    @property
    def file(self) -> str:
        return Path(self.label).name

    @property
    def readings(self) -> dict[str, np.ndarray]:
        return {entry.name: values for entry, values in self.of("sensor").items()}

    def of(self, *roles: str) -> dict[Entry, np.ndarray]:
        return {entry: values for entry, values in self.columns.items() if entry.role in roles}

    def rows(self, rows: np.ndarray) -> "Data":
        return replace(
            self,
            times=self.times[rows],
            lines=self.lines[rows],
            columns={entry: values[rows] for entry, values in self.columns.items()},
            per_sample={title: values[rows] for title, values in self.per_sample.items()},
            dilutions={entry: values[rows] for entry, values in self.dilutions.items()},
            after=None if self.after is None else self.after[rows],
        )


# The data of each run by its name, or under None if the table names no runs.
Runs = dict[str | None, Data]
