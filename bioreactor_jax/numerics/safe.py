"""Roots, powers and ratios whose values and derivatives stay finite at zero.

Where the true derivative at zero is infinite, zero is used instead. Negative arguments still give NaN.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


@jax.custom_jvp
def sqrt(x: ArrayLike) -> jax.Array:
    return jnp.sqrt(x)


@sqrt.defjvp
def _sqrt_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    root = sqrt(primals[0])
    zero = root == 0
    return root, tangents[0] * jnp.where(zero, 0, 0.5 / jnp.where(zero, 1, root))


def is_whole(exponent: object) -> bool:
    """Whether the exponent is a small constant integer, so that the power can be computed by multiplying."""
    return isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64


def power(base: ArrayLike, exponent: Any, xp: ModuleType = jnp) -> Any:
    if is_whole(exponent):
        return xp.asarray(base) ** int(exponent)
    vanishes = (base == 0) & (exponent > 0)
    return xp.where(vanishes, base * (exponent == 1), xp.power(xp.where(vanishes, 1.0, base), exponent))


def whole_if_nearly(x: Any, xp: ModuleType = jnp, roundings: float = 2) -> Any:
    """Round `x` to a whole number if it differs from one only by rounding, so that floor(log10(1000)) is 3."""
    whole = xp.round(x)
    gap = xp.where(xp.abs(whole - x) <= roundings * xp.finfo(whole.dtype).eps * xp.abs(whole), whole - x, 0)
    return x + (jax.lax.stop_gradient(gap) if xp is jnp else gap)


def factorial(x: ArrayLike, xp: ModuleType = jnp) -> Any:
    """Return gamma(x + 1), which is a whole number where `x` is one."""
    from jax.scipy.special import gamma
    from scipy import special

    return whole_if_nearly((gamma if xp is jnp else special.gamma)(x + 1.0), xp, 100)


def ratio(top: ArrayLike, bottom: ArrayLike, xp: ModuleType = jnp) -> Any:
    """top / bottom, with 0 / 0 taken as 0."""
    return xp.divide(top, xp.where((top == 0) & (bottom == 0), 1.0, bottom))


@jax.custom_jvp
def quotient(top: ArrayLike, bottom: ArrayLike) -> jax.Array:
    """Like `ratio`, but the derivative does not square the divisor, which would underflow for a small one."""
    return ratio(top, bottom)


@quotient.defjvp
def _quotient_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    value, bottom = quotient(*primals), primals[1]
    return value, (tangents[0] - value * tangents[1]) / jnp.where((bottom == 0) & (value == 0), 1, bottom)


def divisor(x: ArrayLike) -> jax.Array:
    """Return `x`, with zero derivative where it is so large that this would overflow, as in 1 / (1 + exp(x))."""
    return jnp.where(jnp.abs(x) > jnp.finfo(jnp.result_type(x, float)).max ** 0.75, jax.lax.stop_gradient(x), x)


def variance(x: jax.Array) -> jax.Array:
    """Return `x`, or a tiny variance if it is practically zero.

    One that is merely small, as in small units, is kept.
    """
    tiny = float(jnp.finfo(jnp.result_type(x, float)).tiny)
    return jnp.where(x < 1e3 * tiny, tiny**0.4, x)


def floor_at_zero(x: Any, xp: ModuleType = jnp) -> Any:
    """Return max(x, 0), keeping NaN and with a derivative of one at zero."""
    return xp.where(x < 0, 0.0, x)
