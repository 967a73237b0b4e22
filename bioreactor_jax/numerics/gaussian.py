"""Propagate a Gaussian belief through a function by a quadrature rule, and condition it on a reading."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.errors import InputError
from bioreactor_jax.numerics import matrices, rows, safe
from bioreactor_jax.numerics.matrices import Matrix, column, entries_of, gram, like
from bioreactor_jax.numerics.rows import Rows
from bioreactor_jax.numerics.trees import PyTree

MOST_POINTS = 100_000
# Up to this many points times states squared, matrices are held entry by entry.
MOST_UNROLLED = 300

# Maps a value for each state to a value for each output. The values are arrays of any one shape.
Function = Callable[[Rows], Rows]
# Computes a stage of the work. Batches of runs use it to keep XLA from repeating stages.
Stage = Callable[[Callable[[], Any]], Any]


def directly(stage: Callable[[], PyTree]) -> PyTree:
    return stage()


class Belief(NamedTuple):
    """The distribution of x = mean + root ξ, with ξ standard normal. For smoothing, `link` is Cov(x, an earlier ξ)."""

    mean: Matrix
    root: Matrix
    link: Matrix | None = None
    extra: PyTree = None  # Passed through a transform unchanged.


class Rule(NamedTuple):
    """How to take an expectation: by "linearisation", or at "unscented" or "gauss-hermite" points.

    A `kappa` of None places the points as if the noise were a part of the state. With a `rank`, points lie along
    that many principal directions only.
    """

    kind: str
    alpha: float = 1.0
    beta: float = 0.0
    kappa: float | None = 0.0
    order: int = 3
    rank: int | None = None

    def points(self, size: int, noises: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the standard normal's points, as columns, and their weights for the mean and for the covariance."""
        size = min(size, self.rank or size)
        if self.kind == "gauss-hermite":
            if self.order**size > MOST_POINTS:
                raise InputError(f"Gauss-Hermite needs {self.order}^{size} points here. Use the unscented filter.")
            nodes, weights = np.polynomial.hermite_e.hermegauss(self.order)
            grid = np.array(list(itertools.product(range(self.order), repeat=size))).T
            products = (weights / weights.sum())[grid].prod(0)
            return nodes[grid], products, products
        reach = self.alpha**2 * (size + (noises if self.kappa is None else self.kappa))
        if not reach > 0:
            raise InputError(f"kappa must be above minus the number of states, {-size}.")
        weights = np.r_[1 - size / reach, np.full(2 * size, 0.5 / reach)]
        axes = reach**0.5 * np.eye(size)
        return (
            np.c_[np.zeros(size), axes, -axes],
            weights,
            weights + np.eye(2 * size + 1)[0] * (1 - self.alpha**2 + self.beta),
        )

    def apart(self, size: int) -> bool:
        """Whether a state of this size is best held entry by entry."""
        return (
            self.rank is None
            and (self.order**size if self.kind == "gauss-hermite" else 2 * size + 1) * size**2 <= MOST_UNROLLED
        )


LINEARISATION = Rule("linearisation")


class Transform:
    """function(x) ≈ mean + slope ξ + a residual that is independent of ξ, for x drawn from the belief.

    `noises` is how many standard normals will be added to the result. Under a reduced rank the directions that are
    left out have no effect on the function, or pass through it unchanged if it is a `motion` of the state.
    """

    def __init__(
        self,
        rule: Rule,
        function: Function,
        belief: Belief,
        noises: int = 0,
        motion: bool = False,
        stage: Stage = directly,
    ) -> None:
        self.belief, root, whole = belief, belief.root, not isinstance(belief.root, matrices.Entries)
        self._weights: Matrix
        self._passed: Matrix | None = None
        if rule.kind == "linearisation":
            mean, directions = belief.mean[:, 0] if whole else tuple(entries_of(belief.mean)), root
            if not whole:
                pairs = zip(matrices.rows_of(root), mean, strict=True)
                directions = tuple(jnp.broadcast_to(row.T, (*jnp.shape(x), len(row))).T for row, x in pairs)
            outputs, axis = (lambda x: (rows.stacked if whole else list)(function(x))), int(whole)
            along = jax.vmap(lambda tangent: jax.jvp(outputs, (mean,), (tangent,)), axis, (None, axis))
            value, slopes = stage(lambda: along(directions))
            self.mean, self._deviations = column(root, value), like(root, slopes)
            self._points, self._weights, self._spread_weights = like(root, np.eye(root.shape[1])), None, None
            return
        points, weights, spread_weights = rule.points(root.shape[1], noises)
        self._points = like(root, points)
        if len(points) < root.shape[1]:
            principal = _principal_axes(root)
            self._points = principal[:, : len(points)] @ self._points
            rest = principal[:, len(points) :]
            self._passed = root @ rest @ rest.T if motion else None
        self._weights, self._spread_weights = like(root, weights[None]), like(root, spread_weights[None])
        inputs = stage(lambda: matrices.rows_of(root @ self._points + belief.mean))
        values = like(root, stage(lambda: rows.like(function(inputs), inputs[0])))
        # Differences from one of the values keep a constant exactly constant.
        offsets = values - values[:, :1]
        shift = stage(lambda: offsets @ self._weights.T)
        self.mean, self._deviations = values[:, :1] + shift, offsets - shift

    @cached_property
    def slope(self) -> Matrix:
        if self._weights is None:
            return self._deviations
        slope = self._deviations @ (self._points * self._weights).T
        return slope if self._passed is None else slope + self._passed

    @property
    def covariance(self) -> Matrix:
        covariance = gram(self._deviations, self._spread_weights)
        return covariance if self._passed is None else covariance + gram(self._passed)

    @property
    def variances(self) -> jax.Array:
        squares = matrices.array(self._deviations) ** 2
        return (squares if self._weights is None else squares * matrices.array(self._spread_weights)).sum(1)

    @property
    def residual(self) -> Matrix:
        """The covariance of the residual.

        It is summed from the residuals themselves: a difference of covariances would round away a precise sensor's
        noise.
        """
        if self._weights is None:
            return like(self.mean, np.zeros((self.mean.shape[0],) * 2))
        return gram(self._deviations - self.slope @ self._points, self._spread_weights)

    def moved(self, added: Matrix | None = None, stage: Stage = directly) -> Belief:
        """The belief about the function's value, plus independent noise with the covariance `added`."""
        covariance = stage(lambda: self.covariance if added is None else self.covariance + added)
        link = self.belief.link
        if link is not None:
            size = link.shape[0]  # Any further columns of the root are noise.
            link = self.slope[:, :size] @ matrices.solve_lower(self.belief.root[:size, :size], link)
        return Belief(self.mean, stage(lambda: matrices.cholesky(covariance)), link, self.belief.extra)


class AffineTransform(Transform):
    """The exact transform for the function matrix x + offset, where `offset` is a column."""

    def __init__(self, matrix: Any, offset: Any, belief: Belief) -> None:
        root = belief.root
        self.belief, self._passed, self._weights, self._spread_weights = belief, None, None, None
        self.mean = like(root, matrix) @ belief.mean + like(root, offset)
        self._deviations = like(root, matrix) @ root


def _principal_axes(root: jax.Array) -> jax.Array:
    """The directions of ξ, as columns, in falling order of how much of the correlation matrix they explain."""
    root = jax.lax.stop_gradient(root)
    sd = jnp.linalg.norm(root, axis=1, keepdims=True)
    return jnp.linalg.eigh(gram((root / jnp.where(sd == 0, 1, sd)).T))[1][:, ::-1]


class Evidence(NamedTuple):
    """What a reading says about a Gaussian signal.

    `score` is the derivative of `log_density` with respect to the signal's mean. `noise` is the variance of the
    Gaussian noise that would make a reading equally informative.
    """

    log_density: jax.Array
    score: jax.Array
    noise: jax.Array

    def only_if(self, present: ArrayLike) -> "Evidence":
        return Evidence(
            jnp.where(present, self.log_density, 0),
            jnp.where(present, self.score, 0),
            jnp.where(present, self.noise, np.inf),
        )


def gaussian_evidence(surprise: jax.Array, variance: jax.Array, noise: jax.Array) -> Evidence:
    total = safe.variance(variance + noise)
    return Evidence(-0.5 * (surprise**2 / total + jnp.log(2 * np.pi * total)), surprise / total, noise)


def condition(belief: Belief, slope: Matrix, evidence: Evidence) -> Belief:
    """Update the belief with evidence about the signal `slope` @ ξ, where `slope` is one row."""
    mean = belief.mean + belief.root @ slope.T * evidence.score
    return Belief(mean, matrices.conditioned_root(belief.root, slope, evidence.noise))


def smoothed(filtered: Belief, predicted: Belief, later: Belief) -> Belief:
    """Take one Rauch-Tung-Striebel smoothing step.

    `predicted` and `later` are the predicted and smoothed beliefs at the next time. `predicted.link` is to `filtered`.
    """
    coupling = matrices.solve_lower(predicted.root, predicted.link)
    gain = filtered.root @ coupling.T
    identity = like(coupling, np.eye(coupling.shape[0]))
    unexplained = filtered.root @ matrices.cholesky(identity - gram(coupling.T))
    mean = filtered.mean + gain @ matrices.solve_lower(predicted.root, later.mean - predicted.mean)
    return Belief(
        mean, matrices.cholesky(gram(unexplained) + gram(gain @ matrices.solve_lower(predicted.root, later.root)))
    )
