"""Solve with one matrix many times, within a compiled loop."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

# Up to this size, a call to a library costs more than its work, and would keep a loop from becoming one kernel.
LARGEST_FUSED = 32
# Up to this size, multiplying by the inverse saves more on triangular solves than the inverse costs.
LARGEST_INVERTED = 96


def solver_for(matrix: Array) -> Callable[[Array], Array]:
    """Return a function that solves matrix x = vector. A derivative costs one more solve, and no factorisation."""
    known = lax.stop_gradient(matrix)
    if len(matrix) <= LARGEST_INVERTED:
        inverted = inverse(known)
        solves = (lambda _, vector: _times(inverted, vector)), (lambda _, vector: _times(inverted.T, vector))
    else:
        factors = lu_factor(known)
        solves = (lambda _, vector: lu_solve(factors, vector)), (lambda _, vector: lu_solve(factors, vector, 1))
    return lambda vector: lax.custom_linear_solve(lambda solution: _times(matrix, solution), vector, *solves)


def _times(matrix: Array, vector: Array) -> Array:
    if len(matrix) <= LARGEST_FUSED:
        return (matrix.T * vector[:, None]).sum(0)
    return jnp.matmul(matrix, vector, precision="highest")


def inverse(matrix: Array) -> Array:
    """Invert a matrix by Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)
    numbers = np.arange(size, dtype=np.int32)

    def eliminate(column: Array, table: Array) -> Array:
        def row(index: Array) -> Array:
            return lax.dynamic_index_in_dim(table, index, 0, allow_negative_indices=False)

        entries = lax.dynamic_index_in_dim(table, column, 1, False, allow_negative_indices=False)
        chosen = lax.argmax(jnp.where(numbers >= column, jnp.abs(entries), -1), 0, np.int32)
        is_chosen = numbers == chosen
        pivot = row(chosen) / jnp.where(is_chosen, entries, 0).sum()
        factors = jnp.where(is_chosen, jnp.where(numbers == column, entries, 0).sum(), entries)
        swapped = jnp.where(is_chosen[:, None], row(column), table)
        return jnp.where((numbers == column)[:, None], pivot, swapped - factors[:, None] * pivot)

    table = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], 1)
    return lax.fori_loop(np.int32(0), np.int32(size), eliminate, table)[:, size:]
