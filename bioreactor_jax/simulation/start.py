"""The state at time zero, which a model may ask to be a steady state."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.dynamics import SINCE, State
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.derivatives import through_jacobian
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import real_type, void
from bioreactor_jax.simulation.ode import OdeSolver, error_floors
from bioreactor_jax.simulation.runge_kutta import error_ratio

LONGEST = 1e9


def starting_state(model: Model, shape: tuple[int, ...], normals: Sequence[Any] | None = None) -> State:
    """The initial values, or a draw given a normal for each state, after any settling and the events of time zero."""
    structure = model.structure
    scope = dynamics.evaluate(model, dynamics.initial_state(model), 0.0)
    before = model.bind({title: jnp.asarray(scope(formula), real_type()) for title, formula in structure.settling})
    state = tuple(jnp.broadcast_to(value, shape) for value in dynamics.initial_state(before, normals))
    if structure.declaration["start"]:
        wanted = dynamics.like(scope["start.steady"], state[0]) != 0
        state = (_settled if model.forward_only else _differentiable_settled)(before, state, wanted)
        scope, resets = dynamics.evaluate(model, state, 0.0), dict(structure.resets)
        state = tuple(dynamics.like(scope(resets[i]), x) if i in resets else x for i, x in enumerate(state))
    if not structure.triggers:
        return state
    return triggers.react(model, tuple(jnp.full(shape, not event.at_start) for event in structure.triggers), state, 0.0)


def _settled(model: Model, state: State, wanted: jax.Array) -> State:
    """Follow the ODE for ever longer spans until neither it nor its derivatives move. NaN if that never happens."""
    rtol = 1e-10 if real_type() == np.float64 else 1e-6
    solver, floors = OdeSolver(rtol, np.int32(200_000)).suited_to(model), error_floors(model, state)
    model = model.bind({SINCE: 0.0}) if model.structure.switches else model

    def longer(carry: tuple) -> tuple:
        span, old, moving = carry
        new, health = solver.integrate(model, old, 0.0, span * moving, Stream.from_key(0))
        new = void(health.status != 0, new)
        ends = jnp.stack(old), jnp.stack(new)
        return 4 * span, new, moving & (error_ratio(ends[1] - ends[0], *ends, floors, 100 * rtol) > 1)

    first = (jnp.ones((), real_type()), state, wanted)
    _, state, moving = lax.while_loop(lambda carry: carry[2].any() & (carry[0] < LONGEST), longer, first)
    return void(moving, state)


_differentiable_settled = through_jacobian(_settled, per_path=True)
