"""Read a plan: an experiment in which some numbers are left for `design` or `optimise` to choose."""

from pathlib import Path
from typing import Any

from bioreactor_jax.errors import InputError, checked_table, located
from bioreactor_jax.io.experiment_file import flattened
from bioreactor_jax.storage import files

KEYS = ("times", "until", "inputs", "events", "set", "sensors", "choose", "spacing", "constraints", "final_constraints")
_EXAMPLES = {"times": "{ between = [0, 24], count = 8 }", "until": "24"}


def load_plan(path: Path, needed: str = "times") -> dict[str, Any]:
    """Return a plan file as arguments for `design` or `optimise`. It must have the key `needed`, or `times`."""
    with located(path):
        tables = checked_table(files.parse_toml(files.decode(files.read_bytes(path))), KEYS)
        if not tables.keys() & {needed, "times"}:
            raise InputError(f"`{needed}` is missing. Write, for example, {needed} = {_EXAMPLES[needed]}.")
        for key in tables.keys() & {"events", "sensors", "constraints", "final_constraints"}:
            if not isinstance(tables[key], list):
                raise InputError(f"{key} must be a list, got {tables[key]!r}.")
        return tables | {"set": flattened(checked_table(tables.get("set", {})), whole="between")}
