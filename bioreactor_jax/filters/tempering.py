"""Take in a sharp reading by stages, spreading the particles again after each (Musso, Oudjane and Le Gland 2001)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.filters.weights import effective_size, normalised, resample
from bioreactor_jax.model.dynamics import State, arranged
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.matrices import cholesky, gram
from bioreactor_jax.numerics.random import Purpose, Stream

MOST_STAGES = 24


def spread_out(model: Model, particles: State, stream: Stream) -> State:
    """Smooth evenly weighted particles with a kernel that keeps their mean and covariance (Liu and West 2001).

    A species that has died out stays dead.
    """
    cloud = rows.stacked(particles)
    states, count = cloud.shape
    width = (4 / (count * (states + 2))) ** (1 / (states + 4))
    offsets = cloud - cloud[:, :1]
    offsets = offsets - offsets.mean(1, keepdims=True)
    normals = stream.normals(0, states, count, unrolled=False).astype(cloud.dtype)
    moved = cloud + ((1 - width**2) ** 0.5 - 1) * offsets + width * cholesky(gram(offsets) / count) @ normals
    bounded = ~np.array(model.structure.signed)[:, None]
    # A state that only events change, such as a valve or a due time, cannot take intermediate values.
    held = np.array([title in model.structure.discrete for title in model.states])[:, None]
    return arranged(model, jnp.where(held | (bounded & ((cloud == 0) | (moved < 0))), cloud, moved))


def _affordable_power(
    log_weights: jax.Array, score: jax.Array, most: jax.Array | float, wanted: jax.Array | float
) -> jax.Array:
    """Return the power of the likelihood, at most `most`, that lowers the effective sample size to `wanted`."""
    log_weights, score, most = lax.stop_gradient((log_weights, score, most))

    def halve(_: jax.Array, ends: tuple) -> tuple:
        middle = (ends[0] + ends[1]) / 2
        enough = effective_size(normalised(log_weights + most * jnp.exp(middle) * score)[1]) >= wanted
        return jnp.where(enough, middle, ends[0]), jnp.where(enough, ends[1], middle)

    return most * jnp.exp(lax.fori_loop(0, 9, halve, (jnp.full((), -40, score.dtype), jnp.zeros((), score.dtype)))[0])


def temper(
    model: Model, scheme: str, score_of: Callable, particles: State, log_weights: jax.Array, stream: Stream
) -> tuple[State, jax.Array, jax.Array, jax.Array]:
    """Apply the likelihood in stages. Each but the last halves the effective sample size, and is then resampled.

    Return the particles, their log weights, their ancestors, and whether the stages sufficed. The weights include the
    last stage and are not normalised, so that they sum to the likelihood.
    """
    count = len(log_weights)

    def stage(carry: tuple, number: Any) -> tuple[tuple, None]:
        particles, log_weights, score, left, ancestors, done = carry

        def go_on() -> tuple:
            wanted = effective_size(normalised(log_weights)[1]) / 2

            def partly() -> tuple:
                power = _affordable_power(log_weights, score, left, wanted)
                shifted, weights, log_total = normalised(log_weights + power * score)
                fork = stream.fork(Purpose.SEGMENT, number)
                chosen, even, parents = resample(scheme, particles, shifted, weights, fork)
                moved = spread_out(model, chosen, fork.fork(Purpose.WIENER))
                return moved, even + log_total, score_of(moved), left - power, ancestors[parents], done

            _, weights, log_total = normalised(log_weights + left * score)
            fits = (effective_size(weights) >= wanted) | (log_total == -np.inf)
            return lax.cond(fits, lambda: (*carry[:-1], jnp.ones((), bool)), partly)

        return lax.cond(done, lambda: carry, go_on), None

    first = (
        particles,
        log_weights,
        score_of(particles),
        jnp.ones((), log_weights.dtype),
        lax.iota(np.int32, count),
        jnp.zeros((), bool),
    )
    particles, log_weights, score, left, ancestors, done = lax.scan(stage, first, np.arange(MOST_STAGES))[0]
    return particles, log_weights + left * score, ancestors, done
