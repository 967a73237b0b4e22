"""Read a plan: an experiment in which some numbers are left for `design` to choose."""

from pathlib import Path
from typing import Any

from bioreactor_jax.errors import InputError, checked_table, located
from bioreactor_jax.storage import files

KEYS = ("times", "inputs", "events", "set", "sensors", "choose", "spacing", "constraints")


def load_plan(path: Path) -> dict[str, Any]:
    """Arguments for `design`."""
    with located(path):
        tables = checked_table(files.parse_toml(files.decode(files.read_bytes(path))), KEYS)
        if "times" not in tables:
            raise InputError("`times` is missing. Write, for example, times = { between = [0, 24], count = 8 }.")
        for key in tables.keys() & {"events", "sensors", "constraints"}:
            if not isinstance(tables[key], list):
                raise InputError(f"{key} must be a list, got {tables[key]!r}.")
        return tables | {"set": _settings(checked_table(tables.get("set", {})))}


def _settings(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads an unquoted `X.initial` as a table within a table, which is also the form of a range."""
    flat: dict[str, Any] = {}
    for key, own in table.items():
        flat |= (
            _settings(own, f"{prefix}{key}.") if isinstance(own, dict) and "between" not in own else {prefix + key: own}
        )
    return flat
