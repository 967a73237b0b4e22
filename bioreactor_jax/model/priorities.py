"""Fire simultaneous events one at a time, the highest priority first, and test all conditions again after each."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.delays import Trigger
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.numerics import loops, rows
from bioreactor_jax.numerics.trees import nan_where

MOST_FIRINGS = 1000
MOST_WAITING = 16  # The maximum number of pending firings of one event that each store their own values.

Conditions = tuple[Array, ...]


class _Waiting(NamedTuple):
    """The firings of one event that are still to come at this moment."""

    firings: Array
    values: Array  # (places, assignments, *paths): the new values, as computed when each firing was triggered.

    def updated(self, trigger: Trigger, scope: Scope, before: Array, now: Array) -> "_Waiting":
        count, values = self
        if values.size:
            new = jnp.stack([dynamics.like(scope(formula), values[0, 0]) for _, formula in trigger.assignments])
            values = jnp.where(np.arange(len(values)).reshape(-1, *[1] * new.ndim) == count, new, values)
        count = count + (now & ~before)
        return _Waiting(count if trigger.persistent else count * now, values)

    @property
    def overflows(self) -> Array:
        return self.firings > (len(self.values) if self.values.size else MOST_FIRINGS)


def fire_in_order(
    model: Model,
    before: Conditions,
    now: Conditions,
    state: State,
    time: ArrayLike,
    conditions_after: Callable[[Conditions, State, State], Conditions],
) -> State:
    """Return the state after all pending events. Ties fire in the order written, and events with no priority last."""
    triggers, template = model.structure.triggers, jnp.asarray(state[0])

    def noted(waiting: tuple[_Waiting, ...], state: State, before: Conditions, now: Conditions) -> tuple[_Waiting, ...]:
        scope = dynamics.evaluate(model, state, time)
        return tuple(
            own.updated(trigger, scope, *held)
            for own, trigger, *held in zip(waiting, triggers, before, now, strict=True)
        )

    def pending(carry: tuple) -> Array:
        return rows.any_of([own.firings > 0 for own in carry[2]])

    def fire_one(carry: tuple) -> tuple:
        state, now, waiting, number = carry
        scope, lowest = dynamics.evaluate(model, state, time), jnp.finfo(template.dtype).min
        ranks = [
            jnp.where(
                own.firings > 0,
                lowest if trigger.priority is None else jnp.maximum(scope(trigger.priority), lowest),
                -np.inf,
            )
            for own, trigger in zip(waiting, triggers, strict=True)
        ]
        chosen, fired, left = jnp.argmax(jnp.stack(ranks), 0), state, []
        for index, (trigger, own) in enumerate(zip(triggers, waiting, strict=True)):
            fires = (chosen == index) & (own.firings > 0)
            for place, (target, formula) in enumerate(trigger.assignments):
                value = own.values[0, place] if own.values.size else scope(formula)
                fired = rows.replaced(fired, target, jnp.where(fires, value, fired[target]))
            done = fires if trigger.again is None else fires & (scope(trigger.again) == 0)
            left.append(_Waiting(own.firings - done, jnp.where(fires, jnp.roll(own.values, -1, 0), own.values)))
        later = conditions_after(now, state, fired)
        waiting = noted(tuple(left), fired, now, later)
        return nan_where(rows.any_of([own.overflows for own in waiting]), fired), later, waiting, number + 1

    def empty(trigger: Trigger) -> _Waiting:
        # A trigger that maintains a queue fires before any other, and so needs no stored values.
        places = 0 if trigger.in_turn or trigger.keeps_queue else MOST_WAITING if trigger.persistent else 1
        shape = (places, len(trigger.assignments), *template.shape)
        return _Waiting(jnp.zeros(template.shape, np.int32), jnp.zeros(shape, template.dtype))

    first = (state, now, noted(tuple(map(empty, triggers)), state, before, now), np.int32(0))
    last = loops.while_loop(lambda carry: pending(carry).any() & (carry[3] < MOST_FIRINGS), fire_one, first)
    return nan_where(pending(last), last[0])
