"""Steppers for the diffusion (Itô) reading of the channels."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import rounding, safe
from bioreactor_jax.numerics.compiler import fence
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import record, static
from bioreactor_jax.simulation.adaptive import Progress, Trial, adapt, next_step
from bioreactor_jax.simulation.fixed_steps import Moved, march
from bioreactor_jax.simulation.health import Health
from bioreactor_jax.simulation.random_steps import (
    Scales,
    first_approach,
    noise_limit,
    threshold_limit,
    without_threshold_derivatives,
)
from bioreactor_jax.simulation.stepper import Stepper

# Step times the fastest rate. At this value the sd of a fast mode comes out 0.9% low.
FAST_MODE_STEP = 0.25


def wiener(sources: list, states: int, length: Any, draws: list[jax.Array]) -> list[Any]:
    """The noise of one step for each state, given a standard draw for each source."""
    terms: list[list[Any]] = [[] for _ in range(states)]
    for (variance, direction), draw in zip(sources, draws, strict=True):
        kick = safe.sqrt(variance * length) * draw
        for index, amount in direction.items():
            terms[index].append(amount * kick)
    return [dynamics.total(own) for own in terms]


def _noise(model: Model, scope: Any, length: Any, weak: bool, stream: Stream, number: Any, paths: int) -> list[Any]:
    sources = dynamics.noise_sources(model, scope)
    draws = (stream.three_point if weak else stream.normals)(number, len(sources), paths)
    return wiener(sources, len(model.states), length, draws)


def euler_maruyama(
    model: Model, stream: Stream, weak: bool, state: State, time: Time, length: Time, number: ArrayLike
) -> Moved:
    """One step, with the draws that the stream holds for its `number`. A species may end below zero."""
    scope = dynamics.evaluate(model, state, time, clip=False)
    kicks = _noise(model, scope, length, weak, stream, number, len(state[0]))
    parts = list(zip(state, dynamics.drift_in(model, scope), kicks, strict=True))
    increments = tuple(dynamics.like(slope * length + kick, value) for value, slope, kick in parts)
    return Moved(tuple(value + slope * length + kick for value, slope, kick in parts), increments)


def _checked(model: Model, state: State) -> tuple[Model, State]:
    remedy = "Differentiate the ODE, 'lna' or a Gaussian filter instead, or write the switch with min, max or tanh."
    return without_threshold_derivatives(model, state, "the diffusion", remedy)


@record
class EulerMaruyama(Stepper):
    """Equal steps of at most `dt`, with species clipped at zero after each."""

    dt: Any
    weak: bool = static(default=False)

    def integrate(self, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
        model, state = _checked(model, state)
        move = functools.partial(euler_maruyama, model, stream, self.weak)
        return march(model, state, start, end, self.dt, move, self.fresh_health(state))


@record
class AdaptiveDiffusion(Stepper):
    """Each path takes steps that suit its own time scales, with the drift integrated to second order.

    A step is chosen, and may be refused, before its noise is looked at, so the choice does not bias the law.
    The noise is sized at the drift's midpoint, which is also known beforehand: this is Itô.
    """

    max_steps: Any
    weak: bool = static(default=False)

    def integrate(self, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
        model, state = _checked(model, state)
        scales, timed = Scales.of(model, state, start, end), model.structure.switching.timed_motion

        def limit(now: Progress) -> jax.Array:
            def longest() -> jax.Array:
                sources = dynamics.noise_sources(model, dynamics.evaluate(model, now.state[0], now.time))
                fastest, _ = dynamics.time_scales(model, now.state[0], now.time)
                return jnp.fmin(FAST_MODE_STEP / fastest, noise_limit(model, sources, now.state[0], scales, end))

            return fence(stream.always(now.attempts), longest)

        def attempt(now: Progress, length: jax.Array) -> Trial:
            (old, residue), stage = now.state, functools.partial(fence, stream.always(now.attempts))
            longest, finest = threshold_limit(model, old, now.time, end, now.memory)
            length = jnp.where(longest < length, longest, length)
            middle, later = now.time + length / 2, now.time + length
            first = stage(lambda: dynamics.drift(model, old, now.time))
            ahead = tuple(value + length * slope for value, slope in zip(old, first, strict=True))
            halfway = tuple((value + other) / 2 for value, other in zip(old, ahead, strict=True))

            def bend() -> tuple[jax.Array, State]:
                slopes = first, dynamics.drift(model, halfway, middle), dynamics.drift(model, ahead, later)
                # With this the trapezoid becomes Simpson's rule. Under a periodic rate its error would add up.
                bulges = tuple(4 / 3 * (b - (a + c) / 2) for a, b, c in zip(*slopes, strict=True)) if timed else ()
                return scales.bend(slopes, old, ahead, length), bulges

            (error, bulges), scope = stage(bend), dynamics.evaluate(model, halfway, middle)
            kicks = _noise(model, scope, length, self.weak, stream, now.attempts, len(now.time))
            guess = stage(lambda: tuple(map(jnp.add, ahead, kicks)))
            second = stage(lambda: dynamics.drift(model, guess, later))
            second = tuple(map(jnp.add, second, bulges)) if timed else second
            new = tuple(value + length / 2 * (b - a) for value, a, b in zip(guess, first, second, strict=True))
            increments = tuple(length / 2 * (a + b) + kick for a, b, kick in zip(first, second, kicks, strict=True))
            new, residue = rounding.recovered(old, new, increments, residue)
            fired = triggers.after_step(model, old, now.time, dynamics.non_negative(model, new), later)
            clipped = dynamics.any_negative(model, new) | dynamics.any_negative(model, fired)
            settled = dynamics.non_negative(model, fired), residue
            return Trial(settled, error <= 1, next_step(length, error, 2), clipped, length, finest)

        first, memory = (state, rounding.no_residue(state)), first_approach(model, state)
        (state, _), health = adapt(
            attempt, first, start, end, state[0].shape, self.max_steps, limit=limit, memory=memory
        )
        return state, health
