"""Small matrices, held either as one JAX array or, where they are tiny, entry by entry.

Entry by entry, no product or factorisation is a library call, zeros cost nothing, and an entry may be a vector
with a value for each of many runs. The Gaussian filters are written once against both forms.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.trees import real_type


def _is(entry: object, number: float) -> bool:
    return isinstance(entry, float) and entry == number


def _times(a: Any, b: Any) -> Any:
    return 0.0 if _is(a, 0) or _is(b, 0) else b if _is(a, 1) else a if _is(b, 1) else a * b


def _plus(a: Any, b: Any) -> Any:
    return b if _is(a, 0) else a if _is(b, 0) else a + b


def _minus(a: Any, b: Any) -> Any:
    return a if _is(b, 0) else a - b


def _dot(left: Iterable, right: Iterable) -> Any:
    return functools.reduce(_plus, map(_times, left, right), 0.0)


@jax.tree_util.register_pytree_node_class
class Entries:
    """A matrix as rows of separate entries. The Python float 0.0 is a structural zero."""

    def __init__(self, rows: Iterable[Iterable[Any]]) -> None:
        self.rows = [list(row) for row in rows]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.rows[0])

    @property
    def T(self) -> "Entries":
        return Entries(zip(*self.rows, strict=True))

    def __getitem__(self, index: tuple) -> Any:
        """An entry for two integers, a matrix for two slices."""
        row, column = index
        return (
            self.rows[row][column] if isinstance(row, int) else Entries(entries[column] for entries in self.rows[row])
        )

    def __matmul__(self, other: "Entries") -> "Entries":
        columns = other.T.rows
        return Entries([_dot(row, column) for column in columns] for row in self.rows)

    def _with(self, other: Any, operation: Callable) -> "Entries":
        """Apply `operation` entry by entry. `other` may also be a row, a column or a single entry."""
        if not isinstance(other, Entries):
            other = Entries([[other]])
        (height, width), (rows, columns) = self.shape, other.shape
        return Entries(
            [operation(self[i, j], other[i % rows, j % columns]) for j in range(width)] for i in range(height)
        )

    def __add__(self, other: Any) -> "Entries":
        return self._with(other, _plus)

    def __sub__(self, other: Any) -> "Entries":
        return self._with(other, _minus)

    def __mul__(self, other: Any) -> "Entries":
        return self._with(other, _times)

    def tree_flatten(self) -> tuple[list, None]:
        return [[None if _is(entry, 0) else entry for entry in row] for row in self.rows], None

    @classmethod
    def tree_unflatten(cls, _: None, rows: list) -> "Entries":
        return cls([0.0 if entry is None else entry for entry in row] for row in rows)


Matrix = Any  # Entries, or a JAX array with two axes.


def matrix(rows: Any, apart: bool) -> Matrix:
    """Build a matrix from an array or nested lists, as `Entries` if `apart`.

    An array with three axes holds a vector in each entry, and must be `apart`.
    """
    if not apart:
        return jnp.asarray(rows, real_type())
    return Entries(rows.astype(float).tolist() if isinstance(rows, np.ndarray) else rows)


def like(template: Matrix, rows: Any) -> Matrix:
    return matrix(rows, isinstance(template, Entries))


def column(template: Matrix, entries: Any) -> Matrix:
    return Entries([entry] for entry in entries) if isinstance(template, Entries) else matrix(entries, False)[:, None]


def array(value: Matrix) -> jax.Array:
    """Return the matrix as one array of shape (rows, columns), or (rows, columns, runs) if the entries are vectors."""
    return jnp.stack(rows_of(value)) if isinstance(value, Entries) else value


def rows_of(value: Matrix) -> Any:
    if not isinstance(value, Entries):
        return value
    shape = jnp.broadcast_shapes(*(jnp.shape(entry) for row in value.rows for entry in row))
    return [
        jnp.stack([jnp.broadcast_to(jnp.asarray(entry, real_type()), shape) for entry in row]) for row in value.rows
    ]


def entries_of(vector: Matrix) -> list[Any]:
    return [vector[index, 0] for index in range(vector.shape[0])]


def stacked(parts: Sequence[Matrix]) -> Matrix:
    """Stack the matrices vertically."""
    return (
        Entries(row for part in parts for row in part.rows) if isinstance(parts[0], Entries) else jnp.concatenate(parts)
    )


def gram(left: Matrix, weights: Matrix | None = None) -> Matrix:
    """Return left diag(weights) left', where `weights` is a row."""
    right = left if weights is None else left * weights
    if not isinstance(left, Entries):
        return jnp.matmul(left, right.T, precision="highest")
    lower = [[_dot(row, right.rows[j]) for j in range(i + 1)] for i, row in enumerate(left.rows)]
    return Entries([lower[max(i, j)][min(i, j)] for j in range(len(lower))] for i in range(len(lower)))


def _pivot(remaining: Any, original: Any) -> tuple[Any, Any]:
    """Return the pivot and its reciprocal. Both are zero if it is negative or within rounding of zero. NaN is kept."""
    lost = remaining <= 8 * float(jnp.finfo(real_type()).eps) * original
    return jnp.where(lost, 0, remaining), jnp.where(lost, 0, 1 / jnp.where(lost, 1, remaining))


def ldl(square: Matrix) -> tuple[Matrix, Matrix]:
    """Return a unit lower triangular U and a row d >= 0 with U diag(d) U' = square, which may be singular."""
    size = square.shape[0]
    if isinstance(square, Entries):
        unit = np.eye(size).tolist()
        pivots: list[Any] = []
        for j in range(size):
            scaled = list(map(_times, unit[j], pivots))
            pivot, reciprocal = _pivot(_minus(square[j, j], _dot(unit[j], scaled)), jnp.abs(square[j, j]))
            for i in range(j + 1, size):
                unit[i][j] = _times(_minus(square[i, j], _dot(unit[i], scaled)), reciprocal)
            pivots.append(pivot)
        return Entries(unit), Entries([pivots])

    def eliminate(rest: jax.Array, j: Any) -> tuple[jax.Array, tuple]:
        pivot, reciprocal = _pivot(rest[j, j], jnp.abs(square[j, j]))
        below = jnp.where(np.arange(size) == j, 1, jnp.where(np.arange(size) > j, rest[j] * reciprocal, 0))
        return rest - pivot * jnp.outer(below, below), (below, pivot)

    columns, diagonal = lax.scan(eliminate, square, np.arange(size))[1]
    return columns.T, diagonal[None]


def cholesky(square: Matrix) -> Matrix:
    """Return a lower triangular root. It gives a valid covariance even if rounding has made `square` indefinite."""
    unit, pivots = ldl(square)
    return unit * (Entries([map(safe.sqrt, pivots.rows[0])]) if isinstance(unit, Entries) else safe.sqrt(pivots))


def solve_lower(triangle: Matrix, right: Matrix) -> Matrix:
    """Return triangle^-1 right, with zeros in the directions in which a root from `cholesky` is singular."""
    if not isinstance(triangle, Entries):
        empty = jnp.diag(triangle) == 0
        solved = jax.scipy.linalg.solve_triangular(triangle + jnp.diag(empty), right, lower=True)
        return jnp.where(empty[:, None], 0, solved)
    rows: list[list[Any]] = []
    for i, (coefficients, given) in enumerate(zip(triangle.rows, right.rows, strict=True)):
        reciprocal = 1.0 if _is(coefficients[i], 1) else _pivot(coefficients[i], 0.0)[1]
        rows.append(
            [_times(_minus(b, _dot(coefficients, [row[j] for row in rows])), reciprocal) for j, b in enumerate(given)]
        )
    return Entries(rows)


def conditioned_root(root: Matrix, slope: Matrix, noise: jax.Array) -> Matrix:
    """Return the covariance root of `root` @ ξ after observing `slope` @ ξ with variance `noise` (Carlson 1973).

    Nothing is subtracted from a variance, and a lower triangular root stays so. An infinite `noise` changes nothing.
    """
    precision = 1 / safe.variance(noise)
    if not isinstance(root, Entries):
        totals = 1 + precision * lax.cumsum(slope**2, 1, reverse=True)
        later = jnp.concatenate([totals[:, 1:], jnp.ones_like(totals[:, :1])], 1)
        sums = jnp.pad(lax.cumsum(root * slope, 1, reverse=True)[:, 1:], ((0, 0), (0, 1)))
        return (root * later - sums * slope * precision) * lax.rsqrt(totals) * lax.rsqrt(later)
    total: Any = 1.0
    reciprocal: Any = 1.0
    running, columns = Entries([[0.0] * root.shape[0]]), []
    for root_column, weight in reversed(list(zip(root.T.rows, slope.rows[0], strict=True))):
        later, later_reciprocal, total = total, reciprocal, total + precision * weight**2
        reciprocal = jnp.sqrt(1 / total)  # XLA's rsqrt takes one float64 at a time.
        scale = _times(reciprocal, later_reciprocal)
        columns.append((Entries([root_column]) * _times(scale, later) - running * (weight * precision * scale)).rows[0])
        running = running + Entries([root_column]) * weight
    return Entries(reversed(columns)).T
