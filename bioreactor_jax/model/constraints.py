"""What a run is to achieve: an objective, and comparisons such as "S <= 25"."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError, located, unknown
from bioreactor_jax.model.declaration import named_formulas
from bioreactor_jax.model.expression import TIME, Expression
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.spelling import spelled
from bioreactor_jax.numerics.trees import namespace

# A violation is reported if it exceeds this fraction of the constraint's size.
TOLERATED = 1e-3
_BELOW, _ABOVE = ("less", "less_equal"), ("greater", "greater_equal")


class Constraint(NamedTuple):
    """`low` must not exceed `high`: throughout the run, or only at its end if it is `final`."""

    text: str
    low: Expression
    high: Expression
    final: bool = False

    @property
    def margin(self) -> Expression:
        return self.high - self.low

    @property
    def label(self) -> str:
        return f"{self.text} at the end" if self.final else self.text

    def size(self, model: Model, start: Scope) -> Any:
        """Return the scale for violations: the size of the constant side or, if that is zero, of the other at t = 0."""
        with np.errstate(all="ignore"):
            xp = namespace(sides := [start(self.low), start(self.high)])
            low, high = (xp.abs(xp.nan_to_num(side, posinf=0, neginf=0)) for side in sides)
        bound = high if self.low.names & model.structure.moving else low
        return xp.where(bound > 0, bound, xp.maximum(low, high))


def parsed_constraints(texts: str | Iterable[str], final: bool = False) -> tuple[Constraint, ...]:
    """Parse comparisons into constraints. An equality, allowed only if `final`, becomes two with the same text."""
    found = []
    for text in dict.fromkeys([texts] if isinstance(texts, str | Expression) else map(_written, texts)):
        with located(f"the constraint '{text}'"):
            formula = as_expression(text)
        if formula.operator not in (*_BELOW, *_ABOVE, *["equal"] * final):
            raise InputError(f"a constraint is one comparison, such as 'S < 30'; got '{text}'.")
        sides = {
            formula.arguments: formula.operator not in _ABOVE,
            formula.arguments[::-1]: formula.operator not in _BELOW,
        }
        found += [Constraint(text, low, high, final) for (low, high), holds in sides.items() if holds]
    return tuple(found)


def _written(text: object) -> str:
    if not isinstance(text, str | Expression):
        raise InputError(f"a constraint is one comparison, such as 'S < 30'; got {text!r}.")
    return text if isinstance(text, str) else spelled(text)


def check_formula(model: Model, formula: Expression, kind: str) -> None:
    known = (*model.states, *named_formulas(model.structure.declaration), *model.structure.sources, TIME)
    for title in sorted(formula.names.difference(known, ["pi"])):
        raise unknown(f"name in {kind}", title, known)


def parsed_gain(maximise: object, minimise: object) -> tuple[Expression, int]:
    """Return the formula to maximise, and the sign that converts it back to the user's objective."""
    if (maximise is None) == (minimise is None):
        raise InputError("give one formula to maximise or to minimise, as in maximise='P * V'.")
    with located("the objective"):
        return (as_expression(maximise), 1) if minimise is None else (-as_expression(minimise), -1)
