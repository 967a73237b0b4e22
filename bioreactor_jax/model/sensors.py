"""What the sensors would read, and how likely a reading is."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.dynamics import State, evaluate, like, total
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.structure import Sensor
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.trees import is_traced


class Prediction(NamedTuple):
    """The law of one sensor's reading, given the state. With no noise level declared, `sd` is one."""

    value: jax.Array
    sd: jax.Array

    def spread(self, reading: Any) -> jax.Array:
        """`sd`, kept above zero where purely relative noise meets a prediction of zero."""
        floor = jnp.maximum(1e-7 * jnp.abs(reading), jnp.finfo(self.sd.dtype).tiny ** 0.25)
        return jnp.where(self.sd == 0, floor, self.sd)

    def log_density(self, reading: Any) -> jax.Array:
        sd = self.spread(reading)
        return -0.5 * ((reading - self.value) / sd) ** 2 - jnp.log(sd) - 0.5 * float(np.log(2 * np.pi))

    def draw(self, key: jax.Array) -> jax.Array:
        return self.value + self.sd * jax.random.normal(key, self.value.shape, self.value.dtype)


def predict(model: Model, state: State, time: Any) -> list[Prediction]:
    scope = evaluate(model, state, time)
    predictions = []
    for sensor in model.structure.sensors:
        value = like(scope(sensor.measures), state[0])
        parts = [] if sensor.sd is None else [scope(sensor.sd)]
        parts += [] if sensor.relative_sd is None else [scope(sensor.relative_sd) * value]
        sd = safe.sqrt(total([part**2 for part in parts])) if len(parts) == 2 else jnp.abs(total(parts or [1.0]))
        predictions.append(Prediction(value, jnp.asarray(sd, value.dtype)))
    return predictions


def has_noise_level(sensor: Sensor) -> bool:
    return sensor.sd is not None or sensor.relative_sd is not None


def check_noise_levels(model: Model, used: Iterable[str]) -> None:
    """Each sensor in `used` must say how noisy it is."""
    for sensor in model.structure.sensors:
        given = [str(level.value) for level in (sensor.sd, sensor.relative_sd) if level is not None]
        levels = [model.values.get(title, 1.0) for title in given]
        if sensor.name in used and not is_traced(levels) and not any(np.any(level) for level in levels):
            raise InputError(f"the sensor '{sensor.name}' needs a noise level: give it `sd` or `relative_sd` above 0.")
