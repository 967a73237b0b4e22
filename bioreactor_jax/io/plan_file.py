"""Read a plan: an experiment in which some numbers are left for `design` to choose."""

from pathlib import Path
from typing import Any

from bioreactor_jax.errors import InputError, checked_table, located
from bioreactor_jax.io.experiment_file import flattened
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
        return tables | {"set": flattened(checked_table(tables.get("set", {})), whole="between")}
