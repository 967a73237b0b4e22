"""The extended Luenberger observer, whose gain sets how fast the error fades."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import is_traced, record
from bioreactor_jax.observers import tuning
from bioreactor_jax.observers.extended import Extended, corrected, generic_indices, optional_array
from bioreactor_jax.observers.integration import integrate
from bioreactor_jax.observers.kalman import Kalman
from bioreactor_jax.observers.kinetics import checked_start, wish
from bioreactor_jax.observers.observer import common_settings, optional_positive
from bioreactor_jax.observers.signals import Signal
from bioreactor_jax.results.health import Health


def placed_gain(slopes: jax.Array, outputs: jax.Array, indices: list[int], poles: jax.Array) -> jax.Array:
    """Return the gain G for which slopes - G outputs has these `poles`, by Ackermann's formula for several outputs."""
    rows = [(index, power) for index, count in enumerate(indices) for power in range(count)]
    inverse = jnp.linalg.inv(
        jnp.stack([outputs[index] @ jnp.linalg.matrix_power(slopes, power) for index, power in rows])
    )
    used, ends = np.flatnonzero(indices), np.cumsum(indices)
    shaped, leading = [], []
    for index in used:
        column = inverse[:, ends[index] - 1]
        leading.append(outputs[used] @ jnp.linalg.matrix_power(slopes, indices[index] - 1) @ column)
        for position in range(ends[index] - indices[index], ends[index]):
            column = slopes @ column - poles[position] * column
        shaped.append(column)
    return jnp.zeros_like(outputs).at[used].set(jnp.linalg.solve(jnp.stack(leading), jnp.stack(shaped))).T


@record
class Luenberger(Extended):
    poles: Any
    gain: Any
    adaptation: Any

    def check(self, model: Model) -> None:
        super().check(model)
        shape = (len(model.states), len(self.used(model)))
        poles = (self.poles, corrected(model.structure, self.wanted).shape)
        self.check_shapes(model, {"poles": poles, "gain": (self.gain, shape), "adaptation": (self.adaptation, shape)})
        if self.gain is None:
            _check_observable(self, model)
        if self.gain is not None and self.kinetics(model).unknown and self.adaptation is None:
            raise InputError("with a fixed `gain`, the unknowns need an `adaptation` gain too.")

    def start(self, model: Model, state: jax.Array, signal: jax.Array, read: jax.Array) -> tuple:
        return (self.joint(model, state),)

    def cross(self, model: Model, internal: tuple, signal: Signal) -> tuple[tuple, Health]:
        sizes, count, kept = self.sizes(model), len(model.states), corrected(model.structure, self.wanted)
        # Linearise a little above zero: the gain is infinite where a rate no longer depends on a state, as happens once
        # its substrate has run out.
        lowest = jnp.where(np.r_[model.structure.signed, np.ones(len(sizes) - count)] > 0, -np.inf, 1e-3 * sizes)

        def slope(inside: Model, tree: tuple, time: Time) -> tuple:
            drift, error = self.slope_and_error(inside, tree[0], signal, time)
            if self.gain is not None:
                change = self.linearised(inside, tree[0], time)[0][:count, count:].T
                adapted = change @ _times(self.adaptation, error, count) if len(change) else drift[count:]
                return (drift + jnp.concatenate([_times(self.gain, error, count), adapted]),)
            slopes, outputs = self.linearised(inside, jnp.maximum(tree[0], lowest), time)
            slopes, outputs = (slopes * sizes / sizes[:, None])[np.ix_(kept, kept)], (outputs * sizes)[:, kept]
            poles = jnp.broadcast_to(self.poles, kept.shape)
            gain = placed_gain(slopes, outputs, generic_indices(model.structure, self.wanted, self.sensors), poles)
            return (drift.at[kept].add(sizes[kept] * (jnp.where(jnp.isfinite(gain), gain, 0) @ error)),)

        return integrate(slope, model, internal, (sizes,), signal, self.dt, lambda tree, _: tree[0][:count])


def _times(gain: jax.Array, error: jax.Array, count: int) -> jax.Array:
    return jnp.broadcast_to(gain.reshape(len(gain), -1) if gain.ndim else gain, (count, len(error))) @ error


@record
class Hastened(Kalman):
    """A Luenberger observer that moves only the slow poles, by the smallest gain.

    That gain comes from a Riccati equation with forgetting. Placing every pole would slow a fast mode such as dissolved
    oxygen, with gains that magnify any error.
    """

    def check(self, model: Model) -> None:
        super().check(model)
        _check_observable(self, model)

    def usual_speed(self, model: Model) -> jax.Array | float:
        return 3 * tuning.process_speed(model) if self.speed is None else self.speed

    def growth(self, model: Model, spread: jax.Array, state: jax.Array, time: Time) -> jax.Array:
        return self.usual_speed(model) * (spread - spread / self.sizes(model) ** 2 @ spread)


def _check_observable(observer: Extended, model: Model) -> None:
    if shortfall := observer.shortfall(model):
        raise InputError(
            f"the poles cannot be placed: {shortfall}. Add a sensor, or use the Kalman observer, which lets the rest "
            "follow the model."
        )


def luenberger(
    *,
    speed: float | None = None,
    poles: Any = None,
    free: Iterable[str] = (),
    per: Mapping[str, str | float] | None = None,
    start: Mapping[str, float] | None = None,
    gain: Any = None,
    adaptation: Any = None,
    sensors: Iterable[str] | None = None,
    dt: float | None = None,
) -> Extended:
    """The extended Luenberger observer, whose gain sets the poles of the linearised error anew at each moment.

    Parameters
    ----------
    speed
        The rate at which errors that would last are made to fade, in 1/time; by default three times that of the
        process. Modes that fade at over half of it are left alone.
    poles
        In place of that, a negative pole for each state but the volume, and then for each unknown. This suits a small
        model with no fast mode.
    free, per, start
        What to estimate along with the states, as for `rates`. By default the kinetics are trusted.
    gain, adaptation : arrays (states, sensors)
        Fixed gains in place of poles: x' = f + gain e and θ' = (∂f/∂θ)ᵀ adaptation e.
    sensors, dt
        As for `asymptotic`.
    """
    poles, gain, adaptation = map(optional_array, (poles, gain, adaptation))
    if sum(setting is not None for setting in (speed, poles, gain)) > 1 or (gain is None and adaptation is not None):
        raise InputError("give one of `speed`, `poles` and `gain`; `adaptation` goes with `gain`.")
    if poles is not None and not is_traced(poles) and not np.all(poles < 0):
        raise InputError(f"poles must be negative, got {poles}.")
    shared: tuple = (
        *common_settings(sensors, dt),
        wish(per or {}, free),
        checked_start(start),
        optional_positive("speed", speed),
    )
    if poles is None and gain is None:
        return Hastened(*shared, None, None, None)  # type: ignore[call-arg]
    return Luenberger(*shared, poles, gain, adaptation)  # type: ignore[call-arg]
