"""Exact simulation of the jump process."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.expression import ONE
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.numerics.compiler import fence, fenced_pair
from bioreactor_jax.numerics.random import Stream, f32, fast_log, fine_uniform, uniform
from bioreactor_jax.numerics.trees import record
from bioreactor_jax.simulation.adaptive import Progress, Trial, adapt, next_step
from bioreactor_jax.simulation.diffusion import FAST_MODE_STEP, noise_limit
from bioreactor_jax.simulation.jumps import Jumps, JumpStepper, without_derivative
from bioreactor_jax.simulation.stepper import Health, Status, largest, typical_sizes

EVENTS_PER_DRAW = 16
# Thinning bounds the total intensity over a window by this multiple of the largest of four samples.
HEADROOM = 1.25
FLOW_TOLERANCE = 1e-6


@record
class Gillespie(JumpStepper):
    """The direct method; or thinning, if intensities change between jumps. A jump to below zero is discarded."""

    max_steps: Any

    least_share = 512

    def integrate(self, model: Model, state: State, start: Any, end: Any, stream: Stream) -> tuple[State, Health]:
        model, state, start, end = without_derivative((model, state, start, end))
        jumps = Jumps.of(model)
        method = _thinning if jumps.flows or jumps.timed else _direct
        return method(jumps, state, start, end, stream, self.max_steps)


def _chosen(intensities: list[jax.Array], level: jax.Array) -> jax.Array:
    """The channel in whose share `level` falls, counted from one, and negative if it runs backwards; else zero."""
    choice = jnp.zeros(level.shape, f32)
    edges = list(itertools.accumulate(map(jnp.abs, intensities)))
    for number in range(len(edges), 0, -1):
        signed = jnp.where(intensities[number - 1] < 0, f32(-number), f32(number))
        choice = jnp.where(level < edges[number - 1], signed, choice)
    return choice


def _affordable(jumps: Jumps, counts: State, scope: Scope, choice: jax.Array) -> jax.Array:
    return jnp.where(jumps.overdrawn(_jump(jumps, counts, scope, choice)), 0, choice)


def _jump(jumps: Jumps, counts: State, scope: Scope, choice: jax.Array) -> State:
    steps = [jnp.zeros_like(count) for count in counts]
    for number, move in enumerate(jumps.moves(scope), 1):
        for index, amount in move.items():
            steps[index] = jnp.where(jnp.abs(choice) == number, amount, steps[index])
    return tuple(count + jnp.where(choice < 0, -step, step) for count, step in zip(counts, steps, strict=True))


def _exponential(word: jax.Array) -> jax.Array:
    return jnp.maximum(-fast_log(uniform(word)), f32(1e-10))


def _total(intensities: list[jax.Array]) -> jax.Array:
    return dynamics.total([jnp.abs(intensity) for intensity in intensities])


def _direct(jumps: Jumps, state: State, start: Any, end: Any, stream: Stream, most: Any) -> tuple[State, Health]:
    model, paths, dtype = jumps.model, len(state[0]), state[0].dtype
    # Taking back the rare jump that overdraws a species is cheaper than checking every jump beforehand.
    sizes = [part for channel in jumps.channels for part in (channel.size or ONE, *(a for _, a in channel.jump))]
    reversible = not model.structure.thresholds and not model.structure.depends_on(sizes, model.states)

    def event(words: tuple, number: jax.Array, carry: tuple) -> tuple:
        counts, left, previous, events = carry

        def draw() -> tuple[jax.Array, jax.Array]:
            wait, share = (
                lax.dynamic_index_in_dim(word, number, keepdims=False, allow_negative_indices=False) for word in words
            )
            scope = dynamics.evaluate(model, jumps.from_counts(counts), start, clip=False)
            intensities = jumps.intensities(scope, left)
            total = _total(intensities)
            choice, delay = _chosen(intensities, fine_uniform(share, dtype) * total), wait / total.astype(f32)
            if not reversible:
                return _affordable(jumps, counts, scope, choice), delay
            overdrawn = jumps.overdrawn(counts)
            return jnp.where(overdrawn, -previous, choice), jnp.where(overdrawn, 0, delay)

        choice, delay = fenced_pair(stream.always(number), draw, f32)()
        left = left - delay
        choice = jnp.where(left >= 0, choice, 0)
        new = jumps.tidy(_jump(jumps, counts, dynamics.evaluate(model, jumps.from_counts(counts), start), choice))
        if model.structure.thresholds:
            moment = end - jnp.maximum(left, 0)
            fired = triggers.after_step(model, jumps.from_counts(counts), moment, jumps.from_counts(new), moment)
            new = jumps.to_counts(fired)
        return new, left, choice, events + (choice != 0)

    def batch(carry: tuple) -> tuple:
        number, inner = carry
        first, second = stream.words(number, EVENTS_PER_DRAW, paths)
        waits = fence(stream.always(number), lambda: _exponential(first))
        return number + 1, lax.fori_loop(0, EVENTS_PER_DRAW, functools.partial(event, (waits, second)), inner)

    def unfinished(carry: tuple) -> jax.Array:
        return (carry[1][1] >= 0).any() & (carry[0] <= most // EVENTS_PER_DRAW)

    health = Health.fresh((paths,))
    first = (jumps.to_counts(state), dynamics.like(end - start, state[0]), jnp.zeros(paths, f32), health.clipped)
    counts, left, _, events = lax.while_loop(unfinished, batch, (jnp.int32(0), first))[1]
    status = jnp.where(left >= 0, Status.TOO_MANY_STEPS, jnp.where(jnp.isnan(left), Status.NOT_FINITE, 0))
    return jumps.from_counts(counts), health._replace(status=status.astype(np.int32), steps=events.astype(f32))


def _thinning(jumps: Jumps, state: State, start: Any, end: Any, stream: Stream, most: Any) -> tuple[State, Health]:
    """Each window is one Bogacki-Shampine step of the flow, whose stages also sample the total intensity.

    Candidates arrive at the bound's rate, and are accepted with the intensity at their own moment. That is exact
    as long as the bound holds, so a window in which the samples bend is halved.
    """
    model, paths, dtype, sizes = jumps.model, len(state[0]), state[0].dtype, typical_sizes(jumps.model)

    def sample(state: Any, time: Any) -> tuple[State, jax.Array]:
        scope = dynamics.evaluate(model, state, time)
        return jumps.flow(scope, time), _total(jumps.intensities(scope, time))

    def limit(now: Progress) -> jax.Array:
        sources = jumps.wiener_sources(dynamics.evaluate(model, now.state, now.time))
        if not sources and not model.structure.thresholds:
            return now.step
        fastest = dynamics.time_scales(model, now.state, now.time)[0] if sources else 0.0
        return jnp.fmin(
            noise_limit(model, sources, now.state, now.time, end), jnp.divide(0.1 * FAST_MODE_STEP, fastest)
        )

    def attempt(now: Progress, length: jax.Array) -> Trial:
        def ahead(*weighted: tuple[Any, State]) -> State:
            return tuple(x + length * sum(w * slope[i] for w, slope in weighted) for i, x in enumerate(now.state))

        first, at_start = sample(now.state, now.time)
        second, at_half = sample(ahead((0.5, first)), now.time + 0.5 * length)
        third, at_late = sample(ahead((0.75, second)), now.time + 0.75 * length)
        final = ahead((2 / 9, first), (1 / 3, second), (4 / 9, third))
        fourth, at_end = sample(final, now.time + length)
        rough = ahead((7 / 24, first), (1 / 4, second), (1 / 3, third), (1 / 8, fourth))
        gaps = [jnp.abs(a - b) / (jnp.abs(a) + 1e-3 * size) for a, b, size in zip(final, rough, sizes, strict=True)]
        bound = HEADROOM * largest([at_start, at_half, at_late, at_end])
        bend = jnp.abs(at_start - 2 * at_half + at_end) + jnp.abs(at_half - 2 * at_late + at_end)
        error = jnp.maximum(largest(gaps) / FLOW_TOLERANCE, bend * length / (0.1 * bound * length + 1e-9))

        waits, shares = (word[0] for word in stream.words(now.attempts, 1, paths))
        wait = _exponential(waits) / bound
        elapsed = jnp.minimum(wait, length)
        share = elapsed / jnp.where(length > 0, length, 1)
        flowed = tuple(_hermite(share, *ends, length) for ends in zip(now.state, final, first, fourth, strict=True))
        moment, scope = now.time + elapsed, dynamics.evaluate(model, now.state, now.time)
        flowed = tuple(map(jnp.add, flowed, jumps.wiener(scope, elapsed, stream, now.attempts, paths)))
        clipped, flowed = dynamics.any_negative(model, flowed), dynamics.non_negative(model, flowed)

        scope, counts = dynamics.evaluate(model, flowed, moment), jumps.to_counts(flowed)
        level = jnp.where(wait < length, fine_uniform(shares, dtype) * bound, np.inf)
        choice = _affordable(jumps, counts, scope, _chosen(jumps.intensities(scope, moment), level))
        new = dynamics.non_negative(model, jumps.from_counts(jumps.tidy(_jump(jumps, counts, scope, choice))))
        new = triggers.after_step(model, now.state, now.time, new, moment)
        return Trial(new, error <= 1, next_step(length, error, 3), clipped, elapsed)

    # An uneven first window cannot be in step with a periodic rate.
    return adapt(attempt, state, start, end, (paths,), most, limit=limit, first_share=0.0618)


def _hermite(share: Any, old: Any, new: Any, old_slope: Any, new_slope: Any, length: Any) -> jax.Array:
    curve = (1 - 2 * share) * (new - old) + length * ((share - 1) * old_slope + share * new_slope)
    return old + share * (new - old) + share * (share - 1) * curve
