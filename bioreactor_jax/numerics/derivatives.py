"""Derivatives through loops whose length is known only at run time.

JAX differentiates such a loop in forward mode alone. So the rule here computes, in forward mode, the Jacobian
with respect to those inputs that are really perturbed, and hands JAX the product with it. That product can be
transposed, which makes `jax.grad` work, with memory that does not grow with the number of steps.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from bioreactor_jax.numerics.shared import shared_leaves
from bioreactor_jax.numerics.trees import real_type


@jax.custom_batching.custom_vmap
def largest_over_directions(value: jax.Array) -> jax.Array:
    """Inside `along_directions`, the maximum over them, so that they can share one step size."""
    return value


@largest_over_directions.def_vmap
def _reduce(size: int, batched: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    return (value.max(0) if batched[0] else value), False


@jax.custom_jvp
def derivative_only(value: jax.Array) -> jax.Array:
    """Zero, with the derivative of `value`."""
    return jnp.zeros_like(value)


derivative_only.defjvp(lambda primals, tangents: (derivative_only(*primals), tangents[0]))


def along_directions(function: Callable[[jax.Array], Any], point: jax.Array) -> tuple[Any, Any, Any]:
    """Value, Jacobian (with the axis of `point` first) and extras of a function that returns (value, extras)."""
    return jax.vmap(
        lambda direction: jax.jvp(function, (point,), (direction,), has_aux=True), out_axes=(None, 0, None)
    )(jnp.eye(point.size, dtype=point.dtype))


def through_jacobian(
    function: Callable, *, per_path: bool = False, reversible: Callable | None = None, limit: int = 32
) -> Callable:
    """Make `function`, of pytrees, differentiable in every mode. It must close over nothing differentiated.

    With `per_path`, every leaf that is not shared is a scalar or holds a value per path, and paths do not interact:
    such a leaf takes a single direction. If more than `limit` numbers are perturbed, `reversible` is differentiated
    instead.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(primals)
        moved = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero) and _is_real(leaves[index])
        }

        def arguments(leaves: list, replaced: dict[int, Any]) -> tuple:
            return jax.tree.unflatten(tree, [replaced.get(index, leaf) for index, leaf in enumerate(leaves)])

        single = [per_path and not shared for shared in shared_leaves(primals)]
        shapes = {index: () if single[index] else jnp.shape(leaves[index]) for index in moved}
        sizes = list(map(math.prod, shapes.values()))
        borders = np.cumsum(sizes)[:-1]
        if reversible is not None and sum(sizes) > limit:
            return jax.jvp(lambda own: reversible(*arguments(leaves, own)), ({i: leaves[i] for i in moved},), (moved,))
        # Directions of the inputs' own size give the step control sensitivities that it can judge.
        scales = {i: jax.lax.stop_gradient(jnp.where(leaves[i] == 0, 1, jnp.abs(leaves[i]))) for i in moved}

        def with_columns(primals: tuple, scales: dict[int, Any]) -> tuple[list, Any]:
            leaves = jax.tree.leaves(primals)

            def shifted(shift: jax.Array) -> tuple[list, Any]:
                parts = jnp.split(shift, borders)
                replaced = {
                    index: leaves[index] + scales[index] * part.reshape(shapes[index])
                    for index, part in zip(shapes, parts, strict=False)
                }
                result = function(*arguments(leaves, replaced))
                return [leaf for leaf in jax.tree.leaves(result) if _is_real(leaf)], result

            return along_directions(shifted, jnp.zeros(sum(sizes), real_type()))[1:]

        # The Jacobian is such a loop too, and a second derivative may reverse it.
        columns, result = through_jacobian(with_columns, per_path=per_path)(primals, scales)
        weights = [moved[index] / scales[index] for index in moved]
        slopes = iter(columns)

        def tangent_of(leaf: jax.Array) -> Any:
            if not _is_real(leaf):
                return np.zeros(jnp.shape(leaf), jax.dtypes.float0)
            column = next(slopes)
            if not weights:
                return jnp.zeros_like(leaf)
            if per_path:
                parts = zip(moved, weights, jnp.split(column, borders), strict=True)
                terms = [part[0] * own if single[i] else jnp.tensordot(own.ravel(), part, 1) for i, own, part in parts]
                total = functools.reduce(jnp.add, terms)
            else:
                total = jnp.tensordot(jnp.concatenate([jnp.ravel(weight) for weight in weights]), column, 1)
            return total.astype(leaf.dtype)

        return result, jax.tree.map(tangent_of, result)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
