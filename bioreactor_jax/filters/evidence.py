"""What a reading says about a Gaussian signal, for each kind of sensor noise. Each matches the exact moments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from bioreactor_jax.model.sensors import HALF_LOG_TWO_PI
from bioreactor_jax.numerics.gaussian import Evidence, gaussian_evidence

MIXTURE_NODES = 96


def _matched(log_density: Array, score: Array, curvature: Array, variance: Array) -> Evidence:
    """Evidence that would widen the belief leaves its width as it is."""
    informative = curvature * variance > 1e-12
    return Evidence(
        log_density, score, jnp.where(informative, 1 / jnp.where(informative, curvature, 1) - variance, np.inf)
    )


def below_limit(margin: Array, variance: Array, noise: Any) -> Evidence:
    """The signal plus Gaussian noise was at most `margin` above the signal's mean."""
    total = variance + noise
    z = margin / jnp.sqrt(total)
    log_probability = special.log_ndtr(z)
    hazard = jnp.exp(-0.5 * z**2 - HALF_LOG_TWO_PI - log_probability)
    return _matched(log_probability, -hazard / jnp.sqrt(total), jnp.clip(hazard * (z + hazard), 0, 1) / total, variance)


def student(surprise: Array, variance: Array, noise: Array, freedom: Array | float) -> Evidence:
    """Student's t is a mixture of Gaussians whose precision has a gamma law. The sum runs over its logarithm."""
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
