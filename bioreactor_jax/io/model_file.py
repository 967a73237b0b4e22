"""Read and write model files."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bioreactor_jax import catalog
from bioreactor_jax.errors import InputError, checked_table, located, unknown, warn_of
from bioreactor_jax.io.exchange.sbml import sbml_tables
from bioreactor_jax.io.exchange.sbml_writer import sbml_text
from bioreactor_jax.model.declaration import KEYS
from bioreactor_jax.model.learnt import table_of
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.networks import SETTINGS
from bioreactor_jax.storage import files


def load_model(source: str | os.PathLike) -> Model:
    """A model from the catalog, by name, from a model file, or from an SBML file."""
    path = Path(source)
    if not path.is_file() and source in catalog.names():
        path = catalog.path(str(source))
    elif not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown("model", source, catalog.names())
    with located(source):
        text = files.read_description(path)
        tables = (
            sbml_tables(text, path) if text.lstrip().startswith("<") else checked_table(files.parse_toml(text), KEYS)
        )
        tables.setdefault("name", path.stem)
        return Model(**tables)


def save_model(model: Model, path: str | os.PathLike) -> None:
    """Write a model file that `load_model` reads back to the same model.

    A name that ends in .xml or .sbml gives SBML, with a warning and a note in the file on what that cannot hold.
    """
    as_sbml = Path(path).suffix.lower() in (".xml", ".sbml")
    text, notes = sbml_text(model) if as_sbml else (model_text(model), [])
    files.write_text(Path(path), text)
    warn_of([" ".join(notes)] if notes else [])


def model_text(model: Model, weights: bool = True) -> str:
    if model.structure.weights.keys() - model.structure.networks:
        raise InputError("a model file holds formulas and single numbers, not weights.")
    declaration = model.declaration()
    if not declaration["noise"]["diffusion"]:
        del declaration["noise"]["diffusion"]
    trained = {}
    for title, entry in declaration.get("networks", {}).items():
        for key in (key for key, default in SETTINGS.items() if np.array_equal(entry[key], default)):
            del entry[key]
        if "trained" in entry:
            trained[title] = table_of(model.structure.networks[title], entry.pop("trained"))
    networks = declaration.pop("networks", {})
    lines = [f"format = {files.FORMAT}"]
    lines += [f"{key} = {toml_value(text)}" for key, text in declaration.items() if text and isinstance(text, str)]
    for section, table in declaration.items():
        if isinstance(table, dict) and table:
            lines += ["", f"[{section}]"]
            for key, entry in table.items():
                with located(f"[{section}] {key}"):
                    lines.append(
                        f"{_toml_key(key)} = {toml_value(entry if section in ('noise', 'start') else _shortest(entry))}"
                    )
    for title, entry in networks.items():
        lines += ["", f"[networks.{title}]"]
        lines += [f"{key} = {own if key == 'hidden' else toml_value(own)}" for key, own in entry.items()]
    for title, table in trained.items() if weights else ():
        lines += ["", f"[networks.{title}.trained]", f"format = {table.pop('format')}"]
        lines += [f"{key} = {toml_value(own)}" for key, own in table.items() if key != "weights"]
        lines += ["weights = [", *(f"  {row}," for row in table["weights"]), "]"]
    return "\n".join(lines) + "\n"


def _shortest(entry: object) -> object:
    if not isinstance(entry, dict):
        return entry
    if "initial" in entry and np.all(entry["sd"] == 0):
        entry = {key: value for key, value in entry.items() if key != "sd"}
    return next(iter(entry.values())) if set(entry) in ({"value"}, {"initial"}, {"formula"}) else entry


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key)


def toml_value(value: Any) -> str:
    """Return a value as TOML on one line, as a person would write it in a model file."""
    import tomli_w

    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml_key(key)} = {toml_value(inner)}" for key, inner in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    if callable(value) or np.ndim(value):
        raise InputError("a model file holds formulas and single numbers, not Python functions or arrays.")
    return tomli_w.dumps({"v": value if isinstance(value, str | bool) else float(value)})[len("v = ") : -1]
