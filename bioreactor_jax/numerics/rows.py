"""A vector of quantities, each of which has a value for every path.

It is one array, with the quantities on its first axis, so that a program does not grow with their number. A short one
may be unrolled into a tuple, whose entries stay in the processor's registers. The functions here take either form.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Rows = Sequence[Any] | Array | np.ndarray
# Up to this many rows of an array, a chain of operations beats XLA's reduction.
_LONGEST_CHAIN = 8


class Pairing(Protocol):
    """A binary ufunc, such as `jnp.add`."""

    def __call__(self, first: ArrayLike, second: ArrayLike, /) -> Array: ...

    def reduce(self, values: Array, /) -> Array: ...


def is_unrolled(rows: Rows) -> bool:
    return isinstance(rows, tuple | list)


def _is_known(value: ArrayLike) -> bool:
    return not isinstance(value, Array)


def stacked(rows: Rows) -> Any:
    """Return the rows as one array. It is a NumPy array unless a row is a JAX array."""
    if not is_unrolled(rows):
        return rows
    if all(map(_is_known, rows)):
        return np.stack(np.broadcast_arrays(*rows)) if rows else np.zeros(0)
    return jnp.stack(jnp.broadcast_arrays(*rows))


def each(function: Callable[..., Any], *rows: Rows) -> Any:
    """Apply `function` to the corresponding rows of each argument."""
    if all(map(is_unrolled, rows)) or not len(rows[0]):
        return tuple(function(*entries) for entries in zip(*rows, strict=True))
    return jax.vmap(function)(*map(stacked, rows))


def _widened(rows: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast each row to `shape`."""
    aligned = rows.reshape(len(rows), *[1] * (len(shape) + 1 - rows.ndim), *rows.shape[1:])
    return jnp.broadcast_to(aligned, (len(rows), *shape))


def like(rows: Rows, template: Array) -> Any:
    """Give each row the shape and the type of `template`."""
    if is_unrolled(rows):
        return tuple(jnp.broadcast_to(jnp.asarray(row, template.dtype), template.shape) for row in rows)
    return _widened(jnp.asarray(rows, template.dtype), template.shape)


def joined(*parts: Rows) -> Any:
    """Concatenate the rows of all parts."""
    parts = tuple(part for part in parts if len(part))
    if all(map(is_unrolled, parts)):
        return tuple(row for part in parts for row in part)
    arrays = list(map(stacked, parts))
    shape = np.broadcast_shapes(*(array.shape[1:] for array in arrays))
    return arrays[0] if len(arrays) == 1 else jnp.concatenate([_widened(array, shape) for array in arrays])


def picked(rows: Rows, indices: Iterable[int]) -> Any:
    indices = list(indices)
    if is_unrolled(rows) or not indices:
        return tuple(rows[index] for index in indices)
    if indices == list(range(indices[0], indices[0] + len(indices))):
        return rows if len(indices) == len(rows) else rows[indices[0] : indices[-1] + 1]
    return _gathered(stacked(rows), np.array(indices, np.int32))


def _gathered(rows: Array, indices: np.ndarray) -> Array:
    return (
        rows[indices]
        if _is_known(rows)
        else rows.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def flagged(rows: Rows, flags: Iterable[bool]) -> Any:
    return picked(rows, (index for index, flag in enumerate(flags) if flag))


def assembled(parts: Sequence[tuple[Sequence[int], Rows]]) -> Any:
    """Merge parts into one vector. Each part is a pair of positions and the rows that belong there."""
    places = [place for part_places, _ in parts for place in part_places]
    return picked(joined(*(rows for _, rows in parts)), np.argsort(places).tolist())


def where(flags: Sequence[bool], chosen: Rows, other: Rows) -> Any:
    """Take each row from `chosen` or from `other`, by flags that are known at compile time."""
    if is_unrolled(chosen) and is_unrolled(other):
        return tuple(a if flag else b for flag, a, b in zip(flags, chosen, other, strict=True))
    if all(flags) or not any(flags):
        return stacked(chosen if flags[0] else other)
    return each(jnp.where, flags, chosen, other)


def replaced(rows: Rows, index: int, value: ArrayLike) -> Rows:
    if is_unrolled(rows):
        return (*rows[:index], value, *rows[index + 1 :])
    return each(lambda place, row: jnp.where(place == index, value, row), np.arange(len(rows)), rows)


def folded(pair: Pairing, rows: Rows) -> Array:
    """Reduce the rows with `pair`, for each path.

    Only a few rows are chained, since XLA copies a chain into each consumer, and a long one compiles slowly.
    """
    return functools.reduce(pair, rows) if len(rows) <= _LONGEST_CHAIN else pair.reduce(jnp.asarray(stacked(rows)))


def largest(rows: Rows) -> Array:
    return folded(jnp.maximum, rows)


def any_of(rows: Rows) -> Array:
    return folded(jnp.logical_or, rows) if len(rows) else jnp.zeros((), bool)


def total(terms: Rows) -> Any:
    """Sum the terms without starting from zero, which XLA would have to add."""
    return functools.reduce(lambda a, b: a + b, terms) if len(terms) else 0.0


def summed(rows: Rows, targets: Sequence[int], count: int) -> Any:
    """Return `count` rows, each the sum of the input rows that have it as their target."""
    if is_unrolled(rows):
        return tuple(total([rows[index] for index in members]) for members in _members(targets, count))
    return _reduced(jnp.add, 0, stacked(rows), _members(targets, count))


def least(rows: Rows, targets: Sequence[int], count: int) -> Any:
    """Like `summed`, but take the minimum. A target with no rows gets infinity."""
    if is_unrolled(rows):
        return tuple(
            folded(jnp.minimum, picked(rows, members)) if members else np.inf for members in _members(targets, count)
        )
    return _reduced(jnp.minimum, np.inf, stacked(rows), _members(targets, count))


def _members(targets: Sequence[int], count: int) -> list[list[int]]:
    members: list[list[int]] = [[] for _ in range(count)]
    for index, target in enumerate(targets):
        members[target].append(index)
    return members


def _reduced(pair: Pairing, neutral: float, rows: Array, members: list[list[int]]) -> Array:
    """Reduce the rows that are members of each target.

    This gathers, since a scatter is slow on a CPU, and on a GPU adds in no fixed order. Targets with similar numbers of
    members are grouped, so that a few large ones cost the others nothing.
    """
    alike, parts = defaultdict(list), []
    for target, sources in enumerate(members):
        alike[(max(len(sources), 4) - 1).bit_length() // 2].append(target)
    for targets in alike.values():
        counts = np.array([len(members[target]) for target in targets])
        width = max(counts.max(), 1)
        table = np.array([(members[target] + [0] * width)[:width] for target in targets], np.int32).T
        present = (np.arange(width)[:, None] < counts).reshape(*table.shape, *[1] * (rows.ndim - 1))

        def terms(index: int | slice, table: np.ndarray = table, present: np.ndarray = present) -> Array:
            found = _gathered(rows, table[index])
            return found if present[index].all() else jnp.where(present[index], found, neutral)

        parts.append(
            (targets, folded(pair, list(map(terms, range(width))) if width <= _LONGEST_CHAIN else terms(slice(None))))
        )
    return assembled(parts)


def first_above(rows: Rows, level: Array, labels: Rows) -> Array:
    """Return the label of the first row at which the cumulative sum exceeds `level`, or zero if none does."""
    if not is_unrolled(rows):
        edges = jnp.cumsum(stacked(rows), 0)
        found = jnp.take_along_axis(stacked(labels), jnp.argmax(level < edges, 0)[None], 0)[0]
        return jnp.where(level < edges[-1], found, 0)
    found, sums = jnp.zeros_like(labels[0]), [rows[0]]
    for row in rows[1:]:
        sums.append(sums[-1] + row)
    for edge, label in reversed(list(zip(sums, labels, strict=True))):
        found = jnp.where(level < edge, label, found)
    return found
