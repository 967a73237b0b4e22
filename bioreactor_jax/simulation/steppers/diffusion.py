"""Steppers that treat the channels as an Itô diffusion."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics, jacobians, triggers
from bioreactor_jax.model.dynamics import Noise, State, Time
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics import rounding
from bioreactor_jax.numerics.compiler import once
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.rows import Rows, each
from bioreactor_jax.numerics.trees import record, static, tuning
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.solving.adaptive import Progress, Trial, adapt, next_step
from bioreactor_jax.simulation.steppers.fixed_steps import Moved, group_size_for, march
from bioreactor_jax.simulation.steppers.random_steps import (
    Scales,
    first_approach,
    noise_limit,
    threshold_limit,
    without_threshold_derivatives,
)
from bioreactor_jax.simulation.steppers.stepper import Stepper

# The limit on the step times the fastest rate. At this value the sd of a fast mode comes out 0.9% low.
FAST_MODE_STEP = 0.25


def wiener(
    model: Model, noise: Noise, length: ArrayLike, weak: bool, stream: Stream, number: ArrayLike, paths: int
) -> Rows:
    """The noise of one step for each state."""
    draw = stream.three_point if weak else stream.normals
    return noise.kicks(length, draw(number, len(noise.variances), paths, not model.structure.large))


def euler_maruyama(
    model: Model, stream: Stream, weak: bool, state: State, time: Time, length: Time, number: ArrayLike
) -> Moved:
    """One step, with the draws that the stream holds for its `number`. A species may end below zero."""
    scope = dynamics.evaluate(model, state, time, clip=False)
    kicks = wiener(model, dynamics.noise_sources(model, scope), length, weak, stream, number, len(state[0]))
    slopes = dynamics.drift_in(model, scope)
    return Moved(
        each(lambda value, slope, kick: value + slope * length + kick, state, slopes, kicks),
        each(lambda value, slope, kick: dynamics.like(slope * length + kick, value), state, slopes, kicks),
    )


def _checked(model: Model, state: State) -> tuple[Model, State]:
    remedy = "Differentiate the ODE, 'lna' or a Gaussian filter instead, or write the switch with min, max or tanh."
    return without_threshold_derivatives(model, state, "the diffusion", remedy)


@record
class EulerMaruyama(Stepper):
    """Equal steps of at most `dt`, with species clipped at zero after each."""

    dt: jax.Array | float
    weak: bool = static(default=False)
    group_size: int | None = tuning()

    random = True

    def along(self, knots: Knot) -> Stepper:
        return dataclasses.replace(self, group_size=group_size_for(self.dt, knots))

    def integrate(self, model: Model, state: State, start: Time, end: Time, stream: Stream) -> tuple[State, Health]:
        model, state = _checked(model, state)
        move = functools.partial(euler_maruyama, model, stream, self.weak)
        return march(model, state, start, end, self.dt, move, self.fresh_health(state), self.group_size)


@record
class AdaptiveDiffusion(Stepper):
    """Each path takes steps that suit its own time scales, with the drift integrated to second order.

    A step is chosen, and may be rejected, before its noise is looked at, so the choice does not bias the distribution.
    The noise level is taken at the drift's midpoint, which is also known beforehand, so the scheme is an Itô one.
    """

    max_steps: ArrayLike
    weak: bool = static(default=False)

    random = True

    def integrate(self, model: Model, state: State, start: Time, end: Time, stream: Stream) -> tuple[State, Health]:
        model, state = _checked(model, state)
        scales, timed = Scales.of(model, state, start, end), model.structure.switching.timed_motion

        def limit(now: Progress) -> jax.Array:
            def longest() -> jax.Array:
                sources = dynamics.noise_sources(model, dynamics.evaluate(model, now.state[0], now.time))
                fastest, _ = jacobians.time_scales(model, now.state[0], now.time)
                return jnp.fmin(FAST_MODE_STEP / fastest, noise_limit(model, sources, now.state[0], scales, end))

            return once(now.attempts, longest)

        def attempt(now: Progress, length: jax.Array) -> Trial:
            (old, residue), stage = now.state, functools.partial(once, now.attempts)
            longest, finest = threshold_limit(model, old, now.time, end, now.memory)
            length = jnp.where(longest < length, longest, length)
            middle, later = now.time + length / 2, now.time + length
            first = stage(lambda: dynamics.drift(model, old, now.time))
            ahead = each(lambda value, slope: value + length * slope, old, first)
            halfway = each(lambda value, other: (value + other) / 2, old, ahead)

            def bend() -> tuple[jax.Array, State]:
                slopes = first, dynamics.drift(model, halfway, middle), dynamics.drift(model, ahead, later)
                # This turns the trapezoidal rule, whose error would add up under a periodic rate, into Simpson's.
                bulges = each(lambda a, b, c: 4 / 3 * (b - (a + c) / 2), *slopes) if timed else ()
                return scales.bend(slopes, old, ahead, length), bulges

            (error, bulges), noise = (
                stage(bend),
                dynamics.noise_sources(model, dynamics.evaluate(model, halfway, middle)),
            )
            kicks = wiener(model, noise, length, self.weak, stream, now.attempts, len(now.time))
            guess = stage(lambda: each(jnp.add, ahead, kicks))
            second = stage(lambda: dynamics.drift(model, guess, later))
            second = each(jnp.add, second, bulges) if timed else second
            new = each(lambda value, a, b: value + length / 2 * (b - a), guess, first, second)
            increments = each(lambda a, b, kick: length / 2 * (a + b) + kick, first, second, kicks)
            new, residue = rounding.recovered(old, new, increments, residue)
            fired = triggers.after_step(model, old, now.time, dynamics.non_negative(model, new), later)
            clipped = dynamics.any_negative(model, new) | dynamics.any_negative(model, fired)
            settled = dynamics.non_negative(model, fired), residue
            return Trial(settled, error <= 1, next_step(length, error, 2), clipped, length, finest)

        first, memory = (state, rounding.no_residue(state)), first_approach(model, state)
        (state, _), health = adapt(
            attempt, lambda: first, start, end, state[0].shape, self.max_steps, limit=limit, memory=memory
        )
        return state, health
