"""Moments and quantiles of weighted samples, in time proportional to their number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.blocks import over_blocks

u32 = np.uint32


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
        found = quantiles(row[0], weights, levels, mean[0]) if levels else jnp.zeros(0, row.dtype)
        return Summary(mean, safe.sqrt(variance), jnp.where(jnp.isnan(mean), jnp.nan, found)[None])

    return over_blocks(one_row, weights, values, len(values), 1, spread=values.shape[1] >= 20_000)


def quantiles(values: jax.Array, weights: jax.Array, levels: tuple[float, ...], centre: jax.Array) -> jax.Array:
    """For each level, the least value with at least that weight at or below it, to float32 resolution.

    This is a radix selection, since sorting on the CPU would cost more than the simulation.
    """
    scale = jnp.where(jnp.isfinite(centre) & (centre != 0), jnp.abs(centre), 1)
    bits = lax.bitcast_convert_type(lax.stop_gradient(values / scale).astype(np.float32), u32)
    keys = jnp.where(bits >> 31 == 0, bits | u32(1 << 31), ~bits)
    mass = lax.stop_gradient(weights)
    width = 11 if values.size >= 20_000 else 8 if values.size >= 2000 else 4
    bins, count = 1 << width, len(levels)

    def narrow(turn: jax.Array, found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        prefixes, wanted = found
        known = (turn * width).astype(u32)
        leading = keys & ~(u32(2**32 - 1) >> known)
        slot = jnp.full(keys.shape, count, np.int32)
        for level in reversed(range(count)):
            slot = jnp.where(leading == prefixes[level], level, slot)
        digit = ((keys << known) >> u32(32 - width)).astype(np.int32)
        histogram = (
            jnp.zeros((count + 1) * bins, mass.dtype).at[slot * bins + digit].add(mass, mode="promise_in_bounds")
        )
        histogram = histogram.reshape(-1, bins)[jnp.argmax(prefixes[:, None] == prefixes, 1)]
        below = jnp.cumsum(histogram, 1)
        occupied = histogram > 0
        last = bins - 1 - jnp.argmax(occupied[:, ::-1], 1)
        reached = occupied & (below >= wanted[:, None])
        chosen = jnp.where(reached.any(1), jnp.argmax(reached, 1), last)
        skipped = jnp.take_along_axis(below - histogram, chosen[:, None], 1)[:, 0]
        return prefixes | ((chosen.astype(u32) << u32(32 - width)) >> known), wanted - skipped

    wanted = jnp.asarray(levels, mass.dtype) * (1 - 1e-12)
    prefixes, _ = lax.fori_loop(0, -(-32 // width), narrow, (jnp.zeros(count, u32), wanted))
    # Reading the sample itself restores its precision and its derivative.
    holders = jnp.where((keys == prefixes[:, None]) & (mass > 0), lax.iota(np.int32, keys.size), 0).max(1)
    return values[holders]
