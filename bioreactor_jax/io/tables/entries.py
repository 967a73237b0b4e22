"""Check the keys of a [[data]] table, and expand them into an entry for each column to read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.schedules import BETWEEN

# The keys of a [[data]] table, with the kinds of value that they take.
OPTIONS: dict[str, Any] = {
    "time": str | bool,
    "date": str,
    "time_unit": str,
    "time_zone": str,
    "sort": bool,
    "columns": dict,
    "where": dict,
    "after": str | bool | dict,
    "withdraw": str | int | dict,
    "doses": list | dict,
    "set": dict,
    "per_sample": dict,
    "run_column": str | list | bool,
    "signal_column": str,
    "value_column": str,
    "sheet": str | int,
    "block": str | int,
    "encoding": str,
    "decimal": str,
    "day_first": bool,
    "missing": list,
}
_KINDS: dict[str, Any] = {
    "column": str | int,
    "under": str,
    "scale": int | float,
    "offset": int | float,
    "sd": str | int | dict,
    "dilution": str | int | dict,
    "after": str | bool | dict,
    "cumulative": str | bool,
    "tolerance": int | float,
    "between": str,
    "once": bool,
    "feed": str,
    "contains": dict,
}
_CHOICES = {"cumulative": ("rising", "falling"), "between": BETWEEN, "after": ("last",)}
_ANY = ("column", "under", "scale", "offset")
_OF_ROLE = {
    "sensor": ("sd", "dilution", "after"),
    "input": ("cumulative", "tolerance", "between"),
    "withdraw": ("once",),
    "dose": ("once", "feed", "contains"),
}


@dataclass(frozen=True, eq=False)
class Entry:
    """A column to read. `name` is what it stands for in the model, and `given` holds its keys as they were written."""

    role: str
    name: str
    column: str | int
    given: Mapping[str, Any] = field(default_factory=dict)

    @property
    def under(self) -> str:
        return self.given.get("under", "")

    def companion(self, key: str) -> "Entry | None":
        """Return the entry for the `sd` or `dilution` column of a reading, or None if it has none."""
        return _entry(key, self.name, self.given[key]) if key in self.given else None

    def written(self, scale: str) -> str:
        """Return the entry as it would be written in an experiment file, with the given scale."""
        column = f'"{self.column}"' if isinstance(self.column, str) else self.column
        table = f"{{ column = {column}, {'..., ' * bool(self.given.keys() - set(_ANY))}scale = {scale} }}"
        forms = {"withdraw": "withdraw = {1}", "dose": "doses = [{1}]", "set": 'set = {{ "{0}" = {1} }}'}
        return (forms | {"sd": "sd = {1}"}).get(self.role, "columns = {{ {0} = {1} }}").format(self.name, table)


def checked_options(options: dict[str, Any]) -> dict[str, Any]:
    for key, value in checked_table(options, OPTIONS).items():
        wrong = not isinstance(value, OPTIONS[key]) or value == ""
        wrong |= isinstance(value, bool) and key not in (
            "day_first",
            "sort",
            "after",
            *["time", "run_column"] * (not value),
        )
        wrong |= key == "decimal" and value not in (".", ",")
        wrong |= key == "after" and isinstance(value, str) and value not in _CHOICES[key]
        texts = isinstance(value, list) and key != "doses"
        if wrong or (texts and not all(isinstance(part, str) for part in value)):
            raise InputError(f"{key} cannot be {value!r}{': a list holds quoted text' * texts}.")
    return options


def entries_of(model: Model, options: dict[str, Any]) -> list[Entry]:
    """Return the entries to read. Without `columns`, every sensor and input gets one, which the table may lack."""
    return list(_entries(model, options))


def _entries(model: Model, options: dict[str, Any]) -> Iterator[Entry]:
    known = list(dict.fromkeys([*model.sensors, *model.inputs]))
    for name, given in options.get("columns", {name: name for name in known}).items():
        if name not in known:
            raise unknown("sensor or input", name, known)
        role = "sensor" if name in model.sensors else "input"
        if isinstance(given, list) and (role == "input" or not given):
            raise InputError(f"{name} needs one column. Only a sensor can have several.")
        yield from (_entry(role, name, part) for part in (given if isinstance(given, list) else [given]))
    if "withdraw" in options:
        yield _entry("withdraw", VOLUME, options["withdraw"])
    for dose in [options["doses"]] if isinstance(options.get("doses"), dict) else options.get("doses", ()):
        if len((entry := _entry("dose", VOLUME, dose)).given.keys() & {"feed", "contains"}) != 1:
            raise InputError(
                f"the dose '{entry.column}' needs either the name of a `feed`, or what it `contains`: {{}} for water."
            )
        yield entry
    for role in ("set", "per_sample"):
        yield from (_entry(role, model.resolve(name), given) for name, given in options.get(role, {}).items())


def _entry(role: str, name: str, given: object) -> Entry:
    with located({"withdraw": "withdraw", "dose": "doses"}.get(role, f"the column of {name}")):
        given = checked_table(given if isinstance(given, Mapping) else {"column": given}, _ANY + _OF_ROLE.get(role, ()))
        for key, value in given.items():
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            if key in ("scale", "offset", "tolerance") and not (is_number and abs(value) < 1e300):
                raise InputError(f"the scale, offset and tolerance must be numbers, got {given}.")
            if not isinstance(value, _KINDS[key]) or (isinstance(value, bool) and key in ("column", "sd", "dilution")):
                raise InputError(f"{key} cannot be {value!r}.")
            if key in _CHOICES and isinstance(value, str) and value not in _CHOICES[key]:
                raise unknown(f"value of `{key}`", value, _CHOICES[key])
        if given.get("cumulative") and "between" in given:
            raise InputError("a cumulative column goes straight between its values already. Leave out `between`.")
        if "tolerance" in given and not given.get("cumulative"):
            raise InputError("`tolerance` is for a cumulative column.")
        if "column" not in given and role not in ("sensor", "input"):
            raise InputError("'column' is missing.")
        return Entry(role, name, given.get("column", name), given)
