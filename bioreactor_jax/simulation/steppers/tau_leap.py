"""Tau-leaping: a Poisson number of events for each channel and step."""

import dataclasses
import functools
import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics, jacobians, terms, triggers
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.expression import ONE
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scheme import Channel
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics import poisson, rounding, rows
from bioreactor_jax.numerics.compiler import once, only_if
from bioreactor_jax.numerics.derivatives import derivative_only
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.rows import Rows, each
from bioreactor_jax.numerics.sparse import Sparse
from bioreactor_jax.numerics.trees import record, select, static, tuning
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.solving.adaptive import Progress, Trial, adapt, next_step
from bioreactor_jax.simulation.steppers.fixed_steps import Moved, group_size_for, march
from bioreactor_jax.simulation.steppers.jumps import ROUNDING, Jumps, JumpStepper, total_intensity, without_derivative
from bioreactor_jax.simulation.steppers.random_steps import (
    Scales,
    first_approach,
    noise_limit,
    threshold_limit,
    without_threshold_derivatives,
)
from bioreactor_jax.simulation.steppers.stepper import Stepper

# The share of the total intensity by which one intensity may change in a leap.
LEAP_TOLERANCE = 0.03
# The limit on the leap times the fastest rate. The sd of a fast mode then comes out 1% high.
LEAP_CAP = 0.02
# No leap needs to be so short that it holds fewer events than this.
FEWEST_EVENTS = 0.02
# From this count on, float32 rounds a leap. Smaller counts are whole numbers, and must stay so.
ROUNDED_COUNT = 2.0**20


@record
class TauLeap(JumpStepper):
    """Equal leaps of at most `dt`; or, with no `dt`, adaptive leaps with the intensities taken at their midpoint."""

    dt: Any
    max_steps: Any
    exact: bool = static(default=False)
    # Differentiate through the jump sizes, and report the derivative of the counts' log-probability for the rest.
    scored: bool = static(default=False)
    group_size: int | None = tuning()

    def along(self, knots: Knot) -> Stepper:
        return dataclasses.replace(self, group_size=group_size_for(self.dt, knots))

    def fresh_health(self, state: State) -> Health:
        return super().fresh_health(state)._replace(log_probability=jnp.zeros_like(state[0]) if self.scored else None)

    def step(self, jumps: Jumps, stream: Stream, state: State, time: Time, length: Time, number: ArrayLike) -> Moved:
        """One leap at the intensities of its start, with the draws that the stream holds for its `number`."""
        scope = dynamics.evaluate(jumps.model, state, time, clip=False)
        return self._leap(jumps, stream, state, scope, jumps.intensities(scope, state[0]), length, number)

    def _leap(
        self,
        jumps: Jumps,
        stream: Stream,
        state: State,
        scope: Scope,
        intensities: Rows,
        length: Time,
        number: ArrayLike,
    ) -> Moved:
        stage = functools.partial(once, stream.counter(number))
        signed = stage(lambda: rows.stacked(each(lambda intensity: intensity * length, intensities)))
        drawn = (poisson.exact if self.exact else poisson.fast)(stream, number, lax.stop_gradient(signed))
        fired = each(
            lambda mean, count: jnp.where(mean < 0, -count, count),
            *(dynamics.arranged(jumps.model, vector) for vector in (signed, drawn)),
        )
        before, moves = jumps.to_counts(state), jumps.moves(scope)
        gained = rows.like(moves.times(fired), before[0])
        counts, capped = _within_supply(jumps, before, moves, fired, each(jnp.add, before, gained))
        if jumps.flows:
            kicks = jumps.wiener(scope, length, stream, number, len(counts[0]))
            flowed = each(lambda slope, kick: slope * length + kick, jumps.flow(scope, counts[0]), kicks)
            counts, gained = (each(jnp.add, amounts, flowed) for amounts in (counts, gained))
        moved = Moved(jumps.from_counts(jumps.tidy(counts)), _increments(jumps, state, before, gained), capped)
        if not self.scored:
            return moved
        mean = jnp.abs(signed)
        score = jnp.sum(drawn * jnp.log(jnp.where(drawn > 0, mean, 1)) - mean, 0)
        return moved._replace(log_probability=derivative_only(score))

    def integrate(self, model: Model, state: State, start: Time, end: Time, stream: Stream) -> tuple[State, Health]:
        if not self.scored:
            model, state, start, end = without_derivative((model, state, start, end))
        remedy = "Fit with a Gaussian filter instead, or sample a `posterior`."
        model, state = without_threshold_derivatives(model, state, "tau-leaping", remedy)
        jumps = Jumps.of(model)
        if self.dt is not None:
            move = functools.partial(self.step, jumps, stream)
            return march(model, state, start, end, self.dt, move, self.fresh_health(state), self.group_size)
        scales = Scales.of(model, state, start, end)

        def limit(now: Progress) -> jax.Array:
            return once(now.attempts, lambda: _capped_leap(jumps, now.state[0], now.time, scales, end))

        def attempt(now: Progress, length: jax.Array) -> Trial:
            old, residue = now.state
            longest, finest = threshold_limit(model, old, now.time, end, now.memory, jumps.channels)
            length = jnp.where(longest < length, longest, length)
            scope, slopes = dynamics.evaluate(model, old, now.time), dynamics.drift(model, old, now.time)
            halfway = each(lambda x, slope: x + slope * length / 2, old, slopes)
            middle, later = dynamics.evaluate(model, halfway, now.time + length / 2), now.time + length
            # Between whole counts a rate law such as X (X - 1) turns negative, which must not reverse the channel.
            pair = jumps.intensities(scope, length), jumps.intensities(middle, length)
            intensities = each(lambda first, mid: jnp.where(first < 0, jnp.minimum(mid, 0), jnp.maximum(mid, 0)), *pair)
            new, increments, capped, _ = self._leap(jumps, stream, old, middle, intensities, length, now.attempts)
            new, residue = rounding.recovered(old, new, increments, residue)
            fired = triggers.after_step(model, old, now.time, dynamics.non_negative(model, new), later)
            # A leap of about one event may overdraw by chance alone, unless a channel goes on without its reactant.
            capped = capped & ((total_intensity(intensities) * length > 1) | any(map(jumps.unpaid, jumps.channels)))
            clipped = dynamics.any_negative(model, new) | dynamics.any_negative(model, fired) | capped
            acceptable, step = jnp.ones(length.shape, bool), jnp.full_like(length, np.inf)
            if jumps.timed or jumps.flows:
                ahead = each(lambda x, slope: x + slope * length, old, slopes)
                ends = (
                    slopes,
                    dynamics.drift(model, halfway, now.time + length / 2),
                    dynamics.drift(model, ahead, later),
                )
                error = scales.bend(ends, old, ahead, length)
                acceptable, step = error <= 1, next_step(length, error, 2)
            return Trial((dynamics.non_negative(model, fired), residue), acceptable, step, clipped, length, finest)

        first, memory = (state, rounding.no_residue(state)), first_approach(model, state)
        (state, _), health = adapt(
            attempt, lambda: first, start, end, state[0].shape, self.max_steps, limit=limit, memory=memory
        )
        return state, health


def _increments(jumps: Jumps, state: State, counts: State, gained: State) -> State:
    """Return the state's increment when the `counts` gain `gained`, or NaN where rounding needs no compensation."""
    scale = jumps.scale(state)
    swelling: jax.Array | float = 0.0
    if jumps.model.structure.filling != ONE:
        volume = jumps.model.states.index(VOLUME)
        swelling = gained[volume] / state[volume]

    def increment(value: jax.Array, count: jax.Array, gain: jax.Array, margin: jax.Array) -> jax.Array:
        whole = jnp.abs(count) < ROUNDED_COUNT / ROUNDING * margin
        return jnp.where(whole, np.nan, (gain / scale - value * swelling) / (1 + swelling))

    return rows.where(jumps.species, each(increment, state, counts, gained, jumps.margins), gained)


def _within_supply(jumps: Jumps, counts: State, moves: Sparse, fired: Rows, plain: State) -> tuple[State, jax.Array]:
    """Return the counts after a leap, and which paths had to be limited.

    Where the `plain` leap overdraws a species, the channels fire in turn, each as often as its reactants allow.
    """
    short, rounds = jumps.overdrawn(plain), _rounds(jumps.channels)
    structure, changes = jumps.model.structure, [change for channel in jumps.channels for change in channel.jump]
    # A jump that takes a share of a species, as a coupled outflow does, needs no supply of it.
    shares = [terms.vanishes(amount, structure.states[index], structure.definitions) for index, amount in changes]
    bounded = [not (structure.signed[index] or share) for (index, _), share in zip(changes, shares, strict=True)]
    thinned = {
        index for (index, _), share in zip(changes, shares, strict=True) if share and not structure.signed[index]
    }
    species, channels = (rows.flagged(numbers, bounded) for numbers in (moves.row_numbers, moves.column_numbers))

    def most(amount: jax.Array, number: jax.Array, left: jax.Array, margin: jax.Array) -> jax.Array:
        return jnp.where(amount * number < 0, jnp.floor((left + margin) / jnp.abs(amount)), np.inf)

    def one_round(left: State, due: Rows) -> tuple[State, None]:
        supplies = (rows.picked(vector, species) for vector in (left, jumps.margins))
        limits = rows.least(
            each(most, rows.flagged(moves.values, bounded), rows.picked(fired, channels), *supplies),
            channels,
            len(fired),
        )
        allowed = each(lambda number, limit: jnp.sign(number) * jnp.minimum(jnp.abs(number), limit), fired, limits)
        taken = each(
            lambda flag, amount: (amount if flag else 0.0) if isinstance(flag, bool) else flag * amount, due, allowed
        )
        return each(jnp.add, left, moves.times(taken)), None

    def rationed() -> State:
        if rows.is_unrolled(counts):
            left = functools.reduce(lambda left, due: one_round(left, due)[0], rounds.tolist(), counts)
        else:
            left = lax.scan(one_round, counts, rounds)[0]
        floored = each(lambda count: jnp.maximum(count, 0), left)
        return select(short, rows.where([index in thinned for index in range(len(left))], floored, left), plain)

    return only_if(short.any(), rationed, plain), short


def _rounds(channels: Sequence[Channel]) -> np.ndarray:
    """Which channels fire in each round: first those that only supply, and then sets that share no species."""
    busy: dict[int, set[int]] = defaultdict(set)
    numbers = []
    for channel in channels:
        supplies = all(isinstance(amount.value, float) and amount.value > 0 for _, amount in channel.jump)
        taken = set().union(*(busy[index] for index, _ in channel.jump))
        numbers.append(
            next(candidate for candidate in itertools.count(0 if supplies else len(channels)) if candidate not in taken)
        )
        for index, _ in channel.jump:
            busy[index].add(numbers[-1])
    return np.unique(numbers)[:, None] == numbers


def leap_size(jumps: Jumps, state: State, time: Time) -> tuple[jax.Array, jax.Array]:
    """Return the leap size and the total intensity.

    The rule is that of Gillespie and Petzold (2003), extended to intensities that depend on time.
    """
    model, time = jumps.model, dynamics.like(time, state[0])
    intensities, trends = jax.jvp(
        lambda x, t: jumps.intensities(dynamics.evaluate(model, x, t), t),
        (state, time),
        (dynamics.drift(model, state, time), jnp.ones_like(time)),
    )
    changes = jacobians.slopes(model, jumps.formulas, state, time) @ jumps.moves(dynamics.evaluate(model, state, time))
    variance = rows.largest(changes.mapped(jnp.square).times(each(jnp.abs, intensities))) / jumps.scale(state) ** 2
    total, trend = total_intensity(intensities), rows.largest(each(jnp.abs, trends))
    allowed = LEAP_TOLERANCE * total
    size = jnp.fmin(allowed / trend, allowed**2 / variance)
    # Where nothing fires yet, the rule gives zero.
    return jnp.fmax(size, jnp.fmin(FEWEST_EVENTS / total, jnp.sqrt(2 * FEWEST_EVENTS / trend))), total


def _capped_leap(jumps: Jumps, state: State, time: Time, scales: Scales, end: Time) -> jax.Array:
    """Return `leap_size` capped for stability, since near a steady state its rule allows any leap."""
    model = jumps.model
    size, total = leap_size(jumps, state, time)
    fastest, _ = jacobians.time_scales(model, state, time)
    sources = jumps.wiener_sources(dynamics.evaluate(model, state, time))
    cap = jnp.fmin(LEAP_CAP / fastest, noise_limit(model, sources, state, scales, end))
    if jumps.timed or jumps.flows:
        return jnp.fmin(jnp.fmin(size, cap), end / 100)
    return jnp.fmin(size, jnp.fmax(cap, FEWEST_EVENTS / total))
