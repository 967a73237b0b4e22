"""A Dormand-Prince 5(4) step and its error measure. States are stacked on a first axis."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.numerics.derivatives import largest_over_directions
from bioreactor_jax.numerics.rows import total
from bioreactor_jax.numerics.trees import PyTree

_NODES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


class Step(NamedTuple):
    state: jax.Array
    slope: jax.Array
    error: jax.Array
    increment: jax.Array  # The change over the step, before it was rounded into the state.
    flags: PyTree  # What the slope function reported at the end of the step.
    flags_on_the_way: PyTree  # The same flags, set if they were set at any stage.


def _combine(weights: Sequence[float] | jax.Array | np.ndarray, slopes: jax.Array) -> jax.Array:
    return total([weight * slope for weight, slope in zip(weights, slopes, strict=False)])


def dormand_prince(
    slope_at: Callable, state: jax.Array, slope: jax.Array, time: Time, length: Time, flags: PyTree = ()
) -> Step:
    """Take one step. `slope_at(state, time)` gives the slope, and booleans shaped like `flags`.

    The stages run in a loop, which compiles quickly.
    """

    def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
        number, node, weights = row
        new = state + length * _combine(weights, carry[1])
        slope, flags = slope_at(new, time + node * length)
        slopes = lax.dynamic_update_index_in_dim(carry[1], slope, number, 0)
        return (new, slopes, flags, jax.tree.map(jnp.logical_or, carry[3], flags)), None

    slopes = jnp.broadcast_to(slope, (7, *slope.shape))  # The slopes of later stages have zero weight until set.
    rows = (np.arange(1, 7, dtype=np.uint32), _NODES.astype(state.dtype), _WEIGHTS.astype(state.dtype))
    new, slopes, flags, seen = lax.scan(stage, (state, slopes, flags, flags), rows)[0]
    return Step(
        new,
        slopes[-1],
        length * _combine(_ERROR, slopes),
        length * _combine(_WEIGHTS[-1].tolist(), slopes),
        flags,
        seen,
    )


def _worst(ratios: jax.Array) -> jax.Array:
    return ratios.max(0) if ratios.ndim == 1 or len(ratios) > 16 else functools.reduce(jnp.maximum, ratios)


def _size(old: jax.Array, new: jax.Array, floor: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.abs(old), jnp.abs(new)) + floor


@jax.custom_jvp
def error_ratio(
    error: jax.Array, old: jax.Array, new: jax.Array, floor: jax.Array, rtol: jax.Array | float
) -> jax.Array:
    """Return the error of a step divided by its tolerance."""
    return _worst(jnp.abs(error) / _size(old, new, floor)) / rtol


@error_ratio.defjvp
def _error_ratio_with_sensitivities(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """Control the error of the sensitivities too: at a steady state the solution allows any step, but they do not.

    The value thus depends on the tangents, which is sound only where the library itself chooses those.
    """
    (error, old, new, floor, rtol), tangents = lax.stop_gradient((primals, tangents))
    size = _size(old, new, floor)
    theirs = jnp.abs(tangents[0]) / _size(tangents[1], tangents[2], 0.01 * size)
    theirs = largest_over_directions(jnp.where(jnp.isnan(theirs), 0, theirs), error)
    ratio = _worst(jnp.maximum(jnp.abs(error) / size, 0.01 * theirs)) / rtol
    return ratio, jnp.zeros_like(ratio)
