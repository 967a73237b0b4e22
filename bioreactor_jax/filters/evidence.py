"""The update of a Gaussian signal by a reading, for each kind of sensor noise. Each matches the exact moments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from bioreactor_jax.model.sensors import HALF_LOG_TWO_PI
from bioreactor_jax.numerics.gaussian import Evidence, gaussian_evidence
from bioreactor_jax.numerics.trees import select

MIXTURE_NODES = 96


def _matched(log_density: Array, score: Array, curvature: Array, variance: Array) -> Evidence:
    """Return the Gaussian evidence with this score and curvature. It never increases the variance of the belief."""
    informative = curvature * variance > 1e-12
    return Evidence(
        log_density, score, jnp.where(informative, 1 / jnp.where(informative, curvature, 1) - variance, np.inf)
    )


def below_limit(margin: Array, variance: Array, noise: Any) -> Evidence:
    """Return the evidence that the signal plus Gaussian noise was at most `margin` above the signal's mean."""
    total = variance + noise
    z = margin / jnp.sqrt(total)
    log_probability = special.log_ndtr(z)
    hazard = jnp.exp(-0.5 * z**2 - HALF_LOG_TWO_PI - log_probability)
    return _matched(log_probability, -hazard / jnp.sqrt(total), jnp.clip(hazard * (z + hazard), 0, 1) / total, variance)


def student(surprise: Array, variance: Array, noise: Array, freedom: Array | float) -> Evidence:
    """Return the evidence of a reading with Student's t noise.

    That is a mixture of Gaussians whose precision has a gamma distribution. The quadrature is over the log precision.
    """
    half = freedom / 2
    likeliest = jnp.minimum(jnp.log((freedom + 1) / (freedom + surprise**2 / (variance + noise))), 0)
    ends = jax.lax.stop_gradient(
        (likeliest - 5 / jnp.sqrt(half) - 12 / half, jnp.log1p(6 / jnp.sqrt(half) + 12 / half))
    )
    nodes, spacing = jnp.linspace(*ends, MIXTURE_NODES, retstep=True)
    prior = half * (jnp.log(half) + nodes - jnp.exp(nodes)) - special.gammaln(half) + jnp.log(spacing)
    parts = gaussian_evidence(surprise, variance, noise * jnp.exp(-nodes))
    weights = jax.nn.softmax(prior + parts.log_density)
    score = weights @ parts.score
    curvature = weights @ (1 / (variance + parts.noise) - (parts.score - score) ** 2)
    return _matched(special.logsumexp(prior + parts.log_density), score, curvature, variance)


def laplace(surprise: Array, variance: Array, noise: Array) -> Evidence:
    """Return the evidence of a reading with Laplace noise. `noise` is the square of its scale.

    For a far wider signal the exact form loses precision, so a Gaussian of the same variance is used.
    """
    eps, scale = jnp.finfo(surprise.dtype).eps, jnp.sqrt(noise)
    wide = variance > eps ** (-1 / 3) * noise
    ratio, z = jnp.sqrt(jnp.where(wide, 1, variance / noise + eps**0.5)), jnp.where(wide, 0, surprise / scale)
    above, below = (-side * z + special.log_ndtr(side * z / ratio - ratio) for side in (1, -1))
    log_density = jnp.logaddexp(above, below) + ratio**2 / 2 - np.log(2)
    score = jnp.tanh((above - below) / 2)
    peak = jnp.exp(-0.5 * (z / ratio) ** 2 - HALF_LOG_TWO_PI - log_density) / ratio
    exact = _matched(log_density - jnp.log(scale), score / scale, (score**2 - 1 + peak) / noise, variance)
    return select(wide, gaussian_evidence(surprise, variance, 2 * noise), exact)
