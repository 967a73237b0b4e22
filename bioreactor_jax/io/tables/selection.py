"""Choose rows of a table by what their cells hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, checked_table, unknown
from bioreactor_jax.io.tables.signals import Signals
from bioreactor_jax.io.tables.table import Table, folded

_MOST_KINDS = 8


def _comparable(value: object) -> str | float:
    """Return a value in a form in which `01`, `1` and `1.0` are equal."""
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return folded(str(value))
    return number if np.isfinite(number) else folded(str(value))


def rows_where(table: Table, conditions: Mapping[str, Any]) -> np.ndarray:
    """Return a mask of the rows that have, under each heading, the given value or one of the listed values."""
    kept = np.ones(len(table.lines), bool)
    for heading, wanted in checked_table(conditions).items():
        codes, texts = table.factorised(table.require(heading))
        held, values = list(map(_comparable, texts)), wanted if isinstance(wanted, list | tuple) else [wanted]
        for value in (value for value in values if _comparable(value) not in held):
            raise unknown(f"value under '{heading}'", value, filter(None, texts))
        spelled = {value for value in values if isinstance(value, str) and value in texts}
        chosen = {_comparable(value) for value in values if value not in spelled}
        kept &= np.array(
            [own in chosen or folded(text) in map(folded, spelled) for text, own in zip(texts, held, strict=True)]
        )[codes]
    if not kept.any():
        raise InputError(f"no row meets all of {dict(conditions)}.")
    return kept


def kind_of(signals: Signals, slots: np.ndarray) -> str | None:
    """Describe what sets these rows apart from the rest, such as a column that says `reference`, or return None."""
    table = signals.table
    for index in range(len(table.headings)):
        codes, texts = table.factorised(index)
        own, others = (set(texts[np.unique(codes[signals.rows[part]])]) for part in (slots, ~slots))
        worded = all(isinstance(_comparable(text), str) and text for text in own | others)
        if worded and own.isdisjoint(others) and len(own) <= _MOST_KINDS and 2 * len(others) <= np.sum(~slots):
            return f"{' or '.join(sorted(own))} under '{table.headings[index]}'"
    return None
