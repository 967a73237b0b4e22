"""The journal: a table of all the data received. It is the only state that a watch keeps, and grows by whole rows."""

import bisect
import csv
import io
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bioreactor_jax.errors import InputError, located
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.storage import files

if TYPE_CHECKING:
    import pandas

TIME, SOURCE = "time", "received from"
ROWS_PER_BLOCK, BLOCKS_PER_READ = 256, 64


def rows_of(label: str, times: object, columns: dict[str, np.ndarray]) -> "pandas.DataFrame":
    import pandas

    return pandas.DataFrame({TIME: np.asarray(times, float), SOURCE: label, **columns})


def joined(*parts: "pandas.DataFrame") -> "pandas.DataFrame":
    import pandas

    return pandas.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def filled_in(rows: "pandas.DataFrame") -> dict[str, set[str]]:
    """Return, for each origin, the columns in which it has a value."""
    given = rows.drop(columns=[TIME, SOURCE]).notna().groupby(rows[SOURCE]).any()
    return {label: set(given.columns[flags]) for label, flags in zip(given.index, given.to_numpy(), strict=True)}


class Journal:
    """A CSV file of rows in order of arrival, indexed so that rows from a given time on are read without the rest."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._load()

    def _load(self) -> None:
        self.headings, self.count, self._size = [TIME, SOURCE], 0, 0
        self._filled: dict[str, set[str]] = {}
        self._offsets: list[int] = []  # The byte offset of each block of rows.
        self._latest: list[float] = []  # The largest time up to the end of each block.
        if not self.path.exists():
            return
        with located(self.path), self.path.open("rb") as file:
            header = file.readline()
            self.headings, self._size = next(csv.reader([header.decode(errors="replace")]), []), len(header)
            if self.headings[:2] != [TIME, SOURCE]:
                raise InputError("this is not a table that watch has written. Move it, or choose another --out.")
            # A crash may have truncated the last line.
            while lines := [line for line in file.readlines(2**20) if line.endswith(b"\n")]:
                self._note(self._parsed(b"".join(lines)), lines)

    @property
    def filled(self) -> dict[str, list[str]]:
        return {label: [name for name in self.headings if name in own] for label, own in self._filled.items()}

    def _parsed(self, content: bytes) -> "pandas.DataFrame":
        import pandas

        if not content:
            return pandas.DataFrame(columns=self.headings).astype(
                dict.fromkeys(self.headings, float) | {SOURCE: object}
            )
        try:  # Read as text first, since pandas' own parser can get the last digit wrong.
            rows = pandas.read_csv(io.BytesIO(content), names=self.headings, dtype=object, skip_blank_lines=False)
            rows = pandas.DataFrame(
                {name: own if name == SOURCE else np.array(own, float) for name, own in rows.items()}
            )
        except ValueError as error:
            raise InputError(f"the table is damaged ({str(error)[:100]}). Mend it, or choose another --out.") from None
        if rows[[TIME, SOURCE]].isna().any(axis=None):
            raise InputError("the table is damaged: a row has no time or no source. Mend it, or choose another --out.")
        return rows

    def _note(self, rows: "pandas.DataFrame", lines: list[bytes]) -> None:
        for line, time in zip(lines, rows[TIME].tolist(), strict=True):
            if not self.count % ROWS_PER_BLOCK:
                self._offsets.append(self._size)
                self._latest.append(self._latest[-1] if self._latest else time)
            self._latest[-1], self._size, self.count = (
                max(self._latest[-1], time),
                self._size + len(line),
                self.count + 1,
            )
        for label, headings in filled_in(rows).items():
            self._filled.setdefault(label, set()).update(headings)

    def since(self, time: float, label: str | None = None) -> "pandas.DataFrame":
        """Return the rows from `time` on, of the origin `label` or of all origins."""
        edges = [*self._offsets[bisect.bisect_left(self._latest, time) :: BLOCKS_PER_READ], self._size]
        if len(edges) == 1:
            return self._parsed(b"")
        parts = []
        with self.path.open("rb") as file:
            file.seek(edges[0])
            for size in np.diff(edges).tolist():
                rows = self._parsed(file.read(size))
                parts.append(rows[(rows[TIME] >= time) & (label is None or rows[SOURCE] == label)])
        return joined(*parts)

    def append(self, rows: "pandas.DataFrame") -> None:
        """Append rows, which are on the disk when this returns. If they cannot be written, nothing changes."""
        if not len(rows):
            return
        rows = rows.dropna(axis=1, how="all")
        if not self._size or rows.columns.difference(self.headings).size:
            return self.rewrite(lambda earlier: joined(earlier, rows))
        content = _text(rows.reindex(columns=self.headings)).partition("\n")[2].encode()
        files.write_from(self.path, self._size, content, durable=True)
        self._note(rows, content.splitlines(keepends=True))

    def rewrite(self, change: Callable[["pandas.DataFrame"], "pandas.DataFrame"]) -> None:
        """Replace the file atomically with `change(rows)`, to add a column or make a correction."""
        rows = change(self.since(-np.inf))
        headings = list(dict.fromkeys([*self.headings, *rows.dropna(axis=1, how="all").columns]))
        files.write_text(self.path, _text(rows.reindex(columns=headings)))
        self._load()


def _text(rows: "pandas.DataFrame") -> str:
    return csv_text({heading: rows[heading].to_numpy() for heading in rows.columns})
