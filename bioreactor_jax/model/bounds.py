"""The bounds and priors that a model declares for its values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, located
from bioreactor_jax.model.declaration import checked_bounds, slots
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import namespace


def value_bounds(model: Model, title: str, start: Any, given: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return the bounds in `given`, or else the model's. A value with neither keeps the sign of `start`."""
    entry, key = next((table, key) for slot, table, key in slots(model.structure.declaration) if slot == title)
    declared = given.get(title, entry.get("bounds") if key in ("value", "initial") else None)
    only_positive = key != "value" and not entry.get("signed", False)
    if declared is not None:
        with located(title):
            low, high = checked_bounds(declared)
        return max(low, 0) if only_positive else low, high
    xp = namespace(start)
    return xp.where(only_positive | (start > 0), 0, -np.inf), xp.where(start < 0, 0, np.inf)


def written_prior(model: Model, title: str) -> dict[str, Any] | None:
    entries = (
        table
        for slot, table, key in slots(model.structure.declaration)
        if slot == title and key in ("value", "initial")
    )
    return next(entries, {}).get("prior")


def declared_prior(model: Model, title: str, low: float, high: float) -> dict[str, Any]:
    """Return the prior that the model declares for a value, or else a uniform one between `low` and `high`."""
    prior = written_prior(model, title) or {"law": "uniform"}
    if prior["law"].endswith("uniform") and not (
        np.isfinite(high - low) and (low > 0 or not prior["law"].startswith("log-"))
    ):
        raise InputError(
            f"{title} needs a `prior` in the model, or finite `bounds` for a uniform one (above zero if log-uniform)."
        )
    return prior
