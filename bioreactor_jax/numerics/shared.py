"""Wrap any pytree as one value that all paths share, however many numbers it holds."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bioreactor_jax.numerics.trees import PyTree, real_type


@dataclasses.dataclass(frozen=True)
class Layout:
    """A pytree without the numbers in its arrays. Its other leaves, such as activation functions, are in `fixed`."""

    tree: jax.tree_util.PyTreeDef
    fixed: tuple[tuple[int, Hashable], ...]
    arrays: tuple[jax.ShapeDtypeStruct, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Shared:
    arrays: tuple[Array, ...]
    layout: Layout = dataclasses.field(metadata={"static": True})

    # This must look like a scalar, since a value with an axis is taken to differ between paths.
    ndim, shape = 0, ()

    @classmethod
    def of(cls, pytree: PyTree, typed: Callable[[Any], Any] | None = None) -> "Shared":
        leaves, tree = jax.tree.flatten(pytree)
        fixed = tuple((index, leaf) for index, leaf in enumerate(leaves) if not _is_array(leaf))
        arrays = tuple(map(typed or _typed, filter(_is_array, leaves)))
        return cls(
            arrays, Layout(tree, fixed, tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays))
        )

    @classmethod
    def on_host(cls, *arrays: np.ndarray) -> "Shared":
        """Wrap the library's own arrays, which stay in NumPy until they are passed to a compiled program."""
        return cls(arrays, Layout(jax.tree.structure(arrays), (), ()))  # type: ignore[arg-type]

    def unpacked(self) -> PyTree:
        leaves: list[Any] = list(self.arrays)
        for index, leaf in self.layout.fixed:
            leaves.insert(index, leaf)
        return jax.tree.unflatten(self.layout.tree, leaves)


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.number | float)


def _typed(leaf: Any) -> Array:
    return jnp.asarray(leaf, real_type() if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else None)


def is_shared(value: object) -> bool:
    return isinstance(value, Shared)


def shared_leaves(tree: object) -> Sequence[bool]:
    """For each leaf, whether it lies within a shared value."""
    return [is_shared(node) for node in jax.tree.leaves(tree, is_shared) for _ in jax.tree.leaves(node)]
