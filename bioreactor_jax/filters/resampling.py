"""Draw ancestors in proportion to their weights, in time proportional to their number."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.numerics.random import Stream


def systematic(weights: jax.Array, stream: Stream) -> jax.Array:
    """One uniform shifts an even comb."""
    edges = jnp.cumsum(weights)
    return _from_ends(jnp.ceil(edges * (len(weights) / edges[-1]) - stream.uniforms(0, 1, weights.dtype)))


def _from_ends(ends: jax.Array) -> jax.Array:
    """Ancestors, from the position at which each particle's offspring end: mark those, then count the marks."""
    marks = jnp.zeros(len(ends), np.int32).at[ends[:-1].astype(np.int32)].add(1, mode="drop")
    return lax.cumsum(marks)
