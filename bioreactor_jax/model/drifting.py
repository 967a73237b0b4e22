"""Turn parameters into states, so that an estimator tracks them."""

from collections.abc import Iterable, Mapping
from typing import Any

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import is_traced, namespace

DEFAULTS = {"sd": 0.25, "drift": 0.02}


def with_drifting(model: Model, parameters: Iterable[str] | Mapping[str, Mapping[str, Any]]) -> Model:
    """Return the model with each of these parameters as a state that follows a geometric random walk.

    Its initial `sd`, and its `drift` per square root of time, are fractions of its value.
    """
    if not isinstance(parameters, Mapping):
        parameters = {title: {} for title in ([parameters] if isinstance(parameters, str) else parameters)}
    if not parameters:
        return model
    declaration = model.declaration()
    for title, options in parameters.items():
        section = next((key for key in ("parameters", "inputs") if title in declaration[key]), None)
        if section is None or title not in model.values:
            raise unknown("parameter", title, [source for source in model.structure.sources if source in model.values])
        with located(title):
            shares = DEFAULTS | checked_table(options, DEFAULTS)
        entry = declaration[section].pop(title)
        value = entry.pop("value")
        if not is_traced(value) and value == 0:
            raise InputError(
                f"{title} is zero, so its uncertainty cannot be a share of it. Declare it under [variables]."
            )
        sd = shares["sd"] * namespace(value).abs(value)
        declaration["variables"][title] = entry | {
            "initial": value,
            "sd": sd,
            "signed": bool(not is_traced(value) and value < 0),
        }
        drift = model.unused_name(f"{title}_drift")
        declaration["parameters"][drift] = shares["drift"]
        declaration["noise"]["diffusion"][title] = f"{drift} * {title}"
    return Model(**declaration)


def is_drifting(model: Model, title: str) -> bool:
    level = model.structure.declaration["noise"]["diffusion"].get(title)
    return isinstance(level, str) and level.startswith(f"{title}_drift") and level.endswith(f" * {title}")
