"""Find the rows that a file has gained and lost since it was last read."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bioreactor_jax.live.journal import SOURCE, TIME

if TYPE_CHECKING:
    import pandas


class Differences(NamedTuple):
    added: "pandas.DataFrame"
    removed: "pandas.DataFrame"
    rotated: int  # The number of rows that log rotation removed from the start. They stay in the journal.


def differences(known: "pandas.DataFrame", rows: "pandas.DataFrame", may_rotate: bool) -> Differences:
    added, gone, first = rows[~among(rows, known)], known[~among(known, rows)], rows[TIME].min()
    early = gone[gone[TIME] < first]
    retimed = len(early) == 1 and len(rows) >= len(known) and among(_timeless(early), _timeless(added)).all()
    if not (may_rotate and len(early)) or retimed:
        return Differences(added, gone, 0)
    # A log may be cut between two rows of the same time. Such a row counts as corrected only if a new row has its time
    # and columns.
    stays = (gone[TIME] < first) | ((gone[TIME] == first) & ~among(_valueless(gone), _valueless(added)))
    return Differences(added, gone[~stays], int(stays.sum()))


def _timeless(rows: "pandas.DataFrame") -> "pandas.DataFrame":
    return rows.assign(**{TIME: 0.0})


def _valueless(rows: "pandas.DataFrame") -> "pandas.DataFrame":
    return rows.assign(**{name: 0 * rows[name] for name in rows.columns.drop([TIME, SOURCE])})


def among(rows: "pandas.DataFrame", others: "pandas.DataFrame") -> np.ndarray:
    """Return whether each row is among `others`. Each row of `others` matches only one of several replicates."""
    import pandas

    def keys(table: pandas.DataFrame) -> pandas.MultiIndex:
        table = table.reindex(columns=rows.columns.union(others.columns))
        codes = pandas.util.hash_pandas_object(table.drop(columns=SOURCE).fillna(np.inf) + 0.0, index=False)
        codes = codes + pandas.util.hash_pandas_object(table[SOURCE].astype(object), index=False)
        return pandas.MultiIndex.from_arrays([codes, codes.groupby(codes).cumcount()])

    return keys(rows).isin(keys(others)) if len(rows) and len(others) else np.zeros(len(rows), bool)
