"""How large each state is, and how large its random jumps are, in whatever units the model is written."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.expression import ONE, ZERO
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scheme import Channel
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.rows import Rows
from bioreactor_jax.numerics.trees import real_type

# A state can take its size from another that is at most this many reactions away.
REACH = 3


def _table(values: Rows) -> Array:
    """Return the absolute values, with paths on the last axis, and with infinity in place of zero or NaN."""
    table = jnp.abs(jnp.asarray(rows.stacked(values), real_type()))
    table = table[:, None] if table.ndim == 1 else table
    return jnp.where(table > 0, table, np.inf)


def _as_state(model: Model, table: Array) -> State:
    return dynamics.arranged(model, table[:, 0] if table.shape[1] == 1 else table)


def _or_else(sizes: Array, others: ArrayLike) -> Array:
    return jnp.where(sizes < np.inf, sizes, others)


def typical_sizes(model: Model) -> State:
    """Return the typical size of each state, with no derivative: it is for tolerances, on which no result depends."""
    return sizes_with_slopes(lax.stop_gradient(model))


def sizes_with_slopes(model: Model) -> State:
    """Return a differentiable typical size for each state, for absolute tolerances and the tuning of observers.

    It is the initial value. If that is zero, it is the initial sd, or else the feed concentration, or else what the
    yields give from the scarcest species that the state reacts with. Failing those, it is the smallest of the other
    sizes, and at most one.
    """
    structure, initial = model.structure, dynamics.initial_state(model)
    scope = dynamics.evaluate(model, initial, 0.0)
    feeds = scope.rows([structure.feeds.get(title, ZERO) for title in model.states])
    table = _or_else(_table(initial), _or_else(_table(dynamics.settings(model, scope, "sd")), _table(feeds)))
    table = _through_scheme(model, scope, table)
    sizes = _as_state(model, _or_else(table, jnp.minimum(table.min(0), 1)))
    for title in structure.declaration["sensors"]:
        if f"{title}_lagged" in model.states and (signal := structure.signals.get(title)):
            index, reading = (
                model.states.index(f"{title}_lagged"),
                jnp.abs(dynamics.evaluate(model, sizes, 0.0)(signal)),
            )
            sizes = rows.replaced(sizes, index, jnp.where((initial[index] == 0) & (reading > 0), reading, sizes[index]))
    return sizes


def _if_known(operation: Callable[[Array, Array], Array], sizes: Array, yields: Array) -> Array:
    known = (sizes < np.inf) & (yields < np.inf)
    return jnp.where(known, operation(jnp.where(known, sizes, 1), jnp.where(known, yields, 1)), np.inf)


def _through_scheme(model: Model, scope: Scope, sizes: Array) -> Array:
    lines = [
        reaction.net for reaction in (*model.structure.reactions, *model.structure.transfers) if len(reaction.net) > 1
    ]
    if not lines:
        return sizes
    numbers = [number for number, line in enumerate(lines) for _ in line]
    states = [model.states.index(title) for line in lines for title in line]
    yields = _table(scope.rows([amount for line in lines for amount in line.values()]))

    def widened(_: int, sizes: Array) -> Array:
        extents = rows.least(_if_known(jnp.divide, rows.picked(sizes, states), yields), numbers, len(lines))
        return _or_else(
            sizes, rows.least(_if_known(jnp.multiply, rows.picked(extents, numbers), yields), states, len(sizes))
        )

    sizes = jnp.broadcast_to(sizes, (len(sizes), max(sizes.shape[1], yields.shape[1])))
    return lax.fori_loop(0, min(REACH, len(lines)), widened, sizes)


def moved_by(model: Model, channels: Sequence[Channel]) -> tuple[bool, ...]:
    """Return, for each state, whether one of the channels changes it."""
    moved = {index for channel in channels for index, _ in channel.jump}
    return tuple(index in moved for index in range(len(model.states)))


def jump_sizes(model: Model, channels: Sequence[Channel]) -> State:
    """Return, for each state, the smallest random jump that moves it at the start, or zero if there is none."""
    jumps = dict.fromkeys(
        (index, amount / (channel.size or ONE)) for channel in channels for index, amount in channel.jump
    )
    if not jumps:
        return dynamics.arranged(model, (0.0,) * len(model.states))
    model = lax.stop_gradient(model)
    sizes = _table(dynamics.evaluate(model, dynamics.initial_state(model), 0.0).rows([size for _, size in jumps]))
    return _as_state(model, _or_else(rows.least(sizes, [index for index, _ in jumps], len(model.states)), 0.0))
