"""The uncertainty of a fit whose likelihood is a Monte Carlo estimate.

Noise in a Jacobian J inflates J'J, and so looks like information. A search on noisy gradients ends only near the
optimum, and a noisy likelihood has a biased optimum. Independent passes of the filter at the fitted point measure all
three effects.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.identification.information import information_from
from bioreactor_jax.identification.levenberg_marquardt import LONGEST_STEP, Search, free_system
from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.trees import select, take

FEWEST_PASSES, MOST_PASSES = 32, 256
# Noise as a fraction of the mean's information. Passes stop below the first. A direction above the second is dropped.
LITTLE_NOISE, MOSTLY_NOISE = 0.05, 0.5
# A search has converged if its squared distance to the optimum, in standard errors, is at most this per unknown.
NEAR = 2.0


class _Average(NamedTuple):
    passes: jax.Array
    usable: jax.Array
    misfit: Misfit
    root: jax.Array  # The mean of the square roots of the information matrix.
    scatter: jax.Array  # The sum of the squares of their deviations from it, (unknowns, unknowns).
    likelihood_scatter: jax.Array  # The sum of squared deviations of the log-likelihood.

    def directions(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return R with R'R = root'root, its transposed inverse, and the fraction of noise in each row's square."""
        gram, covariance = self.root.T @ self.root, information_from(self.root).covariance
        sizes = jnp.sqrt(jnp.where(jnp.diag(gram) > 0, jnp.diag(gram), 1))
        variances, axes = jnp.linalg.eigh(covariance * jnp.outer(sizes, sizes))
        # With a unit diagonal in the information, a direction that is determined has a variance of 1/unknowns or more.
        whitening = (axes * jnp.sqrt(jnp.where(variances > 0.5 / len(sizes), variances, 0))).T / sizes
        noise = self.scatter / jnp.maximum(self.usable * (self.usable - 1), 1)
        shares, rotation = jnp.linalg.eigh(whitening @ noise @ whitening.T)
        inverse = rotation.T @ whitening
        return inverse @ gram, inverse, jnp.where(self.usable > 1, shares, 1)


class _Outcome(NamedTuple):
    point: jax.Array
    misfit: Misfit
    distance: jax.Array  # The squared distance to the optimum, in standard errors.
    nearer: jax.Array  # The point after a Newton step towards the optimum.


def _average_at(problem: Problem, best: Search, point: jax.Array, attempt: jax.Array) -> _Average:
    def unfinished(average: _Average) -> jax.Array:
        noisy = (average.passes < FEWEST_PASSES) | (average.directions()[2].max() > LITTLE_NOISE)
        return noisy & (average.passes < MOST_PASSES) & ~best.failed

    def with_another_pass(average: _Average) -> _Average:
        # The search numbered its passes from zero upward.
        misfit = take(problem(point[None], -1 - average.passes - attempt * MOST_PASSES), 0)
        count, deviation = average.usable + 1, misfit.root_information - average.root
        means = jax.tree.map(
            lambda mean, new: jnp.where(count == 1, new, mean + (new - mean) / count),
            *(part._replace(health=None) for part in (average.misfit, misfit)),
        )
        surprise, weight = misfit.log_likelihood - average.misfit.log_likelihood, (count - 1) / count
        later = _Average(
            average.passes,
            count,
            means._replace(health=misfit.health),
            average.root + deviation / count,
            average.scatter + weight * deviation.T @ deviation,
            average.likelihood_scatter + weight * surprise**2,
        )
        return select(misfit.usable, later, average)._replace(passes=average.passes + 1)

    root = jnp.zeros_like(best.misfit.root_information)
    zero = jnp.zeros((), root.dtype)
    first = _Average(jnp.zeros((), np.int32), zero, best.misfit, root, root.T @ root, zero)
    return lax.while_loop(unfinished, with_another_pass, first)


def _outcome_at(problem: Problem, best: Search, point: jax.Array, attempt: jax.Array) -> _Outcome:
    average = _average_at(problem, best, point, attempt)
    rows, inverse, shares = average.directions()
    kept = shares < MOSTLY_NOISE
    signal = jnp.sqrt(jnp.where(kept, 1 - shares, 1))[:, None]
    rows, inverse = kept[:, None] * rows * signal, kept[:, None] * inverse / signal
    way = -inverse @ free_system(point, average.misfit, best.low, best.high)[0]
    step = way @ inverse
    nearer = jnp.clip(point + step / jnp.maximum(jnp.abs(step).max() / LONGEST_STEP, 1), best.low, best.high)
    # Add the outer product of the remaining step to the covariance. This shrinks the root in that direction.
    stretch = jnp.sqrt(1 + way @ way)
    rows = rows - jnp.outer(way, way @ rows) / (stretch * (stretch + 1))
    # The logarithm of an unbiased estimate is too low by half its variance. Over one standard error, that bias changes
    # by a fraction of about 1 / sqrt(readings), which tilts the likelihood in an unknown direction.
    bias = average.likelihood_scatter / jnp.maximum(average.usable - 1, 1) / 2 / jnp.sqrt(problem.mask.sum())
    misfit = average.misfit._replace(corrected_root=rows / jnp.sqrt(1 + bias**2), bias=bias)
    return _Outcome(point, misfit, jnp.where(average.usable > 1, way @ way, np.inf), nearer)


@outermost_jit
def averaged(problem: Problem, best: Search) -> Search:
    """Return `best` with its misfit averaged over many filter passes, and its information corrected for their noise.

    If the mean score puts the optimum more than a standard error away, one step towards it is tried.
    """

    def attempted(carry: tuple[jax.Array, _Outcome]) -> tuple[jax.Array, _Outcome]:
        attempt, earlier = carry
        later = _outcome_at(problem, best, earlier.nearer, attempt)
        return attempt + 1, select((attempt == 0) | (later.distance < earlier.distance), later, earlier)

    far = jnp.full((), np.inf, best.point.dtype)
    blank = best.misfit._replace(corrected_root=jnp.diag(best.point), bias=far)
    first = jnp.zeros((), np.int32), _Outcome(best.point, blank, far, best.point)
    _, found = lax.while_loop(lambda carry: (carry[0] < 2) & (carry[1].distance > 1), attempted, first)
    return best._replace(point=found.point, misfit=found.misfit, converged=found.distance <= NEAR * len(found.point))
