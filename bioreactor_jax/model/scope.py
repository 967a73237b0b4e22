"""Evaluate formulas, each shared part once."""

import functools
import operator
from collections.abc import Mapping, Set
from types import ModuleType
from typing import Any

import jax.numpy as jnp

from bioreactor_jax.model.expression import Expression, name
from bioreactor_jax.model.functions import LAWS, operations
from bioreactor_jax.model.parser import parse_formula
from bioreactor_jax.numerics import safe


class Scope:
    """The values of formulas, given `bindings` for some names and `definitions` for the rest.

    Values are scalars, or arrays with a value per path. `moving` are the names that depend on the state.
    Where a divisor reads one of those or of the `flows`, 0 / 0 is 0: an empty tank has no rate, and a pump that is
    off has no mixture.
    """

    def __init__(
        self,
        definitions: Mapping[str, Expression],
        bindings: Mapping[str, Any],
        moving: Set[str] = frozenset(),
        xp: ModuleType = jnp,
        flows: Set[str] = frozenset(),
    ) -> None:
        self.definitions, self.bindings, self.moving, self.xp = definitions, bindings, moving, xp
        self.flows = flows
        self.known: dict[Expression, Any] = {}

    def __getitem__(self, title: str) -> Any:
        return self(name(title))

    def __call__(self, expression: Expression) -> Any:
        if expression not in self.known:
            self.known[expression] = self._compute(expression)
        return self.known[expression]

    def _compute(self, node: Expression) -> Any:
        if node.operator == "number":
            return node.value
        if node.operator == "name":
            title = str(node.value)
            if title not in self.bindings:
                return self(self.definitions[title])
            bound = self.bindings[title]
            # NaN stands for "not switched yet", while the formula still holds.
            return (
                self.xp.where(bound != bound, self(self.definitions[title]), bound)
                if title in self.definitions
                else bound
            )
        if node.operator == "multiply" and (product := self._hoisted(node)) is not None:
            return product
        values = [self(argument) for argument in node.arguments]
        if node.operator == "python":
            return node.value(*values)  # type: ignore[misc, operator]
        if node.operator in LAWS:
            law = LAWS[node.operator]
            given = zip(law.arguments, node.arguments, strict=True)
            moving = {title for title, argument in given if argument.names & self.moving}
            return Scope({}, dict(zip(law.arguments, values, strict=True)), moving, self.xp)(parse_formula(law.formula))
        if (
            node.operator == "divide"
            and self.xp is jnp
            and any(own.operator in ("exp", "cosh") for own in node.arguments[1].nodes())
        ):
            values[1] = safe.divisor(values[1])
        if node.operator == "divide" and any(node.arguments[1].names & own for own in (self.moving, self.flows)):
            return safe.ratio(values[0], values[1], self.xp)
        return operations(self.xp)[node.operator](*values)

    def _hoisted(self, product: Expression) -> Any:
        """Multiply the factors that are the same for all paths first, if there are several, so that it is done once."""
        factors = product.factors()[::-1]
        fixed = [factor for factor in factors if not factor.names & self.moving]
        if not 1 < len(fixed) < len(factors):
            return None
        return functools.reduce(
            operator.mul, map(self, fixed + [factor for factor in factors if factor.names & self.moving])
        )
