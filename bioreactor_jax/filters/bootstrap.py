"""The bootstrap particle filter."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.filters.contract import StepInfo
from bioreactor_jax.filters.resampling import systematic
from bioreactor_jax.model import dynamics, sensors
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.numerics.summaries import moments, summarise
from bioreactor_jax.numerics.trees import as_real, is_traced, record, static
from bioreactor_jax.simulation.event_budget import check_event_budget
from bioreactor_jax.simulation.gillespie import Gillespie
from bioreactor_jax.simulation.methods import STEPPERS, check_step_count, checked_count, choose_stepper
from bioreactor_jax.simulation.paths import cross_to, draw_initial
from bioreactor_jax.simulation.results import BANDS, checked_levels
from bioreactor_jax.simulation.stepper import Stepper
from bioreactor_jax.simulation.timeline import Knot, apply_event


class ParticleState(NamedTuple):
    particles: State
    log_weights: jax.Array  # Their exponentials sum to one.
    stream: Stream


@record
class ParticleFilter:
    stepper: Stepper
    threshold: Any
    count: int = static()
    levels: tuple[float, ...] = static()

    def check(self, model: Model, knots: Knot) -> None:
        check_step_count(getattr(self.stepper, "dt", None), knots.time)
        if isinstance(self.stepper.suited_to(model), Gillespie):
            check_event_budget(model, knots, self.count)

    def init(self, model: Model, key: Any) -> ParticleState:
        if key is None:
            raise InputError("a particle filter needs random numbers: pass key=jax.random.key(0), or a seed.")
        stream = key if isinstance(key, Stream) else Stream.from_key(key)
        particles = draw_initial(model, self.stepper, stream, self.count)
        return ParticleState(particles, dynamics.like(-np.log(self.count), particles[0]), stream)

    def step(self, model: Model, state: ParticleState, knot: Knot) -> tuple[ParticleState, StepInfo]:
        particles, health = cross_to(knot, self.stepper.suited_to(model), model, state.particles, state.stream)
        predictions = sensors.predict(knot.at(model), particles, knot.time)
        scores = [
            jnp.where(knot.mask[index], prediction.log_density(knot.readings[index]), 0)
            for index, prediction in enumerate(predictions)
        ]
        score = dynamics.like(dynamics.total(scores), particles[0])
        working = (health.status == 0) & ~jnp.isnan(score)
        prior, _, kept = normalised(jnp.where(working, state.log_weights, -np.inf))
        log_weights, weights, increment = normalised(jnp.where(working, state.log_weights + score, -np.inf))
        # A reading that no particle can explain is passed over, and leaves a likelihood of zero.
        possible = increment > -np.inf
        log_weights, weights = jnp.where(possible, log_weights, prior), jnp.where(possible, weights, jnp.exp(prior))
        effective_size = jnp.where(possible, 1 / jnp.sum(weights**2), 0)

        summary = summarise(dynamics.quantities(knot.at(model), particles, knot.time), weights, self.levels)
        predicted, predicted_sd = _predictive(predictions, jnp.exp(prior))
        info = StepInfo(
            summary=jax.tree.map(lambda part: jnp.where(kept > -np.inf, part, jnp.nan), summary),
            log_likelihood=jnp.where(knot.mask.any() | ~working.all(), increment, 0),
            predicted=predicted,
            predicted_sd=predicted_sd,
            effective_size=effective_size,
            lost=jnp.where(working.all(), 0, -jnp.expm1(kept)),
            health=health.overall(),
        )
        particles, log_weights = lax.cond(
            knot.mask.any() & possible & (effective_size <= self.threshold * self.count * (1 + 1e-6)),
            lambda: _resample(particles, log_weights, weights, state.stream.fork(Purpose.RESAMPLING, knot.number)),
            lambda: (particles, log_weights),
        )
        return ParticleState(apply_event(model, particles, knot), log_weights, state.stream), info


def normalised(log_weights: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Log weights and weights that sum to one, and the log of their former sum. Zeros stay zeros."""
    top = lax.stop_gradient(log_weights.max())
    shifted = log_weights - jnp.where(top > -np.inf, top, 0)
    weights = jnp.exp(shifted)
    total = jnp.maximum(weights.sum(), 0.5)  # At least one, unless all are zero.
    return shifted - jnp.log(total), weights / total, top + jnp.log(total)


def _predictive(predictions: list[sensors.Prediction], weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    mean, variance = moments(jnp.stack([prediction.value for prediction in predictions]), weights)
    noise = [jnp.sum(jnp.where(weights > 0, weights * prediction.sd**2, 0)) for prediction in predictions]
    return mean, safe.sqrt(variance + jnp.stack(noise))


def _resample(particles: State, log_weights: jax.Array, weights: jax.Array, stream: Stream) -> tuple[State, jax.Array]:
    ancestors = systematic(lax.stop_gradient(weights), stream)
    # The new weights are equal in value but keep their ancestors' derivatives. Without that, the gradient of
    # the likelihood has a bias that more particles do not remove.
    memory = _derivative_only(log_weights)
    *particles, memory = (  # type: ignore[assignment]
        value.at[ancestors].get(mode="promise_in_bounds", wrap_negative_indices=False) for value in (*particles, memory)
    )
    return tuple(particles), memory - memory.mean() - float(np.log(len(weights)))


@jax.custom_jvp
def _derivative_only(value: jax.Array) -> jax.Array:
    return jnp.zeros_like(value)


_derivative_only.defjvp(lambda primals, tangents: (_derivative_only(*primals), tangents[0]))


def particle(
    particles: int = 1000,
    *,
    method: str = "sde",
    dt: float | None = None,
    threshold: float = 0.5,
    quantiles: Iterable[float] = BANDS,
) -> ParticleFilter:
    """The bootstrap particle filter.

    Parameters
    ----------
    particles
        How many.
    method, dt
        How particles move between samples, as in `simulate`.
    threshold
        Resample when the effective sample size falls to this share of the particles: 1 is always, 0 never.
    quantiles
        The levels to report; `()` saves their cost.
    """
    if not is_traced(threshold) and not 0 <= threshold <= 1:
        raise InputError(f"threshold is a share of the particles, from 0 to 1; got {threshold}.")
    if method not in STEPPERS:
        raise unknown("method for particles", method, STEPPERS)
    count = checked_count("particles", particles, 2)
    return ParticleFilter(choose_stepper(method, dt), as_real(threshold), count, checked_levels(quantiles))
