"""Integrate differential equations derived from a model, with error control and locating each state threshold.

A path of the ODE, the moments of a Gaussian and the equations of an observer are all such flows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bioreactor_jax.model import modes, terms, triggers
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import loops, rounding
from bioreactor_jax.numerics.derivatives import derivative_only, with_stand_ins
from bioreactor_jax.numerics.refusals import limit_derivatives
from bioreactor_jax.numerics.trees import real_type, select
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.solving.adaptive import Progress, Trial, adapt, next_step
from bioreactor_jax.simulation.solving.approach import Approach, finest_step
from bioreactor_jax.simulation.solving.runge_kutta import dormand_prince, error_ratio
from bioreactor_jax.simulation.solving.segments import THIRD_DERIVATIVE
from bioreactor_jax.simulation.solving.tolerances import Absolute, Floors, rounding_of_drift

FADING = (
    "{0} may approach zero at a vanishing rate, so the time of a switch at zero has no reliable derivative. "
    "Switch at a small positive level instead, as in {0} <= 1e-9."
)


class Move(NamedTuple):
    values: Array
    slope: Array
    error: Array
    increment: Array  # The change over the step, before it was rounded into `values`.
    clipped: ArrayLike = False


class Crossing(NamedTuple):
    """The model and its state just before a threshold, and which threshold that is."""

    model: Model
    state: State
    time: Array
    chosen: Array
    reached: triggers.Conditions | None = None  # The events' conditions, on the threshold or just beyond it.


class Flow:
    """A system of ODEs for `follow`. Its values are one array, with any paths on the last axis.

    If it has `sizes`, the model's states come first.
    """

    rtol: ArrayLike
    atol: Absolute = None
    order = 5  # The error of a step grows as its length to this power.
    needs_slope = True  # Whether `move` uses the slope at its start.
    watches = True  # Whether it has `states`, whose thresholds it locates.

    def slope(self, model: Model, values: Array, time: Array) -> Array:
        raise NotImplementedError

    def states(self, values: Array, time: Array) -> State:
        raise NotImplementedError

    def sizes(self, values: Array) -> Array:
        """Return the magnitude of each state of the model, or an empty array if `error` needs no floors."""
        return values[:0]

    def move(self, model: Model, values: Array, slope: Array, time: Array, length: Array, floor: Array) -> Move:
        step = dormand_prince(lambda point, t: (self.slope(model, point, t), ()), values, slope, time, length)
        return Move(step.state, step.slope, step.error, step.increment)

    def error(self, old: Array, move: Move, floor: Array) -> Array:
        """Return the error of a step divided by its tolerance, given the floor of each state."""
        return error_ratio(move.error, old, move.values, floor, self.rtol)

    def bounded(self, model: Model, values: Array) -> Array:
        """Return the values with negative species set to zero."""
        return values

    def react(self, model: Model, crossing: Crossing, values: Array, time: Array) -> tuple[Array, ArrayLike]:
        """Return the values after crossing a threshold, and whether an event took a species below zero."""
        return values, False


class _Carried(NamedTuple):
    values: Array
    slope: Array
    peak: Array
    residue: Array | None


def follow(
    flow: Flow, model: Model, values: Array, start: Time, end: Time, max_steps: ArrayLike, longest: ArrayLike
) -> tuple[Array, Health]:
    """Integrate from `start` to `end` in steps of at most `longest`. No switch in time may lie between them."""
    watching = flow.watches and bool(model.structure.switches.thresholds)
    for title in terms.fading_at_switch(model.structure) if watching else ():
        model, values = limit_derivatives((model, values), FADING.format(title))
    time, sizes = jnp.broadcast_to(jnp.asarray(start, real_type()), values.shape[1:]), flow.sizes(values)

    def first() -> _Carried:
        known = with_stand_ins(jnp.isfinite(values).all(0), values)
        slope = flow.slope(model, known, time) if flow.needs_slope or watching else jnp.zeros_like(values)
        return _Carried(values, slope, lax.stop_gradient(sizes), rounding.no_residue(values))

    def solved(floors: Floors | None) -> tuple[_Carried, Health]:
        def attempt(now: Progress, length: Array) -> Trial:
            if watching:
                return _watchful_step(flow, model, floors, now, length, end)
            return _step(flow, model, floors, now, length)[0]

        memory = Approach.fresh(time) if watching else None
        return adapt(
            attempt, first, start, end, time.shape, max_steps, limit=lambda _: longest, memory=memory, probed=True
        )

    if not sizes.size:
        last, health = solved(None)
        return last.values, health

    def again(carry: tuple) -> tuple:
        last, health = solved(carry[0])
        floors, overrated = carry[0].revised(last.peak)
        return floors, (overrated & (health.status == 0)).any(), last.values, health

    floors = Floors.of(model, sizes, flow.rtol, flow.atol)
    first_try = (floors, np.True_, values, Health.fresh(time.shape))
    floors, _, final, health = loops.while_loop(lambda carry: carry[1], again, first_try)
    return loops.with_slopes_of(final, lambda: solved(lax.stop_gradient(floors))[0].values), health


def _step(flow: Flow, model: Model, floors: Floors | None, now: Progress, length: Array) -> tuple[Trial, Array]:
    """Attempt a step. Returns the trial, and its values before any species is held at zero."""
    old: _Carried = now.state
    size = lax.stop_gradient(flow.sizes(old.values))
    floor = size if floors is None else floors.at(size, old.peak)
    move = flow.move(model, old.values, old.slope, now.time, length, floor)
    if floors is not None:
        size, later = jnp.maximum(size, lax.stop_gradient(flow.sizes(move.values))), now.time + length
        # The tolerance cannot be finer than the rounding errors of the drift and of the time.
        blurred = length * rounding_of_drift(model, flow.states(move.values, later), later)
        blurred = blurred + 8 * later * jnp.abs(old.slope[: len(size)])
        floor = floors.at(size, old.peak, lax.stop_gradient(blurred) * (jnp.finfo(size.dtype).eps / flow.rtol))
    error = flow.error(old.values, move, floor)
    values, residue = rounding.recovered(old.values, move.values, move.increment, old.residue)
    new = _Carried(flow.bounded(model, values), move.slope, jnp.maximum(old.peak, size), residue)
    return Trial(new, error <= 1, next_step(length, error, flow.order), move.clipped), values


def _watchful_step(flow: Flow, model: Model, floors: Floors | None, now: Progress, length: Array, end: Time) -> Trial:
    """Attempt a step while watching for thresholds.

    The switches are frozen in their modes during the step, so the drift stays smooth even if it overshoots.
    """
    thresholds, old = model.structure.switches.thresholds, now.state
    finest = finest_step(now.time, end, 256 if real_type() == np.float64 else 2)
    before = modes.gauge(model, flow.states, old.values, old.slope, now.time, now.step)
    longest = lax.stop_gradient((now.time + now.memory.longest(before, now.time, finest)) - now.time)
    shortened, length = longest < length, jnp.where(longest < length, longest, length)
    trial, unbounded = _step(flow, model.bind(modes.held(thresholds, before.mode)), floors, now, length)
    new, later = trial.state, now.time + length
    after = modes.gauge(model, flow.states, new.values, new.slope, later, now.step)
    approach, too_far, doubtful = now.memory.judged(before, after, now.time, length, finest, trial.acceptable)
    step = jnp.where(shortened & trial.acceptable, jnp.maximum(trial.next_step, now.step), trial.next_step)
    clipped = trial.clipped
    if not all(switch.smooth for switch in thresholds):
        flips = before.flips(after) & ~too_far & ~modes.marked(thresholds, lambda switch: switch.smooth, before.gap)

        def across() -> tuple[Array, Array, Array]:
            instant = modes.at_instant(thresholds, before, after, lax.stop_gradient(2 * (length + finest)))
            on, beyond = (
                triggers.conditions(model.bind(modes.held(thresholds, mode)), flow.states(new.values, later), later)
                for mode in (instant, after.mode)
            )
            reached = tuple(map(jnp.logical_or, on, beyond))
            # For a threshold at zero, the shift of the crossing time must cancel the derivative, so clipping must not.
            arrived = lax.stop_gradient(new.values) + derivative_only(unbounded)
            crossed = _across(flow, model, old, now.time, arrived, later, before, flips, reached)
            return select(flips.any(0), crossed, unchanged)

        unchanged = (new.values, new.slope, jnp.broadcast_to(clipped, later.shape))
        values, slope, clipped = lax.cond(flips.any(), across, lambda: unchanged)
        new = new._replace(values=values, slope=slope)
    step = jnp.where(doubtful, jnp.minimum(step, length / 2), step)
    return Trial(new, trial.acceptable & ~too_far & ~doubtful, step, clipped, length, approach)


def _across(
    flow: Flow,
    model: Model,
    old: _Carried,
    time: Array,
    new: Array,
    later: Array,
    before: modes.Gauge,
    flips: Array,
    reached: triggers.Conditions,
) -> tuple[Array, Array, Array]:
    """Return the values and the slope after a step that crosses a threshold, and whether an event clipped a species.

    The crossing time depends on the model's values. So the values advance to it by a `delay`, which is zero but has
    derivatives, pass the event, and step back at their new slope. Midpoint steps make the first two derivatives right.
    """
    thresholds, chosen = model.structure.switches.thresholds, modes.first_of(flips)

    def delay_at(values: Array, time: Array) -> Array:
        return modes.delay(modes.gaps(model, thresholds, flow.states(values, time), time), before.speed, chosen)

    rough = limit_derivatives(delay_at(old.values, time), THIRD_DERIVATIVE, 2)
    moved = rough * flow.slope(model, old.values + rough / 2 * old.slope, time + rough / 2)
    rest = delay_at(old.values + moved, time + rough)
    moved, delay = moved + rest * old.slope, rough + rest
    behind = model.bind(modes.held(thresholds, before.mode))
    crossing = Crossing(behind, flow.states(old.values + moved, time + delay), time + delay, chosen, reached)
    fired, clipped = flow.react(model, crossing, new + moved, later + delay)
    fired = flow.bounded(model, fired)

    def back(carry: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], None]:
        values = fired - share * delay * carry[1]
        return (values, flow.slope(model, values, later + (1 - share) * delay)), None

    values, slope = lax.scan(back, (fired, jnp.zeros_like(fired)), jnp.array([0, 0.5, 1], fired.dtype))[0]
    return values, slope, jnp.broadcast_to(clipped, later.shape)
