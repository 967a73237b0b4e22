"""The state at time zero, which a model may ask to be a steady state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.loops import adaptive_loop
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.rows import Rows
from bioreactor_jax.numerics.trees import nan_where, real_type
from bioreactor_jax.simulation.solving.runge_kutta import error_ratio
from bioreactor_jax.simulation.solving.segments import first_modes
from bioreactor_jax.simulation.solving.tolerances import floor_share
from bioreactor_jax.simulation.steppers.ode import OdeSolver, held_drift

# Each span is four times as long as the last.
MOST_SPANS = 40


def starting_state(model: Model, shape: tuple[int, ...], normals: Rows | None = None) -> State:
    """The state after the events of time zero."""
    before = tuple(jnp.full(shape, not event.at_start) for event in model.structure.triggers)
    return triggers.react(model, before, settled_state(model, shape, normals), 0.0)


def settled_state(model: Model, shape: tuple[int, ...], normals: Rows | None = None) -> State:
    """Return the initial values, or a draw given a normal for each state, after any settling to a steady state."""
    structure = model.structure
    scope = dynamics.evaluate(model, dynamics.initial_state(model), 0.0)
    before = model.bind({title: jnp.asarray(scope(formula), real_type()) for title, formula in structure.settling})
    state = rows.like(dynamics.initial_state(before, normals), jnp.zeros(shape, real_type()))
    if structure.declaration["start"]:
        wanted = dynamics.like(scope["start.steady"], state[0]) != 0
        state = _settled(before, state, wanted)
        scope = dynamics.evaluate(model, state, 0.0)
        for index, formula in structure.resets:
            state = rows.replaced(state, index, dynamics.like(scope(formula), state[0]))
    if structure.settles_again:
        state = _settled(model, state, dynamics.like(scope["start.steady_again"], state[0]) != 0)
    return state


class _Settling(NamedTuple):
    state: Array
    peak: Array
    span: Array
    moving: Array
    rounds: Array


def _remaining(model: Model, state: Array, size: Array, time: Array, reach: float) -> tuple[Array, Array]:
    """Return the remaining distance to the steady state, and the rate of the fastest mode.

    The distance is an implicit Euler step of `reach` times the fastest time scale. Unlike a step of Newton's method,
    that leaves conserved sums as they are.
    """
    varied = model.varied

    def one_path(path_values: dict, state: Array, size: Array, time: Array) -> tuple[Array, Array]:
        drift = held_drift(model.bind(path_values), state, time)[0]
        fixed, point = lax.stop_gradient((model.bind(path_values), state))
        slopes = jax.jacfwd(lambda x: held_drift(fixed, x, time)[0])(point)
        fastest = jnp.sqrt(jnp.sum(jnp.abs(slopes * slopes.T)))
        turnover = jnp.where(point == 0, 0, jnp.abs(lax.stop_gradient(drift)) / size).max()
        rate = jnp.where(fastest > 0, fastest, jnp.where(turnover > 0, turnover, 1))
        scale = jnp.where(size > 0, size, 1)
        matrix = jnp.eye(len(state), dtype=state.dtype) / reach - slopes * scale / scale[:, None] / rate
        return scale * jnp.linalg.solve(matrix, drift / scale / rate), rate

    return (one_path if state.ndim == 1 else jax.vmap(one_path, -1, -1))(varied, state, size, time)


def _settled(model: Model, state: State, wanted: Array) -> State:
    """Integrate over ever longer spans until the state and its sensitivities settle. Returns NaN if they never do."""
    precision = jnp.finfo(real_type())
    rtol = 1e-10 if real_type() == np.float64 else 1e-6
    # Every model is stiff near its steady state: the slowest mode sets the span, and the fastest an explicit step.
    solver, model = OdeSolver(max(rtol, 1e-8), np.int32(200_000), "stiff"), model.bind(first_modes(model))

    def longer(now: _Settling, known: _Settling | None) -> _Settling:
        span = now.span * now.moving
        later, health = solver.integrate(model, now.state, 0.0, span, Stream.from_key(0))
        new = nan_where(health.status != 0, rows.stacked(later))
        peak = jnp.maximum(now.peak, jnp.abs(lax.stop_gradient(new)))
        rest, rate = _remaining(model, new, peak, span, 10 * rtol / precision.eps)
        change = jnp.abs(rest) + jnp.abs(new - now.state)
        error = error_ratio(change, new, new + rest, floor_share() * peak + precision.tiny, 100 * rtol)
        # The first span is empty, and only finds the time scale.
        moving = now.moving & ((error > 1) | (now.rounds == 0)) if known is None else known.moving
        return _Settling(new, peak, jnp.where(now.rounds == 0, 1 / rate, 4 * now.span), moving, now.rounds + 1)

    start = rows.stacked(state)
    first = _Settling(start, jnp.zeros_like(start), jnp.zeros_like(start[0]), wanted, jnp.int32(0))
    last = adaptive_loop(lambda: first, lambda now: now.moving.any() & (now.rounds < MOST_SPANS), longer, probed=True)
    return dynamics.arranged(model, nan_where(last.moving, last.state))
