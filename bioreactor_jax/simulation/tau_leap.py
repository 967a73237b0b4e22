"""Tau-leaping: a Poisson number of events for each channel and step."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import poisson
from bioreactor_jax.numerics.compiler import fence
from bioreactor_jax.numerics.derivatives import derivative_only
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import record, select, static
from bioreactor_jax.simulation.adaptive import Progress, Trial, adapt
from bioreactor_jax.simulation.diffusion import noise_limit
from bioreactor_jax.simulation.fixed_steps import march
from bioreactor_jax.simulation.jumps import ROUNDING, Jumps, JumpStepper, without_derivative
from bioreactor_jax.simulation.stepper import Health

# The share of the total intensity by which one intensity may change in a leap.
LEAP_TOLERANCE = 0.03
# The most that a leap may be, times the fastest rate. The sd of a fast mode then comes out 1% high.
LEAP_CAP = 0.02
# No leap needs to be so short that it holds fewer events than this.
FEWEST_EVENTS = 0.02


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

    def integrate(self, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
        if not self.scored:
            model, state, start, end = without_derivative((model, state, start, end))
        jumps = Jumps.of(model)

        def leap(state: State, scope: Any, intensities: list, length: Any, number: jax.Array) -> tuple[State, Any, Any]:
            stage = functools.partial(fence, stream.always(number))
            signed = stage(lambda: jnp.stack([intensity * length for intensity in intensities]))
            drawn = (poisson.exact if self.exact else poisson.fast)(stream, number, lax.stop_gradient(signed))
            fired = [jnp.where(mean < 0, -count, count) for mean, count in zip(signed, drawn, strict=True)]
            counts, capped = _within_supply(jumps, jumps.to_counts(state), jumps.moves(scope), fired)
            new = jumps.from_counts(jumps.tidy(counts))
            if jumps.flows:
                parts = zip(
                    new,
                    jumps.flow(scope, new[0]),
                    jumps.wiener(scope, length, stream, number, len(new[0])),
                    strict=True,
                )
                new = tuple(value + slope * length + kick for value, slope, kick in parts)
            if not self.scored:
                return new, capped, None
            mean = jnp.abs(signed)
            return new, capped, derivative_only(jnp.sum(drawn * jnp.log(jnp.where(drawn > 0, mean, 1)) - mean, 0))

        def move(state: State, time: Any, length: Any, number: jax.Array) -> tuple[State, Any, Any]:
            scope = dynamics.evaluate(model, state, time, clip=False)
            return leap(state, scope, jumps.intensities(scope, state[0]), length, number)

        if self.dt is not None:
            return march(model, state, start, end, self.dt, move, self.fresh_health(state))

        def limit(now: Progress) -> jax.Array:
            return fence(stream.always(now.attempts), lambda: _capped_leap(jumps, now.state, now.time, start, end))

        def attempt(now: Progress, length: jax.Array) -> Trial:
            scope = dynamics.evaluate(model, now.state, now.time)
            halfway = [
                x + slope * length / 2 for x, slope in zip(now.state, dynamics.drift_in(model, scope), strict=True)
            ]
            middle = dynamics.evaluate(model, halfway, now.time + length / 2)
            # Between whole counts a law such as X (X - 1) turns negative, which must not reverse the channel.
            pairs = zip(jumps.intensities(scope, length), jumps.intensities(middle, length), strict=True)
            intensities = [jnp.where(first < 0, jnp.minimum(mid, 0), jnp.maximum(mid, 0)) for first, mid in pairs]
            new, capped, _ = leap(now.state, middle, intensities, length, now.attempts)
            settled = triggers.after_step(
                model, now.state, now.time, dynamics.non_negative(model, new), now.time + length
            )
            clipped = dynamics.any_negative(model, new) | (capped & (_events(intensities, length) > 1))
            return Trial(settled, True, jnp.full_like(length, np.inf), clipped)

        return adapt(attempt, state, start, end, state[0].shape, self.max_steps, limit=limit)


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
                    most = jnp.floor((left[index] + ROUNDING) / jnp.abs(amount))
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
        changes = along([move.get(index, 0.0) / jumps.scale for index in range(len(state))], 0.0)
        variances = [total + jnp.abs(intensity) * change**2 for total, change in zip(variances, changes, strict=True)]
    total = _events(intensities, 1.0)
    trend = functools.reduce(jnp.maximum, map(jnp.abs, along(dynamics.drift_in(model, scope), 1.0)))
    allowed = LEAP_TOLERANCE * total
    size = jnp.fmin(allowed / trend, allowed**2 / functools.reduce(jnp.maximum, variances))
    # Where nothing fires yet, the rule gives zero.
    return jnp.fmax(size, jnp.fmin(FEWEST_EVENTS / total, jnp.sqrt(2 * FEWEST_EVENTS / trend))), total


def _capped_leap(jumps: Jumps, state: State, time: Any, start: Any, end: Any) -> jax.Array:
    """The rule is no stability bound: near a steady state it allows any leap."""
    model = jumps.model
    size, total = leap_size(jumps, state, time)
    fastest, _ = dynamics.time_scales(model, state, time)
    sources = jumps.wiener_sources(dynamics.evaluate(model, state, time))
    cap = jnp.fmin(LEAP_CAP / fastest, noise_limit(model, sources, state, time, end))
    if jumps.timed or jumps.flows:
        return jnp.fmin(jnp.fmin(size, cap), jnp.minimum(end / 100, (end - start) / 4))
    return jnp.fmin(size, jnp.fmax(cap, FEWEST_EVENTS / total))
