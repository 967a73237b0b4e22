"""Cut an interval at every switch that depends only on time, so that every method lands on those moments."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics, modes
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.modes import Gauge, Lines
from bioreactor_jax.numerics import loops
from bioreactor_jax.numerics.refusals import limit_derivatives
from bioreactor_jax.numerics.trees import PyTree, real_type, select
from bioreactor_jax.results.health import Health, Status
from bioreactor_jax.simulation.solving.approach import Approach, finest_step

T = TypeVar("T")

MOST_SEGMENTS = 2_000_000
THIRD_DERIVATIVE = "a third derivative through a switch or an event is not available. Take differences of the second."


class _Found(NamedTuple):
    modes: Array  # The modes of the cycles (switches not linear in time), from the start of the search on.
    stop: Array
    flipped: Array
    instant: Array  # The modes at the moment of the flip; NaN if there is none.


class _Search(NamedTuple):
    time: Array
    step: Array
    gauge: Gauge  # At `time`.
    approach: Approach
    stop: Array
    flips: Array
    instant: Array
    running: Array
    attempts: Array


def _cycle_gauge(model: Model, time: Array) -> Gauge:
    cycles = model.structure.switches.cycles
    return Gauge.of(cycles, *jax.jvp(lambda t: modes.gaps(model, cycles, None, t), (time,), (jnp.ones_like(time),)))


def _next_flip(model: Model, since: Array, until: Array) -> _Found:
    """Find the first moment up to `until` at which a switch that is not linear in time flips."""
    cycles = model.structure.switches.cycles
    known, start, end = lax.stop_gradient((model, since, until))

    def attempt(now: _Search) -> _Search:
        # The first attempt only reads the start, so that one piece of code judges every moment.
        first, finest = now.attempts == 0, finest_step(now.time, end, 4)
        length = jnp.where(first, 0, jnp.minimum(now.step, now.approach.longest(now.gauge, now.time, finest)))
        later = jnp.minimum(now.time + length, end)
        gauge = _cycle_gauge(known, later)
        approach, too_far, doubtful = now.approach.judged(now.gauge, gauge, now.time, length, finest, ~first)
        flips, taken = now.gauge.flips(gauge) & ~first, now.running & (first | ~(too_far | doubtful))
        found, moved = taken & flips.any(0), taken & ~flips.any(0)
        # Assume that a pulse at an unknown time is not much narrower than its distance from time zero.
        step = jnp.where(doubtful & ~first, length / 2, jnp.maximum(later / 8, 1e-3 * end))
        return _Search(
            jnp.where(moved, later, now.time),
            step,
            select(moved, gauge, now.gauge),
            approach,
            jnp.where(found, later, now.stop),
            jnp.where(found, flips, now.flips),
            jnp.where(found, modes.at_instant(cycles, now.gauge, gauge, 2 * (length + finest)), now.instant),
            now.running & ~found & ~(moved & ~(later < end)),
            now.attempts + 1,
        )

    blank = jnp.zeros((len(cycles), *start.shape), start.dtype)
    gauge, approach = Gauge(*[blank] * 5), Approach.fresh(start)
    first = _Search(start, start, gauge, approach, end, blank != 0, blank + np.nan, start == start, jnp.int32(0))
    last = lax.while_loop(lambda now: now.running.any() & (now.attempts < 10_000), attempt, first)
    chosen = modes.first_of(last.flips & ~modes.marked(cycles, lambda switch: switch.smooth, blank))
    delay = jnp.zeros_like(start)
    for _ in range(2):  # Each round makes one more order of the derivative right.
        delay = delay + modes.delay(modes.gaps(model, cycles, None, last.time + delay), last.gauge.speed, chosen)
    flipped = last.flips.any(0) | last.running
    moment = jnp.where(last.running, last.time, last.stop) + limit_derivatives(delay, THIRD_DERIVATIVE, 2)
    return _Found(last.gauge.mode, jnp.where(flipped, moment, until), flipped, last.instant)


def first_modes(model: Model) -> dict[str, Array]:
    """Return the values that freeze every switch in time in the mode that it has from time zero on."""
    switches, zero = model.structure.switches, jnp.zeros(_shape(model), real_type())
    lines = Lines.of(model, zero.shape)
    held = lines.modes(jnp.where(lines.moments <= 0, 1, -1))
    if switches.cycles:
        held |= modes.held(switches.cycles, _cycle_gauge(model.bind(held), zero).mode)
    return held


def _shape(model: Model) -> tuple[int, ...]:
    """Return the batch shape of the segments, which differ between paths only if a switch reads a value that does."""
    switches = model.structure.switches
    read = model.structure.reads(switch.gap for switch in (*switches.moments, *switches.cycles))
    return jnp.broadcast_shapes(*(jnp.shape(model.values[title]) for title in read & model.values.keys()))


class _Walk(NamedTuple):
    state: PyTree
    health: Health
    since: Array
    passed: Array  # Whether each switch that is linear in time has been passed.
    modes: Array  # The modes of the cycles in the last segment.
    instant: Array  # Their modes at the end of that segment.
    running: Array
    number: Array


def over_segments(
    model: Model,
    state: T,
    start: ArrayLike,
    end: ArrayLike,
    health: Health,
    cross: Callable[[Model, T, Array, Array, Array | None], tuple[T, Health]],
    fire: Callable[[Model, Model, T, Array], T] | None = None,
) -> tuple[T, Health]:
    """Call `cross(model, state, start, end, number)` for each segment, with the model held in its modes.

    At each cut, `fire(model before, model after, state, time)` applies the events of that moment.
    """
    switches, fire = model.structure.switches, fire if model.structure.triggers else None
    if not (switches.moments or switches.cycles):
        return cross(model, state, start, end, None)  # type: ignore[arg-type]
    template = jnp.zeros(_shape(model), real_type())
    start, end, lines = dynamics.like(start, template), dynamics.like(end, template), Lines.of(model, template.shape)
    # A moment on the border of two intervals belongs to the one in which its comparison flips, so that its derivative
    # is kept. For that, a segment may be empty. Nothing precedes time zero, so a moment there is still to come.
    later = lines.flip_later | ((lines.moments == 0) & (end > 0))
    passed = jnp.where(later, lines.moments < start, lines.moments <= start)
    due = jnp.where(later, lines.moments < end, lines.moments <= end)

    def segment(now: _Walk) -> _Walk:
        coming = jnp.where(due & ~now.passed, lax.stop_gradient(lines.moments), np.inf)
        nearest = modes.first_of((coming == coming.min(0, initial=np.inf)) & (coming < np.inf))
        until = jnp.where(nearest.any(0), jnp.where(nearest, lines.moments, 0).sum(0), end)
        sides = lines.modes(jnp.where(now.passed, 1, -1))
        found = _Found(now.modes, until, ~now.running & now.running, now.instant)
        if switches.cycles:
            found = _next_flip(model.bind(sides), now.since, until)
        inside = model.bind(sides | modes.held(switches.cycles, found.modes))
        state = now.state
        if fire is not None:
            # `t > 3` turns true just after its moment, and `t >= 3` on it.
            entered = lines.modes_at(now.since)
            during = select(found.stop > now.since, sides, entered)
            earlier = jnp.where(now.number == 0, found.modes, now.modes)
            instant = jnp.where(jnp.isnan(now.instant), found.modes, now.instant)
            before = model.bind(entered | modes.held(switches.cycles, earlier))
            at_cut = model.bind(during | modes.held(switches.cycles, instant))
            state = fire(before, at_cut, state, now.since)
            if any(switch.jumps for switch in switches.cycles):
                state = fire(at_cut, inside.bind(during), state, now.since)
        state, health = cross(inside, state, now.since, found.stop, now.number)
        if fire is not None:
            state = fire(inside.bind(during), inside.bind(lines.modes_at(found.stop)), state, found.stop)
        passed, running = now.passed | (nearest & ~found.flipped), found.flipped | nearest.any(0)
        health = now.health.then(health)
        return _Walk(state, health, found.stop, passed, found.modes, found.instant, running, now.number + 1)

    unknown = jnp.zeros((len(switches.cycles), *template.shape), template.dtype)
    first = _Walk(state, health, start, passed, unknown, unknown + np.nan, template == 0, jnp.int32(0))

    def going(now: _Walk) -> Array:
        return (now.running & (now.health.status == 0)).any() & (now.number < MOST_SEGMENTS)

    last = loops.while_loop(going, segment, first)
    unfinished = last.running & (last.health.status == 0)
    status = jnp.where(unfinished, np.int32(Status.TOO_MANY_STEPS), last.health.status)
    return last.state, last.health._replace(status=status)
