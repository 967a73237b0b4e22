"""Keep what rounding takes from small increments in float32, and add it back (Kahan's summation)."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bioreactor_jax.numerics.trees import real_type

T = TypeVar("T")


def no_residue(values: T) -> T | None:
    """What to start from. It is None in float64, where nothing needs to be kept."""
    return jax.tree.map(jnp.zeros_like, values) if real_type() == np.float32 else None


def recovered(old: T, new: T, increment: T, residue: T | None) -> tuple[T, T | None]:
    """`new`, which is `old` plus `increment` but for rounding, with what was lost so far; and what is still lost.

    Where more than rounding parts the two, as after clipping, `new` stands.
    """
    if residue is None:
        return new, None

    def lost(old: Array, new: Array, increment: Array, residue: Array) -> Array:
        total = increment - (new - old) + residue
        return lax.stop_gradient(jnp.where(jnp.abs(total) <= 8 * jnp.finfo(new.dtype).eps * jnp.abs(new), total, 0))

    total = jax.tree.map(lost, old, new, increment, residue)
    mended = jax.tree.map(jnp.add, new, total)
    return mended, lax.stop_gradient(jax.tree.map(lambda leaf, a, b: leaf - (a - b), total, mended, new))
