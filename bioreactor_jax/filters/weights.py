"""Weights of particles, and how their derivatives survive resampling."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.filters.resampling import SCHEMES
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.numerics.derivatives import derivative_only
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import PyTree


def normalised(log_weights: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the normalised log weights and weights, and the log of their former sum. Zero weights stay zero."""
    top = lax.stop_gradient(log_weights.max())
    shifted = log_weights - jnp.where(top > -np.inf, top, 0)
    weights = jnp.exp(shifted)
    total = jnp.maximum(weights.sum(), 0.5)  # At least one, unless all are zero.
    return shifted - jnp.log(total), weights / total, top + jnp.log(total)


def effective_size(weights: jax.Array) -> jax.Array:
    return 1 / jnp.sum(weights**2)


def gathered(values: PyTree, ancestors: jax.Array) -> PyTree:
    return jax.tree.map(
        lambda row: row.at[..., ancestors].get(mode="promise_in_bounds", wrap_negative_indices=False), values
    )


def resample(
    scheme: str, particles: State, log_weights: jax.Array, weights: jax.Array, stream: Stream
) -> tuple[State, jax.Array, jax.Array]:
    """Return the new particles, their log weights and their ancestors.

    The weights are equal in value but keep their ancestors' derivatives. Without that, the gradient of the
    likelihood has a bias that more particles do not remove.
    """
    ancestors = SCHEMES[scheme](lax.stop_gradient(weights), stream)
    particles, memory = gathered((particles, derivative_only(log_weights)), ancestors)
    return particles, memory - memory.mean() - float(np.log(len(weights))), ancestors
