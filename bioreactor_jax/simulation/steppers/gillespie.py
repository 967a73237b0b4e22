"""Exact simulation of the jump process."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.model import dynamics, jacobians, triggers
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.expression import ONE
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.numerics import rounding, rows
from bioreactor_jax.numerics.compiler import once, pair_once
from bioreactor_jax.numerics.random import Stream, f32, fast_log, fine_uniform, uniform
from bioreactor_jax.numerics.rows import Rows, each, largest
from bioreactor_jax.numerics.trees import record, select
from bioreactor_jax.results.health import Health, Status
from bioreactor_jax.simulation.solving.adaptive import Progress, Trial, adapt, next_step
from bioreactor_jax.simulation.steppers.diffusion import FAST_MODE_STEP
from bioreactor_jax.simulation.steppers.jumps import Jumps, JumpStepper, total_intensity, without_derivative
from bioreactor_jax.simulation.steppers.random_steps import Scales, first_approach, noise_limit, threshold_limit

EVENTS_PER_DRAW = 16
# Thinning bounds the total intensity over a window by this multiple of the largest of four samples.
HEADROOM = 1.25
FLOW_TOLERANCE = 1e-6
# Replaces the channel number when a jump was discarded and that is to be reported.
DISCARDED = f32(0.5)


@record
class Gillespie(JumpStepper):
    """Gillespie's direct method, or thinning if intensities change between jumps. A jump below zero is discarded."""

    max_steps: Any

    least_share = 512

    def integrate(self, model: Model, state: State, start: Time, end: Time, stream: Stream) -> tuple[State, Health]:
        model, state, start, end = without_derivative((model, state, start, end))
        jumps = Jumps.of(model)
        method = _thinning if jumps.flows or jumps.timed else _direct
        return method(jumps, state, start, end, stream, self.max_steps)


def _chosen(intensities: Rows, level: jax.Array) -> jax.Array:
    """Return the channel in whose share `level` falls, counted from one and negative if it runs backwards, or zero."""
    numbers = tuple(np.arange(1, len(intensities) + 1, dtype=f32))
    labels = each(lambda intensity, number: jnp.where(intensity < 0, -number, number), intensities, numbers)
    return rows.first_above(each(jnp.abs, intensities), level, labels)


def _affordable(jumps: Jumps, counts: State, scope: Scope, choice: jax.Array) -> jax.Array:
    """Return `choice`, unless its jump would take a species below zero and so is discarded.

    The result is then DISCARDED if the channel takes a species that has run out, or an event has left a fraction of a
    count. It is zero, and not reported, if there were merely too few whole counts for the jump.
    """
    after = each(jnp.add, counts, _steps(jumps, counts, scope, choice))
    coarse = {index for channel in jumps.channels for index, amount in channel.jump if amount not in (ONE, -ONE)}
    watched = [
        (number, index)
        for number, channel in enumerate(jumps.channels, 1)
        for index, _ in channel.jump
        if not jumps.model.structure.signed[index] and (index not in coarse or index in jumps.unpaid(channel))
    ]
    short = rows.picked(
        each(lambda count, margin: count < -margin, after, jumps.margins), (index for _, index in watched)
    )
    reported = each(lambda number, below: (jnp.abs(choice) == number) & below, [number for number, _ in watched], short)
    return jnp.where(jumps.overdrawn(after), jnp.where(rows.any_of(reported), DISCARDED, 0), choice)


def _steps(jumps: Jumps, counts: State, scope: Scope, choice: jax.Array) -> State:
    steps = rows.like(jumps.moves(scope).column(lambda column: jnp.abs(choice) == column + 1), counts[0])
    return each(lambda step: jnp.where(choice < 0, -step, step), steps)


def _exponential(word: jax.Array) -> jax.Array:
    return jnp.maximum(-fast_log(uniform(word)), f32(1e-10))


def _direct(jumps: Jumps, state: State, start: Time, end: Time, stream: Stream, most: Any) -> tuple[State, Health]:
    model, paths, dtype = jumps.model, len(state[0]), state[0].dtype
    # Taking back the rare jump that overdraws a species is cheaper than checking every jump beforehand.
    sizes = [part for channel in jumps.channels for part in (channel.size or ONE, *(a for _, a in channel.jump))]
    events_of_state = bool(model.structure.switching.event_thresholds)
    reversible = not (events_of_state or model.structure.depends_on(sizes, model.states))
    reversible = reversible and not any(map(jumps.unpaid, jumps.channels))

    def event(words: tuple, number: jax.Array, carry: tuple) -> tuple:
        counts, left, previous, events, residue, clipped = carry

        def draw() -> tuple[jax.Array, jax.Array]:
            wait, share = (
                lax.dynamic_index_in_dim(word, number, keepdims=False, allow_negative_indices=False) for word in words
            )
            scope = dynamics.evaluate(model, jumps.from_counts(counts), start, clip=False)
            intensities = jumps.intensities(scope, left)
            total = total_intensity(intensities)
            choice, delay = _chosen(intensities, fine_uniform(share, dtype) * total), wait / total.astype(f32)
            if not reversible:
                return _affordable(jumps, counts, scope, choice), delay
            overdrawn = jumps.overdrawn(counts)
            return jnp.where(overdrawn, -previous, choice), jnp.where(overdrawn, 0, delay)

        choice, delay = pair_once(number, draw, f32)()
        left = left - delay
        choice = jnp.where(left >= 0, choice, 0)
        steps = _steps(jumps, counts, dynamics.evaluate(model, jumps.from_counts(counts), start), choice)
        new, residue = rounding.recovered(counts, each(jnp.add, counts, steps), steps, residue)
        new = jumps.tidy(new)
        if not reversible:
            clipped = clipped + (choice == DISCARDED)
        if events_of_state:
            moment, moved = end - jnp.maximum(left, 0), jumps.from_counts(new)
            fired = triggers.after_jump(model, jumps.from_counts(counts), moment, moved, moment)
            clipped, later = clipped + dynamics.any_negative(model, fired), dynamics.non_negative(model, fired)
            new = each(jnp.where, each(jnp.equal, fired, moved), new, jumps.to_counts(later))
        return new, left, choice, events + (choice != 0), residue, clipped

    def batch(carry: tuple) -> tuple:
        number, inner = carry
        first, second = stream.words(number, EVENTS_PER_DRAW, paths)
        waits = once(number, lambda: _exponential(first))
        return number + 1, lax.fori_loop(0, EVENTS_PER_DRAW, functools.partial(event, (waits, second)), inner)

    def unfinished(carry: tuple) -> jax.Array:
        return (carry[1][1] >= 0).any() & (carry[0] <= most // EVENTS_PER_DRAW)

    health = Health.fresh((paths,))
    counts, left = jumps.to_counts(state), dynamics.like(end - start, state[0])
    extras = (rounding.no_residue(counts), None if reversible else health.clipped)
    first = (counts, left, jnp.zeros(paths, f32), health.clipped, *extras)
    counts, left, _, events, _, clipped = lax.while_loop(unfinished, batch, (jnp.int32(0), first))[1]
    status = jnp.where(left >= 0, Status.TOO_MANY_STEPS, jnp.where(jnp.isnan(left), Status.NOT_FINITE, 0))
    health = health._replace(status=status.astype(np.int32), steps=events.astype(f32))
    return dynamics.non_negative(model, jumps.from_counts(counts)), health if clipped is None else health.clipping(
        clipped
    )


def _thinning(jumps: Jumps, state: State, start: Time, end: Time, stream: Stream, most: Any) -> tuple[State, Health]:
    """Simulate jumps by thinning, for intensities that change between jumps.

    Each window is one Bogacki-Shampine step of the flow, whose stages also sample the total intensity to bound it.
    Candidates arrive at the bound's rate, and are accepted with the intensity at their own moment. That is exact as
    long as the bound holds, so a window is shortened if the samples show too much curvature.
    """
    model, paths, dtype = jumps.model, len(state[0]), state[0].dtype
    scales = Scales.of(model, state, start, end)
    floors = jumps.scaled(scales.floors, jumps.scale(state))

    def scope_at(counts: State, time: jax.Array) -> Scope:
        return dynamics.evaluate(model, jumps.from_counts(counts), time)

    def sample(counts: State, time: jax.Array) -> tuple[State, jax.Array]:
        scope = scope_at(counts, time)
        return jumps.flow(scope, time), total_intensity(jumps.intensities(scope, time))

    def limit(now: Progress) -> jax.Array:
        state, sources = jumps.from_counts(now.state[0]), jumps.wiener_sources(scope_at(now.state[0], now.time))
        if not len(sources.variances):
            return now.step
        fastest = jacobians.time_scales(model, state, now.time)[0]
        return jnp.fmin(noise_limit(model, sources, state, scales, end), 0.1 * FAST_MODE_STEP / fastest)

    def attempt(now: Progress, length: jax.Array) -> Trial:
        old, residue = now.state
        longest, finest = threshold_limit(model, jumps.from_counts(old), now.time, end, now.memory)
        length = jnp.where(longest < length, longest, length)

        def gain(*weighted: tuple[jax.Array | float, State]) -> State:
            weights, slopes = zip(*weighted, strict=True)
            return each(lambda *entries: length * sum(map(operator.mul, weights, entries)), *slopes)

        def ahead(gains: State) -> State:
            return each(jnp.add, old, gains)

        first, at_start = sample(old, now.time)
        second, at_half = sample(ahead(gain((0.5, first))), now.time + 0.5 * length)
        third, at_late = sample(ahead(gain((0.75, second))), now.time + 0.75 * length)
        final = gain((2 / 9, first), (1 / 3, second), (4 / 9, third))
        fourth, at_end = sample(ahead(final), now.time + length)
        rough = gain((7 / 24, first), (1 / 4, second), (1 / 3, third), (1 / 8, fourth))
        gaps = each(lambda x, a, b, floor: jnp.abs(a - b) / (jnp.abs(x + a) + floor), old, final, rough, floors)
        bound = HEADROOM * largest([at_start, at_half, at_late, at_end])
        bend = jnp.abs(at_start - 2 * at_half + at_end) + jnp.abs(at_half - 2 * at_late + at_end)
        error = jnp.maximum(largest(gaps) / FLOW_TOLERANCE, bend * length / (0.1 * bound * length + 1e-9))

        waits, shares = (word[0] for word in stream.words(now.attempts, 1, paths))
        wait = _exponential(waits) / bound
        elapsed = jnp.minimum(wait, length)
        share, moment = elapsed / jnp.where(length > 0, length, 1), now.time + elapsed
        kicks = jumps.wiener(scope_at(old, now.time), elapsed, stream, now.attempts, paths)
        gained = each(
            lambda kick, gain, early, late: _hermite(share, gain, early, late, length) + kick,
            kicks,
            final,
            first,
            fourth,
        )
        flowed, residue = rounding.recovered(old, ahead(gained), gained, residue)
        clipped, flowed = jumps.overdrawn(flowed), dynamics.non_negative(model, flowed)

        scope = scope_at(flowed, moment)
        level = jnp.where(wait < length, fine_uniform(shares, dtype) * bound, np.inf)
        choice = _affordable(jumps, flowed, scope, _chosen(jumps.intensities(scope, moment), level))
        steps = _steps(jumps, flowed, scope, choice)
        new, residue = rounding.recovered(flowed, each(jnp.add, flowed, steps), steps, residue)
        new, clipped = dynamics.non_negative(model, jumps.tidy(new)), clipped | (choice == DISCARDED)
        if model.structure.switching.event_thresholds:
            moved = jumps.from_counts(new)
            fired = triggers.after_jump(model, jumps.from_counts(old), now.time, moved, moment)
            clipped, later = clipped | dynamics.any_negative(model, fired), dynamics.non_negative(model, fired)
            new = select(rows.any_of(each(jnp.not_equal, fired, moved)), jumps.to_counts(later), new)
        return Trial((new, residue), error <= 1, next_step(length, error, 3), clipped, elapsed, finest)

    first, memory = (jumps.to_counts(state), rounding.no_residue(state)), first_approach(model, state)
    (counts, _), health = adapt(attempt, lambda: first, start, end, (paths,), most, limit=limit, memory=memory)
    return jumps.from_counts(jumps.whole(counts)), health


def _hermite(
    share: jax.Array, gain: jax.Array, old_slope: jax.Array, new_slope: jax.Array, length: jax.Array
) -> jax.Array:
    """Return the increment after a fraction `share` of a step, by cubic Hermite interpolation."""
    curve = (1 - 2 * share) * gain + length * ((share - 1) * old_slope + share * new_slope)
    return share * gain + share * (share - 1) * curve
