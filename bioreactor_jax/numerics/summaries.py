"""Moments and quantiles of weighted samples, in time proportional to their number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.blocks import over_items
from bioreactor_jax.numerics.compiler import tally, tuned_for_cpu

# The axes of a `shard_map` over which the samples lie in equal shares.
Axes = tuple[str, ...]


class Summary(NamedTuple):
    """Mean and sd with the shape (quantities,), and quantiles with the shape (quantities, levels)."""

    mean: jax.Array
    sd: jax.Array
    quantiles: jax.Array

    def first(self, count: int) -> "Summary":
        """Keep only the first `count` quantities of a summary that has time on its first axis."""
        return Summary(*(part[:, :count] for part in self))


def moments(values: jax.Array, weights: jax.Array, axes: Axes = ()) -> tuple[jax.Array, jax.Array]:
    """Mean and variance along the last axis. The weights sum to one; a value of weight zero may be NaN."""
    # Working from one of the values makes the variance of a constant exactly zero, and float32 accurate.
    first = lax.stop_gradient(values[..., 0])
    origin = lax.psum(jnp.where(jnp.isfinite(first) & (weights[0] > 0) & (_share_number(axes) == 0), first, 0), axes)
    offsets = jnp.where(weights > 0, values - origin[..., None], 0)
    shift = lax.psum(jnp.sum(weights * offsets, -1), axes)
    return origin + shift, lax.psum(jnp.sum(weights * (offsets - shift[..., None]) ** 2, -1), axes)


def mixed(weights: jax.Array, means: jax.Array, sds: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the mean and standard deviation of mixtures, whose components lie on the first axis."""

    def average(values: jax.Array) -> jax.Array:
        return weights @ jnp.where(weights[:, None] > 0, values, 0)

    mean = average(means)
    return mean, safe.sqrt(average(sds**2 + (means - mean) ** 2))


def _share_number(axes: Axes) -> jax.Array | int:
    return lax.axis_index(axes) if axes else 0


def summarise(values: jax.Array, weights: jax.Array, levels: tuple[float, ...]) -> Summary:
    """Summarise each row of `values`, of shape (quantities, samples)."""

    def one_row(weights: jax.Array, row: jax.Array, _: jax.Array) -> Summary:
        return summarise_row(row, weights, levels)

    return over_items(one_row, weights, values, spread=values.shape[1] >= 20_000)


def summarise_row(values: jax.Array, weights: jax.Array, levels: tuple[float, ...], axes: Axes = ()) -> Summary:
    mean, variance = moments(values, weights, axes)
    found = quantiles(values, weights, levels, axes) if levels else jnp.zeros(0, values.dtype)
    return Summary(mean, safe.sqrt(variance), jnp.where(jnp.isnan(mean), jnp.nan, found))


def quantiles(values: jax.Array, weights: jax.Array, levels: tuple[float, ...], axes: Axes = ()) -> jax.Array:
    """For each level, return the smallest value with at least that weight at or below it, to a relative 1e-7.

    This is a radix selection on the leading bits, since sorting on the CPU would cost more than the simulation.
    """
    size = 8 * values.dtype.itemsize
    word = np.dtype(f"uint{size}").type
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), word)
    keys = jnp.where(bits >> word(size - 1) == 0, bits | word(1 << (size - 1)), ~bits)
    # Whole numbers add up exactly, where a million float32 weights in one bin would be out by some per cent.
    weights = lax.stop_gradient(weights).astype(values.dtype)
    mass = jnp.round(weights * (2.0 ** (size - 2) / lax.psum(weights.sum(), axes))).astype(f"int{size}")
    width = 4 if values.size < 3000 or not tuned_for_cpu() else 9 if values.size < 30_000 else 12
    bins, count, turns = 1 << width, len(levels), -(-36 // width)

    def leading(digit_place: jax.Array | int) -> jax.Array:
        return keys & ~(word(2**size - 1) >> jnp.asarray(digit_place * width).astype(word))

    def narrow(digit_place: jax.Array, found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        prefixes, wanted = found
        known = (digit_place * width).astype(word)
        slot = jnp.full(keys.shape, count, np.int32)
        for level in reversed(range(count)):
            slot = jnp.where(leading(digit_place) == prefixes[level], level, slot)
        place = slot * bins + ((keys << known) >> word(size - width)).astype(np.int32)
        histogram = tally(place, mass, (count + 1) * bins)
        histogram = lax.psum(histogram.reshape(-1, bins)[jnp.argmax(prefixes[:, None] == prefixes, 1)], axes)
        below = jnp.cumsum(histogram, 1, dtype=mass.dtype)
        chosen = jnp.argmax(below >= wanted[:, None], 1)
        skipped = jnp.take_along_axis(below - histogram, chosen[:, None], 1)[:, 0]
        return prefixes | ((chosen.astype(word) << word(size - width)) >> known), wanted - skipped

    margin = 1e-12 if size == 64 else 1e-6  # For the rounding of the levels and of the weights.
    wanted = jnp.asarray(levels, values.dtype) * (1 - margin) * lax.psum(mass.sum(dtype=mass.dtype), axes)
    first = (jnp.zeros(count, word), jnp.maximum(wanted.astype(mass.dtype), 1))
    prefixes, _ = lax.fori_loop(0, turns, narrow, first)
    # Reading the sample itself restores its precision and its derivative.
    holders = jnp.where((leading(turns) == prefixes[:, None]) & (mass > 0), lax.iota(np.int32, keys.size), -1).max(1)
    if not axes:
        return values[holders]
    last_share = lax.pmax(jnp.where(holders >= 0, _share_number(axes), -1), axes)
    return lax.psum(jnp.where(last_share == _share_number(axes), values[holders], 0), axes)
