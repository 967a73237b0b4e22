"""Steppers for the diffusion (Itô) reading of the channels."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.compiler import fence
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import record, select
from bioreactor_jax.simulation.fixed_steps import march
from bioreactor_jax.simulation.stepper import Health, Status, Stepper, largest, typical_sizes

# Step times the fastest rate. At this value the sd of a fast mode comes out 0.9% low.
FAST_MODE_STEP = 0.25
# Allowed gap between an Euler step and a midpoint step, relative to the state.
DRIFT_TOLERANCE = 1e-3


def noise(model: Model, scope: Scope, length: Any, stream: Stream, number: jax.Array, paths: int) -> list[Any]:
    """The Wiener part of one step, for each state."""
    sources = dynamics.noise_sources(model, scope)
    terms: list[list[Any]] = [[] for _ in model.states]
    for (variance, direction), normal in zip(sources, stream.normals(number, len(sources), paths), strict=True):
        kick = safe.sqrt(variance * length) * normal
        for index, amount in direction.items():
            terms[index].append(amount * kick)
    return [dynamics.total(own) for own in terms]


@record
class EulerMaruyama(Stepper):
    """Equal steps of at most `dt`, with species clipped at zero after each."""

    dt: Any

    def integrate(self, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
        def move(state: State, time: Any, length: Any, number: jax.Array) -> tuple[State, bool]:
            scope = dynamics.evaluate(model, state, time)
            kicks = noise(model, scope, length, stream, number, len(state[0]))
            parts = zip(state, dynamics.drift_in(model, scope), kicks, strict=True)
            return tuple(value + slope * length + kick for value, slope, kick in parts), False

        return march(model, state, start, end, self.dt, move)


def _relative_bend(first: Any, middle: Any, final: Any, old: Any, new: Any, floor: Any) -> jax.Array:
    bend = jnp.maximum(jnp.abs(middle - first), jnp.abs(final - first) / 2)
    return bend / (jnp.maximum(jnp.abs(old), jnp.abs(new)) + floor)


class _Progress(NamedTuple):
    time: jax.Array
    step: jax.Array
    state: State
    running: jax.Array
    clipped: jax.Array
    attempts: jax.Array


@record
class AdaptiveDiffusion(Stepper):
    """Each path takes steps that suit its own time scales, with the drift integrated to second order.

    A step is chosen, and may be refused, from the drift alone and before its noise is looked at, so the choice
    does not bias the law. The noise is sized at the drift's midpoint, which is also known beforehand: this is Itô.
    """

    max_steps: Any

    def integrate(self, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
        precision = jnp.finfo(state[0].dtype)
        floors = [1e-3 * size for size in typical_sizes(model)]

        def attempt(now: _Progress) -> _Progress:
            stage = functools.partial(fence, stream.always(now.attempts))
            fastest = stage(lambda: dynamics.time_scales(model, now.state, now.time)[0])
            shortest = 4 * precision.eps * lax.stop_gradient(jnp.abs(now.time)) + precision.tiny**0.5
            wanted = jnp.maximum(jnp.fmin(now.step, FAST_MODE_STEP / fastest), shortest)
            last = wanted * 1.01 >= end - now.time
            step = jnp.where(last, end - now.time, wanted)

            first = stage(lambda: dynamics.drift(model, now.state, now.time))
            ahead = tuple(value + step * slope for value, slope in zip(now.state, first, strict=True))
            halfway = [(value + later) / 2 for value, later in zip(now.state, ahead, strict=True)]

            def bend() -> jax.Array:
                middle = dynamics.drift(model, tuple(halfway), now.time + step / 2)
                final = dynamics.drift(model, ahead, now.time + step)
                return step * largest(map(_relative_bend, first, middle, final, now.state, ahead, floors))

            error = stage(lambda: lax.stop_gradient(bend()) / DRIFT_TOLERANCE)
            error = jnp.where(jnp.isnan(error), np.inf, error)
            accepted = now.running & ((error <= 1) | (wanted <= shortest))

            scope = dynamics.evaluate(model, halfway, now.time + step / 2)
            kicks = noise(model, scope, step, stream, now.attempts, len(now.time))
            guess = stage(lambda: tuple(map(jnp.add, ahead, kicks)))
            second = stage(lambda: dynamics.drift(model, guess, now.time + step))
            new = tuple(value + step / 2 * (b - a) for value, a, b in zip(guess, first, second, strict=True))
            state = select(accepted, dynamics.non_negative(model, new), now.state)
            return _Progress(
                jnp.where(accepted, now.time + step, now.time),
                lax.stop_gradient(step) * jnp.clip(0.9 * lax.rsqrt(error), 0.1, 4.0),
                state,
                now.running & ~(accepted & last) & dynamics.all_finite(state),
                now.clipped + (accepted & dynamics.any_negative(model, new)),
                now.attempts + 1,
            )

        time = dynamics.like(start, state[0])
        health = Health.fresh(time.shape)
        begun = _Progress(
            time, lax.stop_gradient(end - time), state, dynamics.all_finite(state), health.clipped, jnp.int32(0)
        )
        final = lax.while_loop(lambda now: now.running.any() & (now.attempts < self.max_steps), attempt, begun)
        status = jnp.where(final.running, np.int32(Status.TOO_MANY_STEPS), health.status)
        return final.state, health._replace(status=status, clipped=final.clipped)
