"""Compensated (Kahan) summation, so that small increments are not lost to rounding in float32."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bioreactor_jax.numerics.trees import real_type

T = TypeVar("T")


def no_residue(values: T) -> T | None:
    """Return the initial compensation: zeros in float32, and None in float64, which needs none."""
    return jax.tree.map(jnp.zeros_like, values) if real_type() == np.float32 else None


def recovered(old: T, new: T, increment: T, residue: T | None) -> tuple[T, T | None]:
    """Return `new`, the rounded sum of `old` and `increment`, corrected for rounding so far; and the new residue.

    Where `new` differs from that sum by more than rounding, as after clipping, it is left as it is.
    """
    if residue is None:
        return new, None

    def lost(old: Array, new: Array, increment: Array, residue: Array) -> Array:
        total = increment - (new - old) + residue
        return lax.stop_gradient(jnp.where(jnp.abs(total) <= 8 * jnp.finfo(new.dtype).eps * jnp.abs(new), total, 0))

    total = jax.tree.map(lost, old, new, increment, residue)
    mended = jax.tree.map(jnp.add, new, total)
    return mended, lax.stop_gradient(jax.tree.map(lambda leaf, a, b: leaf - (a - b), total, mended, new))
