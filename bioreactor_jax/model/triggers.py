"""The model's own events, each of which fires when its condition turns from false to true."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import void

LONGEST_CASCADE = 100

Conditions = tuple[jax.Array, ...]


def conditions(model: Model, state: State, time: Any) -> Conditions:
    scope = dynamics.evaluate(model, state, time, by_moment=True)
    return tuple(dynamics.like(scope(trigger.when), state[0]) != 0 for trigger in model.structure.triggers)


def any_of(tests: Any) -> jax.Array:
    return functools.reduce(jnp.logical_or, tests)


def react(model: Model, before: Conditions, state: State, time: Any) -> State:
    """Fire what holds now and did not `before`, and whatever that sets off. An endless cascade gives NaN."""

    def pending(carry: tuple) -> jax.Array:
        return any_of(map(jnp.greater, conditions(model, carry[1], time), carry[0]))

    def one_round(carry: tuple) -> tuple:
        before, state, rounds = carry
        now = conditions(model, state, time)
        return now, _fire(model, tuple(map(jnp.greater, now, before)), state, time), rounds + 1

    carry = (before, state, np.int32(0))
    if not model.structure.cascades:
        return one_round(carry)[1]
    carry = lax.while_loop(lambda carry: pending(carry).any() & (carry[2] < LONGEST_CASCADE), one_round, carry)
    return void(pending(carry), carry[1])


def _fire(model: Model, firing: Conditions, state: State, time: Any) -> State:
    at_trigger, values = dynamics.evaluate(model, state, time), list(state)
    for trigger, fires in zip(model.structure.triggers, firing, strict=True):
        current = dynamics.evaluate(model, tuple(values), time, by_moment=True)
        fires = fires if trigger.persistent else fires & (current(trigger.when) != 0)
        for index, formula in trigger.assignments:
            values[index] = jnp.where(fires, (current if trigger.in_turn else at_trigger)(formula), values[index])
    return dynamics.non_negative(model, values)


def after_step(model: Model, old: State, old_time: Any, new: State, new_time: Any) -> State:
    """`new`, after the events that a step has set off. Those at a known time fire between segments."""
    if not model.structure.thresholds:
        return new
    return react(model, conditions(model, old, old_time), new, new_time)


def gaps(model: Model, state: State, time: Any) -> tuple[list[jax.Array], Callable[[Any, Any], list[jax.Array]]]:
    """The distance to each threshold, and how it changes along a direction in the state and in time."""

    def measure(state: State, time: Any) -> list[jax.Array]:
        scope = dynamics.evaluate(model, state, time)
        return [dynamics.like(scope(gap), state[0]) for gap in model.structure.thresholds]

    time = dynamics.like(time, state[0])

    def along(direction: Any, pace: Any) -> list[jax.Array]:
        tangents = (tuple(dynamics.like(part, time) for part in direction), dynamics.like(pace, time))
        return jax.jvp(measure, (state, time), tangents)[1]

    return measure(state, time), along


def time_to_threshold(model: Model, state: State, time: Any) -> jax.Array:
    """A step within which no threshold is reached, unless by noise of over four standard deviations."""
    model, state, time = lax.stop_gradient((model, state, time))
    distances, along = gaps(model, state, time)
    scope = dynamics.evaluate(model, state, time)
    speeds, variances = along(dynamics.drift_in(model, scope), 1.0), [0.0] * len(distances)
    for variance, direction in dynamics.noise_sources(model, scope):
        slopes = along([direction.get(index, 0.0) for index in range(len(state))], 0.0)
        variances = [total + variance * slope**2 for total, slope in zip(variances, slopes, strict=True)]
    limits = [
        jnp.fmin(jnp.abs(d / v) / 2, d**2 / (16 * q)) for d, v, q in zip(distances, speeds, variances, strict=True)
    ]
    return functools.reduce(jnp.fmin, limits)
