"""The ODE reading of the channels, with error control, species held at zero, and located events."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import record, static
from bioreactor_jax.simulation.adaptive import Progress, Trial, adapt, next_step
from bioreactor_jax.simulation.implicit import rosenbrock
from bioreactor_jax.simulation.runge_kutta import dormand_prince, error_ratio
from bioreactor_jax.simulation.stepper import Health, Stepper, largest, typical_sizes


@record
class OdeSolver(Stepper):
    """Keeps the error of each step below `rtol` times each state. Derivatives are error-controlled too."""

    rtol: Any
    max_steps: Any
    solver: str | None = static(default=None)

    block = 512

    def suited_to(self, model: Model) -> "OdeSolver":
        return dataclasses.replace(self, solver=self.solver or model.structure.declaration["solver"] or "explicit")

    def integrate(self, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
        floors = error_floors(model, state)
        resolution = 1e-3 * self.rtol * lax.stop_gradient(end)  # Of the moment of an event.

        def attempt(now: Progress, length: jax.Array) -> Trial:
            old, old_slope = now.state
            scheme = _implicit_step if self.solver == "stiff" else _explicit_step
            new, slope, error, held, crossed = scheme(model, old, old_slope, now.time, length, floors)
            error = error_ratio(error, old, new, floors, self.rtol)
            new = jnp.where(new < lower_limits(model, new), 0, new)
            trial = Trial((new, slope), error <= 1, next_step(length, error, 5), held)
            if not model.structure.thresholds:
                return trial
            # Halving the steps that cross a threshold closes in on it.
            too_far = crossed & (length > resolution)
            new = _through_event(model, old, now.time, new, slope, now.time + length)
            return trial._replace(
                state=(new, held_drift(model, new, now.time + length)[0]),
                acceptable=trial.acceptable & ~too_far,
                next_step=jnp.where(too_far, jnp.minimum(trial.next_step, length / 2), trial.next_step),
            )

        stacked = jnp.stack(state)
        first = (stacked, jnp.zeros_like(stacked) if self.solver == "stiff" else held_drift(model, stacked, start)[0])
        (final, _), health = adapt(attempt, first, start, end, state[0].shape, self.max_steps)
        return tuple(final), health


def error_floors(model: Model, state: State) -> jax.Array:
    """Below these sizes the error is held in absolute terms."""
    share = jnp.finfo(state[0].dtype).eps ** 0.4
    return share * jnp.stack([dynamics.like(size, state[0]) for size in typical_sizes(model)])


def lower_limits(model: Model, state: jax.Array) -> np.ndarray:
    """Zero, or minus infinity for a signed state, shaped to compare with stacked states."""
    return np.where(model.structure.signed, -np.inf, 0).astype(state.dtype).reshape(-1, *[1] * (state.ndim - 1))


def held_drift(model: Model, state: jax.Array, time: Any, holding: Any = None) -> tuple[jax.Array, jax.Array]:
    """The drift of stacked states, less any part that would take a species below zero, and where there was one."""
    slopes = jnp.stack(dynamics.drift(model, tuple(state), time))
    stuck = (state <= lower_limits(model, state) if holding is None else holding) & (slopes < 0)
    return jnp.where(stuck, 0, slopes), stuck


def _crossed(model: Model, old: jax.Array, old_time: Any, new: jax.Array, new_time: Any) -> jax.Array:
    if not model.structure.thresholds:
        return jnp.zeros(old.shape[1:], bool)
    before, after = triggers.conditions(model, tuple(old), old_time), triggers.conditions(model, tuple(new), new_time)
    return triggers.any_of(map(jnp.not_equal, before, after))


def _explicit_step(model: Model, old: jax.Array, slope: jax.Array, time: Any, length: Any, floors: jax.Array) -> tuple:
    def slope_at(state: jax.Array, moment: Any) -> tuple:
        slope, stuck = held_drift(model, state, moment)
        return slope, (largest(stuck), largest(stuck & (old > 0)), _crossed(model, old, time, state, moment))

    step = dormand_prince(slope_at, old, slope, time, length, (jnp.zeros(old.shape[1:], bool),) * 3)
    held, (_, newly_held, crossed) = step.flags[0], step.flags_on_the_way
    # The error estimate can miss a species that touches zero and recovers within the step.
    return step.state, step.slope, jnp.where(newly_held & ~held, np.inf, step.error), held, crossed


def _implicit_step(model: Model, old: jax.Array, slope: jax.Array, time: Any, length: Any, floors: jax.Array) -> tuple:
    varied = {title: value for title, value in model.values.items() if jnp.ndim(value)}

    def one_path(own: dict, state: jax.Array, floor: jax.Array, time: Any, length: Any) -> tuple:
        # The Jacobian needs a continuous drift, so which species are held is settled at the start of the step.
        holding, size = state <= lower_limits(model, state), lax.stop_gradient(jnp.abs(state) + floor)
        size = size + lax.stop_gradient(jnp.where(state == 0, 1e3 * floor, 0))
        return rosenbrock(lambda y, t: held_drift(model.bind(own), y, t, holding), state, size, time, length)

    paths = one_path if old.ndim == 1 else jax.vmap(one_path, -1, -1)
    new, error, slope, stuck = paths(varied, old, floors, time, length)
    error = jnp.abs(error) + jnp.where(new < lower_limits(model, new), -new, 0)
    return new, slope, error, largest(stuck), _crossed(model, old, time, new, time + length)


def _through_event(
    model: Model, old: jax.Array, old_time: Any, new: jax.Array, slope: jax.Array, time: Any
) -> jax.Array:
    """The state after the events of this step, with the derivative that a shift of their moment brings."""
    earlier, _ = triggers.gaps(model, tuple(old), old_time)
    later, along = triggers.gaps(model, tuple(new), time)
    delay = jnp.zeros_like(new[0])  # Always zero in value.
    for before, gap, speed in zip(earlier, later, lax.stop_gradient(along(tuple(slope), 1.0)), strict=True):
        passed = (jnp.sign(before) != jnp.sign(gap)) & (speed != 0)
        delay = jnp.where(passed, (lax.stop_gradient(gap) - gap) / jnp.where(passed, speed, 1), delay)
    fired = jnp.stack(triggers.after_step(model, tuple(old), old_time, tuple(new + slope * delay), time + delay))
    return fired - held_drift(model, fired, time)[0] * delay
