"""Values that differ from run to run.

A `spread` is the sd of the logarithm or, if the value may change its sign, of the value itself.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.declaration import state_entries
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import is_traced, namespace


def spread_name(title: str) -> str:
    """Of a parameter, an input or an initial value."""
    return f"{title.removesuffix('.initial')}.spread"


def entry_of(declaration: Mapping[str, Any], title: str) -> dict | None:
    if title.endswith(".initial"):
        return state_entries(dict(declaration)).get(title.removesuffix(".initial"))
    return declaration["parameters"].get(title) or declaration["inputs"].get(title)


def varying_names(model: Model) -> list[str]:
    """Those with a spread that is not known to be zero."""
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


def keeps_sign(model: Model, title: str) -> Any:
    low, high = (entry_of(model.structure.declaration, title) or {}).get("bounds", (0, 0))
    return (model.values[title] != 0) & (not low < 0 < high)


def without_spread(model: Model, titles: Iterable[str]) -> Model:
    """By setting it to zero, which compiles nothing."""
    spreads = [key for key in map(spread_name, titles) if key in model.values]
    return model.bind(dict.fromkeys(spreads, np.zeros(()))) if spreads else model


def values_of_runs(model: Model, deviates: Mapping[str, Any]) -> dict[str, Any]:
    """Each value, at so many times its spread from the model's."""
    found = {}
    for title, deviate in deviates.items():
        value, shift = model.values[title], model.values[spread_name(title)] * deviate
        xp, logarithmic = namespace(value, shift), keeps_sign(model, title)
        found[title] = xp.where(logarithmic, value * xp.exp(xp.where(logarithmic, shift, 0)), value + shift)
    return found


def with_varying_states(model: Model) -> Model:
    """Each such value becomes a state that never moves, so that a filter can learn this run's own."""
    if not (titles := varying_names(model)):
        return model
    declaration = model.declaration()
    for title in titles:
        stem, entry = title.removesuffix(".initial"), entry_of(declaration, title)
        assert entry is not None
        typical, spread, logarithmic, deviate = (
            model.unused_name(f"{stem}_{part}") for part in ("typical", "spread", "sign", "deviate")
        )
        value = entry.pop("initial" if stem != title else "value")
        declaration["parameters"] |= {
            typical: value,
            spread: entry.pop("spread"),
            logarithmic: 1.0 * keeps_sign(model, title),
        }
        declaration["variables"][deviate] = {"initial": 0.0, "sd": 1.0, "report": False}
        shift = f"{spread} * {deviate}"
        entry["initial"] = f"{typical} * exp({logarithmic} * {shift}) + (1 - {logarithmic}) * {shift}"
        if stem == title:
            del declaration["parameters" if title in declaration["parameters"] else "inputs"][title]
            declaration["variables"][title] = entry | {
                "signed": bool(is_traced(value) or value < 0 or not keeps_sign(model, title))
            }
    return Model(**declaration)
