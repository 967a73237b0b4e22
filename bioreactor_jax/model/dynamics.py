"""Evaluate a model's drift and noise at a state, whose rows are scalars or have a value for each path."""

import itertools
from collections import ChainMap
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bioreactor_jax.model.expression import ONE, TIME, ZERO, Expression, name
from bioreactor_jax.model.functions import operations
from bioreactor_jax.model.grouping import GroupedScope
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scheme import Channel
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.switches import ROUNDINGS
from bioreactor_jax.model.values import Pack, Values
from bioreactor_jax.numerics import rows, safe
from bioreactor_jax.numerics.rows import Rows
from bioreactor_jax.numerics.sparse import Sparse
from bioreactor_jax.numerics.trees import real_type

State = Rows
Time = Array | float


def like(value: ArrayLike, template: Array) -> Array:
    return jnp.broadcast_to(jnp.asarray(value, template.dtype), template.shape)


def arranged(model: Model, values: Rows) -> Any:
    """Return the values in the form that this model's steps use: one array for a large model, or else a tuple."""
    return jnp.asarray(rows.stacked(values)) if model.structure.large else tuple(values)


def non_negative(model: Model, state: State, xp: ModuleType = jnp) -> Any:
    signed = model.structure.signed
    if rows.is_unrolled(state):
        return tuple(
            value if free else safe.floor_at_zero(value, xp) for value, free in zip(state, signed, strict=True)
        )
    return xp.where(state < lower_limits(model, rows.stacked(state)), 0, state)


def lower_limits(model: Model, state: Array) -> np.ndarray:
    """Return the lower limit of each state (zero, or -inf if signed), shaped to broadcast against stacked states."""
    return np.where(model.structure.signed, -np.inf, 0).astype(state.dtype).reshape(-1, *[1] * (state.ndim - 1))


def any_negative(model: Model, state: State, margins: Rows | None = None) -> Array:
    below = rows.each(lambda value, margin: value < -margin, state, (0.0,) * len(state) if margins is None else margins)
    found = rows.any_of(rows.flagged(below, (not signed for signed in model.structure.signed)))
    return jnp.broadcast_to(found, jnp.shape(state[0]))


def all_finite(state: State) -> Array:
    return rows.folded(jnp.logical_and, rows.each(jnp.isfinite, state))


def scope_of(model: Model, bindings: Mapping[str, Any], xp: ModuleType = jnp, *packs: Pack) -> Scope:
    """Return a scope for the model's formulas, given the time or the states. Held switches stay in their modes."""
    structure, held = model.structure, {}
    for switch in itertools.chain(*structure.switches):
        if switch.node is not None and (mode := model.loose.get(switch.key)) is not None:
            held[switch.node] = mode if switch.kind in ROUNDINGS else operations(jnp)[switch.kind](mode, 0)
    loose = {title: value for title, value in model.loose.items() if not any(title in pack.places for pack in packs)}
    values = Values({**loose, **bindings}, (*packs, *model.packs))
    kind = GroupedScope if structure.large and xp is jnp else Scope
    return kind(structure.definitions, values, structure.moving, xp, structure.flow_names, held)


def evaluate(model: Model, state: State, time: ArrayLike, xp: ModuleType = jnp, *, clip: bool = True) -> Scope:
    """Return a scope for the model's formulas at `state`. If `clip` is set, a negative species counts as zero."""
    state = arranged(model, state) if xp is jnp else tuple(state)
    state = non_negative(model, state, xp) if clip else state
    if rows.is_unrolled(state):
        return scope_of(model, {**dict(zip(model.states, state, strict=True)), TIME: time}, xp)
    return scope_of(model, {TIME: time}, xp, Pack(rows.stacked(state), model.states))


def settings(model: Model, scope: Scope, key: str) -> Rows:
    """Return the value of one setting, such as "initial", for each state."""
    return scope.rows([name(f"{title}.{key}") for title in model.states])


def initial_state(model: Model, normals: Rows | None = None, xp: ModuleType = jnp) -> Any:
    """Return the initial values or, given a standard normal for each state, a draw from the initial distribution.

    An initial formula that names another species reads the value drawn for it.
    """
    structure, real = model.structure, real_type()

    def drawn(value: ArrayLike, sd: ArrayLike, normal: Array) -> Array:
        return xp.asarray(value, real) + sd * normal.astype(real)

    if structure.large and xp is jnp and structure.starts_apart:
        scope = scope_of(model, {TIME: 0.0})
        values = jnp.asarray(settings(model, scope, "initial"), real)
        return (
            values
            if normals is None
            else non_negative(model, rows.each(drawn, values, settings(model, scope, "sd"), normals))
        )
    found: dict[str, Any] = {TIME: 0.0}
    scope = Scope(
        structure.definitions,
        Values(ChainMap(found, model.loose), model.packs),
        structure.moving,
        xp,
        structure.flow_names,
    )
    for title in structure.initial_order:
        index, value = model.states.index(title), xp.asarray(scope[f"{title}.initial"], real)
        if normals is not None:
            value = drawn(value, scope[f"{title}.sd"], normals[index])
            value = value if structure.signed[index] else safe.floor_at_zero(value, xp)
        found[title] = value
    state = tuple(found[title] for title in model.states)
    return arranged(model, state) if xp is jnp else state


def jump_matrix(model: Model, scope: Scope, channels: Sequence[Channel]) -> Sparse:
    """Return the matrix (states, channels) of the amounts by which each channel changes each state."""
    places = [(index, number) for number, channel in enumerate(channels) for index, _ in channel.jump]
    amounts = scope.rows([amount for channel in channels for _, amount in channel.jump])
    return Sparse(amounts, places, (len(model.states), len(channels)))


def drift_in(model: Model, scope: Scope, channels: Sequence[Channel] | None = None) -> Rows:
    """Return the drift from the extra terms, such as [derivatives], and the `channels` (by default all)."""
    channels = model.structure.channels if channels is None else channels
    flows = jump_matrix(model, scope, channels).scaled(scope.rows([channel.rate for channel in channels]))
    extras = _given(model.structure.extra_drift)
    terms = rows.joined(flows.values, scope.rows(list(extras.values())))
    return rows.summed(terms, [*flows.row_numbers, *extras], len(model.states))


def _given(formulas: Sequence[Expression]) -> dict[int, Expression]:
    return {index: formula for index, formula in enumerate(formulas) if formula != ZERO}


def drift(model: Model, state: State, time: ArrayLike) -> Any:
    """The right-hand side of the ODE."""
    slopes = drift_in(model, evaluate(model, state, time))
    return rows.like(arranged(model, slopes), jnp.asarray(state[0]))


class Noise(NamedTuple):
    """Independent Wiener terms: the variance per unit time of each, and a matrix (states, terms) of directions."""

    variances: Rows
    directions: Sparse

    def kicks(self, length: ArrayLike, draws: Rows) -> Rows:
        """Return the noise increment of each state over one time step, given a standard draw for each term."""
        return self.directions.times(
            rows.each(lambda rate, draw: safe.sqrt(rate * length) * draw, self.variances, draws)
        )

    def along(self, directions: Sparse) -> Rows:
        """Return the variance per unit time of each row of `directions`, which has a column for each term."""
        return directions.mapped(lambda value: value**2).times(self.variances)


def noise_sources(model: Model, scope: Scope, channels: Sequence[Channel] | None = None) -> Noise:
    """Return the noise of the `diffusion` terms and of the `channels` (by default all that have noise).

    Terms that move only one state are merged into one per state, which has the same distribution and needs one draw.
    """
    channels = model.structure.noisy_channels if channels is None else channels
    wide, narrow = ([channel for channel in channels if (len(channel.jump) > 1) == wanted] for wanted in (True, False))

    def variances(channels: Sequence[Channel]) -> Rows:
        rates, sizes = (
            scope.rows([channel.rate for channel in channels]),
            scope.rows([channel.size or ONE for channel in channels]),
        )
        return rows.each(lambda rate, size: abs(rate) * (1 / size), rates, sizes)

    levels, spread = _given(model.structure.diffusion), jump_matrix(model, scope, wide)
    alone = jump_matrix(model, scope, narrow).mapped(lambda amount: amount**2).scaled(variances(narrow))
    terms = rows.joined(rows.each(lambda level: level**2, scope.rows(list(levels.values()))), alone.values)
    numbers = {index: number for number, index in enumerate(sorted({*levels, *alone.row_numbers}))}
    merged = rows.summed(terms, [numbers[index] for index in (*levels, *alone.row_numbers)], len(numbers))
    places = [*spread.places, *((index, len(wide) + number) for index, number in numbers.items())]
    amounts = rows.joined(spread.values, scope.rows([ONE] * len(numbers)))
    return Noise(
        rows.joined(variances(wide), merged), Sparse(amounts, places, (len(model.states), len(wide) + len(numbers)))
    )


def covariance_entries(model: Model, scope: Scope) -> Rows:
    """Return the rate at which the noise adds to the covariance matrix of the states, flattened row by row."""
    if recorded := model.structure.findings.get("covariance_entries"):
        return scope.rows(recorded)
    variances, directions = noise_sources(model, scope)
    return (directions.scaled(variances) @ directions.T).entries()


def quantities(model: Model, state: State, time: ArrayLike) -> Array:
    """Return the reported states and expressions, stacked on the first axis."""
    values = evaluate(model, state, time).rows(list(map(name, model.structure.quantities)))
    return rows.stacked(rows.like(values, jnp.asarray(state[0])))
