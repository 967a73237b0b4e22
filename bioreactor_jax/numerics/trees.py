"""Pytree records, and helpers for values that may or may not be traced."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

T = TypeVar("T")
PyTree = Any

_ON_HOST = np.ndarray, np.generic, int, float
with jax.ensure_compile_time_eval():
    _OUTERMOST = get_opaque_trace_state()


def static(**options: Any) -> Any:
    """Mark a field of a record as static: changing it triggers a new compilation."""
    return dataclasses.field(metadata={"static": True}, **options)


def tuning() -> Any:
    """Mark an optional field that affects the program but no result, and so is left out of a record's fingerprint."""
    return dataclasses.field(default=None, metadata={"static": True, "tuning": True})


def added_later() -> Any:
    """Mark an optional field that older checkpoints lack. While None, it is left out of a record's fingerprint."""
    return dataclasses.field(default=None, metadata={"added_later": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))


def is_traced(*trees: PyTree) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(trees))))


def is_compiling() -> bool:
    """Whether this runs inside `jax.jit` or a JAX loop, where even known values give traced results."""
    return get_opaque_trace_state() != _OUTERMOST and is_traced(jax.device_put(np.False_))


def remembering(function: Callable[..., T]) -> Callable[..., T]:
    """Memoise a costly function of small pytrees on the values of their leaves."""
    known: dict[Hashable, T] = {}

    @functools.wraps(function)
    def remembered(*arguments: PyTree) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        if is_compiling() or not all(isinstance(leaf, _ON_HOST) for leaf in leaves):
            return function(*arguments)
        arrays = list(map(np.asarray, leaves))
        if sum(array.size for array in arrays) > 4096:
            return function(*arguments)
        key = tree, real_type(), *((array.shape, array.tobytes()) for array in arrays)
        try:
            return known[key]
        except KeyError:
            if len(known) >= 64:
                known.clear()
        return known.setdefault(key, function(*arguments))

    return remembered


def on_host(tree: T) -> T:
    """Convert the leaves to NumPy arrays, unless any is traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


def namespace(*trees: PyTree) -> ModuleType:
    """Return `jax.numpy` if any value is traced, else NumPy, which saves compiling each small operation."""
    return jnp if is_traced(trees) else np


def real_type() -> np.dtype:
    """float64 if JAX has it turned on, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def as_real(value: Any) -> Any:
    """An array with an explicit type, so that neither an integer nor a weak type causes a new trace."""
    return jnp.asarray(value, real_type()) if is_traced(value) else np.asarray(value, np.float64)


def select(condition: ArrayLike, chosen: T, other: T) -> T:
    """`jnp.where` over two trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def nan_where(condition: ArrayLike, tree: T) -> T:
    """Set every leaf to NaN where `condition` holds."""
    return jax.tree.map(lambda leaf: jnp.where(condition, jnp.nan, leaf), tree)


def take(tree: T, index: Any) -> T:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: namespace(leaf, index).asarray(leaf)[index], tree)
