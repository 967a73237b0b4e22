"""Steppers for the diffusion (Itô) reading of the channels."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.compiler import fence
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import record, static
from bioreactor_jax.simulation.adaptive import Progress, Trial, adapt, next_step
from bioreactor_jax.simulation.fixed_steps import march
from bioreactor_jax.simulation.stepper import Health, Stepper, largest, typical_sizes

# Step times the fastest rate. At this value the sd of a fast mode comes out 0.9% low.
FAST_MODE_STEP = 0.25
# Allowed gap between an Euler step and a midpoint step, relative to the state.
DRIFT_TOLERANCE = 1e-3
# Allowed sd of one step's noise, relative to the state, where the noise depends on the state or meets zero.
NOISE_STEP = 0.1
# Noise and thresholds ask for ever shorter steps near their limits; this share of the time run so far is the least.
FINEST = 1e-4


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


@record
class EulerMaruyama(Stepper):
    """Equal steps of at most `dt`, with species clipped at zero after each."""

    dt: Any
    weak: bool = static(default=False)

    def integrate(self, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
        def move(state: State, time: Any, length: Any, number: jax.Array) -> tuple[State, bool, None]:
            scope = dynamics.evaluate(model, state, time, clip=False)
            kicks = _noise(model, scope, length, self.weak, stream, number, len(state[0]))
            parts = zip(state, dynamics.drift_in(model, scope), kicks, strict=True)
            return tuple(value + slope * length + kick for value, slope, kick in parts), False, None

        return march(model, state, start, end, self.dt, move, self.fresh_health(state))


def _relative_bend(first: Any, middle: Any, final: Any, old: Any, new: Any, size: Any) -> jax.Array:
    bend = jnp.maximum(jnp.abs(middle - first), jnp.abs(final - first) / 2)
    return bend / (jnp.maximum(jnp.abs(old), jnp.abs(new)) + 1e-3 * size)


def noise_limit(model: Model, sources: list, state: State, time: Any, end: Any) -> Any:
    """The longest step that noise and thresholds allow. It is at most an eighth of the time run by `end`."""
    structure = model.structure
    limit: Any = np.inf
    for index, size in enumerate(typical_sizes(model)):
        variance = [rate * direction[index] ** 2 for rate, direction in sources if index in direction]
        is_species = model.states[index] in structure.declaration["species"]
        if variance and (
            is_species
            or not structure.signed[index]
            or structure.depends_on([structure.diffusion[index]], model.states)
        ):
            limit = jnp.fmin(limit, (NOISE_STEP * (jnp.abs(state[index]) + 0.1 * size)) ** 2 / dynamics.total(variance))
    if structure.thresholds:
        limit = jnp.fmin(limit, triggers.time_to_threshold(model, state, time))
    return lax.stop_gradient(jnp.clip(limit, FINEST * end, end / 8))


@record
class AdaptiveDiffusion(Stepper):
    """Each path takes steps that suit its own time scales, with the drift integrated to second order.

    A step is chosen, and may be refused, before its noise is looked at, so the choice does not bias the law.
    The noise is sized at the drift's midpoint, which is also known beforehand: this is Itô.
    """

    max_steps: Any
    weak: bool = static(default=False)

    def integrate(self, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
        sizes = typical_sizes(model)

        def limit(now: Progress) -> jax.Array:
            def longest() -> jax.Array:
                sources = dynamics.noise_sources(model, dynamics.evaluate(model, now.state, now.time))
                fastest, _ = dynamics.time_scales(model, now.state, now.time)
                return jnp.fmin(FAST_MODE_STEP / fastest, noise_limit(model, sources, now.state, now.time, end))

            return fence(stream.always(now.attempts), longest)

        def attempt(now: Progress, length: jax.Array) -> Trial:
            stage, middle, later = (
                functools.partial(fence, stream.always(now.attempts)),
                now.time + length / 2,
                now.time + length,
            )
            first = stage(lambda: dynamics.drift(model, now.state, now.time))
            ahead = tuple(value + length * slope for value, slope in zip(now.state, first, strict=True))
            halfway = tuple((value + other) / 2 for value, other in zip(now.state, ahead, strict=True))

            def bend() -> jax.Array:
                slopes = dynamics.drift(model, halfway, middle), dynamics.drift(model, ahead, later)
                return length * largest(map(_relative_bend, first, *slopes, now.state, ahead, sizes))

            error = stage(lambda: lax.stop_gradient(bend()) / DRIFT_TOLERANCE)
            scope = dynamics.evaluate(model, halfway, middle)
            kicks = _noise(model, scope, length, self.weak, stream, now.attempts, len(now.time))
            guess = stage(lambda: tuple(map(jnp.add, ahead, kicks)))
            second = stage(lambda: dynamics.drift(model, guess, later))
            new = tuple(value + length / 2 * (b - a) for value, a, b in zip(guess, first, second, strict=True))
            settled = triggers.after_step(model, now.state, now.time, dynamics.non_negative(model, new), later)
            return Trial(settled, error <= 1, next_step(length, error, 2), dynamics.any_negative(model, new))

        return adapt(attempt, state, start, end, state[0].shape, self.max_steps, limit=limit)
