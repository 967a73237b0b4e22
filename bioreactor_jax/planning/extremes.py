"""Make a model record its smallest constraint margins, at moments that a grid of times would miss."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from bioreactor_jax.model.expression import TIME, Expression, call, name, number
from bioreactor_jax.model.model import Model

# A constraint counts as kept if its violation is at most this fraction of its size.
KEPT = 1e-4
# A margin whose standard deviation between draws is below this fraction of its size counts as certain.
CERTAIN = 1e-5
# An uncertain margin may fall short by this many standard deviations, as where an event fires just past a limit.
FORGIVEN = 1e-3


def _in_states(model: Model, formula: Expression) -> Expression:
    definitions = model.structure.definitions
    while named := formula.names & model.structure.moving & definitions.keys():
        formula = formula.substituted({title: definitions[title] for title in named})
    return formula


def event_names(model: Model, count: int) -> list[str]:
    return [model.unused_name(f"least_at_events_{index}") for index in range(count)]


def noting_events(model: Model, margins: Sequence[Expression], sizes: Array) -> Model:
    """Return the model with its events recording each margin's minimum, before and after they fire.

    These minima have exact derivatives.
    """
    declaration, titles = model.declaration(), event_names(model, len(margins))
    for title, margin, size in zip(titles, margins, sizes, strict=True):
        declaration["variables"][title] = {"initial": size, "report": False}
        for entry, trigger in zip(declaration["events"].values(), model.structure.triggers, strict=False):
            after = _in_states(model, margin).substituted({model.states[at]: new for at, new in trigger.assignments})
            entry["set"][title] = call("min", name(title), call("min", margin, after))
    return Model(**declaration)


def _next_level(margin: Expression, share: Expression, size: Expression) -> Expression:
    tripled = call("min", number(3) * margin, number(-FORGIVEN * CERTAIN) * size)
    lower, edge = call("max", margin - share * (abs(margin) + number(3e-3) * size), tripled), number(-KEPT) * size
    return call("where", call("greater", margin, edge), call("max", lower, number(1.1) * edge), lower)


def noting_lows(
    model: Model, margins: Sequence[Expression], sizes: Array | np.ndarray, share: float
) -> tuple[Model, list[tuple[str, str]]]:
    """Return the model with events that record each margin's low point, and the names of its value and time.

    An event fires whenever a margin has fallen by a further fraction `share`, when it first may count as violated, and
    whenever that violation has tripled.
    Every method finds such moments: the ODE solver locates them, and Gillespie's method checks after each jump.
    """
    declaration, found = model.declaration(), []
    for index, (margin, size) in enumerate(zip(margins, sizes, strict=True)):
        level, least, moment, unit, step = (
            model.unused_name(f"{stem}_{index}") for stem in ("level", "least", "moment", "unit", "step")
        )
        declaration["parameters"] |= {unit: size, step: share}
        for title, first in ((level, f"1e3 * {unit}"), (least, f"1e3 * {unit}"), (moment, 0.0)):
            declaration["variables"][title] = {"initial": first, "report": False}
        noted = {level: _next_level(margin, name(step), name(unit)), least: margin, moment: name(TIME)}
        declaration["events"][f"{level} of a limit"] = {"when": call("less", margin, name(level)), "set": noted}
        found.append((least, moment))
    return Model(**declaration), found
