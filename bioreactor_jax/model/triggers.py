"""The model's own events, each of which fires when its condition turns from false to true.

An event may leave a species below zero. The stepper that follows clips it to zero, and counts the clipping.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics, modes
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.priorities import Conditions, fire_in_order
from bioreactor_jax.numerics import loops, rows
from bioreactor_jax.numerics.trees import nan_where, select

LONGEST_CASCADE = 100
MOST_REPEATS = 10_000


def _at(model: Model, time: ArrayLike) -> Model:
    """Return the model with each switch that is linear in time held in its mode at `time`, unless already held."""
    if all(switch.key in model.values for switch in model.structure.switches.moments if switch.node):
        return model
    return model.bind(modes.Lines.of(model).modes_at(time))


def conditions(model: Model, state: State, time: ArrayLike) -> Conditions:
    scope = dynamics.evaluate(_at(model, time), state, time)
    return tuple(dynamics.like(scope(trigger.when), state[0]) != 0 for trigger in model.structure.triggers)


def react(model: Model, before: Conditions, state: State, time: ArrayLike, reached: Conditions | None = None) -> State:
    """Fire the events whose condition holds now and did not `before`, and any that these trigger.

    An endless cascade gives NaN. Exactly on a threshold, rounding could decide a condition either way, so a caller that
    has located the threshold passes the conditions in `reached`.
    """
    if not model.structure.triggers:
        return state
    model = _at(model, time)

    def pending(carry: tuple) -> Array:
        return rows.any_of(rows.each(jnp.greater, carry[1], carry[0]))

    def conditions_after(now: Conditions, state: State, fired: State) -> Conditions:
        later = conditions(model, fired, time)
        if reached is None:
            return later
        return tuple(map(jnp.where, map(jnp.equal, later, conditions(model, state, time)), now, later))

    def one_round(carry: tuple) -> tuple:
        before, now, state, rounds = carry
        fired = _fire(model, tuple(map(jnp.greater, now, before)), state, time)
        return now, conditions_after(now, state, fired), fired, rounds + 1

    carry = (before, conditions(model, state, time) if reached is None else reached, state, np.int32(0))
    if any(trigger.priority for trigger in model.structure.triggers):
        return fire_in_order(model, *carry[:3], time, conditions_after)
    if not model.structure.switching.cascades:
        return one_round(carry)[2]
    carry = loops.while_loop(lambda carry: pending(carry).any() & (carry[3] < LONGEST_CASCADE), one_round, carry)
    return nan_where(pending(carry), carry[2])


def _fire(model: Model, firing: Conditions, state: State, time: ArrayLike) -> State:
    at_trigger = dynamics.evaluate(model, state, time)
    for trigger, fires in zip(model.structure.triggers, firing, strict=True):
        current = dynamics.evaluate(model, state, time)
        fires = (
            fires if trigger.persistent else fires & ((current(trigger.when) != 0) | (at_trigger(trigger.when) == 0))
        )
        for index, formula in trigger.assignments:
            value = (current if trigger.in_turn else at_trigger)(formula)
            state = rows.replaced(state, index, jnp.where(fires, value, state[index]))
    return state


def on_change(before: Model, after: Model, state: State, time: ArrayLike) -> State:
    """Fire the events whose condition turns true when the model changes from `before` to `after` at one moment."""
    return react(after, conditions(before, state, time), state, time)


def after_jump(model: Model, old: State, old_time: ArrayLike, new: State, new_time: ArrayLike) -> State:
    """Return `new` after the events that the jump from `old` triggers. Events at known times fire between segments."""
    if not model.structure.switching.event_thresholds:
        return new
    return react(model, conditions(model, old, old_time), new, new_time)


def caught_up(model: Model, old: State, old_time: ArrayLike, new: State, fired: State, time: ArrayLike) -> State:
    """Repeat each event that moved the state back towards its threshold, but by less than the step had overshot.

    `new` and `fired` are the states before and after the first firing. A continuous path would have triggered the event
    several times, and a state left beyond the threshold would never trigger it again.
    """
    resets = model.structure.switching.resets
    if not resets:
        return fired

    def gaps(state: State, moment: ArrayLike = time) -> Array:
        return lax.stop_gradient(modes.gaps(model, resets, state, dynamics.like(moment, new[0])))

    crossed = gaps(new)
    near, far = modes.modes_of(resets, gaps(old, old_time)), modes.modes_of(resets, crossed)

    def short(earlier: Array, gap: Array) -> Array:
        return (near != far) & (modes.modes_of(resets, gap) == far) & (far * gap < far * earlier)

    def again(carry: tuple) -> tuple:
        state, behind, rounds = carry
        gap = gaps(state)
        armed = model.bind(modes.held(resets, jnp.where(behind, near, modes.modes_of(resets, gap))))
        repeated = react(model, conditions(armed, state, time), state, time)
        # If an event gets no closer to its threshold, the round is tried again without it.
        closer = behind & (far * gaps(repeated) < far * gap)
        taken = (closer == behind).all(0) & behind.any(0)
        return select(taken, repeated, state), closer & (short(gap, gaps(repeated)) | ~taken), rounds + 1

    first = (fired, short(crossed, gaps(fired)), np.int32(0))
    state, behind, _ = loops.while_loop(lambda carry: carry[1].any() & (carry[2] < MOST_REPEATS), again, first)
    return nan_where(behind.any(0), state)


def after_step(model: Model, old: State, old_time: ArrayLike, new: State, new_time: ArrayLike) -> State:
    """Like `after_jump`, but for a continuous path, which has passed through the states between `old` and `new`."""
    fire = _along_step if model.structure.switching.brief_events else after_jump
    return caught_up(model, old, old_time, new, fire(model, old, old_time, new, new_time), new_time)


def _along_step(model: Model, old: State, old_time: ArrayLike, new: State, new_time: ArrayLike) -> State:
    """Return `new` after the events of a step, including one whose condition held only within the step.

    A condition such as `5 < X < 5.1` may hold at neither end. So the straight line between the ends is tested just
    beyond each threshold, and the change that an event makes there is added to `new`.
    """
    thresholds = model.structure.switching.event_thresholds
    times = [dynamics.like(time, old[0]) for time in (old_time, new_time)]
    first, last = (modes.gaps(model, thresholds, *pair) for pair in zip((old, new), times, strict=True))
    side = modes.Gauge.of(thresholds, first, last - first)
    shares = lax.stop_gradient(side.horizon() * (1 + 1e3 * jnp.finfo(first.dtype).eps ** 0.75))
    before, final = conditions(model, old, old_time), conditions(model, new, new_time)

    def on_the_way(share: Array) -> tuple[State, Array]:
        point = rows.each(lambda a, b: a + share * (b - a), old, new)
        return point, times[0] + share * (times[1] - times[0])

    def brief(share: Array) -> Array:
        now = conditions(model, *on_the_way(jnp.minimum(share, 1)))
        return rows.any_of(rows.each(lambda held, early, late: held & ~early & ~late, now, before, final))

    share = jnp.where(lax.map(brief, shares), shares, 1).min(0)
    point, moment = select(share < 1, on_the_way(share), (new, times[1]))
    fired = react(model, before, point, moment)
    moved = rows.each(lambda x, y, z: jnp.where(share < 1, x + (y - z), y), new, fired, point)
    return select(share < 1, after_jump(model, fired, moment, moved, new_time), moved)
