"""The interface of every source of readings."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.live.description import PER_SAMPLE, Description, Origin
from bioreactor_jax.live.journal import TIME, Journal
from bioreactor_jax.model.checks import check_start

if TYPE_CHECKING:
    import pandas

# Records something that was received but not used. Its arguments are the origin, the reason and the content.
SetAside = Callable[[str, str, str], None]


class Change(NamedTuple):
    """Rows that the journal has gained, and those that it has lost or that were corrected."""

    added: "pandas.DataFrame"
    removed: "pandas.DataFrame"


class Source:
    """A source of readings. `problem` says why it currently gives none.

    `confirmed` holds the wall-clock time at which a device last reported each column as valid.
    """

    def __init__(self, origin: Origin, set_aside: SetAside) -> None:
        self.origin, self.set_aside = origin, set_aside
        self.problem: str | None = None
        self.notes: list[str] = []
        self.news: list[str] = []  # Messages to report once.
        self.confirmed: dict[str, float] = {}
        self.faults: dict[str, str] = {}  # The faults of single columns, by heading.

    def collect(self, description: Description, journal: Journal) -> Change | None:
        """Write new data to the journal. If writing fails, the data are kept for the next call."""
        raise NotImplementedError

    def close(self) -> None:
        pass

    def screened(self, rows: "pandas.DataFrame", description: Description, tell: bool = True) -> "pandas.DataFrame":
        """Return the rows with NaN for values that the model cannot take, which would stop every later estimate."""
        model, rows = description.model, rows.copy()
        for heading in rows.columns:
            if (entry := self.origin.entry(heading)) is None or entry.given.get("cumulative"):
                continue
            values, wrong = rows[heading].to_numpy(), np.zeros(len(rows), bool)
            if entry.role in ("dose", "withdraw"):
                wrong = values < 0
            elif entry.name in model.inputs and (values < 0).any():
                try:
                    check_start(model.set({entry.name: np.nanmin(values)}))
                except InputError:
                    wrong = values < 0
            elif entry.role == "sensor":
                law = model.structure.sensors[model.sensors.index(entry.name)]
                limit = rows.get(f"{PER_SAMPLE}sensors.{entry.name}.detection_limit", 0)
                wrong = np.asarray(
                    (values <= 0) & (law.logarithmic and law.limit is None) & ~(limit > np.zeros(len(rows)))
                )
            for time, value in zip(rows[TIME][wrong], values[wrong], strict=True) if tell else ():
                self.set_aside(
                    self.origin.label, f"the model cannot take this {heading}", f"{value:g} at t = {time:.8g}"
                )
            rows[heading] = np.where(wrong, np.nan, values)
        return rows
