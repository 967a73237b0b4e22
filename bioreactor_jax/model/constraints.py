"""Comparisons that a run is to keep, such as "S <= 25"."""

from collections.abc import Iterable
from typing import NamedTuple

from bioreactor_jax.errors import InputError, located, unknown
from bioreactor_jax.model.expression import TIME, Expression
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.spelling import spelled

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

    def bound(self, model: Model) -> Expression | None:
        """The side that does not move with the state, if there is one."""
        return next((side for side in (self.high, self.low) if not side.names & model.structure.moving), None)


def parsed_constraints(texts: str | Iterable[str], final: bool = False) -> tuple[Constraint, ...]:
    """An equality at the end gives two of one text."""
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
    known = (*model.states, *model.structure.declaration["expressions"], *model.structure.sources, TIME)
    for title in sorted(formula.names.difference(known, ["pi"])):
        raise unknown(f"name in {kind}", title, known)
