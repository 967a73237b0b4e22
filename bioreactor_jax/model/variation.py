"""Values that differ from run to run.

A `spread` is the sd of the logarithm or, if the value may change its sign, of the value itself.
"""

from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.declaration import state_entries
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import is_traced, namespace

ON_THE_ODE = "a score of the ODE ignores. A filter's likelihood allows for it, and so does a fit with `varying`"


def spread_name(title: str) -> str:
    """Return the name of the spread of a parameter, an input or an initial value."""
    return f"{title.removesuffix('.initial')}.spread"


def entry_of(declaration: Mapping[str, Any], title: str) -> dict | None:
    if title.endswith(".initial"):
        return state_entries(dict(declaration)).get(title.removesuffix(".initial"))
    return declaration["parameters"].get(title) or declaration["inputs"].get(title)


def varying_names(model: Model) -> list[str]:
    """Return the names of the values whose spread is not known to be zero."""
    found = []
    for title in (*model.structure.sources, *(f"{state}.initial" for state in model.states)):
        if (key := spread_name(title)) not in model.values and key not in model.structure.definitions:
            continue
        if key in model.values and not is_traced(model.values[key]) and not np.any(model.values[key]):
            continue
        if not (title in model.values and key in model.values):
            raise InputError(f"{title} has a spread, so both must be numbers. Set {key} = 0 to use a formula.")
        found.append(title)
    return found


def keeps_sign(model: Model, title: str) -> bool:
    low, high = (entry_of(model.structure.declaration, title) or {}).get("bounds", (0, 0))
    return not low < 0 < high


def ignored_spreads(models: Iterable[Model], task: str) -> list[str]:
    titles = ", ".join(sorted({title for model in models for title in varying_names(model)}))
    return [f"The model gives {titles} a spread between runs, which {task}."] * bool(titles)


def without_spread(model: Model, titles: Iterable[str]) -> Model:
    """Return the model with the spreads of these values set to zero, which needs no recompilation."""
    spreads = [key for key in map(spread_name, titles) if key in model.values]
    return model.bind(dict.fromkeys(spreads, np.zeros(()))) if spreads else model


def values_of_runs(model: Model, deviates: Mapping[str, Any]) -> dict[str, Any]:
    """Return each value shifted by its deviate times its spread, on a log scale if it keeps its sign."""
    found = {}
    for title, deviate in deviates.items():
        value, shift = model.values[title], model.values[spread_name(title)] * deviate
        found[title] = value * namespace(value, shift).exp(shift) if keeps_sign(model, title) else value + shift
    return found


def with_varying_states(model: Model, scheduled: Container[str]) -> Model:
    """Return the model with a constant state for each value with a spread, so that a filter can estimate it."""
    if not (titles := varying_names(model)):
        return model
    declaration = model.declaration()
    for title in titles:
        stem, entry = title.removesuffix(".initial"), entry_of(declaration, title)
        assert entry is not None
        typical, spread, deviate = (model.unused_name(f"{stem}_{part}") for part in ("typical", "spread", "deviate"))
        value, logarithmic = entry.pop("initial" if stem != title else "value"), keeps_sign(model, title)
        declaration["parameters"] |= {typical: value, spread: entry.pop("spread")}
        declaration["variables"][deviate] = {"initial": 0.0, "sd": 1.0, "report": False}
        entry["initial"] = ("{} * exp({} * {})" if logarithmic else "{} + {} * {}").format(typical, spread, deviate)
        if stem == title:
            if title in scheduled:
                raise InputError(f"{title} has a spread and a schedule, which must then give it from time zero on.")
            del declaration["parameters" if title in declaration["parameters"] else "inputs"][title]
            declaration["variables"][title] = entry | {"signed": bool(is_traced(value) or value < 0 or not logarithmic)}
    return Model(**declaration)


def was_varying(model: Model, title: str) -> bool:
    """Return whether `with_varying_states` made this state from a parameter or an input."""
    start = model.structure.declaration["variables"].get(title, {}).get("initial")
    return isinstance(start, str) and start.startswith(f"{title}_typical")
