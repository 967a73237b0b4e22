"""The extended Luenberger and Kalman observers: the model, corrected by a gain times the error of its readings.

Unknown parameters and rates join the state as constants, which makes either one an adaptive observer.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.analysis.observability import readings_at
from bioreactor_jax.analysis.sensor_forms import sensor_forms
from bioreactor_jax.analysis.stoichiometry import generic, table_of, yield_matrix
from bioreactor_jax.errors import InputError
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.numerics import ranks
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.numerics.trees import as_real, is_traced, record, static
from bioreactor_jax.observers import tuning
from bioreactor_jax.observers.integration import integrate
from bioreactor_jax.observers.kinetics import Kinetics, Wish, checked_start, kinetics_of, transport_formulas, wish
from bioreactor_jax.observers.observer import Observer, after_event, common_settings, optional_positive, point_summary
from bioreactor_jax.observers.signals import Signal
from bioreactor_jax.simulation.moments import covariance_rate
from bioreactor_jax.simulation.stepper import Health
from bioreactor_jax.simulation.timeline import Knot


def _motion(model: Model, wanted: Wish, sensors: tuple[str, ...] | None, joint: jax.Array, time: Any) -> tuple:
    """The slope of the states and unknowns, and the readings."""
    structure, kinetics, count = model.structure, kinetics_of(model.structure, wanted), len(model.states)
    model = kinetics.bound(model, joint[count:])
    # A law may have a pole below zero, but the error of a linear term must stay linear there.
    raw, clipped = (dynamics.evaluate(model, tuple(joint[:count]), time, clip=own) for own in (False, True))
    given_up = [
        any(own.value in kinetics.unknown for own in rate.factors())
        and all(not own.arguments for own in rate.factors())
        for rate in kinetics.rates
    ]
    rates = jnp.asarray(
        [(raw if own else clipped)(rate) for rate, own in zip(kinetics.rates, given_up, strict=True)], joint.dtype
    )
    drift = yield_matrix(structure, clipped) @ rates + table_of(raw, [transport_formulas(structure, [])], count)[0]
    readings, rows = readings_at(model, joint[:count], time), []
    for form in sensor_forms(structure, sensors):
        terms = {"states": joint[:count], "reactions": rates}.get(form.kind)
        rows.append(
            readings[form.column]
            if terms is None
            else table_of(raw, [form.weights], len(terms))[0] @ terms + raw(form.offset)
        )
    return jnp.concatenate([drift, jnp.zeros_like(joint[count:])]), jnp.stack(rows)


@jax.jit(static_argnums=(1, 2))
def _linearised(model: Model, wanted: Wish, sensors: tuple[str, ...] | None) -> tuple[jax.Array, jax.Array]:
    state = tuning.state_sizes(model)
    values = kinetics_of(model.structure, wanted).values(model, state)
    joint = jnp.concatenate([state, jnp.where(values == 0, 1, values)])
    return jax.jacfwd(lambda own: _motion(model, wanted, sensors, own, 0.0))(joint)


def _corrected(structure: Structure, wanted: Wish) -> np.ndarray:
    """All but the volume, which the flows give exactly."""
    exact = [structure.states.index(VOLUME)] if "volume" in structure.declaration["reactor"] else []
    return np.setdiff1d(np.arange(len(structure.states) + len(kinetics_of(structure, wanted).unknown)), exact).astype(
        int
    )


def _indices(model: Model, wanted: Wish, sensors: tuple[str, ...] | None) -> list[int]:
    with jax.ensure_compile_time_eval():
        slopes, outputs = jax.device_get(_linearised(model, wanted, sensors))
    kept = _corrected(model.structure, wanted)
    return ranks.observability_indices(slopes[np.ix_(kept, kept)], outputs[:, kept])


@functools.lru_cache(maxsize=256)
def _generic_indices(structure: Structure, wanted: Wish, sensors: tuple[str, ...] | None) -> list[int]:
    return _indices(generic(structure), wanted, sensors)


def placed_gain(slopes: jax.Array, outputs: jax.Array, indices: list[int], poles: jax.Array) -> jax.Array:
    """The gain G with which slopes - G outputs has the `poles`, by Ackermann's formula for several outputs."""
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
class Extended(Observer):
    """Its own memory is the states with the unknowns, and whatever its gain needs."""

    wanted: Wish = static()
    first: dict[str, Any]
    speed: Any

    def kinetics(self, model: Model) -> Kinetics:
        return kinetics_of(model.structure, self.wanted)

    def reported(self, model: Model) -> tuple[str, ...]:
        states = [title for title in model.states if title in model.structure.quantities]
        return (*states, *self.kinetics(model).unknown, *self.kinetics(model).expressions(model.structure, ()))

    def estimated(self, model: Model) -> tuple[str, ...]:
        return (*model.states, *self.kinetics(model).unknown)

    def check(self, model: Model) -> None:
        kinetics, structure = self.kinetics(model), model.structure
        kinetics.check_start(self.first)
        for form in sensor_forms(structure, self.sensors):
            if (
                form.kind == "other"
                and structure.reads([structure.sensors[form.column].measures], kinetics.unknown) & kinetics.distrusted
            ):
                raise InputError(f"the sensor '{form.name}' rests on kinetics that are to be estimated. Leave it out.")

    def check_shapes(self, model: Model, matrices: Mapping[str, tuple[Any, tuple[int, ...]]]) -> None:
        names = (*model.states, *self.kinetics(model).unknown)
        for label, (value, shape) in matrices.items():
            if value is not None and value.shape not in ((), shape[:1], shape):
                raise InputError(
                    f"{label} has the shape {value.shape}, but needs {shape}, for {', '.join(names)} and the "
                    f"sensor(s) {', '.join(self.used(model))}."
                )

    def shortfall(self, model: Model) -> str:
        indices = (
            _generic_indices(model.structure, self.wanted, self.sensors)
            if is_traced(model)
            else _indices(model, self.wanted, self.sensors)
        )
        size = len(_corrected(model.structure, self.wanted))
        text = f"from {', '.join(self.used(model))}, the linearised model shows {sum(indices)} of its {size} states"
        return text if sum(indices) < size else ""

    def columns(self, model: Model) -> np.ndarray:
        return np.array([model.sensors.index(title) for title in self.used(model)])

    def sizes(self, model: Model) -> jax.Array:
        sizes = tuning.state_sizes(model)
        return jnp.concatenate([sizes, tuning.nonzero_size(self.kinetics(model).values(model, sizes))])

    def joint(self, model: Model, state: jax.Array) -> jax.Array:
        return jnp.concatenate([state, self.kinetics(model).values(model, state, self.first)])

    def linearised(self, model: Model, joint: jax.Array, time: Any) -> tuple[jax.Array, jax.Array]:
        return jax.jacfwd(lambda own: _motion(model, self.wanted, self.sensors, own, time))(joint)

    def slope_and_error(self, model: Model, joint: jax.Array, signal: Signal, time: Any) -> tuple[jax.Array, jax.Array]:
        slope, readings = _motion(model, self.wanted, self.sensors, joint, time)
        return slope, jnp.where(signal.fresh[self.columns(model)], signal.at(time)[self.columns(model)] - readings, 0)

    def state(self, model: Model, own: tuple, signal: jax.Array, time: Any) -> jax.Array:
        return own[0][: len(model.states)]

    def summary(self, model: Model, own: tuple, signal: jax.Array, time: Any) -> Summary:
        count, kinetics = len(model.states), self.kinetics(model)
        scope = dynamics.evaluate(kinetics.bound(model, own[0][count:]), tuple(own[0][:count]), time)
        named = dict(zip(model.states, own[0], strict=False))
        return point_summary([named[title] if title in named else scope[title] for title in self.reported(model)])

    def jump(self, model: Model, own: tuple, knot: Knot, signals: tuple) -> tuple:
        def moved(joint: jax.Array) -> jax.Array:
            return joint.at[: len(model.states)].set(after_event(model, joint[: len(model.states)], knot))

        mapping = jax.jacfwd(moved)(own[0])
        return moved(own[0]), *(mapping @ matrix @ mapping.T for matrix in own[1:])


@record
class Luenberger(Extended):
    poles: Any
    gain: Any
    adaptation: Any

    def check(self, model: Model) -> None:
        super().check(model)
        shape = (len(model.states), len(self.used(model)))
        poles = (self.poles, _corrected(model.structure, self.wanted).shape)
        self.check_shapes(model, {"poles": poles, "gain": (self.gain, shape), "adaptation": (self.adaptation, shape)})
        if self.gain is None and (shortfall := self.shortfall(model)):
            raise InputError(
                f"the poles cannot be placed: {shortfall}. Add a sensor, or use the Kalman observer, which lets the "
                "rest follow the model."
            )
        if self.gain is not None and self.kinetics(model).unknown and self.adaptation is None:
            raise InputError("with a fixed `gain`, the unknowns need an `adaptation` gain too.")

    def start(self, model: Model, state: jax.Array, signal: jax.Array, read: jax.Array) -> tuple:
        return (self.joint(model, state),)

    def cross(self, model: Model, own: tuple, signal: Signal) -> tuple[tuple, Health]:
        sizes, count, kept = self.sizes(model), len(model.states), _corrected(model.structure, self.wanted)
        speed = 3 * tuning.process_speed(model) if self.speed is None else self.speed
        poles = jnp.broadcast_to(-speed if self.poles is None else self.poles, kept.shape)
        # The gain is infinite where a rate no longer depends on a state, as it is once its substrate has run out.
        lowest = jnp.where(np.r_[model.structure.signed, np.ones(len(sizes) - count)] > 0, -np.inf, 1e-3 * sizes)

        def slope(inside: Model, tree: tuple, time: Any) -> tuple:
            drift, error = self.slope_and_error(inside, tree[0], signal, time)
            if self.gain is not None:
                push = (
                    jnp.broadcast_to(own.reshape(len(own), -1) if own.ndim else own, (count, len(error))) @ error
                    for own in (self.gain, self.gain if self.adaptation is None else self.adaptation)
                )
                return (
                    drift
                    + jnp.concatenate(
                        [next(push), next(push) @ self.linearised(inside, tree[0], time)[0][:count, count:]]
                    ),
                )
            slopes, outputs = self.linearised(inside, jnp.maximum(tree[0], lowest), time)
            slopes, outputs = (slopes * sizes / sizes[:, None])[np.ix_(kept, kept)], (outputs * sizes)[:, kept]
            gain = placed_gain(slopes, outputs, _generic_indices(model.structure, self.wanted, self.sensors), poles)
            return (drift.at[kept].add(sizes[kept] * (jnp.where(jnp.isfinite(gain), gain, 0) @ error)),)

        return integrate(slope, model, own, (sizes,), signal, self.dt)


@record
class Kalman(Extended):
    covariance: Any
    drift: Any
    noise: Any

    def check(self, model: Model) -> None:
        super().check(model)
        unknowns = len(self.kinetics(model).unknown)
        shapes = ((len(model.states) + unknowns,) * 2, (unknowns,) * 2, (len(self.used(model)),))
        self.check_shapes(
            model,
            {
                label: (getattr(self, label), shape)
                for label, shape in zip(("covariance", "drift", "noise"), shapes, strict=True)
            },
        )

    def start(self, model: Model, state: jax.Array, signal: jax.Array, read: jax.Array) -> tuple:
        scope, sizes = dynamics.evaluate(model, tuple(state), 0.0), self.sizes(model)
        sds = jnp.maximum(
            sizes.at[: len(state)].set(jnp.asarray([scope[f"{title}.sd"] for title in model.states], sizes.dtype)),
            sizes / 2,
        )
        default = jnp.where(np.isin(np.arange(len(sds)), _corrected(model.structure, self.wanted)), sds**2, 0)
        return self.joint(model, state), square(default if self.covariance is None else self.covariance, len(sizes))

    def cross(self, model: Model, own: tuple, signal: Signal) -> tuple[tuple, Health]:
        sizes, count, columns = self.sizes(model), len(model.states), self.columns(model)
        speed = tuning.tracking_speed(model, list(columns)) if self.speed is None else self.speed
        noise = tuning.sensor_sds(model)[columns] ** 2 / speed if self.noise is None else self.noise
        drift = square(
            sizes[count:] ** 2 * speed * tuning.ASSUMED_NOISE / 4 if self.drift is None else self.drift,
            len(sizes) - count,
        )

        def slope(inside: Model, tree: tuple, time: Any) -> tuple:
            (joint, spread), (slopes, outputs) = tree, self.linearised(inside, tree[0], time)
            change, error = self.slope_and_error(inside, joint, signal, time)
            gain = spread @ outputs.T * signal.fresh[columns] / noise
            added = jax.scipy.linalg.block_diag(covariance_rate(inside, tuple(joint[:count]), time), drift)
            half = slopes @ spread + (added[: len(joint), : len(joint)] - gain @ outputs @ spread) / 2
            return change + gain @ error, half + half.T

        return integrate(slope, model, own, (sizes, 1e-4 * jnp.outer(sizes, sizes)), signal, self.dt)

    def cautions(self, result: Any) -> list[str]:
        shortfall = self.shortfall(result.model)
        return super().cautions(result) + [f"At the start, {shortfall}. The rest only follow the model."] * bool(
            shortfall
        )


def square(value: Any, size: int) -> jax.Array:
    """A matrix, from itself, from its diagonal, or from one number on it."""
    return jnp.asarray(value) if jnp.ndim(value) == 2 else jnp.diag(jnp.broadcast_to(value, (size,)))


def optional_array(value: Any) -> Any:
    return None if value is None else as_real(value)


def luenberger(
    *,
    speed: float | None = None,
    poles: Any = None,
    free: Iterable[str] = (),
    per: Mapping[str, Any] | None = None,
    start: Mapping[str, float] | None = None,
    gain: Any = None,
    adaptation: Any = None,
    sensors: Iterable[str] | None = None,
    dt: float | None = None,
) -> Luenberger:
    """The extended Luenberger observer, whose gain places the poles of the linearised error anew at each moment.

    Parameters
    ----------
    speed, poles
        The rate at which errors fade, in 1/time, by default three times that of the process; or a negative pole for
        each state but the volume, and then for each unknown.
    free, per, start
        What to estimate along with the states, as for `rates`. By default the kinetics are trusted.
    gain, adaptation : arrays (states, sensors)
        Fixed gains in place of poles: x' = f + gain e and θ' = (∂f/∂θ)ᵀ adaptation e.
    sensors, dt
        As for `asymptotic`.
    """
    poles, gain, adaptation = map(optional_array, (poles, gain, adaptation))
    if sum(own is not None for own in (speed, poles, gain)) > 1 or (gain is None and adaptation is not None):
        raise InputError("give one of `speed`, `poles` and `gain`; `adaptation` goes with `gain`.")
    if poles is not None and not is_traced(poles) and not np.all(poles < 0):
        raise InputError(f"poles must be negative, got {poles}.")
    shared: tuple = (
        *common_settings(sensors, dt),
        wish(per or {}, free),
        checked_start(start),
        optional_positive("speed", speed),
    )
    return Luenberger(*shared, poles, gain, adaptation)  # type: ignore[call-arg]


def kalman(
    *,
    speed: float | None = None,
    free: Iterable[str] = (),
    per: Mapping[str, Any] | None = None,
    start: Mapping[str, float] | None = None,
    covariance: Any = None,
    drift: Any = None,
    noise: Any = None,
    sensors: Iterable[str] | None = None,
    dt: float | None = None,
) -> Kalman:
    """The extended Kalman observer, in continuous time. Its matrix only sets the gain: for bands, use `filters.ekf`.

    Parameters
    ----------
    speed
        How fast to follow, in 1/time. It sets the defaults of `drift` and `noise`.
    free, per, start
        What to estimate along with the states, as for `rates`. By default the kinetics are trusted.
    covariance, drift : a number, a diagonal or a matrix
        The Riccati matrix at the start, over the states and then the unknowns; and its growth, over the unknowns.
    noise : a number or array (sensors,)
        The spectral density of the sensors' noise.
    sensors, dt
        As for `asymptotic`.
    """
    shared: tuple = (
        *common_settings(sensors, dt),
        wish(per or {}, free),
        checked_start(start),
        optional_positive("speed", speed),
    )
    return Kalman(*shared, *map(optional_array, (covariance, drift, noise)))
