"""What the Luenberger and Kalman observers share: the model, corrected by a gain times the error of its readings.

Unknown parameters and rates join the state as constants, which makes either one an adaptive observer.
"""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.analysis.observability import readings_at
from bioreactor_jax.analysis.sensor_forms import sensor_forms
from bioreactor_jax.analysis.stoichiometry import generic, table_of, yield_matrix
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
from bioreactor_jax.numerics.trees import as_real, is_traced, record, static
from bioreactor_jax.observers import tuning
from bioreactor_jax.observers.kinetics import Kinetics, Wish, kinetics_of, transport_formulas
from bioreactor_jax.observers.observer import Observer, after_event, point_summary
from bioreactor_jax.observers.signals import Signal


def _motion(model: Model, wanted: Wish, sensors: tuple[str, ...] | None, joint: jax.Array, time: Time) -> tuple:
    """Return the time derivative of the states and unknowns, and the predicted readings."""
    structure, kinetics, count = model.structure, kinetics_of(model.structure, wanted), len(model.states)
    model = kinetics.bound(model, joint[count:])
    # A rate law may have a pole below zero, so it reads clipped states. A plain product with an unknown reads unclipped
    # ones, so that its error stays linear.
    raw, clipped = (dynamics.evaluate(model, tuple(joint[:count]), time, clip=clip) for clip in (False, True))
    given_up = [
        any(factor.value in kinetics.unknown for factor in rate.factors())
        and all(not factor.arguments for factor in rate.factors())
        for rate in kinetics.rates
    ]
    rates = jnp.asarray(
        [(raw if unclipped else clipped)(rate) for rate, unclipped in zip(kinetics.rates, given_up, strict=True)],
        joint.dtype,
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
    return jax.jacfwd(lambda point: _motion(model, wanted, sensors, point, 0.0))(joint)


def corrected(structure: Structure, wanted: Wish) -> np.ndarray:
    """Return the indices of the states and unknowns to correct: all but the volume, which the flows give exactly."""
    exact = [structure.states.index(VOLUME)] if "volume" in structure.declaration["reactor"] else []
    return np.setdiff1d(np.arange(len(structure.states) + len(kinetics_of(structure, wanted).unknown)), exact).astype(
        int
    )


def _indices(model: Model, wanted: Wish, sensors: tuple[str, ...] | None) -> list[int]:
    with jax.ensure_compile_time_eval():
        slopes, outputs = jax.device_get(_linearised(model, wanted, sensors))
    kept = corrected(model.structure, wanted)
    return ranks.observability_indices(slopes[np.ix_(kept, kept)], outputs[:, kept])


@functools.lru_cache(maxsize=256)
def generic_indices(structure: Structure, wanted: Wish, sensors: tuple[str, ...] | None) -> list[int]:
    return _indices(generic(structure), wanted, sensors)


@record
class Extended(Observer):
    """The base of the extended observers. It stores the states and unknowns in one vector, and what its gain needs."""

    wanted: Wish = static()
    first: dict[str, ArrayLike]
    speed: jax.Array | float | None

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

    def check_shapes(
        self, model: Model, matrices: Mapping[str, tuple[jax.Array | np.ndarray | None, tuple[int, ...]]]
    ) -> None:
        names = (*model.states, *self.kinetics(model).unknown)
        for label, (value, shape) in matrices.items():
            if value is not None and value.shape not in ((), shape[:1], shape):
                raise InputError(
                    f"{label} has the shape {value.shape}, but needs {shape}, for {', '.join(names)} and the "
                    f"sensor(s) {', '.join(self.used(model))}."
                )

    def shortfall(self, model: Model) -> str:
        indices = (
            generic_indices(model.structure, self.wanted, self.sensors)
            if is_traced(model)
            else _indices(model, self.wanted, self.sensors)
        )
        size = len(corrected(model.structure, self.wanted))
        text = f"from {', '.join(self.used(model))}, the linearised model reveals {sum(indices)} of its {size} states"
        return text if sum(indices) < size else ""

    def columns(self, model: Model) -> np.ndarray:
        return np.array([model.sensors.index(title) for title in self.used(model)])

    def sizes(self, model: Model) -> jax.Array:
        sizes = tuning.state_sizes(model)
        return jnp.concatenate([sizes, tuning.nonzero_size(self.kinetics(model).values(model, sizes))])

    def joint(self, model: Model, state: jax.Array) -> jax.Array:
        return jnp.concatenate([state, self.kinetics(model).values(model, state, self.first)])

    def linearised(self, model: Model, joint: jax.Array, time: Time) -> tuple[jax.Array, jax.Array]:
        return jax.jacfwd(lambda point: _motion(model, self.wanted, self.sensors, point, time))(joint)

    def slope_and_error(
        self, model: Model, joint: jax.Array, signal: Signal, time: Time
    ) -> tuple[jax.Array, jax.Array]:
        slope, readings = _motion(model, self.wanted, self.sensors, joint, time)
        return slope, jnp.where(signal.fresh[self.columns(model)], signal.at(time)[self.columns(model)] - readings, 0)

    def cautions(self, result: Estimate) -> list[str]:
        messages, run, sds = super().cautions(result), result.experiment, np.asarray(tuning.sensor_sds(result.model))
        for sensor, sd in zip(result.model.structure.sensors, sds, strict=True):
            if sensor.name in self.used(result.model) and sensor.measures.value in result.mean:
                read = ~np.isnan(run.samples[sensor.name])
                read &= run.times >= np.median(run.times[read])  # It takes time to converge.
                readings = run.samples[sensor.name][read]
                gaps = np.abs(np.interp(run.times[read], result.times, result.mean[sensor.measures.value]) - readings)
                if np.mean(gaps > 6 * sd + 0.1 * np.abs(readings).max()) > 0.1:
                    messages.append(
                        f"The estimate does not follow the later readings of '{sensor.name}': it is up to "
                        f"{gaps.max():.3g} away. "
                        "Do not trust it. Check the model, change the tuning, or use a filter."
                    )
        return messages

    def state(self, model: Model, internal: tuple, signal: jax.Array, time: Time) -> jax.Array:
        return internal[0][: len(model.states)]

    def summary(self, model: Model, internal: tuple, signal: jax.Array, time: Time) -> Summary:
        count, kinetics = len(model.states), self.kinetics(model)
        scope = dynamics.evaluate(kinetics.bound(model, internal[0][count:]), tuple(internal[0][:count]), time)
        named = dict(zip(model.states, internal[0], strict=False))
        return point_summary([named[title] if title in named else scope[title] for title in self.reported(model)])

    def jump(self, model: Model, internal: tuple, knot: Knot, signals: tuple) -> tuple:
        def moved(joint: jax.Array) -> jax.Array:
            return joint.at[: len(model.states)].set(after_event(model, joint[: len(model.states)], knot))

        mapping = jax.jacfwd(moved)(internal[0])
        return moved(internal[0]), *(mapping @ matrix @ mapping.T for matrix in internal[1:])


def square(value: ArrayLike, size: int) -> jax.Array:
    """Return a square matrix, given the matrix itself, its diagonal, or one number for the whole diagonal."""
    return jnp.asarray(value) if jnp.ndim(value) == 2 else jnp.diag(jnp.broadcast_to(value, (size,)))


def optional_array(value: ArrayLike | None) -> jax.Array | np.ndarray | None:
    return None if value is None else as_real(value)
