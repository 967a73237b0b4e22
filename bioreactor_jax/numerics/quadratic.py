"""Convex quadratic programs with soft constraints, within a compiled loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from bioreactor_jax.numerics.trees import select

MOST_ITERATIONS = 40


class Quadratic(NamedTuple):
    """Minimise d' hessian d / 2 + gradient' d + penalties' max(0, -(margins + slopes d)), summed over blocks.

    Each array has the blocks on its first axis. All blocks share their first variable; the others are their own.
    """

    hessian: Array
    gradient: Array
    margins: Array
    slopes: Array
    penalties: Array


class _Interior(NamedTuple):
    step: Array
    # These four stay above zero. `room - breach` is the margin; the multipliers `price` and `spare` sum to the penalty.
    room: Array
    breach: Array
    price: Array
    spare: Array

    @property
    def gap(self) -> Array:
        return jnp.mean(self.room * self.price + self.breach * self.spare)

    def moved(self, direction: "_Interior", share: float) -> tuple["_Interior", Array]:
        """Step along `direction`, at most `share` of the way to the boundary. Returns the point and the step length."""
        length = 1 / jnp.maximum(1, jnp.max(-jnp.stack(direction[1:]) / jnp.stack(self[1:])) / share)
        return _Interior(*(now + length * change for now, change in zip(self, direction, strict=True))), length


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[:, None]).sum(2)


def _solver(matrices: Array) -> Callable[[Array], Array]:
    factors = lax.linalg.cholesky(matrices, symmetrize_input=False)

    def apart(vectors: Array) -> Array:
        return cho_solve((factors, True), vectors[..., None])[..., 0]

    if len(matrices) == 1:
        return apart
    first = apart(jnp.zeros_like(matrices[:, 0]).at[:, 0].set(1))

    def together(vectors: Array) -> Array:
        own, stiffness = apart(vectors), 1 / first[:, :1]
        shared = (own[:, :1] * stiffness).sum() / stiffness.sum()
        return (own + first * stiffness * (shared - own[:, :1])).at[:, 0].set(shared)

    return together


def solve(program: Quadratic) -> tuple[Array, Array]:
    """Return the step and each constraint's multiplier, by Mehrotra's interior-point method.

    The cost should be of order one.
    """
    hessian, gradient, margins, slopes, penalties = program
    free, transposed = _solver(hessian)(-gradient), slopes.mT
    if not margins.size:
        return free, margins
    accuracy = float(jnp.finfo(free.dtype).eps) ** 0.75

    def iterate(carry: tuple[_Interior, Array, Array]) -> tuple[_Interior, Array, Array]:
        now, infeasibility, count = carry
        weights = 1 / (now.room / now.price + now.breach / now.spare)
        solved = _solver(hessian + jnp.matmul(transposed * weights[:, None], slopes, precision="highest"))
        stationarity = times(hessian, now.step) + gradient - times(transposed, now.price)
        balance = margins + times(slopes, now.step) + now.breach - now.room

        def direction(of_room: Array, of_breach: Array) -> _Interior:
            of_room, of_breach = of_room - now.room * now.price, of_breach - now.breach * now.spare
            wanted = of_room / now.price - of_breach / now.spare - balance
            step = solved(times(transposed, weights * wanted) - stationarity)
            price = weights * (wanted - times(slopes, step))
            return _Interior(
                step,
                (of_room - now.room * price) / now.price,
                (of_breach + now.breach * price) / now.spare,
                price,
                -price,
            )

        guess = direction(jnp.zeros(()), jnp.zeros(()))
        target = (now.moved(guess, 1.0)[0].gap / now.gap) ** 3 * now.gap / 2
        later, length = now.moved(
            direction(target - guess.room * guess.price, target - guess.breach * guess.spare), 0.995
        )
        sound = jnp.isfinite(later.gap + later.step.sum())
        return select(sound, later, now), infeasibility * (1 - length), jnp.where(sound, count + 1, MOST_ITERATIONS)

    def going(carry: tuple[_Interior, Array, Array]) -> Array:
        return ((carry[0].gap > accuracy) | (carry[1] > accuracy**0.75)) & (carry[2] < MOST_ITERATIONS)

    room = jnp.abs(margins) + 0.1
    price = 0.01 / room
    start = _Interior(jnp.zeros_like(free), room, 0.01 / penalties + jnp.maximum(-margins, 0), price, penalties - price)
    inside = (margins + times(slopes, free) >= 0).all()
    last = lax.while_loop(going, iterate, (start, jnp.ones((), free.dtype), inside * np.int32(MOST_ITERATIONS)))[0]
    return jax.tree.map(lambda own, other: jnp.where(inside, own, other), (free, 0 * price), (last.step, last.price))
