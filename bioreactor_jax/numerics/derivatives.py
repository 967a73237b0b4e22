"""The choice between forward and reverse mode.

For a few inputs, the Jacobian is computed in forward mode, and JAX is handed the product with it, which it can
transpose. For many, JAX differentiates the function itself, whose loops are those of `loops.py`.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from bioreactor_jax.numerics.trees import PyTree, real_type

T = TypeVar("T")

_may_reverse = jax.make_user_context(True)


@contextlib.contextmanager
def forward_mode() -> Iterator[None]:
    """Mark code that is never differentiated in reverse mode, so that it can use JAX's own loops."""
    with _may_reverse(False):
        yield


def may_reverse() -> bool:
    return _may_reverse.value


@jax.custom_batching.custom_vmap
def largest_over_directions(value: Array, primal: Array) -> Array:
    """Take the maximum over any `vmap` that does not batch `primal`, so that all tangents share one step size."""
    return value


@largest_over_directions.def_vmap
def _reduce(size: int, batched: list[bool], value: Array, primal: Array) -> tuple[Array, bool]:
    if batched[1]:
        return largest_over_directions(value, primal), batched[0]
    return largest_over_directions(value.max(0), primal), False


def derivative_only(value: ArrayLike) -> Array:
    """Return zero, with the derivatives of `value`."""
    return _derivative_only.bind(jnp.asarray(value))


# A primitive, since JAX drops a `jax.custom_jvp` rule from a reversed scan, which would make second derivatives wrong.
_derivative_only = Primitive("derivative_only")
_derivative_only.def_impl(jnp.zeros_like)
_derivative_only.def_abstract_eval(lambda value: value)
mlir.register_lowering(_derivative_only, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
ad.defjvp(_derivative_only, lambda tangent, value: tangent)
batching.defvectorized(_derivative_only)


def along_directions(function: Callable[[Array], PyTree], point: Array) -> tuple[PyTree, PyTree, PyTree]:
    """Return the value, Jacobian (axis of `point` first) and extras of a function that returns (value, extras)."""
    return jax.vmap(
        lambda direction: jax.jvp(function, (point,), (direction,), has_aux=True), out_axes=(None, 0, None)
    )(jnp.eye(point.size, dtype=point.dtype))


def with_stand_ins(alive: Array, paths: T) -> T:
    """Replace the values of failed paths with those of one that is `alive`. Paths are on the last axis.

    A failed path is left out of every result, but in reverse mode its NaN would reach every value that the paths share.
    """
    if not may_reverse() or alive.ndim != 1:
        return paths
    first = jnp.argmax(alive)
    return jax.tree.map(lambda leaf: jnp.where(alive, leaf, jax.lax.stop_gradient(leaf[..., first, None])), paths)


def is_real(leaf: object) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def scale_of(value: Array) -> Array:
    """Return the magnitude of `value`, or one where it is zero.

    Tangents of this size give sensitivities on a scale that the step-size control can judge.
    """
    return jax.lax.stop_gradient(jnp.where(value == 0, 1, jnp.abs(value)))


def in_best_mode(function: Callable, prefers_reverse: Callable[..., bool] = lambda *_: False) -> Callable:
    """Wrap a function of pytrees so that it is differentiated in forward mode, unless `prefers_reverse` says otherwise.

    `function` must not close over anything that is differentiated. `prefers_reverse` is given the number of perturbed
    inputs, and then the arguments.
    """

    def rule(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        leaves, tree = jax.tree.flatten(primals)
        moved = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero) and is_real(leaves[index])
        }

        def arguments(leaves: list, replaced: dict[int, Array]) -> tuple:
            return jax.tree.unflatten(tree, [replaced.get(index, leaf) for index, leaf in enumerate(leaves)])

        sizes = [jnp.size(leaves[index]) for index in moved]
        if prefers_reverse(sum(sizes), *primals):
            with _may_reverse(True):
                return jax.jvp(
                    lambda varied: function(*arguments(leaves, varied)), ({i: leaves[i] for i in moved},), (moved,)
                )
        scales = {index: scale_of(leaves[index]) for index in moved}

        def with_columns(primals: tuple, scales: dict[int, Array]) -> tuple[list, PyTree]:
            leaves = jax.tree.leaves(primals)

            def shifted(shift: Array) -> tuple[list, PyTree]:
                parts = zip(scales.items(), jnp.split(shift, np.cumsum(sizes)[:-1]), strict=False)
                replaced = {index: leaves[index] + scale * part.reshape(scale.shape) for (index, scale), part in parts}
                result = function(*arguments(leaves, replaced))
                return list(filter(is_real, jax.tree.leaves(result))), result

            return along_directions(shifted, jnp.zeros(sum(sizes), real_type()))[1:]

        # The Jacobian is wrapped too, since a second derivative may differentiate it in reverse mode.
        columns, result = in_best_mode(with_columns)(primals, scales)
        weights, slopes = [jnp.ravel(moved[index] / scales[index]) for index in moved], iter(columns)

        def tangent_of(leaf: Array) -> Any:
            if not is_real(leaf):
                return np.zeros(jnp.shape(leaf), jax.dtypes.float0)
            if not weights:
                return jnp.zeros_like(leaf)
            return jnp.tensordot(jnp.concatenate(weights), next(slopes), 1).astype(leaf.dtype)

        return result, jax.tree.map(tangent_of, result)

    wrapped = jax.custom_jvp(forward_mode()(function))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
