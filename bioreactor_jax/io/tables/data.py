"""What one table holds of one run, before it is put on the run's clock."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bioreactor_jax.io.tables.entries import Entry


@dataclass
class Data:
    """Each array has a value for each row, and NaN where there is none."""

    label: str
    times: Any  # Numbers in the model's unit, or a pandas.DatetimeIndex.
    lines: np.ndarray  # Where each row stands in the file.
    columns: dict[Entry, np.ndarray] = field(default_factory=dict)
    per_sample: dict[str, np.ndarray] = field(default_factory=dict)
    after: np.ndarray | None = None
    dilutions: dict[Entry, np.ndarray] = field(default_factory=dict)  # By which readings were multiplied.
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unit: str = ""  # Of the times, as the file gives it.
    zone: str = ""
    timed: bool = True  # Else its times are zeros.
    sets_zero: bool = True  # Whether its first timestamp can be the run's start.
    marked: bool = False  # Whether it was said which rows come after the events.
    limits: dict[str, float] = field(default_factory=dict)  # NaN unless one holds for a whole column.
    like: dict[Entry, Entry] = field(default_factory=dict)  # The settings that take a sensor's corrected readings.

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


# By run, or under None if the table names no runs.
Runs = dict[str | None, Data]
