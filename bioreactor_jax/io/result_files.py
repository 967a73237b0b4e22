"""The text of result.json and states.csv."""

import csv
import io
import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

# A spreadsheet evaluates text that starts like a formula. It may also start a new cell at a semicolon or a tab.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[ \"]*[-=+@\t\r])")


def plain(value: object) -> Any:
    """Convert a value to types that strict JSON can hold. NaN and infinity become None."""
    if isinstance(value, Mapping):
        return {str(key): plain(inner) for key, inner in value.items()}
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, bool | int | None) else str(value)


def json_text(content: Mapping[str, object]) -> str:
    return json.dumps(plain(content), indent=2, allow_nan=False, ensure_ascii=False) + "\n"


def csv_text(columns: Mapping[str, Any]) -> str:
    """Return the columns as CSV, with numbers at full precision and an empty cell for NaN."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: str | float) -> str | float:
    if isinstance(value, str):
        return _FORMULA_START.sub("'", value)
    return "" if math.isnan(value) else value
