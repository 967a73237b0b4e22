"""Sequential quadratic programming within a compiled loop, for a controller or an estimator that optimises."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bioreactor_jax.numerics import quadratic
from bioreactor_jax.numerics.quadratic import times
from bioreactor_jax.numerics.trees import PyTree, select

# The penalty for violating a constraint by one, in units of the cost's own scale. Bounds have a far higher one.
PENALTY, _HARD = 1e3, 1e9


class Terms(NamedTuple):
    """The cost is `linear` plus the squares of the `residuals`. No margin should be negative.

    Each field has the blocks on its first axis. The Jacobians have the variables on their last axis.
    """

    linear: Array
    residuals: Array
    margins: Array

    def merit(self, weights: Array | float) -> Array:
        return self.linear.sum() + (self.residuals**2).sum() + (weights * jnp.maximum(-self.margins, 0)).sum()


class Point(NamedTuple):
    variables: Array  # (blocks, variables). The blocks share their first variable.
    terms: Terms
    slopes: Terms
    extra: PyTree

    @property
    def gradient(self) -> Array:
        return self.slopes.linear + 2 * times(self.slopes.residuals.mT, self.terms.residuals)

    @property
    def gauss_newton(self) -> Array:
        return 2 * jnp.matmul(self.slopes.residuals.mT, self.slopes.residuals, precision="highest")

    @property
    def usable(self) -> Array:
        return jnp.isfinite(sum(part.sum() for part in (*self.terms, *self.slopes)))


class Minimum(NamedTuple):
    point: Point  # The last point at which the terms were evaluated.
    step: Array  # The remaining step from that point, if the search has converged.
    converged: Array
    usable: Array  # Whether the terms were finite at the guess.


class _Search(NamedTuple):
    point: Point
    hessian: Array
    scale: Array
    step: Array
    prices: Array
    weights: Array  # The weights of the constraint violations in the merit function.
    expected: Array  # The decrease in merit from the full step, to first order.
    length: Array
    converged: Array
    stopped: Array
    evaluations: Array


def minimise(
    evaluate: Callable[[Array], Point],
    guess: Array,
    bounds: tuple[Array, Array] | None,
    tolerance: float,
    most: int,
    *,
    learning: bool,
) -> Minimum:
    """Minimise from `guess` until no variable would move by more than `tolerance`. They should be of order one.

    The Hessian is the Gauss-Newton one. With `learning`, that is only the start, and damped BFGS updates follow.
    """
    traced, (count, size) = jax.jit(evaluate, inline=True), guess.shape
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), traced.eval_shape(guess))._replace(
        variables=guess
    )
    unit = np.eye(size, dtype=blank.variables.dtype)

    def planned(now: _Search, point: Point) -> _Search:
        first, hessian, scale = now.evaluations == 0, point.gauss_newton, jnp.ones_like(now.scale)
        if learning:
            pull, bend = jnp.abs(point.slopes.linear).max(), hessian.max()
            scale = jnp.where(first, jnp.where(pull + bend > 0, pull + bend, 1), now.scale)
            fresh = hessian + (0.1 * pull + 1e-6 * scale) * unit
            hessian = jnp.where(first, fresh, _updated(now.hessian, now.point, point, now.prices))
        margins, slopes = point.terms.margins, point.slopes.margins
        penalties = jnp.full_like(margins, PENALTY if learning else _HARD)
        if bounds is not None:
            reach = 10 * jnp.maximum(jnp.abs(point.variables), 1)
            walls = [jnp.minimum(own, reach) for own in (point.variables - bounds[0], bounds[1] - point.variables)]
            margins, penalties = (
                jnp.hstack([margins, *walls]),
                jnp.hstack([penalties, jnp.full((count, 2 * size), _HARD)]),
            )
            slopes = jnp.concatenate([slopes, np.tile(np.vstack([unit, -unit]), (count, 1, 1))], 1)
        step, prices = quadratic.solve(
            quadratic.Quadratic(hessian / scale, point.gradient / scale, margins, slopes, penalties)
        )
        prices = scale * prices[:, : point.terms.margins.shape[1]]
        weights = jnp.maximum(1.1 * prices, (now.weights + prices) / 2)
        before, after = (jnp.maximum(-point.terms.margins - own, 0) for own in (0, times(point.slopes.margins, step)))
        expected = (weights * (before - after)).sum() - (point.gradient * step).sum()
        converged = (jnp.abs(step).max() <= tolerance) | (expected <= 0.01 * tolerance**2 * scale)
        return _Search(
            point,
            hessian,
            scale,
            step,
            prices,
            weights,
            expected,
            jnp.ones_like(scale),
            converged,
            ~jnp.isfinite(expected),
            now.evaluations,
        )

    def shortened(now: _Search, point: Point) -> _Search:
        # If even a short step gains nothing, the solver's errors hide any further gain, or there is a kink.
        spent = now.length * jnp.abs(now.step).max() <= tolerance
        first = now.evaluations == 0
        return now._replace(
            length=0.3 * now.length,
            converged=spent & point.usable & ~first,
            stopped=spent,
            step=jnp.where(spent, 0, now.step),
        )

    def iterate(now: _Search) -> _Search:
        variables = now.point.variables + now.length * now.step
        point = traced(variables if bounds is None else jnp.clip(variables, *bounds))
        gain = now.point.terms.merit(now.weights) - point.terms.merit(now.weights)
        accepted = point.usable & ((now.evaluations == 0) | (gain >= 0.01 * now.length * now.expected))
        return lax.cond(accepted, planned, shortened, now, point)._replace(evaluations=now.evaluations + 1)

    zero, no, prices = jnp.zeros((), unit.dtype), jnp.zeros((), bool), jnp.zeros_like(blank.terms.margins)
    start = _Search(
        blank, blank.gauss_newton, zero, 0 * blank.variables, prices, prices, zero, zero, no, no, jnp.int32(0)
    )
    last = lax.while_loop(lambda now: ~(now.converged | now.stopped) & (now.evaluations < most), iterate, start)
    rest = jnp.where(last.converged & (jnp.abs(last.step).max() <= tolerance), last.step, 0)
    return Minimum(last.point, rest, last.converged, last.scale > 0)


def _updated(hessian: Array, old: Point, new: Point, prices: Array) -> Array:
    """Return the BFGS update of the Hessian. Powell's damping keeps each block positive definite."""
    move = new.variables - old.variables
    change = new.gradient - old.gradient - times((new.slopes.margins - old.slopes.margins).mT, prices)
    expected = times(hessian, move)
    assumed, found = ((move * own).sum(1, keepdims=True) for own in (expected, change))
    share = jnp.where(found >= 0.2 * assumed, 1, 0.8 * assumed / (assumed - found))
    change = share * change + (1 - share) * expected

    def outer(vectors: Array) -> Array:
        return vectors[:, :, None] * (vectors / (move * vectors).sum(1, keepdims=True))[:, None]

    later = hessian + outer(change) - outer(expected)
    return select(jnp.isfinite(later).all((1, 2), keepdims=True), later, hessian)
