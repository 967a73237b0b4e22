"""Sizes and speeds from the model, so that default gains do not depend on its units."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from bioreactor_jax.analysis.observability import readings_at
from bioreactor_jax.analysis.stoichiometry import biomasses, yield_matrix
from bioreactor_jax.model import dynamics, sensors
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sizes import sizes_with_slopes

ASSUMED_NOISE = 0.02


def nonzero_size(values: ArrayLike) -> jax.Array:
    return jnp.where(values == 0, 1, jnp.abs(values))


def state_sizes(model: Model) -> jax.Array:
    return jnp.stack(sizes_with_slopes(model))


def sensor_sds(model: Model) -> jax.Array:
    """Return each sensor's standard deviation at the typical state. One that declares no noise is given 2%."""
    laws = sensors.predict(model, sizes_with_slopes(model), 0.0)
    sizes = [nonzero_size(jnp.nan_to_num(law.value)) for law in laws]
    declared = [
        law.sd_at(size) * (size if law.logarithmic else 1) if sensors.has_noise_level(sensor) else 0
        for law, size, sensor in zip(laws, sizes, model.structure.sensors, strict=True)
    ]
    return jnp.stack([jnp.where(sd > 0, sd, ASSUMED_NOISE * size) for sd, size in zip(declared, sizes, strict=True)])


def process_speed(model: Model, also: Collection[str] = ()) -> jax.Array:
    """Return the process's speed at the typical state, in 1/time.

    It is the larger of the dilution rate and the fastest turnover among the biomasses and the states in `also`.
    """
    structure, sizes = model.structure, state_sizes(model)
    scope = dynamics.evaluate(model, tuple(sizes), 0.0)
    rates = jnp.asarray([scope(reaction.rate) for reaction in structure.reactions], sizes.dtype)
    turnover = jnp.abs(yield_matrix(structure, scope) * rates).sum(1) / sizes
    living = [structure.states.index(title) for title in (*biomasses(structure), *sorted(also))]
    speed = turnover[jnp.array(living)].max() if living else turnover.max()
    return nonzero_size(speed if structure.dilution is None else jnp.maximum(speed, scope(structure.dilution)))


def tracking_speed(model: Model, columns: list[int]) -> jax.Array:
    """Return 2 sqrt(M / noise), which balances lag against noise for a rate that changes by at most M per unit time.

    M is taken as the square of the process's own speed, and the noise is relative to the signal.
    """
    sizes = nonzero_size(jnp.nan_to_num(readings_at(model, state_sizes(model), 0.0)))
    noise = (sensor_sds(model) / sizes)[jnp.array(columns)].min()
    return 2 * process_speed(model) / jnp.sqrt(jnp.clip(noise, 1e-3, 0.2))
