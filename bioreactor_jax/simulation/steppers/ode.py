"""The channels as an ODE, with error control, species held at zero, and located events."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bioreactor_jax.errors import unknown, warn_of
from bioreactor_jax.model import dynamics, jacobians, triggers
from bioreactor_jax.model.dynamics import State, Time, lower_limits
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.rows import largest
from bioreactor_jax.numerics.trees import added_later, real_type, record, static
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.solving.flow import Crossing, Flow, Move, follow
from bioreactor_jax.simulation.solving.implicit import rosenbrock
from bioreactor_jax.simulation.solving.runge_kutta import dormand_prince
from bioreactor_jax.simulation.solving.tolerances import Absolute
from bioreactor_jax.simulation.steppers.stepper import Stepper

STIFF_IN_FLOAT32 = (
    "float32 loses a net rate that is below a millionth of the fast rates that make it up, so a stiff model may stop "
    "changing too early. Call bioreactor_jax.configure() first for float64."
)


@record
class OdeSolver(Stepper):
    """Keeps the error of each step below `rtol` times each state. Derivatives are error-controlled too."""

    rtol: Array | float
    max_steps: ArrayLike
    solver: str | None = static(default=None)
    atol: Absolute = added_later()

    block = 256

    def suited_to(self, model: Model) -> "OdeSolver":
        check_names(self.atol, model)
        solver = self.solver or model.structure.declaration["solver"] or "explicit"
        warn_of([STIFF_IN_FLOAT32] * (solver == "stiff" and real_type() == np.float32))
        return dataclasses.replace(self, solver=solver)

    def integrate(self, model: Model, state: State, start: Time, end: Time, stream: Stream) -> tuple[State, Health]:
        flow = (StiffPath if self.solver == "stiff" else Path)(self.rtol, self.atol)
        final, health = follow(flow, model, rows.stacked(state), start, end, self.max_steps, np.inf)
        return dynamics.arranged(model, final), health


def check_names(atol: Absolute, model: Model) -> None:
    for title in set(atol if isinstance(atol, dict) else ()).difference(model.states):
        raise unknown("state in atol", title, model.states)


def held_drift(model: Model, state: Array, time: ArrayLike, holding: Array | None = None) -> tuple[Array, Array]:
    """Return the drift of stacked states, zeroed where it would take a species below zero, and a mask of where."""
    slopes = rows.stacked(dynamics.drift(model, state, time))
    stuck = (state <= lower_limits(model, state) if holding is None else holding) & (slopes < 0)
    return jnp.where(stuck, 0, slopes), stuck


@dataclasses.dataclass(frozen=True)
class Path(Flow):
    """The flow of the model's stacked states, in explicit steps."""

    rtol: ArrayLike
    atol: Absolute = None
    watches: bool = True

    def slope(self, model: Model, values: Array, time: Array) -> Array:
        return held_drift(model, values, time)[0]

    def states(self, values: Array, time: Array) -> State:
        return values

    def sizes(self, values: Array) -> Array:
        return jnp.abs(values)

    def bounded(self, model: Model, values: Array) -> Array:
        return jnp.where(values < lower_limits(model, values), 0, values)

    def react(self, model: Model, crossing: Crossing, values: Array, time: Array) -> tuple[Array, ArrayLike]:
        before = triggers.conditions(crossing.model, crossing.state, crossing.time)
        fired = triggers.react(model, before, dynamics.arranged(model, values), time, crossing.reached)
        return rows.stacked(fired), dynamics.any_negative(model, fired)

    def move(self, model: Model, values: Array, slope: Array, time: Array, length: Array, floor: Array) -> Move:
        slope_at = functools.partial(held_drift, model)
        step = dormand_prince(slope_at, values, slope, time, length, jnp.zeros(values.shape, bool))
        held, newly_held = largest(step.flags), largest(step.flags_on_the_way & (values > 0))
        # The error estimate can miss a species that touches zero and recovers within the step.
        return Move(step.state, step.slope, jnp.where(newly_held & ~held, np.inf, step.error), step.increment, held)


def _sparse_jacobian(model: Model, slope_at: Callable, state: Array, time: Array) -> Array:
    _, with_time, stuck = jax.jvp(functools.partial(slope_at, state), (time,), (jnp.ones_like(time),), has_aux=True)
    slopes = jnp.where(stuck[:, None], 0, jacobians.drift_slopes(model, state, time).dense())
    return jnp.concatenate([slopes, with_time[:, None]], 1)


class StiffPath(Path):
    needs_slope = False

    def move(self, model: Model, values: Array, slope: Array, time: Array, length: Array, floor: Array) -> Move:
        varied = model.varied

        def one_path(path_values: dict, state: Array, floor: Array, time: Array, length: Array) -> tuple:
            # The Jacobian needs a continuous drift, so which species are held is settled at the start of the step.
            holding = state <= lower_limits(model, state)
            size = lax.stop_gradient(jnp.abs(state) + jnp.where(state == 0, 1e3, 1) * floor)
            own = model.bind(path_values)
            slope_at = functools.partial(held_drift, own, holding=holding)
            jacobian = (
                _sparse_jacobian(own, slope_at, state, time) if own.structure.large and own.structure.channels else None
            )
            return rosenbrock(slope_at, state, size, time, length, jacobian)

        paths = one_path if values.ndim == 1 else jax.vmap(one_path, -1, -1)
        new, error, slope, stuck, increment = paths(varied, values, floor, time, length)
        error = jnp.abs(error) + jnp.where(new < lower_limits(model, new), -new, 0)
        return Move(new, slope, error, increment, largest(stuck))
