"""Find the unique root of equations within bounds, for many paths at once. No step of the search depends on units.

Each search also returns a count of the roots: 0, 1, or 2 for several.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A function not known to be monotonic is sampled at this many points: between the bounds, then around its root.
POINTS = (128, 32)
STARTS = 6
MOST_ITERATIONS = 200


def vast(dtype: np.dtype) -> float:
    """Return the large number that stands for an infinite bound."""
    return 1e30 if dtype == np.float64 else 1e18


def widened(low: Array, high: Array) -> tuple[Array, Array]:
    """Return finite bounds, widened slightly to include a root that rounding has put just outside."""
    room, most = 16 * jnp.finfo(low.dtype).eps, vast(low.dtype)
    low, high = jnp.clip(low, -most, most), jnp.clip(high, -most, most)
    return low - room * jnp.abs(low), high + room * jnp.abs(high)


def _between(low: Array, high: Array, share: Array) -> Array:
    """Return the point a `share` of the way from `low` to `high`, on a scale that is logarithmic except near zero."""
    extent = jnp.maximum(jnp.abs(low), jnp.abs(high))
    near_zero = jnp.where(extent >= vast(low.dtype), 1e-12, 1e-6 * extent)
    one_sign = jnp.sign(low) * jnp.sign(high) > 0
    scale = jnp.where(one_sign, jnp.minimum(jnp.abs(low), jnp.abs(high)), near_zero)
    first, last = jnp.arcsinh(low / scale), jnp.arcsinh(high / scale)
    inner = jnp.clip(scale * jnp.sinh(first + share * (last - first)), low, high)
    return jnp.where((share == 0) | (low == high), low, jnp.where(share == 1, high, inner))


class Bracket(NamedTuple):
    low: Array
    high: Array
    at_low: Array
    at_high: Array
    roots: Array

    @classmethod
    def of_monotonic(cls, low: Array, high: Array, at_low: Array, at_high: Array) -> "Bracket":
        count = (jnp.sign(at_low) * jnp.sign(at_high) <= 0) & (low <= high)
        flat = (at_low == 0) & (at_high == 0) & (low < high)
        return cls(low, high, at_low, at_high, count.astype(np.int32) + flat)


def _scanned(function: Callable[[Array], Array], bracket: Bracket, wanted: Array, points: Array) -> Bracket:
    def visit(number: Array, carry: tuple) -> tuple:
        found, last, at_last = carry
        point = _between(bracket.low, bracket.high, (number / points).astype(last.dtype))
        value = function(point)
        zero = value == 0
        root = wanted & (point > last) & (zero | (jnp.sign(value) * jnp.sign(at_last) < 0))
        new = Bracket(jnp.where(zero, point, last), point, jnp.where(zero, 0, at_last), value, found.roots + 1)
        return jax.tree.map(lambda a, b: jnp.where(root, a, b), new, found), point, value

    nowhere = jnp.full_like(bracket.low, -np.inf)
    first = (bracket._replace(roots=jnp.where(wanted, 0, bracket.roots)), nowhere, nowhere * np.nan)
    return lax.fori_loop(0, jnp.where(wanted.any(), points + 1, 0), visit, first)[0]


def _middle(low: Array, high: Array, extent: Array) -> tuple[Array, Array]:
    """Return where to bisect a bracket, and whether it still spans orders of magnitude.

    If one end is zero, successive points approach it ever faster.
    """
    small, large = jnp.minimum(jnp.abs(low), jnp.abs(high)), jnp.maximum(jnp.abs(low), jnp.abs(high))
    across, wide = (low < 0) & (high > 0), large > 4 * small
    size = jnp.where(small == 0, large * jnp.minimum(0.25, large / extent), jnp.sqrt(small) * jnp.sqrt(large))
    return jnp.where(across, 0, jnp.where(wide, jnp.sign(low + high) * size, (low + high) / 2)), wide | across


def _refined(function: Callable[[Array], Array], bracket: Bracket) -> tuple[Array, Array]:
    """Return the root and the last residual, by bisection and by Newton's method while that converges."""
    extent = jnp.maximum(jnp.abs(bracket.low), jnp.abs(bracket.high))
    tolerance = jnp.finfo(extent.dtype).eps ** 0.7

    def step(carry: tuple) -> tuple:
        low, high, point, moved, value, running, number = carry
        new_value, slope = jax.jvp(function, (point,), (jnp.ones_like(point),))
        below = jnp.sign(new_value) == jnp.sign(bracket.at_low)
        low, high = jnp.where(below, point, low), jnp.where(below, high, point)
        middle, wide = _middle(low, high, extent)
        move = jnp.where(jnp.isfinite(slope), -new_value / slope, np.nan)
        close = jnp.abs(move) <= tolerance * jnp.abs(point)
        trusted = ~wide & (point + move > low) & (point + move < high) & (jnp.abs(move) <= moved / 2)
        new = jnp.where(new_value == 0, point, jnp.where(close | trusted, point + move, middle))
        new = jnp.where(jnp.isnan(new_value), np.nan, new)
        going = running & ~close & (new > low) & (new < high)
        kept = jnp.where(running, new, point), jnp.abs(new - point), jnp.where(running, new_value, value)
        return low, high, *kept, going, number + 1

    on_end = (bracket.at_low == 0) | (bracket.at_high == 0)
    end = jnp.where(bracket.at_low == 0, bracket.low, bracket.high)
    point = jnp.where(on_end, end, _middle(bracket.low, bracket.high, extent)[0])
    first = (bracket.low, bracket.high, point, 4 * extent, 0 * extent, (bracket.roots == 1) & ~on_end, np.int32(0))
    last = lax.while_loop(lambda carry: carry[5].any() & (carry[6] < MOST_ITERATIONS), step, first)
    return last[2], last[4]


def one_root(function: Callable[[Array], Array], ends: Bracket, monotonic: Array) -> tuple[Array, Array]:
    """Return the root of one equation and the count of roots.

    Unless the function is `monotonic` and continuous, it is scanned for changes of sign.
    """
    doubtful = ~monotonic & (ends.low <= ends.high)

    def narrowed(number: Array, bracket: Bracket) -> Bracket:
        wanted = doubtful & ((number == 0) | (bracket.roots == 1))
        return _scanned(function, bracket, wanted, jnp.where(number == 0, *POINTS))

    bracket = lax.fori_loop(0, len(POINTS), narrowed, ends)
    root, left = _refined(function, bracket)
    # The sign also changes at a pole or a jump.
    size = jnp.maximum(jnp.abs(bracket.at_low), jnp.abs(bracket.at_high))
    genuine = (monotonic | (jnp.abs(left) <= jnp.finfo(left.dtype).eps ** 0.25 * size)) & ~jnp.isnan(root)
    return root, jnp.where(bracket.roots == 1, genuine, jnp.minimum(bracket.roots, 2))


def jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """Return the value, and the Jacobian with shape (*paths, equations, unknowns). `point` is (unknowns, *paths)."""
    seeds = jnp.eye(len(point), dtype=point.dtype).reshape(len(point), len(point), *[1] * (point.ndim - 1))
    value, columns = jax.vmap(
        lambda seed: jax.jvp(function, (point,), (jnp.broadcast_to(seed, point.shape),)), out_axes=(None, -1)
    )(seeds)
    return value, jnp.moveaxis(columns, 0, -2)


def times(matrix: Array, vector: Array) -> Array:
    return jnp.einsum("...ij,j...->i...", matrix, vector)


def _newton(function: Callable[[Array], Array], low: Array, high: Array, start: Array) -> tuple[Array, Array]:
    """Return the root by Newton's method, or NaN, and its possible rounding error. A step that turns back is halved."""
    tolerance = jnp.finfo(start.dtype).eps ** 0.7

    def step(carry: tuple) -> tuple:
        point, last, longest, error, running, number = carry
        value, slopes = jacobian(function, point)
        inverse = jnp.linalg.inv(slopes)
        move, blur = -times(inverse, value), tolerance * times(jnp.abs(inverse) @ jnp.abs(slopes), jnp.abs(point))
        close = (jnp.abs(move) <= blur).all(0)
        longest = jnp.where(jnp.sign(move) * jnp.sign(last) < 0, jnp.abs(last) / 2, 2 * longest)
        aim = point + jnp.clip(move, -jnp.maximum(longest, blur), jnp.maximum(longest, blur))
        new = jnp.clip(aim, low, high)
        new = jnp.where(jnp.abs(aim - new) > 1e-3 * jnp.abs(move) + blur, point + 0.9 * (new - point), new)
        going = running & ~close & (jnp.abs(new - point) > tolerance * jnp.abs(point)).any(0)
        kept = jnp.where(running, new, point), jnp.where(jnp.abs(move) > blur, new - point, 0)
        return *kept, longest, jnp.where(running & close, blur, error), going, number + 1

    first = (start, 0 * start, start + np.inf, start * np.nan, (low <= high).all(0), np.int32(0))
    root, _, _, error, *_ = lax.while_loop(lambda carry: carry[4].any() & (carry[5] < MOST_ITERATIONS), step, first)
    return root + 0 * error, error


def common_root(function: Callable[[Array], Array], low: Array, high: Array, guess: Array) -> tuple[Array, Array]:
    """Return the root of a system of equations and the count of roots.

    Newton's method is started from the `guess` and from points spread between the bounds.
    """
    places = np.arange(len(low)).reshape(-1, *[1] * (low.ndim - 1))

    def attempt(number: Array, carry: tuple) -> tuple:
        root, count = carry
        # The first two after the guess lie near opposite corners. An infinite bound is replaced by one of about 1e3.
        share = jnp.where(number < 3, 0.9 * number - 0.85, (0.62 * number + 0.41 * places * number) % 1)
        most = vast(low.dtype)
        near = jnp.where(low <= -most, jnp.minimum(high, 0) - 1e3, low)
        start = _between(near, jnp.where(high >= most, jnp.maximum(low, 0) + 1e3, high), share.astype(low.dtype))
        start = jnp.where(number == 0, jnp.clip(guess, low, high), start)
        found, error = _newton(function, low, high, start)
        other = (jnp.abs(found - root) > 100 * error).any(0)
        first = (count == 0) & ~jnp.isnan(found).any(0)
        return jnp.where(first, found, root), jnp.minimum(count + (first | other), 2)

    return lax.fori_loop(0, STARTS + 1, attempt, (low * np.nan, jnp.zeros(low.shape[1:], np.int32)))
