"""Extended and sigma-point Kalman filters for a reactor model."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.errors import InputError
from bioreactor_jax.filters import evidence as laws
from bioreactor_jax.filters import near_events
from bioreactor_jax.filters.contract import Estimator, StepInfo
from bioreactor_jax.model import dynamics, sensors
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.gaussian import (
    LINEARISATION,
    Belief,
    Rule,
    Transform,
    condition,
    gaussian_evidence,
    smoothed,
)
from bioreactor_jax.numerics.matrices import cholesky, gram
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.summaries import Summary, mixed
from bioreactor_jax.numerics.trees import real_type, record, select, static, take
from bioreactor_jax.results.base import BANDS, checked_levels
from bioreactor_jax.simulation.gaussian import moments
from bioreactor_jax.simulation.gaussian.saltation import Saltation
from bioreactor_jax.simulation.solving.tolerances import GivenAbsolute
from bioreactor_jax.simulation.steppers.methods import (
    check_step_count,
    checked_count,
    checked_positive,
    checked_tolerances,
)
from bioreactor_jax.simulation.steppers.ode import check_names


@record
class GaussianFilter(Estimator):
    """A Gaussian filter. Its state is a mean and a triangular root of the covariance. It reads sensors in turn."""

    solver: moments.MomentSolver
    log: bool = static()
    levels: tuple[float, ...] = static()
    traced: bool = static(default=False)

    @property
    def rule(self) -> Rule:
        return self.solver.rule

    @property
    def is_small(self) -> bool:  # type: ignore[override]
        return self.rule.kind != "gauss-hermite"

    def prepared(self, model: Model, run: Experiment, knots: Knot) -> "GaussianFilter":
        check_names(self.solver.atol, model)
        check_step_count(self.solver.dt, knots.time)
        return self

    def init(self, model: Model, key: Key | Stream | None = None) -> Belief:
        belief = moments.initial_belief(model)
        if model.structure.switching.acting_thresholds:
            belief = belief._replace(extra=Saltation.none(len(model.states)).flat())
        return belief._replace(link=belief.root) if self.traced else belief

    def step(self, model: Model, state: Belief, knot: Knot) -> tuple[Belief, StepInfo]:
        predicted, health = self.solver.cross_to(knot, model, state)
        now, both = knot.at(model), None
        if state.extra is None:
            belief, (log_densities, means, sds, used) = self.read(now, predicted, knot)
            seen = belief
        else:
            both = near_events.sides(knot.before(model), predicted, knot.time)
            belief, seen, weights, (log_densities, means, sds, used) = self._read_both(now, predicted, knot, both)
        if self.traced:
            belief = belief._replace(root=cholesky(gram(belief.root)))
        info = StepInfo(
            summary=moments.gaussian_summary(now, self.rule, seen, knot.time, self.levels),
            log_likelihood=jnp.where(health.status == 0, log_densities.sum(), jnp.nan),
            predicted=means,
            predicted_sd=sds,
            used=used,
            effective_size=jnp.asarray(np.inf, real_type()),
            lost=jnp.zeros((), real_type()),
            health=health,
            trace=(predicted, belief, both) if self.traced else None,
        )
        belief = belief._replace(link=belief.root if self.traced else None)
        belief = belief._replace(extra=predicted.extra)
        settled = belief
        if model.structure.switching.event_thresholds:  # The readings may have moved the mean past one.
            settled = moments.past_thresholds(knot.before(model), predicted.mean[:, 0], knot.time, belief, knot.time)
        if both is not None:
            other_share = jnp.where((settled.mean != belief.mean).any(), weights[0], weights[1])
            settled = near_events.after_readings(settled, knot.time, other_share, knot.has_event)
        return moments.after_event(model, settled, knot), info

    def read(
        self, model: Model, belief: Belief, knot: Knot, actual: Callable[[Any], State] = lambda state: state
    ) -> tuple[Belief, tuple]:
        """Update the belief with a knot's readings. `actual` maps a state to the one that the sensors see."""
        belief, parts = Belief(belief.mean, belief.root), []
        for numbers in sensors.alike(model):

            def update(belief: Belief, place: Any, numbers: range = numbers) -> tuple[Belief, tuple]:
                def law_at(state: State) -> sensors.Prediction:
                    return sensors.predict_one_of(model, numbers, place, actual(state), knot.time)

                number = numbers[0] + place
                return self._update(model, belief, knot.readings[number], knot.mask[number], law_at)

            if len(numbers) == 1:
                belief, part = update(belief, 0)
                parts.append(jax.tree.map(lambda value: value[None], part))
            else:
                belief, part = lax.scan(update, belief, np.arange(len(numbers)))
                parts.append(part)
        return belief, tuple(map(jnp.concatenate, zip(*parts, strict=True)))

    def _read_both(
        self, model: Model, prior: Belief, knot: Knot, both: near_events.Side
    ) -> tuple[Belief, Belief, jax.Array, tuple]:
        """Do as `read` on both sides of an event, and merge the results. The second belief is of the actual state."""

        def on(side: near_events.Side) -> tuple:
            belief, rows = self.read(model, prior, knot, side.actual)
            return side.truncated(belief), rows

        (parts, shares), (log_densities, means, sds, used) = jax.vmap(on)(both)
        joint = shares + log_densities.sum(1)
        weights, expected = jax.nn.softmax(joint), mixed(near_events.parted(both, prior)[1], means, sds)
        rows = (jax.nn.logsumexp(joint), *expected, used[0])
        return near_events.merged(parts, weights), near_events.as_seen(both, parts, weights), weights, rows

    def _update(
        self,
        model: Model,
        belief: Belief,
        reading: jax.Array,
        present: jax.Array,
        law_at: Callable[[State], sensors.Prediction],
    ) -> tuple[Belief, tuple]:
        law = law_at(belief.mean[:, 0])
        if self.log and law.absolute is None and law.relative is not None:
            law = dataclasses.replace(law, logarithmic=True)
        censored, sign, reading = law.censored(reading), law.outward(reading), law.within_limits(reading)
        if law.logarithmic:
            present = present & (reading > 0) & (law.value > 0)
        reading = jnp.where(present, reading, law.value)

        def signal(state: State) -> list:
            value = law_at(state).value
            return [law.scaled(jnp.maximum(value, 0.01 * law.value)) if law.logarithmic else value]

        transform = Transform(self.rule, signal, belief, noises=1)
        mean, variance = transform.mean[0, 0], jnp.sum(transform.slope**2)
        # Relative noise near zero would look like a perfect sensor, so the signal is taken as at least its own sd.
        noise = law.sd_at(jnp.maximum(jnp.abs(law.value), safe.sqrt(variance))) ** 2
        residual = safe.floor_at_zero(transform.residual[0, 0])
        surprise = law.scaled(reading) - mean
        if law.freedom is None and not law.laplace:
            evidence = gaussian_evidence(surprise, variance, noise + residual)
        else:
            widths = variance + residual, noise
            evidence = laws.laplace(surprise, *widths) if law.laplace else laws.student(surprise, *widths, law.freedom)
            evidence = evidence._replace(noise=evidence.noise + residual)
        if law.logarithmic:
            evidence = evidence._replace(log_density=evidence.log_density - law.scaled(reading))
        if law.has_limits:
            beyond = laws.below_limit(sign * surprise, variance, (1 + law.laplace) * noise + residual)
            evidence = select(censored, beyond._replace(score=sign * beyond.score), evidence)
        present = present & (variance + residual + noise > 0)
        evidence = evidence.only_if(present)
        updated = moments.with_mean_clipped(model, condition(belief, transform.slope, evidence))[0]

        total = variance + residual + noise * law.variance_factor
        if law.logarithmic:
            mean, total = jnp.exp(mean + total / 2), jnp.exp(2 * mean + total) * jnp.expm1(total)
        return select(present, updated, belief), (
            evidence.log_density,
            mean,
            safe.sqrt(total),
            present & ~jnp.asarray(censored),
        )

    def draw(self, model: Model, state: Belief, stream: Stream, paths: int, time: Any = 0.0) -> State:
        normals = stream.fork(Purpose.FORECAST).normals(0, len(model.states), paths, unrolled=False)
        drawn = state.mean + state.root @ normals.astype(state.root.dtype)
        if state.extra is not None:
            drawn = near_events.actual_draws(model, state, time, drawn)
        return dynamics.non_negative(model, dynamics.arranged(model, drawn))

    def tracing(self) -> "GaussianFilter":
        return dataclasses.replace(self, traced=True)

    def smooth(self, model: Model, steps: StepInfo, knots: Knot, lag: int | None) -> tuple[Summary, jax.Array]:
        if lag is not None:
            raise InputError("a Gaussian smoother uses all readings. Leave out `lag`.")

        def back(later: Belief, pair: tuple[Belief, Belief]) -> tuple[Belief, Belief]:
            belief = moments.with_mean_clipped(model, smoothed(*pair, later))[0]
            return belief, belief

        predicted, filtered, both = steps.trace
        pairs = (take(filtered, slice(None, -1)), take(predicted, slice(1, None)))
        beliefs = lax.scan(back, take(filtered, -1), pairs, reverse=True)[1]
        beliefs = jax.tree.map(lambda earlier, all_: jnp.concatenate([earlier, all_[-1:]]), beliefs, filtered)

        def summary(belief: Belief, knot: Knot, both: near_events.Side | None) -> Summary:
            belief = belief if both is None else near_events.as_seen(both, *near_events.parted(both, belief))
            return moments.gaussian_summary(knot.at(model), self.rule, belief, knot.time, self.levels)

        return jax.vmap(summary)(beliefs, knots, both), steps.effective_size


def _solver(
    rule: Rule,
    dt: jax.Array | float | None,
    rtol: jax.Array | float | None,
    atol: GivenAbsolute,
    first_order: bool = False,
) -> moments.MomentSolver:
    default = 1e-7 if real_type() == np.float64 else 1e-4
    if dt is not None and (rtol is not None or atol is not None):
        raise InputError("steps of a fixed dt have no tolerance. Give either dt, or rtol and atol.")
    relative, absolute = checked_tolerances(default if rtol is None else rtol, atol)
    step = None if dt is None else checked_positive("dt", dt)
    return moments.MomentSolver(step, relative, np.int32(200_000), rule, first_order, absolute)


def ekf(
    *,
    dt: float | None = None,
    rtol: float | None = None,
    atol: GivenAbsolute = None,
    log: bool = False,
    first_order: bool = False,
    quantiles: Iterable[float] = BANDS,
) -> GaussianFilter:
    """The extended Kalman filter. For a linear model it is the Kalman filter.

    Parameters
    ----------
    dt
        Take Euler steps of at most this length. By default the mean and covariance are solved with error control.
    rtol, atol
        The tolerances of that error control, as in `simulate`. By default `rtol` is 1e-7, or 1e-4 in float32.
    log
        Take in the logarithm of each sensor whose noise is purely relative. Readings of zero or less are skipped.
    first_order
        With `dt`, step the covariance by P + (F P + P F' + Q) dt, to compare with publications that do.
    quantiles
        The levels to report.
    """
    if first_order and dt is None:
        raise InputError("first_order describes an Euler step, so it needs dt.")
    return GaussianFilter(_solver(LINEARISATION, dt, rtol, atol, first_order), log, checked_levels(quantiles))


def ukf(
    *,
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float | None = None,
    rank: int | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: GivenAbsolute = None,
    log: bool = False,
    quantiles: Iterable[float] = BANDS,
) -> GaussianFilter:
    """The unscented Kalman filter.

    Parameters
    ----------
    alpha, beta, kappa
        Of the scaled unscented transform. With no `kappa`, the points lie as they would for a state augmented
        by its noise, with kappa = 0.
    rank
        Place points along only this many principal directions, which is cheaper for a large state.
    dt, rtol, atol, log, quantiles
        As for `ekf`.
    """
    rank = None if rank is None else checked_count("rank", rank)
    rule = Rule("unscented", float(checked_positive("alpha", alpha)), float(beta), kappa, rank=rank)
    return GaussianFilter(_solver(rule, dt, rtol, atol), log, checked_levels(quantiles))


def cubature(
    *,
    dt: float | None = None,
    rtol: float | None = None,
    atol: GivenAbsolute = None,
    log: bool = False,
    quantiles: Iterable[float] = BANDS,
) -> GaussianFilter:
    """The cubature Kalman filter: two points of equal weight for each state. The arguments are those of `ekf`."""
    return GaussianFilter(_solver(Rule("unscented"), dt, rtol, atol), log, checked_levels(quantiles))


def gauss_hermite(
    order: int = 3,
    *,
    dt: float | None = None,
    rtol: float | None = None,
    atol: GivenAbsolute = None,
    log: bool = False,
    quantiles: Iterable[float] = BANDS,
) -> GaussianFilter:
    """The Gauss-Hermite Kalman filter, with order^states points. The other arguments are those of `ekf`."""
    rule = Rule("gauss-hermite", order=checked_count("order", order, 2))
    return GaussianFilter(_solver(rule, dt, rtol, atol), log, checked_levels(quantiles))
