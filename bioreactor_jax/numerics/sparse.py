"""A matrix with a fixed pattern, each of whose entries has a value for every path."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.rows import Rows


def _times(factor: ArrayLike, value: Any) -> Any:
    return (value if factor == 1 else -value) if isinstance(factor, float) and abs(factor) == 1 else factor * value


class Sparse(NamedTuple):
    values: Rows
    places: Sequence[tuple[int, int]]  # The row and the column of each value. No place is repeated.
    shape: tuple[int, int]

    @classmethod
    def summing(cls, values: Rows, places: Sequence[tuple[int, int]], shape: tuple[int, int]) -> "Sparse":
        """Build a matrix from values whose places may repeat. Values in the same place are summed."""
        numbers = {place: number for number, place in enumerate(dict.fromkeys(places))}
        return cls(rows.summed(values, [numbers[place] for place in places], len(numbers)), list(numbers), shape)

    @property
    def row_numbers(self) -> list[int]:
        return [row for row, _ in self.places]

    @property
    def column_numbers(self) -> list[int]:
        return [column for _, column in self.places]

    @property
    def T(self) -> "Sparse":
        return Sparse(self.values, [(column, row) for row, column in self.places], self.shape[::-1])

    def mapped(self, function: Callable[[Array], Array]) -> "Sparse":
        return self._replace(values=rows.each(function, self.values))

    def scaled(self, vector: Rows) -> "Sparse":
        """Multiply each column by its entry of `vector`."""
        return self._replace(values=rows.each(_times, self.values, rows.picked(vector, self.column_numbers)))

    def times(self, vector: Rows) -> Rows:
        return rows.summed(self.scaled(vector).values, self.row_numbers, self.shape[0])

    def __matmul__(self, other: "Sparse") -> "Sparse":
        by_row = defaultdict(list)
        for number, (row, _) in enumerate(other.places):
            by_row[row].append(number)
        pairs = [(left, right) for left, column in enumerate(self.column_numbers) for right in by_row[column]]
        factors = (
            rows.picked(matrix.values, (pair[side] for pair in pairs)) for side, matrix in enumerate((self, other))
        )
        places = [(self.places[left][0], other.places[right][1]) for left, right in pairs]
        return Sparse.summing(rows.each(_times, *factors), places, (self.shape[0], other.shape[1]))

    def column(self, chosen: Callable[[Any], Array]) -> Rows:
        """Return, for each path, the column for whose number `chosen` is true, or zeros if there is none."""
        if not rows.is_unrolled(self.values):
            return self.times(rows.each(chosen, np.arange(self.shape[1])))
        found: list[ArrayLike] = [0.0] * self.shape[0]
        for (row, column), value in zip(self.places, self.values, strict=True):
            found[row] = jnp.where(chosen(column), value, found[row])
        return tuple(found)

    def entries(self) -> Rows:
        """Return all entries, zeros included, in row-major order."""
        table = np.full(self.shape, len(self.places), np.int32)
        table[self.row_numbers, self.column_numbers] = np.arange(len(self.places))
        return rows.picked(rows.joined(self.values, (0.0,)), table.ravel().tolist())

    def dense(self) -> Array:
        """Return the matrix as a dense array of shape (rows, columns, *paths)."""
        entries = jnp.asarray(rows.stacked(self.entries()))
        return entries.reshape(*self.shape, *entries.shape[1:])
