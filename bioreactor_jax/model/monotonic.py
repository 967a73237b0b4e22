"""Prove from the form of a formula, and from its values at two ends, that it is monotonic between them."""

import functools

import jax.numpy as jnp
from jax import Array

from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.scope import Scope

_MONOTONIC = ("negative", "exp", "log", "log10", "sqrt", "tanh", "sinh", "arctan")


def is_monotonic(formula: Expression, unknown: str, low: Scope, high: Scope) -> Array:
    """Return, for each path, whether the formula is provably monotonic and continuous in `unknown`.

    The scopes `low` and `high` hold the two ends of the interval. False means only that no simple proof was found.
    """

    def direction(node: Expression) -> Array:
        return jnp.sign(high(node) - low(node)) if unknown in node.names else jnp.zeros(())

    def sign(node: Expression) -> Array:
        """Return the sign of `node`, or NaN if it differs between the ends."""
        first, last = jnp.sign(low(node)), jnp.sign(high(node))
        return jnp.where(first * last < 0, jnp.nan, jnp.sign(first + last))

    def core(node: Expression) -> Expression:
        """Return the innermost subformula of which `node` is an affine function."""
        moving = [part for part in node.arguments if unknown in part.names]
        cores = set(map(core, moving))
        scaled = len(moving) == 1 and (node.operator == "multiply" or moving[0] is node.arguments[0])
        straight = node.operator in ("add", "subtract", "negative")
        straight |= node.operator in ("multiply", "divide") and scaled
        return cores.pop() if straight and len(cores) == 1 else node

    @functools.cache
    def proven(node: Expression) -> Array:
        if unknown not in node.names or node.operator == "name":
            return jnp.ones((), bool)
        if node.operator in _MONOTONIC:
            return proven(node.arguments[0])
        if node.operator not in ("add", "subtract", "multiply", "divide", "power"):
            return jnp.zeros((), bool)
        left, right = node.arguments
        parts, together = proven(left) & proven(right), direction(left) * direction(right)
        if node.operator in ("add", "subtract"):
            return parts & (together >= 0 if node.operator == "add" else together <= 0)
        if node.operator == "power":
            odd = (low(right) > 0) & (low(right) % 2 == 1)
            return parts & (together == 0) & ((sign(left) >= 0) | (((sign(left) < 0) | odd) & (direction(right) == 0)))
        agreement = jnp.where(together == 0, 0, together * sign(left) * sign(right))
        if node.operator == "multiply":
            return parts & (agreement >= 0)
        # A ratio of two affine functions of the same formula has no turning point.
        return parts & ~jnp.isnan(sign(right)) & ((agreement <= 0) | (core(left) == core(right)))

    return proven(formula) & ~jnp.isnan(low(formula)) & ~jnp.isnan(high(formula))
