"""The particle filter and its smoother."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.filters.contract import Estimator, StepInfo
from bioreactor_jax.filters.resampling import SCHEMES
from bioreactor_jax.filters.tempering import spread_out, temper
from bioreactor_jax.filters.weights import effective_size, gathered, normalised, resample
from bioreactor_jax.model import dynamics, sensors
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot, apply_event
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.compiler import only_if
from bioreactor_jax.numerics.derivatives import derivative_only, with_stand_ins
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.summaries import Summary, moments, summarise
from bioreactor_jax.numerics.trees import as_real, is_traced, record, select, static
from bioreactor_jax.results.base import BANDS, checked_levels
from bioreactor_jax.simulation.event_budget import check_event_budget
from bioreactor_jax.simulation.paths import cross_to, draw_initial
from bioreactor_jax.simulation.solving.tolerances import GivenAbsolute
from bioreactor_jax.simulation.steppers.gillespie import Gillespie
from bioreactor_jax.simulation.steppers.methods import STEPPERS, check_step_count, checked_count, choose_stepper
from bioreactor_jax.simulation.steppers.stepper import Stepper
from bioreactor_jax.simulation.steppers.tau_leap import TauLeap


class ParticleState(NamedTuple):
    particles: State
    log_weights: jax.Array  # Their exponentials sum to one.
    stream: Stream
    parents: jax.Array | None = None  # For smoothing: each particle's ancestor at the previous knot.


@record
class ParticleFilter(Estimator):
    stepper: Stepper
    threshold: jax.Array | float
    alpha: jax.Array | float
    count: int = static()
    scheme: str = static()
    tempered: bool = static()
    levels: tuple[float, ...] = static()
    traced: bool = static(default=False)

    def prepared(self, model: Model, run: Experiment, knots: Knot) -> "ParticleFilter":
        check_step_count(getattr(self.stepper, "dt", None), knots.time)
        if isinstance(self.stepper.suited_to(model), Gillespie):
            check_event_budget(model, knots, self.count)
        return dataclasses.replace(self, stepper=self.stepper.along(knots))

    def init(self, model: Model, key: Key | Stream | None = None) -> ParticleState:
        if key is None:
            raise InputError("a particle filter needs random numbers: pass key=jax.random.key(0), or a seed.")
        stream = Stream.for_purpose(Purpose.PARTICLES, key)
        particles = draw_initial(model, self.stepper, stream, self.count)
        even = dynamics.like(-np.log(self.count), particles[0])
        return ParticleState(tuple(particles), even, stream, lax.iota(np.int32, self.count) if self.traced else None)

    def step(self, model: Model, state: ParticleState, knot: Knot) -> tuple[ParticleState, StepInfo]:
        moved, health = cross_to(knot, self.stepper.suited_to(model), model, state.particles, state.stream)
        now, stream = knot.at(model), state.stream.fork(Purpose.RESAMPLING, knot.number)
        state = state._replace(log_weights=self._remembered(state.log_weights, knot, health.log_probability))
        predictions = sensors.predict(now, with_stand_ins(health.status == 0, moved), knot.time)
        score = _score(predictions, knot)
        working = (health.status == 0) & ~jnp.isnan(score)
        prior, prior_weights, kept = normalised(jnp.where(working, state.log_weights, -np.inf))

        particles, parents = moved, state.parents
        sufficed: jax.Array | bool = True
        if self.tempered:

            def score_of(particles: State) -> jax.Array:
                scores = _score(sensors.predict(now, particles, knot.time), knot)
                return jnp.where(jnp.isnan(scores), -np.inf, scores)

            particles, scored, ancestors, sufficed = temper(model, self.scheme, score_of, moved, prior + kept, stream)
            parents = gathered(parents, ancestors)
        else:
            scored = jnp.where(working, state.log_weights + score, -np.inf)
        log_weights, weights, increment = normalised(scored)
        # A reading that no particle can explain is skipped, and makes the likelihood zero.
        possible = increment > -np.inf
        log_weights, weights = select(possible, (log_weights, weights), (prior, prior_weights))
        size = jnp.where(possible & sufficed, effective_size(weights), 0)

        values = dynamics.quantities(now, with_stand_ins(weights > 0, particles), knot.time)
        summary = summarise(values, weights, self.levels)
        info = StepInfo(
            jax.tree.map(lambda part: jnp.where(kept > -np.inf, part, jnp.nan), summary),
            jnp.where(knot.mask.any() | ~working.all(), increment, 0),
            *_predictive(predictions, prior_weights),
            used=knot.mask
            & ~jnp.array([jnp.any(p.censored(y)) for p, y in zip(predictions, knot.readings, strict=True)]),
            effective_size=size,
            lost=jnp.where(working.all(), 0, -jnp.expm1(kept)),
            health=health.overall(),
            trace=(values, weights, parents) if self.traced else None,
        )

        def resampled() -> tuple:
            chosen, even, ancestors = resample(self.scheme, particles, log_weights, weights, stream)
            chosen = spread_out(model, chosen, stream.fork(Purpose.WIENER)) if self.tempered else chosen
            return chosen, even, ancestors if self.traced else None

        particles, log_weights, parents = only_if(
            knot.mask.any() & possible & (self.threshold > 0) & (size <= self.threshold * self.count * (1 + 1e-6)),
            resampled,
            (particles, log_weights, lax.iota(np.int32, self.count) if self.traced else None),
        )
        return ParticleState(tuple(apply_event(model, particles, knot)), log_weights, state.stream, parents), info

    def _remembered(self, log_weights: jax.Array, knot: Knot, of_jumps: Any) -> jax.Array:
        """Return the same log weights with new derivatives: discounted by `alpha`, and with the jumps' score added."""
        memory = derivative_only(log_weights)
        log_weights = log_weights + jnp.where(knot.mask.any(), self.alpha - 1, 0) * memory
        if of_jumps is None:
            return log_weights
        # The weighted mean of that score has zero expectation, so subtracting it removes only noise.
        return log_weights + of_jumps - lax.stop_gradient(jnp.exp(log_weights)) @ of_jumps

    def draw(self, model: Model, state: ParticleState, stream: Stream, paths: int, time: Time = 0.0) -> State:
        edges = jnp.cumsum(jnp.exp(state.log_weights))
        uniforms = stream.fork(Purpose.FORECAST).uniforms(0, paths, edges.dtype)
        return gathered(
            dynamics.arranged(model, state.particles), jnp.searchsorted(edges, uniforms * edges[-1], side="right")
        )

    def tracing(self) -> "ParticleFilter":
        return dataclasses.replace(self, traced=True)

    def smooth(self, model: Model, steps: StepInfo, knots: Knot, lag: int | None) -> tuple[Summary, jax.Array]:
        """Give each particle the total weight of its descendants, `lag` knots later or at the end."""
        values, weights, parents = steps.trace
        last = len(weights) - 1

        def handed_back(later: jax.Array, parents: jax.Array) -> jax.Array:
            return jnp.zeros_like(later).at[parents].add(later)

        def at_lag(knot: jax.Array, lag: int) -> jax.Array:
            def back(carried: jax.Array, later: jax.Array) -> tuple[jax.Array, None]:
                return jnp.where(later <= last, handed_back(carried, parents[later]), carried), None

            return lax.scan(back, weights[jnp.minimum(knot + lag, last)], knot + np.arange(lag, 0, -1))[0]

        if lag is None or lag >= last:
            inherited = lax.scan(
                lambda carried, parents: (handed_back(carried, parents), carried), weights[-1], parents, reverse=True
            )[1]
        else:
            inherited = lax.map(functools.partial(at_lag, lag=lag), np.arange(last + 1))
        summary = lax.map(lambda pair: summarise(pair[0], pair[1], self.levels), (values, inherited))
        return summary, jnp.minimum(jax.vmap(effective_size)(inherited), steps.effective_size)


def _score(predictions: list[sensors.Prediction], knot: Knot) -> jax.Array:
    return dynamics.like(sensors.joint_log_density(predictions, knot.readings, knot.mask), predictions[0].value)


def _predictive(predictions: list[sensors.Prediction], weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    means, noises = zip(*(prediction.moments() for prediction in predictions), strict=True)
    mean, variance = moments(jnp.stack(means), weights)
    return mean, safe.sqrt(
        variance + jnp.stack([jnp.sum(jnp.where(weights > 0, weights * noise, 0)) for noise in noises])
    )


def particle(
    particles: int = 1000,
    *,
    method: str = "sde",
    dt: float | None = None,
    rtol: float | None = None,
    atol: GivenAbsolute = None,
    threshold: float = 0.5,
    resampling: str = "systematic",
    tempered: bool = False,
    alpha: float = 1.0,
    quantiles: Iterable[float] = BANDS,
) -> ParticleFilter:
    """The bootstrap particle filter.

    Parameters
    ----------
    particles
        How many.
    method, dt, rtol, atol
        How particles move between samples, as in `simulate`.
    threshold
        Resample when the effective sample size falls to this share of the particles. 1 is always; 0 is never,
        which is plain importance sampling.
    resampling
        "systematic", "stratified", "residual" or "multinomial".
    tempered
        Take in a reading by stages, and spread the particles after each resampling. This is the remedy for a
        sharp sensor, a wide prior or little process noise. It smooths the distribution, less so with more particles.
    alpha
        Changes only the gradient of the likelihood (MOP-alpha; Tan, Hooker and Ionides 2024). At 1 it approaches the
        score as particles grow. Less forgets the past: less noise on a long run, for a bias.
    quantiles
        The levels to report; `()` saves their cost.
    """
    for label, share in (("threshold", threshold), ("alpha", alpha)):
        if not is_traced(share) and not 0 <= share <= 1:
            raise InputError(f"{label} is a share, from 0 to 1; got {share}.")
    if method not in STEPPERS:
        raise unknown("method for particles", method, STEPPERS)
    if resampling not in SCHEMES:
        raise unknown("resampling scheme", resampling, SCHEMES)
    stepper, count = choose_stepper(method, dt, rtol=rtol, atol=atol), checked_count("particles", particles, 2)
    if tempered and stepper.jumps:
        raise InputError("tempering moves particles off whole counts. Use it with the method 'sde' or 'ode'.")
    if isinstance(stepper, TauLeap):
        stepper = dataclasses.replace(stepper, scored=dt is not None)
    return ParticleFilter(
        stepper, as_real(threshold), as_real(alpha), count, resampling, tempered, checked_levels(quantiles)
    )
