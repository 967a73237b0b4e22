"""Poisson counts for means from 0 to 1e12: a fast sampler with no loop, and an exact one.

`jax.random.poisson` is not used, since its variance is 2.5% too high at a mean of 1e6.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from bioreactor_jax.numerics.compiler import any_bits, once, tuned_for_cpu
from bioreactor_jax.numerics.random import Purpose, Stream, f32, fast_log, fine_uniform, horner, polynomial_fit, u32

# Below this mean, both samplers search the cumulative distribution function.
SWITCH = 10.0
_ORDER = 7
# For means below each key, this many terms cover all the probability that the search can resolve.
_TERMS = {0.5: 9, 2.5: 16, SWITCH: 33}


@functools.cache
def _quantile_terms() -> dict[tuple[int, int], float]:
    """Return c[j, m] such that floor(mean + sum of c mean^(1 - j/2) z^m) is Poisson for a standard normal z.

    Up to j = 3 this is the Cornish-Fisher expansion. The rest is fitted to the exact distribution function.
    """
    from scipy import special

    known = {(1, 1): 1, (2, 0): 1 / 3, (2, 2): 1 / 6, (3, 1): -1 / 36, (3, 3): -1 / 72}
    powers = [(j, m) for j in range(4, _ORDER + 1) for m in range(j % 2, j + 1, 2)]
    rows, targets = [], []
    for mean in np.geomspace(SWITCH, 300, 60):
        counts = np.arange(1, mean + 8 * mean**0.5).round()
        normals = special.ndtri(special.pdtr(counts - 1, mean))
        counts, normals = counts[abs(normals) < 6], normals[abs(normals) < 6]
        weight = np.exp(-(normals**2) / 4) / mean**0.5
        rows.append(np.stack([mean ** (1 - j / 2) * normals**m * weight for j, m in powers], 1))
        targets.append(
            (counts - mean - sum(c * mean ** (1 - j / 2) * normals**m for (j, m), c in known.items())) * weight
        )
    return known | dict(zip(powers, np.linalg.lstsq(np.vstack(rows), np.concatenate(targets))[0], strict=True))


@functools.cache
def _inverse_normal_terms() -> tuple[list, list]:
    from scipy import special

    def ratio(depth: np.ndarray) -> np.ndarray:
        distance = np.sqrt(-np.expm1(-depth))
        return -special.ndtri(np.exp(-depth) / (2 * (1 + distance))) / distance

    centre = polynomial_fit(lambda x: ratio(x + 2.5), -2.5, 2.5, 8)
    return centre, polynomial_fit(lambda x: ratio((x + 3.5) ** 2), 5**0.5 - 3.5, 4.7 - 3.5, 9)


def _inverse_normal(word: jax.Array) -> jax.Array:
    """Map a uint32 to a standard normal, which falls as the word grows. The tails reach 6.3 standard deviations."""
    upper = word >> u32(31) == 0
    tail = (jnp.where(upper, word, ~word).astype(np.int32).astype(f32) + f32(0.5)) * f32(2.0**-31)
    depth, (centre, far) = -fast_log(tail * (2 - tail)), _inverse_normal_terms()
    size = (1 - tail) * jnp.where(
        depth < 5, horner(depth - f32(2.5), centre), horner(jnp.sqrt(jnp.abs(depth)) - f32(3.5), far)
    )
    return jnp.where(upper, size, -size)


def _large(normal: jax.Array, mean: jax.Array) -> jax.Array:
    """Return counts for large means. The mean's integer part keeps its precision; only the deviation is in float32."""
    terms = _quantile_terms()
    whole, root = jnp.floor(mean), jnp.sqrt(jnp.maximum(mean.astype(f32), f32(SWITCH)))
    by_order = [
        horner(normal * normal, [f32(terms[j, m]) for m in range(j, -1, -2)]) * (normal if j % 2 else 1)
        for j in range(_ORDER, 1, -1)
    ]
    rest = (mean - whole).astype(f32) + horner(1 / root, by_order)
    return jnp.maximum(whole + jnp.floor((root * normal).astype(mean.dtype) + rest), 0)


def _small(word: jax.Array, mean: jax.Array, terms: int) -> jax.Array:
    """Return counts for small means. The search runs on the upper tail, so that a mean of 1e-9 can still give one."""
    mean = mean.astype(f32)
    uniform = (
        (word >> u32(8)).astype(np.int32).astype(f32) * 256 + ((word & u32(255)).astype(np.int32).astype(f32) + 0.5)
    ) * f32(2.0**-32)
    mass = jnp.exp(-mean)
    tail = jnp.where(mean < 0.25, mean * horner(-mean, [f32(1 / n) for n in (720, 120, 24, 6, 2, 1)]), 1 - mass)
    # What is left of the tail below this is rounding error.
    resolved, excess, count = f32(3e-8) * tail, tail - uniform, jnp.zeros_like(mean)
    for number in range(1, terms + 1):
        mass = mass * (mean * f32(1 / number))
        count, excess = count + jnp.where((excess > 0) & (mass > resolved), f32(1), f32(0)), excess - mass
    return count


def _ranges(means: jax.Array) -> jax.Array:
    """Return a mask for each row: a bit for each range of `_TERMS` that holds a mean, and one for larger means."""
    bits = jnp.full(means.shape, 1 << len(_TERMS), np.int32)
    for place, end in reversed(list(enumerate(_TERMS))):
        bits = jnp.where(means < end, np.int32(1 << place), bits)
    return any_bits(bits)


def _counts(word: Callable[[], jax.Array], mean: Callable[[], jax.Array], ranges: jax.Array) -> jax.Array:
    """Return counts, doing only the work that these `ranges` need. Each branch reads the arguments, to save copies."""
    form = jax.eval_shape(mean)
    searches = [lambda terms=terms: _small(word(), mean(), terms) for terms in _TERMS.values()]
    highest = 32 - lax.clz(ranges & np.int32((1 << len(_TERMS)) - 1))
    small = lax.switch(highest, [lambda: jnp.zeros(form.shape, f32), *searches])

    def with_large() -> jax.Array:
        # Computed separately from the float64 work, the normal fills whole vector registers.
        normal = once(ranges, lambda: _inverse_normal(word()))
        return jnp.where(mean() < SWITCH, small, _large(normal, mean()))

    return lax.cond(ranges >> len(_TERMS) > 0, with_large, lambda: small.astype(form.dtype))


def by_inversion(word: jax.Array, mean: jax.Array) -> jax.Array:
    """Return a Poisson count for each random uint32. The count falls as the word grows."""
    return _counts(lambda: word, lambda: mean, _ranges(jnp.ravel(mean)))


def fast(stream: Stream, step: ArrayLike, means: jax.Array) -> jax.Array:
    """Draw counts with means abs(`means`), of shape (channels, paths), to within a total variation of about 1e-5."""
    channels, paths = means.shape
    rows = (channels + 1) // 2
    words = stream.stored_words(step, rows, paths)
    if not tuned_for_cpu():  # All channels at once, and no branch.
        word, mean = jnp.concatenate(words())[:channels], jnp.abs(means)
        return jnp.where(mean < SWITCH, _small(word, mean, _TERMS[SWITCH]), _large(_inverse_normal(word), mean))
    row_of = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def one_channel(item: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        channel, row, ranges = item
        return _counts(
            lambda: lax.select(channel < rows, *(row_of(half, row) for half in words())),
            lambda: jnp.abs(row_of(means, channel)),
            ranges,
        )

    numbers = np.arange(channels, dtype=np.int32)
    return lax.map(one_channel, (numbers, numbers % rows, _ranges(jnp.abs(means))))


def _log_mass(count: jax.Array, mean: jax.Array) -> jax.Array:
    """Return the Poisson log-probability, using count - mean, since the plain form loses digits at large means."""
    large = jnp.maximum(count, 30)
    stirling = horner(1 / large**2, [1 / 1260, -1 / 360, 1 / 12]) / large + 0.5 * jnp.log(2 * np.pi * large)
    deviance = large * jnp.log1p((large - mean) / mean) - (large - mean)
    return jnp.where(count < 30, count * jnp.log(mean) - mean - gammaln(count + 1), -deviance - stirling)


def exact(stream: Stream, step: ArrayLike, means: jax.Array) -> jax.Array:
    """Draw counts like `fast`, but exactly. This needs float64.

    It searches the distribution function below a mean of 10, and uses Hörmann's transformed rejection (1993) above.
    """
    stream, dtype, means = stream.fork(Purpose.JUMPS, step), means.dtype, jnp.abs(means)

    def search(carry: tuple) -> tuple:
        number, mass, left, count = carry
        return number + 1, mass * means / number, left - mass * means / number, count + (left > 0)

    high, low = (fine_uniform(word, dtype) for word in stream.words(0, *means.shape))
    left = jnp.where(means < SWITCH, high + (low - 0.5) * 2.0**-32 - jnp.exp(-means), 0)
    first = (jnp.ones((), dtype), jnp.exp(-means), left, jnp.zeros_like(means))
    small = lax.while_loop(lambda carry: (carry[2] > 0).any() & (carry[0] < 60), search, first)[3]

    mean = jnp.maximum(means, SWITCH)
    width = 0.931 + 2.53 * jnp.sqrt(mean)
    bend, height = -0.059 + 0.02483 * width, 1.1239 + 1.1328 / (width - 3.4)

    def attempt(carry: tuple) -> tuple:
        number, counts = carry
        position, level = (fine_uniform(word, dtype) for word in stream.words(number, *means.shape))
        edge = 0.5 - jnp.abs(position - 0.5)
        count = jnp.floor((2 * bend / edge + width) * (position - 0.5) + mean + 0.43)
        fits = (count >= 0) & (jnp.log(level * height / (bend / edge**2 + width)) <= _log_mass(count, mean))
        return number + 1, jnp.where((counts < 0) & fits, count, counts)

    start = jnp.where(means < SWITCH, small, jnp.where(jnp.isfinite(means), -1, jnp.nan))
    return lax.while_loop(lambda carry: (carry[1] < 0).any(), attempt, (jnp.int32(1), start))[1]
