"""Tau-leaping: a Poisson number of events for each channel and step."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.expression import ONE
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.numerics import poisson, rounding
from bioreactor_jax.numerics.compiler import fence
from bioreactor_jax.numerics.derivatives import derivative_only
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import record, select, static
from bioreactor_jax.simulation.adaptive import Progress, Trial, adapt, next_step
from bioreactor_jax.simulation.fixed_steps import Moved, march
from bioreactor_jax.simulation.health import Health
from bioreactor_jax.simulation.jumps import ROUNDING, Jumps, JumpStepper, without_derivative
from bioreactor_jax.simulation.random_steps import (
    Scales,
    first_approach,
    noise_limit,
    threshold_limit,
    without_threshold_derivatives,
)

# The share of the total intensity by which one intensity may change in a leap.
LEAP_TOLERANCE = 0.03
# The most that a leap may be, times the fastest rate. The sd of a fast mode then comes out 1% high.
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
    # Let derivatives pass through the sizes of the jumps, and report that of their probability for the rest.
    scored: bool = static(default=False)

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
        intensities: list[jax.Array],
        length: Time,
        number: ArrayLike,
    ) -> Moved:
        stage = functools.partial(fence, stream.always(number))
        signed = stage(lambda: jnp.stack([intensity * length for intensity in intensities]))
        drawn = (poisson.exact if self.exact else poisson.fast)(stream, number, lax.stop_gradient(signed))
        fired = [jnp.where(mean < 0, -count, count) for mean, count in zip(signed, drawn, strict=True)]
        before, moves = jumps.to_counts(state), jumps.moves(scope)
        counts, capped = _within_supply(jumps, before, moves, fired)
        gained = jumps.after([jnp.zeros_like(count) for count in counts], moves, fired)
        if jumps.flows:
            kicks = jumps.wiener(scope, length, stream, number, len(counts[0]))
            flowed = [slope * length + kick for slope, kick in zip(jumps.flow(scope, counts[0]), kicks, strict=True)]
            counts, gained = (tuple(map(jnp.add, own, flowed)) for own in (counts, gained))
        moved = Moved(jumps.from_counts(jumps.tidy(counts)), _increments(jumps, state, before, gained), capped)
        if not self.scored:
            return moved
        mean = jnp.abs(signed)
        score = jnp.sum(drawn * jnp.log(jnp.where(drawn > 0, mean, 1)) - mean, 0)
        return moved._replace(log_probability=derivative_only(score))

    def integrate(self, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
        if not self.scored:
            model, state, start, end = without_derivative((model, state, start, end))
        remedy = "Fit with a Gaussian filter instead, or sample a `posterior`."
        model, state = without_threshold_derivatives(model, state, "tau-leaping", remedy)
        jumps = Jumps.of(model)
        if self.dt is not None:
            move = functools.partial(self.step, jumps, stream)
            return march(model, state, start, end, self.dt, move, self.fresh_health(state))
        scales = Scales.of(model, state, start, end)

        def limit(now: Progress) -> jax.Array:
            return fence(stream.always(now.attempts), lambda: _capped_leap(jumps, now.state[0], now.time, scales, end))

        def attempt(now: Progress, length: jax.Array) -> Trial:
            old, residue = now.state
            longest, finest = threshold_limit(model, old, now.time, end, now.memory)
            length = jnp.where(longest < length, longest, length)
            scope, slopes = dynamics.evaluate(model, old, now.time), dynamics.drift(model, old, now.time)
            halfway = tuple(x + slope * length / 2 for x, slope in zip(old, slopes, strict=True))
            middle, later = dynamics.evaluate(model, halfway, now.time + length / 2), now.time + length
            # Between whole counts a law such as X (X - 1) turns negative, which must not reverse the channel.
            pairs = zip(jumps.intensities(scope, length), jumps.intensities(middle, length), strict=True)
            intensities = [jnp.where(first < 0, jnp.minimum(mid, 0), jnp.maximum(mid, 0)) for first, mid in pairs]
            new, increments, capped, _ = self._leap(jumps, stream, old, middle, intensities, length, now.attempts)
            new, residue = rounding.recovered(old, new, increments, residue)
            fired = triggers.after_step(model, old, now.time, dynamics.non_negative(model, new), later)
            # A leap of about one event may overdraw by chance alone, unless a channel goes on without its reactant.
            capped = capped & ((_events(intensities, length) > 1) | any(map(jumps.unpaid, jumps.channels)))
            clipped = dynamics.any_negative(model, new) | dynamics.any_negative(model, fired) | capped
            acceptable, step = jnp.ones(length.shape, bool), jnp.full_like(length, np.inf)
            if jumps.timed or jumps.flows:
                ahead = tuple(x + slope * length for x, slope in zip(old, slopes, strict=True))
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
            attempt, first, start, end, state[0].shape, self.max_steps, limit=limit, memory=memory
        )
        return state, health


def _increments(jumps: Jumps, state: State, counts: State, gained: State) -> State:
    """What a leap that adds `gained` to the `counts` adds to the state; NaN where no rounding needs to be made up."""
    scale, increments = jumps.scale(state), list(gained)
    swelling: jax.Array | float = 0.0
    if jumps.model.structure.filling != ONE:
        volume = jumps.model.states.index(VOLUME)
        swelling = gained[volume] / state[volume]
    for index in range(jumps.species):
        increment = (gained[index] / scale - state[index] * swelling) / (1 + swelling)
        whole = (
            jumps.margins[index] is not None
            and jnp.abs(counts[index]) < ROUNDED_COUNT / ROUNDING * jumps.margins[index]
        )
        increments[index] = jnp.where(whole, np.nan, increment)
    return tuple(increments)


def _events(intensities: list, length: Any) -> jax.Array:
    return dynamics.total([jnp.abs(intensity) for intensity in intensities]) * length


def _within_supply(jumps: Jumps, counts: State, moves: list[dict[int, Any]], fired: list) -> tuple[State, jax.Array]:
    """Where the leap overdraws a species, the channels fire in turn, each as often as its reactants allow."""
    plain = jumps.after(counts, moves, fired)
    short = jumps.overdrawn(plain)

    def rationed() -> State:
        left = counts
        # Channels that only supply go first.
        for move, number in sorted(zip(moves, fired, strict=True), key=lambda pair: not _only_adds(pair[0])):
            allowed = jnp.abs(number)
            for index, amount in move.items():
                if not jumps.model.structure.signed[index]:
                    most = jnp.floor((left[index] + jumps.margins[index]) / jnp.abs(amount))
                    allowed = jnp.where(amount * number < 0, jnp.minimum(allowed, most), allowed)
            left = jumps.after(left, [move], [jnp.sign(number) * allowed])
        return select(short, left, plain)

    return lax.cond(short.any(), rationed, lambda: plain), short


def _only_adds(move: dict[int, Any]) -> bool:
    return all(isinstance(amount, float) and amount > 0 for amount in move.values())


def leap_size(jumps: Jumps, state: State, time: Any) -> tuple[jax.Array, jax.Array]:
    """The rule of Gillespie and Petzold (2003), with the change that time itself brings; and the total intensity."""
    model, time = jumps.model, dynamics.like(time, state[0])

    def along(direction: Any, pace: float) -> list[jax.Array]:
        tangents = (tuple(dynamics.like(part, time) for part in direction), dynamics.like(pace, time))
        return jax.jvp(lambda x, t: jumps.intensities(dynamics.evaluate(model, x, t), t), (state, time), tangents)[1]

    scope = dynamics.evaluate(model, state, time)
    intensities = jumps.intensities(scope, time)
    variances: list[Any] = [0.0] * len(intensities)
    for intensity, move in zip(intensities, jumps.moves(scope), strict=True):
        changes = along([move.get(index, 0.0) / jumps.scale(state) for index in range(len(state))], 0.0)
        variances = [total + jnp.abs(intensity) * change**2 for total, change in zip(variances, changes, strict=True)]
    total = _events(intensities, 1.0)
    trend = functools.reduce(jnp.maximum, map(jnp.abs, along(dynamics.drift_in(model, scope), 1.0)))
    allowed = LEAP_TOLERANCE * total
    size = jnp.fmin(allowed / trend, allowed**2 / functools.reduce(jnp.maximum, variances))
    # Where nothing fires yet, the rule gives zero.
    return jnp.fmax(size, jnp.fmin(FEWEST_EVENTS / total, jnp.sqrt(2 * FEWEST_EVENTS / trend))), total


def _capped_leap(jumps: Jumps, state: State, time: Any, scales: Scales, end: Any) -> jax.Array:
    """The rule is no stability bound: near a steady state it allows any leap."""
    model = jumps.model
    size, total = leap_size(jumps, state, time)
    fastest, _ = dynamics.time_scales(model, state, time)
    sources = jumps.wiener_sources(dynamics.evaluate(model, state, time))
    cap = jnp.fmin(LEAP_CAP / fastest, noise_limit(model, sources, state, scales, end))
    if jumps.timed or jumps.flows:
        return jnp.fmin(jnp.fmin(size, cap), end / 100)
    return jnp.fmin(size, jnp.fmax(cap, FEWEST_EVENTS / total))
