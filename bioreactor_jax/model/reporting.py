"""Have a simulation report formulas that the model does not name."""

from collections.abc import Sequence

from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.model import Model


def with_reported(model: Model, formulas: Sequence[Expression], alone: bool = False) -> tuple[Model, list[str]]:
    """Return the model with an expression for each formula, and their names. With `alone`, no others are reported."""
    declaration, names = model.declaration(), [model.unused_name(f"reading_{index}") for index in range(len(formulas))]
    for entry in declaration["expressions"].values() if alone else ():
        entry["report"] = False
    declaration["expressions"] |= dict(zip(names, formulas, strict=True))
    return Model(**declaration), names
