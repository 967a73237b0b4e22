"""Moments and quantiles of weighted samples, in time proportional to their number."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.blocks import over_blocks


class Summary(NamedTuple):
    """Mean and sd with the shape (quantities,), and quantiles with the shape (quantities, levels)."""

    mean: jax.Array
    sd: jax.Array
    quantiles: jax.Array


def moments(values: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Mean and variance along the last axis. The weights sum to one; a value of weight zero may be NaN."""
    # Working from one of the values makes the variance of a constant exactly zero, and float32 accurate.
    origin = lax.stop_gradient(jnp.where(jnp.isfinite(values[..., 0]) & (weights[0] > 0), values[..., 0], 0))
    offsets = jnp.where(weights > 0, values - origin[..., None], 0)
    shift = jnp.sum(weights * offsets, -1)
    return origin + shift, jnp.sum(weights * (offsets - shift[..., None]) ** 2, -1)


def summarise(values: jax.Array, weights: jax.Array, levels: tuple[float, ...]) -> Summary:
    """Summarise each row of `values`, of shape (quantities, samples)."""

    def one_row(weights: jax.Array, row: jax.Array, _: jax.Array) -> Summary:
        mean, variance = moments(row, weights)
        found = quantiles(row[0], weights, levels) if levels else jnp.zeros(0, row.dtype)
        return Summary(mean, safe.sqrt(variance), jnp.where(jnp.isnan(mean), jnp.nan, found)[None])

    return over_blocks(one_row, weights, values, len(values), 1, spread=values.shape[1] >= 20_000)


def quantiles(values: jax.Array, weights: jax.Array, levels: tuple[float, ...]) -> jax.Array:
    """For each level, the least value with at least that weight at or below it, to a relative 1e-7.

    This is a radix selection on the leading bits, since sorting on the CPU would cost more than the simulation.
    """
    size = 8 * values.dtype.itemsize
    word = np.dtype(f"uint{size}").type
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), word)
    keys = jnp.where(bits >> word(size - 1) == 0, bits | word(1 << (size - 1)), ~bits)
    mass = lax.stop_gradient(weights)
    width = 12 if values.size >= 30_000 else 9 if values.size >= 3000 else 4
    bins, count, turns = 1 << width, len(levels), -(-36 // width)

    def leading(turn: Any) -> jax.Array:
        return keys & ~(word(2**size - 1) >> jnp.asarray(turn * width).astype(word))

    def narrow(turn: jax.Array, found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        prefixes, wanted = found
        known = (turn * width).astype(word)
        slot = jnp.full(keys.shape, count, np.int32)
        for level in reversed(range(count)):
            slot = jnp.where(leading(turn) == prefixes[level], level, slot)
        place = slot * bins + ((keys << known) >> word(size - width)).astype(np.int32)
        histogram = jnp.zeros((count + 1) * bins, mass.dtype).at[place].add(mass, mode="promise_in_bounds")
        histogram = histogram.reshape(-1, bins)[jnp.argmax(prefixes[:, None] == prefixes, 1)]
        below = jnp.cumsum(histogram, 1)
        reached = (histogram > 0) & (below >= jnp.minimum(wanted, below[:, -1] * (1 - margin))[:, None])
        chosen = jnp.argmax(reached, 1)
        skipped = jnp.take_along_axis(below - histogram, chosen[:, None], 1)[:, 0]
        return prefixes | ((chosen.astype(word) << word(size - width)) >> known), wanted - skipped

    margin = 1e-12 if size == 64 else 1e-6  # For the rounding of sums of weights.
    wanted = jnp.asarray(levels, mass.dtype) * mass.sum() * (1 - margin)
    prefixes, _ = lax.fori_loop(0, turns, narrow, (jnp.zeros(count, word), wanted))
    # Reading the sample itself restores its precision and its derivative.
    holders = jnp.where((leading(turns) == prefixes[:, None]) & (mass > 0), lax.iota(np.int32, keys.size), 0).max(1)
    return values[holders]
