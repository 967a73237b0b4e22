"""Counter-based random streams: a draw depends on the key, the path and the step, and on nothing else."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry_2x32
from jax.typing import ArrayLike, DTypeLike

from bioreactor_jax.errors import InputError
from bioreactor_jax.numerics.compiler import pair_once
from bioreactor_jax.numerics.trees import on_host

Key = jax.Array | int  # A JAX random key, or a seed.

u32, f32 = np.uint32, np.float32
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)


class Purpose(enum.IntEnum):
    """What a stream is forked for, so that no two uses share draws."""

    INITIAL = 1
    INTERVAL = 2
    SEGMENT = 3
    RESAMPLING = 4
    SENSORS = 5
    JUMPS = 6
    WIENER = 7
    FORECAST = 8
    MEMBER = 9
    # Each entry point forks the user's key for itself. Only `simulate` draws from the key as it is.
    PARTICLES = 10
    FORECAST_PATHS = 11
    CONTROL = 12
    BOUND = 13
    STARTS = 14
    LIKELIHOOD = 15
    BOOTSTRAP = 16
    POSTERIOR = 17
    DESIGN = 18
    SINGLE_STEP = 19
    OPTIMISATION = 20
    SOBOL = 21
    VARIATION = 22
    TRAINING = 23


def threefry(key: Sequence[Any], first: ArrayLike, second: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), unrolled so that it compiles to one vector loop."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ u32(0x1BD11BDA))
    a, b = jnp.broadcast_arrays(first + schedule[0], second + schedule[1])
    for index in range(20):
        bits = _ROTATIONS[index % 8]
        a = lax.add(a, b)
        b = lax.bitwise_xor(lax.bitwise_or(lax.shift_left(b, u32(bits)), lax.shift_right_logical(b, u32(32 - bits))), a)
        if index % 4 == 3:
            injection = index // 4 + 1
            a, b = a + schedule[injection % 3], b + (schedule[(injection + 1) % 3] + u32(injection))
    return a, b


_threefry = jax.jit(threefry)


class Stream(NamedTuple):
    """The random numbers of consecutive paths, of which the first has the number `first_path`."""

    key: jax.Array
    first_path: jax.Array

    @classmethod
    def from_key(cls, key: Any) -> "Stream":
        """Make a stream from a JAX random key of any kind, or from a seed of up to 64 bits."""
        if isinstance(key, Stream):
            return key
        words: Any
        if isinstance(key, int | np.integer):
            if not 0 <= key < 2**64:
                raise InputError(f"a seed must lie between 0 and 2**64 - 1, got {key}.")
            words = np.array(divmod(int(key), 2**32), u32)
        else:
            try:
                words = jax.random.key_data(key)
            except TypeError:
                raise InputError(f"key must be a seed or come from jax.random.key(seed), got {key!r}.") from None
            if words.ndim != 1:
                raise InputError("key must be a single key. Use jax.vmap to run over several.")
            if words.shape != (2,):
                words = jax.random.bits(key, (2,), u32)
        return cls(words, np.zeros((), u32))  # type: ignore[arg-type]

    @classmethod
    def for_purpose(cls, purpose: Purpose, key: Any) -> "Stream":
        """The stream of one entry point, which shares no draw with another that is given the same key."""
        return on_host(_forked(cls.from_key(key), u32(purpose)))

    def fork(self, purpose: Purpose, index: ArrayLike = 0) -> "Stream":
        """An independent stream for the same paths."""
        counter = jnp.stack([jnp.asarray(purpose, u32), jnp.asarray(index).astype(u32)])
        return self._replace(key=threefry_2x32(self.key, counter))  # JAX's own loop compiles faster.

    def jax_key(self) -> jax.Array:
        """Return a key for `jax.random`, for use where speed does not matter."""
        return jax.random.wrap_key_data(jnp.asarray(self.key), impl="threefry2x32")

    def counter(self, step: Any) -> jax.Array:
        """Return a run-time integer for `once`: the step, or a word of the key if the step is a constant."""
        return self.key[0] if isinstance(step, int) else step

    def words(self, step: ArrayLike, rows: int, paths: int) -> tuple[jax.Array, jax.Array]:
        """Two arrays of uint32 with the shape (rows, paths). Every step of a stream must ask for the same rows."""
        return self.stored_words(step, rows, paths)()

    def stored_words(self, step: ArrayLike, rows: int, paths: int) -> Callable[[], tuple]:
        """Return a function that reads `words`, for use within a stage that is computed `once`."""

        def hashed() -> tuple[jax.Array, jax.Array]:
            path = self.first_path + lax.broadcasted_iota(u32, (rows, paths), 1)
            draw = jnp.asarray(step).astype(u32) * u32(rows) + lax.broadcasted_iota(u32, (rows, paths), 0)
            return _threefry(self.key, path, draw)

        return pair_once(self.counter(step), hashed, u32)

    def normals(self, step: ArrayLike, count: int, paths: int, unrolled: bool = True) -> Any:
        """Draw `count` rows of standard normals, in float32. Their tails end at 6.66 standard deviations."""
        if count == 0:
            return []
        words = self.stored_words(step, (count + 1) // 2, paths)
        sines, cosines = pair_once(self.counter(step), lambda: box_muller(*words()), f32)()
        return [*sines, *cosines][:count] if unrolled else jnp.concatenate([sines, cosines])[:count]

    def three_point(self, step: ArrayLike, count: int, paths: int, unrolled: bool = True) -> Any:
        """Draw 0 or ±√3, with the first five moments of a standard normal.

        Each word gives six draws, as base-6 digits.
        """
        if count == 0:
            return []
        words, root, sixth = self.words(step, -(-count // 12), paths), f32(3**0.5), 2**32 // 6

        def drawn(digit: jax.Array) -> jax.Array:
            return jnp.where(digit < u32(sixth), root, jnp.where(digit < u32(2 * sixth), -root, f32(0)))

        places = 6 ** np.arange(6, dtype=u32)
        if unrolled:
            digits = [word * place for pair in zip(*words, strict=True) for word in pair for place in places]
            return list(map(drawn, digits[:count]))
        return drawn((jnp.stack(words, 1)[:, :, None] * places[:, None]).reshape(-1, paths)[:count])

    def uniforms(self, step: ArrayLike, paths: int, dtype: DTypeLike) -> jax.Array:
        """One uniform in [0, 1) for each path, with all the bits that `dtype` holds."""
        high, low = (word[0] for word in self.words(step, 1, paths))
        coarse = (high >> u32(8)).astype(dtype) * 2.0**-24
        return coarse if dtype == f32 else coarse + (low >> u32(3)).astype(dtype) * 2.0**-53


_forked = jax.jit(Stream.fork)


def horner(x: Any, coefficients: Sequence[Any]) -> Any:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def polynomial_fit(function: Callable, low: float, high: float, degree: int) -> list[np.float32]:
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=[low, high])
    return [f32(coefficient) for coefficient in series.convert(kind=np.polynomial.Polynomial).coef[::-1]]


_LOG = polynomial_fit(lambda t: np.log1p(t) / t, 0.5**0.5 - 1, 2**0.5 - 1, 8)
_SINE = polynomial_fit(lambda s: np.sin(np.pi * np.sqrt(s)) / np.sqrt(s), 0, 0.25, 4)


def uniform(word: jax.Array) -> jax.Array:
    """A float32 in (0, 1] from the top 31 bits."""
    return ((word >> u32(1)).astype(np.int32).astype(f32) + f32(0.5)) * f32(2.0**-31)


def fine_uniform(word: jax.Array, dtype: DTypeLike) -> jax.Array:
    """A uniform in (0, 1) from all 32 bits, if `dtype` can hold them."""
    if dtype == f32:
        return ((word >> u32(9)).astype(np.int32).astype(f32) + f32(0.5)) * f32(2.0**-23)
    return lax.bitcast_convert_type(word, np.int32).astype(dtype) * 2.0**-32 + (0.5 + 2.0**-33)


def fast_log(x: jax.Array) -> jax.Array:
    """The logarithm of a positive float32, from multiplies and adds alone."""
    bits = lax.bitcast_convert_type(x, np.int32)
    exponent = (bits - np.int32(0x3F3504F3)) >> np.int32(23)
    rest = lax.bitcast_convert_type(bits - (exponent << np.int32(23)), f32) - f32(1)
    return exponent.astype(f32) * f32(np.log(2)) + rest * horner(rest, _LOG)


def _sine_of_turn(word: jax.Array) -> jax.Array:
    half_turns = lax.bitcast_convert_type(word, np.int32).astype(f32) * f32(2.0**-31)
    folded = jnp.maximum(jnp.minimum(half_turns, 1 - half_turns), -1 - half_turns)
    return folded * horner(folded * folded, _SINE)


@jax.jit
def box_muller(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    radius = jnp.sqrt(-2 * fast_log(uniform(first)))
    return radius * _sine_of_turn(second), radius * _sine_of_turn(second + u32(1 << 30))


def host_generator(purpose: Purpose, key: Key | None) -> np.random.Generator:
    """Return a NumPy generator for this purpose. A key of None counts as the seed zero."""
    return np.random.default_rng(np.asarray(Stream.for_purpose(purpose, 0 if key is None else key).key))
