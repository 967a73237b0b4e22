"""The algebraic observer: the state that fits the readings and their derivatives. It needs no initial estimate."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.analysis.observability import readings_at
from bioreactor_jax.analysis.sensor_forms import chosen_sensors
from bioreactor_jax.analysis.stoichiometry import generic
from bioreactor_jax.errors import InputError
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics import ranks
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.numerics.trees import real_type, record, static
from bioreactor_jax.observers import tuning
from bioreactor_jax.observers.integration import integrate
from bioreactor_jax.observers.kinetics import Wish, kinetics_of
from bioreactor_jax.observers.observer import Observer, after_event, common_settings, point_summary
from bioreactor_jax.observers.signals import Signal
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.steppers.methods import checked_count

ITERATIONS = 12


class _Window(NamedTuple):
    """The latest readings of each sensor, (sensors, window). `weights` are zero where there is none yet."""

    times: jax.Array
    values: jax.Array
    weights: jax.Array


def differentiate(window: _Window, time: Time) -> tuple[jax.Array, jax.Array]:
    """Return one sensor's value and time derivative from a least-squares parabola, and the variances of these.

    The variances are relative to that of one reading.
    """
    ages = jnp.where(window.weights > 0, window.times - time, 0)
    span = tuning.nonzero_size(ages.min())
    powers = (ages[:, None] / span) ** np.arange(3) * window.weights[:, None]
    moments = (
        (jnp.diff(window.times, prepend=-np.inf) > 0) | (jnp.diff(window.weights, prepend=0) > 0)
    ) @ window.weights
    # Two distinct times give only a line, and one only a value.
    enough = np.arange(3) < moments
    inverse = jnp.linalg.inv((powers * enough).T @ (powers * enough) + jnp.diag(1.0 - enough))
    scale = jnp.stack([1, 1 / span])
    fitted = (inverse @ (powers * enough).T @ window.values)[:2] * scale
    return fitted, jnp.where(enough[:2], jnp.diag(inverse)[:2] * scale**2, np.inf)


def _drift(model: Model, state: jax.Array, time: Time) -> jax.Array:
    return jnp.stack(dynamics.drift(model, tuple(state), time))


def _outputs(model: Model, state: jax.Array, time: Time) -> jax.Array:
    """Return each predicted reading and its time derivative, with shape (sensors, 2)."""
    time = jnp.asarray(time, real_type())
    both = jax.jvp(
        functools.partial(readings_at, model), (state, time), (_drift(model, state, time), jnp.ones_like(time))
    )
    return jnp.stack(both, 1)


@jax.jit
def _sensitivity(model: Model) -> jax.Array:
    return jax.jacfwd(lambda state: _outputs(model, state, 0.0))(tuning.state_sizes(model))


@functools.lru_cache(maxsize=256)
def _determined(structure: Structure, sensors: tuple[str, ...] | None) -> np.ndarray:
    columns = np.isin([sensor.name for sensor in structure.sensors], chosen_sensors(structure, sensors))
    with jax.ensure_compile_time_eval():
        rows = np.asarray(_sensitivity(generic(structure)))[columns].reshape(-1, len(structure.states))
    exact = np.isin(structure.states, [VOLUME] * ("volume" in structure.declaration["reactor"]))
    return np.array(ranks.spanned(rows * ~exact, np.eye(len(exact))))


@record
class Algebraic(Observer):
    """The algebraic observer. It integrates the model between samples only to get a first guess for the next fit."""

    window: int = static()

    def reported(self, model: Model) -> tuple[str, ...]:
        structure = model.structure
        missing = [
            title
            for title, determined in zip(model.states, _determined(structure, self.sensors), strict=True)
            if not determined
        ]
        missing = [title for title in missing if title != VOLUME or title in structure.declaration["species"]]
        states = [title for title in model.states if title not in missing and title in structure.quantities]
        return (*states, *kinetics_of(structure, Wish((), ())).expressions(structure, missing))

    def check(self, model: Model) -> None:
        direct = {sensor.measures.value for sensor in model.structure.sensors if sensor.name in self.used(model)}
        if not set(np.array(model.states)[_determined(model.structure, self.sensors)]).difference(direct):
            raise InputError(
                f"the readings of {', '.join(self.used(model))} and their slopes determine no other state. Add a "
                "sensor, or use a filter."
            )

    def start(self, model: Model, state: jax.Array, signal: jax.Array, read: jax.Array) -> tuple:
        return state, _Window(*[jnp.zeros((len(signal), self.window), state.dtype)] * 3)

    def cross(self, model: Model, internal: tuple, signal: Signal) -> tuple[tuple, Health]:
        state, health = integrate(
            _drift, model, internal[0], tuning.state_sizes(model), signal, self.dt, lambda state, _: state
        )
        return (state, internal[1]), health

    def sampled(self, model: Model, internal: tuple, signal: Signal, knot: Knot) -> tuple:
        read = knot.mask & np.isin(model.sensors, self.used(model))
        news = (jnp.full_like(knot.readings, knot.time), knot.readings, jnp.ones_like(knot.readings))
        window = _Window(
            *(
                jnp.where(read[:, None], jnp.c_[old[:, 1:], new], old)
                for old, new in zip(internal[1], news, strict=True)
            )
        )
        wanted, variances = jax.vmap(differentiate, (0, None))(window, knot.time)
        weights = 1 / jnp.sqrt(variances) / tuning.sensor_sds(model)[:, None]
        sizes = tuning.state_sizes(model) * _determined(model.structure, self.sensors)
        lowest = jnp.where(np.array(model.structure.signed), -np.inf, 0)

        def improve(_: jax.Array, state: jax.Array) -> jax.Array:
            slopes, misfit = jax.jacfwd(
                lambda x: (((_outputs(model, x, knot.time) - wanted) * weights).ravel(),) * 2, has_aux=True
            )(state)
            return jnp.maximum(
                state - sizes * jnp.linalg.lstsq(slopes * sizes, misfit, rcond=jnp.finfo(real_type()).eps ** 0.6)[0],
                lowest,
            )

        return lax.fori_loop(0, ITERATIONS, improve, internal[0]), window

    def state(self, model: Model, internal: tuple, signal: jax.Array, time: Time) -> jax.Array:
        return internal[0]

    def summary(self, model: Model, internal: tuple, signal: jax.Array, time: Time) -> Summary:
        scope = dynamics.evaluate(model, tuple(internal[0]), time)
        return point_summary([scope[title] for title in self.reported(model)])

    def jump(self, model: Model, internal: tuple, knot: Knot, signals: tuple) -> tuple:
        state = after_event(model, internal[0], knot)
        return state, internal[1]._replace(weights=internal[1].weights * (state == internal[0]).all())

    def cautions(self, result: Estimate) -> list[str]:
        left = [title for title in result.model.structure.declaration["species"] if title not in result.mean]
        return super().cautions(result) + [f"The readings and their slopes do not determine {', '.join(left)}."] * bool(
            left
        )


def algebraic(*, window: int = 9, sensors: Iterable[str] | None = None) -> Algebraic:
    """The states that follow from the readings and their first derivatives. It needs all of the kinetics.

    Each derivative is that of a least-squares parabola through the sensor's last `window` readings. Two make it a plain
    difference, which magnifies noise; more of them smooth it, and lag behind a sudden change. An event empties the
    window.
    """
    return Algebraic(*common_settings(sensors, None), checked_count("window", window, 2))  # type: ignore[call-arg]
