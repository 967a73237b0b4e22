"""How large each state is, and how large its random jumps are, in whatever units the model is written."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.expression import ONE
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scheme import Channel
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.numerics.trees import real_type

# How many reactions away from a state of known size another may lie, and still take its size from that one.
REACH = 3


def _table(values: Sequence[ArrayLike]) -> Array:
    """The sizes of `values`, with paths on a last axis, and infinity for what is zero or undefined."""
    table = jnp.abs(jnp.stack(jnp.broadcast_arrays(*map(jnp.atleast_1d, values)))).astype(real_type())
    return jnp.where(table > 0, table, np.inf)


def _or_else(sizes: Array, others: ArrayLike) -> Array:
    return jnp.where(sizes < np.inf, sizes, others)


def typical_sizes(model: Model) -> State:
    """A size for each state, from which tolerances near zero and the tuning of observers are taken.

    It is the initial value. For a state that starts at zero it is its initial sd, or its feed, or what the scheme
    would make of the scarcest species that it reacts with; failing those, the smallest of the others, and at most one.
    """
    model = lax.stop_gradient(model)
    structure, initial = model.structure, dynamics.initial_state(model)
    scope, species = dynamics.evaluate(model, initial, 0.0), structure.declaration["species"]
    feeds = [scope[f"{title}.feed"] if "feed" in species.get(title, ()) else 0.0 for title in model.states]
    sizes = _or_else(_table(initial), _or_else(_table([scope[f"{title}.sd"] for title in model.states]), _table(feeds)))
    sizes = _through_scheme(model, scope, sizes)
    sizes = _or_else(sizes, jnp.minimum(sizes.min(0), 1))
    rows = list(sizes[:, 0] if sizes.shape[1] == 1 else sizes)
    for title in structure.declaration["sensors"]:
        if f"{title}_lagged" in model.states and (signal := structure.signals.get(title)):
            index, reading = model.states.index(f"{title}_lagged"), dynamics.evaluate(model, rows, 0.0)(signal)
            rows[index] = jnp.where((initial[index] == 0) & (jnp.abs(reading) > 0), jnp.abs(reading), rows[index])
    return tuple(rows)


def _through_scheme(model: Model, scope: Scope, sizes: Array) -> Array:
    lines = [own.net for own in (*model.structure.reactions, *model.structure.transfers) if len(own.net) > 1]
    if not lines:
        return sizes
    amounts = [np.inf, *(scope(amount) for line in lines for amount in line.values())]
    places, count = np.zeros((len(lines), len(model.states)), np.int32), 0
    for row, line in zip(places, lines, strict=True):
        row[list(map(model.states.index, line))] = count + 1 + np.arange(len(line))
        count += len(line)
    yields = _table(amounts)[places]
    for _ in range(min(REACH, len(lines))):
        extents = jnp.where(yields < np.inf, sizes / yields, np.inf).min(1)
        sizes = _or_else(sizes, (extents[:, None] * yields).min(0))
    return sizes


def jump_sizes(model: Model, channels: Sequence[Channel]) -> list[Array | None]:
    """For each state, the smallest of the random jumps that move it at the start, or None if there is none."""
    model = lax.stop_gradient(model)
    scope = dynamics.evaluate(model, dynamics.initial_state(model), 0.0)
    jumps: list[dict] = [{} for _ in model.states]
    for channel in channels:
        for index, amount in channel.jump:
            jumps[index][amount, channel.size] = scope(amount / (channel.size or ONE))
    smallest = [_table(list(own.values())).min(0) if own else None for own in jumps]
    return [None if own is None else _or_else(own[0] if len(own) == 1 else own, 0.0) for own in smallest]
