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
    """For tracing what no reverse pass can reach, so that its loops can be JAX's own."""
    with _may_reverse(False):
        yield


def may_reverse() -> bool:
    return _may_reverse.value


@jax.custom_batching.custom_vmap
def largest_over_directions(value: Array, primal: Array) -> Array:
    """The maximum over any `vmap` that leaves `primal` one value, so that directions can share one step size."""
    return value


@largest_over_directions.def_vmap
def _reduce(size: int, batched: list[bool], value: Array, primal: Array) -> tuple[Array, bool]:
    if batched[1]:
        return largest_over_directions(value, primal), batched[0]
    return largest_over_directions(value.max(0), primal), False


def derivative_only(value: ArrayLike) -> Array:
    """Zero, with the derivatives of `value`."""
    return _derivative_only.bind(jnp.asarray(value))


# This is no `jax.custom_jvp`, whose rule JAX drops from a reversed scan. A second derivative would then be wrong.
_derivative_only = Primitive("derivative_only")
_derivative_only.def_impl(jnp.zeros_like)
_derivative_only.def_abstract_eval(lambda value: value)
mlir.register_lowering(_derivative_only, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
ad.defjvp(_derivative_only, lambda tangent, value: tangent)
batching.defvectorized(_derivative_only)


def along_directions(function: Callable[[Array], PyTree], point: Array) -> tuple[PyTree, PyTree, PyTree]:
    """Value, Jacobian (with the axis of `point` first) and extras of a function that returns (value, extras)."""
    return jax.vmap(
        lambda direction: jax.jvp(function, (point,), (direction,), has_aux=True), out_axes=(None, 0, None)
    )(jnp.eye(point.size, dtype=point.dtype))


def with_stand_ins(alive: Array, paths: T) -> T:
    """With the values of a path that is `alive` in place of those that are not, where paths are on a last axis.

    A failed path is left out of every result. But in a reverse pass its NaN would reach all that the paths share.
    """
    if not may_reverse() or alive.ndim != 1:
        return paths
    first = jnp.argmax(alive)
    return jax.tree.map(lambda leaf: jnp.where(alive, leaf, jax.lax.stop_gradient(leaf[..., first, None])), paths)


def is_real(leaf: object) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def scale_of(value: Array) -> Array:
    """Directions of an input's own size give the step control sensitivities that it can judge."""
    return jax.lax.stop_gradient(jnp.where(value == 0, 1, jnp.abs(value)))


def in_best_mode(function: Callable, prefers_reverse: Callable[..., bool] = lambda *_: False) -> Callable:
    """`function`, of pytrees, which must close over nothing that is differentiated.

    `prefers_reverse` is given the number of perturbed inputs, and then the arguments.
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

        # The Jacobian is such a function too, and a second derivative may reverse it.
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
