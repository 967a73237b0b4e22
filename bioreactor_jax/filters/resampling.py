"""Draw ancestors in proportion to their weights. The result is sorted."""

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.numerics.compiler import count_up_to, running_sum
from bioreactor_jax.numerics.random import Stream


def _edges(weights: jax.Array, total: int | jax.Array) -> jax.Array:
    edges = running_sum(weights)
    return edges * (total / jnp.maximum(edges[-1], jnp.finfo(edges.dtype).tiny))


def _from_ends(ends: jax.Array) -> jax.Array:
    """Return the ancestors, from the position at which each particle's offspring end."""
    return count_up_to(ends[:-1].astype(np.int32), len(ends), ordered=True)


def systematic(weights: jax.Array, stream: Stream) -> jax.Array:
    """Resample at evenly spaced points, all shifted by one uniform number."""
    return _from_ends(jnp.ceil(_edges(weights, len(weights)) - stream.uniforms(0, 1, weights.dtype)))


def stratified(weights: jax.Array, stream: Stream) -> jax.Array:
    """Resample at one independent uniform point in each of N equal strata."""
    edges = _edges(weights, len(weights))
    whole = jnp.minimum(edges.astype(np.int32), len(weights) - 1)
    return _from_ends(whole + (stream.uniforms(0, len(weights), weights.dtype)[whole] < edges - whole))


def _independent_ends(weights: jax.Array, stream: Stream, draws: int | jax.Array) -> jax.Array:
    chosen = jnp.searchsorted(_edges(weights, 1), stream.uniforms(0, len(weights), weights.dtype), side="right")
    counted = jnp.where(np.arange(len(weights)) < draws, jnp.minimum(chosen, len(weights) - 1), len(weights))
    return count_up_to(counted, len(weights), ordered=False)


def multinomial(weights: jax.Array, stream: Stream) -> jax.Array:
    """Resample by independent draws. This and `residual` use a search, so they take N log N time."""
    return _from_ends(_independent_ends(weights, stream, len(weights)))


def residual(weights: jax.Array, stream: Stream) -> jax.Array:
    """Each particle keeps the whole part of its expected offspring, and the rest are drawn independently."""
    expected = weights * (len(weights) / weights.sum())
    sure = running_sum(jnp.floor(expected).astype(np.int32))
    return _from_ends(sure + _independent_ends(expected - jnp.floor(expected), stream, len(weights) - sure[-1]))


SCHEMES = {scheme.__name__: scheme for scheme in (systematic, stratified, residual, multinomial)}
