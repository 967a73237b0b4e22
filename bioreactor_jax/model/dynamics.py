"""What the channels mean at a given state. A state is a tuple with a scalar, or a value per path, for each name."""

import functools
import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

from bioreactor_jax.model.expression import ONE, TIME, ZERO, Expression
from bioreactor_jax.model.functions import operations
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scheme import Channel
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.switches import ROUNDINGS
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.trees import real_type

State = tuple[jax.Array, ...]
Time = jax.Array | float


def total(terms: Sequence[Any]) -> Any:
    """A sum with no leading zero, which XLA would have to add."""
    return functools.reduce(lambda a, b: a + b, terms) if terms else 0.0


def folded(pair: Any, values: Sequence[Any]) -> jax.Array:
    """A reduction over states. XLA copies a chain of them into each consumer, which for many states compiles slowly."""
    if len(values) <= 8:
        return functools.reduce(pair, values)
    return pair.reduce(jnp.stack(jnp.broadcast_arrays(*values)))


def like(value: Any, template: jax.Array) -> jax.Array:
    return jnp.broadcast_to(jnp.asarray(value, template.dtype), template.shape)


def non_negative(model: Model, state: Sequence[Any], xp: ModuleType = jnp) -> State:
    pairs = zip(state, model.structure.signed, strict=True)
    return tuple(value if signed else safe.floor_at_zero(value, xp) for value, signed in pairs)


def any_negative(model: Model, state: State, margins: Sequence[Any] | None = None) -> jax.Array:
    triples = zip(state, margins or [0.0] * len(state), model.structure.signed, strict=True)
    tests = [value < -margin for value, margin, signed in triples if not signed]
    return functools.reduce(jnp.logical_or, tests, jnp.zeros(jnp.shape(state[0]), bool))


def all_finite(state: State) -> jax.Array:
    return folded(jnp.logical_and, list(map(jnp.isfinite, state)))


def scope_of(model: Model, bindings: dict[str, Any], xp: ModuleType = jnp) -> Scope:
    """The model's formulas, given the time or the states, with each switch in the mode that the model holds it in."""
    structure = model.structure
    scope = Scope(structure.definitions, {**model.values, **bindings}, structure.moving, xp, structure.flow_names)
    for switch in itertools.chain(*structure.switches):
        if switch.node is not None and (mode := model.values.get(switch.key)) is not None:
            scope.known[switch.node] = mode if switch.kind in ROUNDINGS else operations(jnp)[switch.kind](mode, 0)
    return scope


def evaluate(model: Model, state: Sequence[Any], time: Any, xp: ModuleType = jnp, *, clip: bool = True) -> Scope:
    """The model's formulas at `state`, in which a species below zero counts as zero unless `clip` is off."""
    named = dict(zip(model.states, non_negative(model, state, xp) if clip else state, strict=True))
    return scope_of(model, {**named, TIME: time}, xp)


def initial_state(model: Model, normals: Sequence[Any] | None = None, xp: ModuleType = jnp) -> State:
    """The initial values, or a draw from the initial law given a standard normal for each state.

    An initial formula that names another species reads the value drawn for it.
    """
    bindings: dict[str, Any] = {**model.values, TIME: 0.0}
    scope = Scope(model.structure.definitions, bindings, model.structure.moving, xp, model.structure.flow_names)
    for title in model.structure.initial_order:
        index = model.states.index(title)
        value = xp.asarray(scope[f"{title}.initial"], real_type())
        if normals is not None:
            value = value + scope[f"{title}.sd"] * normals[index].astype(real_type())
            value = value if model.structure.signed[index] else safe.floor_at_zero(value, xp)
        bindings[title] = value
    return tuple(bindings[title] for title in model.states)


def _scaled(scope: Scope, amount: Expression, value: Any) -> Any:
    return value if amount == ONE else -value if amount == -ONE else scope(amount) * value


def drift_in(model: Model, scope: Scope, channels: Sequence[Channel] | None = None) -> list[Any]:
    """The drift from the extra terms and from the `channels`, which are by default all of the model's."""
    terms: list[list[Any]] = [[] for _ in model.states]
    for channel in model.structure.channels if channels is None else channels:
        for index, amount in channel.jump:
            terms[index].append(_scaled(scope, amount, scope(channel.rate)))
    extras = model.structure.extra_drift
    return [total(own + ([] if extra == ZERO else [scope(extra)])) for own, extra in zip(terms, extras, strict=True)]


def drift(model: Model, state: State, time: Any) -> State:
    """The right-hand side of the ODE."""
    return tuple(map(like, drift_in(model, evaluate(model, state, time)), state))


def noise_sources(model: Model, scope: Scope) -> list[tuple[Any, dict[int, Any]]]:
    """Independent Wiener terms of the diffusion: a variance rate, and the direction in which it moves the state.

    All that moves a single state is merged into one term, which has the same law and needs one draw.
    """
    sources = []
    alone: list[list[Any]] = [[] if term == ZERO else [scope(term) ** 2] for term in model.structure.diffusion]
    for channel in model.structure.noisy_channels:
        variance = jnp.abs(scope(channel.rate)) * (1 / scope(channel.size or ONE))
        if len(channel.jump) > 1:
            sources.append((variance, {index: scope(amount) for index, amount in channel.jump}))
        else:
            [(index, amount)] = channel.jump
            alone[index].append(scope(amount) ** 2 * variance)
    return sources + [(total(terms), {index: 1.0}) for index, terms in enumerate(alone) if terms]


def quantities(model: Model, state: State, time: Any) -> jax.Array:
    """The states and the named expressions, stacked on a first axis."""
    scope = evaluate(model, state, time)
    return jnp.stack([like(scope[title], state[0]) for title in model.structure.quantities])


def time_scales(model: Model, state: State, time: Any) -> tuple[jax.Array, jax.Array]:
    """The rate of the fastest mode of the drift, and the fastest rate at which a state feeds its own growth.

    The first is the root of the sum of |J_ij J_ji|. It does not depend on the units of the states, and it
    bounds the eigenvalues of the Jacobian J where those are real.
    """
    model, state, time = jax.lax.stop_gradient((model, state, time))

    def column(index: int) -> State:
        def moved(value: jax.Array) -> State:
            return drift(model, (*state[:index], value, *state[index + 1 :]), time)

        return jax.jvp(moved, (state[index],), (jnp.ones_like(state[index]),))[1]

    columns = [column(index) for index in range(len(state))]
    diagonal = [columns[index][index] for index in range(len(state))]
    pairs = [2 * jnp.abs(columns[i][j] * columns[j][i]) for i, j in _feedback_pairs(model)]
    return jnp.sqrt(total([entry**2 for entry in diagonal] + pairs)), functools.reduce(jnp.maximum, diagonal)


def _feedback_pairs(model: Model) -> list[tuple[int, int]]:
    """The pairs of states of which each appears in the drift of the other."""
    structure = model.structure
    formulas = [[extra] for extra in structure.extra_drift]
    for channel in structure.channels:
        for index, amount in channel.jump:
            formulas[index] += [channel.rate, amount]
    reads = [{node.value for node in structure.reachable(own)} for own in formulas]
    states = list(enumerate(model.states))
    return [(i, j) for i, a in states for j, b in states[:i] if a in reads[j] and b in reads[i]]
