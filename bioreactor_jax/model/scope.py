"""Evaluate formulas, each shared part once."""

import functools
import operator
from collections.abc import Mapping, Sequence, Set
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from bioreactor_jax.model.expression import Expression, name
from bioreactor_jax.model.functions import COMPARISONS, LAWS, operations
from bioreactor_jax.model.parser import parse_formula
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.derivatives import may_reverse
from bioreactor_jax.numerics.rows import Rows
from bioreactor_jax.numerics.shared import is_shared

_ALWAYS_FINITE = {
    "name",
    "number",
    "add",
    "subtract",
    "multiply",
    "negative",
    "min",
    "max",
    "abs",
    "where",
    *COMPARISONS,
}


def may_be_vast(divisor: Expression) -> bool:
    return any(inner.operator in ("exp", "cosh") for inner in divisor.nodes())


def may_vanish(divisor: Expression, moving: Set[str], flows: Set[str]) -> bool:
    return bool(divisor.names & moving or divisor.names & flows)


class Scope:
    """Evaluates formulas, given `bindings` for some names and `definitions` for the rest.

    Values are scalars, or arrays with a value per path. `moving` holds the names that depend on the state. If a divisor
    depends on one of those or on one of the `flows`, 0 / 0 is 0: an empty tank has no rate, and a pump that is off
    delivers no mixture. `held` gives the values of the switches that are held in a mode.
    """

    def __init__(
        self,
        definitions: Mapping[str, Expression],
        bindings: Mapping[str, Any],
        moving: Set[str] = frozenset(),
        xp: ModuleType = jnp,
        flows: Set[str] = frozenset(),
        held: Mapping[Expression, Any] | None = None,
    ) -> None:
        self.definitions, self.bindings, self.moving, self.xp = definitions, bindings, moving, xp
        self.flows, self.held = flows, held or {}
        self.known: dict[Expression, Any] = dict(self.held)

    def __getitem__(self, title: str) -> Any:
        return self(name(title))

    def __call__(self, expression: Expression) -> Any:
        if expression not in self.known:
            self.known[expression] = self._compute(expression)
        return self.known[expression]

    def rows(self, formulas: Sequence[Expression]) -> Rows:
        return tuple(map(self, formulas))

    def _compute(self, node: Expression) -> Any:
        if node.operator == "number":
            return node.value
        if node.operator == "name":
            title = str(node.value)
            if title not in self.bindings:
                return self(self.definitions[title])
            bound = self.bindings[title]
            # NaN means that the input has not been switched yet, so its formula still holds.
            return (
                self.xp.where(bound != bound, self(self.definitions[title]), bound)
                if title in self.definitions
                else bound
            )
        if node.operator == "multiply" and (product := self._hoisted(node)) is not None:
            return product
        if node.operator == "where" and self.xp is jnp and may_reverse():
            test = self(node.arguments[0]) != 0
            return jnp.where(
                test, self._only_if(test, node.arguments[1]), self._only_if(~jnp.asarray(test), node.arguments[2])
            )
        values = [self(argument) for argument in node.arguments]
        if node.operator == "python":
            return node.value(*values)  # type: ignore[misc, operator]
        if node.operator == "network":
            return node.value(self.xp, values[0].unpacked(), *values[1:])  # type: ignore[misc, operator]
        if node.operator == "root":
            return node.value(self.xp, *values)  # type: ignore[misc, operator]
        if node.operator == "result":
            return values[0][node.value]
        if node.operator in LAWS:
            law = LAWS[node.operator]
            given = zip(law.arguments, node.arguments, strict=True)
            moving = {title for title, argument in given if argument.names & self.moving}
            return Scope({}, dict(zip(law.arguments, values, strict=True)), moving, self.xp)(parse_formula(law.formula))
        if node.operator == "divide" and self.xp is jnp and may_be_vast(node.arguments[1]):
            values[1] = safe.divisor(values[1])
        if node.operator == "divide" and may_vanish(node.arguments[1], self.moving, self.flows):
            return safe.ratio(values[0], values[1], self.xp)
        return operations(self.xp)[node.operator](*values)

    def _only_if(self, taken: ArrayLike, branch: Expression) -> Any:
        """Evaluate a branch of `where`, with its gradient blocked on the paths that do not take it.

        The branch may be undefined there, and in reverse mode zero times its derivative would be NaN.
        """
        pending, leaves, risky = [branch], {}, False
        while pending:
            node = pending.pop()
            risky |= node.operator not in _ALWAYS_FINITE
            if node.operator == "name" and node.value not in leaves:
                leaves[str(node.value)] = node
                pending += [self.definitions[str(node.value)]] if node.value in self.definitions else []
            pending += node.arguments
        if not risky:
            return self(branch)
        bound = {title: self.bindings[title] for title in leaves if title in self.bindings}
        paths, networked = jnp.asarray(taken), any(map(is_shared, bound.values()))

        def gate(value: Any) -> Any:
            if is_shared(value):
                return jax.tree.map(lambda leaf: jnp.where(paths.any(), leaf, lax.stop_gradient(leaf)), value)
            unused = lax.stop_gradient(value)
            if networked and paths.size > 1:  # All paths share the weights, so blocked paths copy an active one.
                shape = jnp.broadcast_shapes(paths.shape, jnp.shape(value))
                unused = jnp.broadcast_to(unused, shape).ravel()[jnp.broadcast_to(paths, shape).argmax()]
            return jnp.where(paths, value, unused)

        gated = {title: gate(value) for title, value in bound.items()}
        return Scope(self.definitions, gated, self.moving, self.xp, self.flows, self.held)(branch)

    def _hoisted(self, product: Expression) -> Any:
        """Evaluate a product with its state-independent factors first, so that they are multiplied once for all paths.

        Return None unless there are several such factors and at least one other.
        """
        factors = product.factors()[::-1]
        fixed = [factor for factor in factors if not factor.names & self.moving]
        if not 1 < len(fixed) < len(factors):
            return None
        return functools.reduce(
            operator.mul, map(self, fixed + [factor for factor in factors if factor.names & self.moving])
        )
