"""Move a Gaussian belief through time, for the linear noise approximation and the Gaussian filters alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from bioreactor_jax.errors import InputError
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import matrices, safe
from bioreactor_jax.numerics.derivatives import through_jacobian
from bioreactor_jax.numerics.gaussian import LINEARISATION, Belief, Function, Rule, Transform
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.numerics.trees import real_type, record, static, void
from bioreactor_jax.simulation.adaptive import Progress, Trial, adapt, next_step
from bioreactor_jax.simulation.fixed_steps import coarseness, equal_steps
from bioreactor_jax.simulation.ode import OdeSolver, error_floors
from bioreactor_jax.simulation.runge_kutta import dormand_prince, error_ratio
from bioreactor_jax.simulation.start import starting_state
from bioreactor_jax.simulation.stepper import Health, Status, clocked_events, over_segments
from bioreactor_jax.simulation.timeline import Knot, apply_event

DOUBLINGS = 50


def check_smooth(model: Model, method: str) -> None:
    if model.structure.thresholds:
        raise InputError(
            f"{method} cannot follow an event that a state sets off. Use a method with paths or particles."
        )


def initial_belief(model: Model) -> Belief:
    """The initial law, without its cut at zero."""
    count = len(model.states)
    standard = Belief(jnp.zeros((count, 1), real_type()), jnp.eye(count, dtype=real_type()))
    return Transform(LINEARISATION, lambda normals: starting_state(model, (), normals), standard).moved()


def covariance_rate(model: Model, state: Any, time: Any) -> jax.Array:
    count, sources = len(model.states), dynamics.noise_sources(model, dynamics.evaluate(model, state, time))
    if not sources:
        return jnp.zeros((count, count), real_type())
    directions = matrices.matrix([[own.get(index, 0.0) for _, own in sources] for index in range(count)], False)
    return matrices.gram(directions, matrices.matrix([[variance for variance, _ in sources]], False))


def gaussian_summary(model: Model, rule: Rule, belief: Belief, time: Any, levels: tuple[float, ...]) -> Summary:
    """Of the model's quantities. The states are the belief's own, and the bands of a species stop at zero."""
    names, signed = model.structure.quantities, dict(zip(model.states, model.structure.signed, strict=True))

    def reported(state: Any) -> list:
        scope = dynamics.evaluate(model, state, time)
        return [
            state[model.states.index(name)] if name in signed else dynamics.like(scope[name], state[0])
            for name in names
        ]

    transform = Transform(rule._replace(rank=None), reported, belief, noises=1)
    mean, sd = transform.mean[:, 0], safe.sqrt(safe.floor_at_zero(transform.variances))
    lowest = np.array([-np.inf if signed.get(name, True) else 0 for name in names], mean.dtype)
    return Summary(
        mean, sd, jnp.maximum(mean[:, None] + sd[:, None] * ndtri(jnp.asarray(levels, mean.dtype)), lowest[:, None])
    )


def with_mean_clipped(model: Model, belief: Belief) -> tuple[Belief, jax.Array]:
    mean = tuple(belief.mean[:, 0])
    return belief._replace(mean=jnp.stack(dynamics.non_negative(model, mean))[:, None]), dynamics.any_negative(
        model, mean
    )


def _mapped(function: Function, belief: Belief) -> Belief:
    return Transform(LINEARISATION, function, belief).moved()


def after_event(model: Model, belief: Belief, knot: Knot) -> Belief:
    if not knot.event and not (model.structure.triggers and knot.inputs):
        return belief
    return _mapped(lambda state: apply_event(model, tuple(state), knot), belief)


@record
class MomentSolver:
    """With a `dt`, Euler steps of the belief. Without, the ODE of its mean and covariance, solved to `rtol`.

    A stiff model carries the rule's points with the implicit solver instead.
    """

    dt: Any
    rtol: Any
    max_steps: Any
    rule: Rule = static()
    # Use P + (F P + P F' + Q) dt, as much of the literature does, in place of (I + F dt) P (I + F dt)' + Q dt.
    first_order: bool = static(default=False)

    def cross_to(self, knot: Knot, model: Model, belief: Belief) -> tuple[Belief, Health]:
        cross = _cross if model.forward_only else _differentiable_cross
        return cross(self, knot.before(model), belief, knot.start, knot.time)


def _cross(solver: MomentSolver, model: Model, belief: Belief, start: Any, end: Any) -> tuple[Belief, Health]:
    def part(inside: Model, belief: Belief, start: Any, end: Any, number: Any) -> tuple[Belief, Health]:
        def events(before: Model, after: Model, belief: Belief, time: Any) -> Belief:
            if number is None or not model.structure.triggers:
                return belief
            return _mapped(lambda state: clocked_events(before, after, tuple(state), time, end > start), belief)

        explicit = _solve_moments if solver.dt is None else _euler_steps
        integrate = _stiff_steps if model.structure.declaration["solver"] == "stiff" else explicit
        belief, health = integrate(solver, inside, events(model, inside, belief, start), start, end)
        broken = (health.status == 0) & ~jnp.isfinite(belief.mean.sum() + belief.root.sum())
        status = jnp.where(broken, np.int32(Status.NOT_FINITE), health.status)
        belief = belief._replace(mean=jnp.where(status == 0, belief.mean, jnp.nan))
        return events(inside, model, belief, end), health._replace(status=status)

    return over_segments(model, belief, start, end, Health.fresh(()), part)


_differentiable_cross = through_jacobian(_cross)


def _noises(model: Model, belief: Belief) -> int:
    sources = jax.eval_shape(
        lambda: [0 for _ in dynamics.noise_sources(model, dynamics.evaluate(model, belief.mean[:, 0], 0.0))]
    )
    return min(len(sources), len(model.states))


def _euler_steps(solver: MomentSolver, model: Model, belief: Belief, start: Any, end: Any) -> tuple[Belief, Health]:
    (count, length), noises = equal_steps(start, end, solver.dt), _noises(model, belief)

    def step(number: jax.Array, carry: tuple[Belief, Health]) -> tuple[Belief, Health]:
        (belief, health), time = carry, start + number * length
        mean = tuple(belief.mean[:, 0])

        def euler(state: Any) -> list:
            return [
                x + slope * length for x, slope in zip(state, dynamics.drift(model, tuple(state), time), strict=True)
            ]

        transform = Transform(solver.rule, euler, belief, noises, motion=True)
        added = covariance_rate(model, mean, time) * length
        if solver.first_order:
            added = added - matrices.gram(transform.slope - belief.root)
        belief, clipped = with_mean_clipped(model, transform.moved(added))
        seen = jnp.fmax(health.coarseness, coarseness(model, mean, time, length))
        return belief, health._replace(clipped=health.clipped + clipped, coarseness=seen)

    return lax.fori_loop(0, count, step, (belief, Health.fresh(())))


def _stiff_steps(solver: MomentSolver, model: Model, belief: Belief, start: Any, end: Any) -> tuple[Belief, Health]:
    """In one step, or in steps of `dt`. The noise of a step is that of the model linearised at its two ends."""
    count, length = (1, end - start) if solver.dt is None else equal_steps(start, end, solver.dt)
    stepper, noises = OdeSolver(10 * solver.rtol, solver.max_steps, "stiff"), _noises(model, belief)

    def step(number: Any, belief: Belief) -> Belief:
        time = start + number * length

        def flow(state: Any) -> tuple:
            first = dynamics.non_negative(model, state)
            later, health = stepper.integrate(model, first, time, time + length, Stream.from_key(0))
            return void(health.status != 0, later)

        def linearised(mean: jax.Array, time: Any) -> jax.Array:
            slopes = jax.jacfwd(lambda state: jnp.stack(dynamics.drift(model, tuple(state), time)))(mean[:, 0])
            return jnp.stack([slopes, covariance_rate(model, tuple(mean[:, 0]), time)])

        transform = Transform(solver.rule, flow, belief, noises, motion=True)
        if not noises:
            return with_mean_clipped(model, transform.moved())[0]
        slopes, rate = (linearised(belief.mean, time) + linearised(transform.mean, time + length)) / 2
        return with_mean_clipped(model, transform.moved(_gathered_noise(slopes, rate, length)))[0]

    return lax.fori_loop(0, count, step, belief), Health.fresh(())


def _gathered_noise(slopes: jax.Array, rate: jax.Array, length: Any) -> jax.Array:
    """The covariance that dx = slopes x dt + noise gains in a time, by doubling a step that no mode outruns."""

    def doubled(_: Any, pair: tuple) -> tuple:
        change, gathered = pair  # The transition matrix less the identity, which would swallow its digits.
        moved = gathered + change @ gathered
        return 2 * change + change @ change, gathered + moved + moved @ change.T

    return lax.fori_loop(0, DOUBLINGS, doubled, (slopes * length / 2.0**DOUBLINGS, rate * length / 2.0**DOUBLINGS))[1]


def _solve_moments(solver: MomentSolver, model: Model, belief: Belief, start: Any, end: Any) -> tuple[Belief, Health]:
    """m' = E f and P' = F P + P F' + Q, where F is the regression of f on the state under the rule."""
    count, noises = len(model.states), _noises(model, belief)
    lowest = np.where(model.structure.signed, -np.inf, 0).astype(real_type())[:, None]

    def parts(packed: jax.Array) -> list[jax.Array]:
        return jnp.split(packed.reshape(count, -1), [1, 1 + count], 1)

    def slope_at(packed: jax.Array, time: Any) -> tuple[jax.Array, tuple]:
        mean, covariance, link = parts(packed)

        def drift(state: Any) -> tuple:
            return dynamics.drift(model, tuple(state), time)

        linear = Transform(LINEARISATION, drift, Belief(mean, jnp.eye(count, dtype=mean.dtype)))
        transform, spread, linked = linear, linear.slope @ covariance, linear.slope @ link
        if solver.rule.kind != "linearisation":
            # A stage may hold a covariance with a state that has no variance yet, which no root can express.
            # So the points supply only what the linear part misses.
            root = matrices.cholesky(covariance)
            transform = Transform(solver.rule, drift, Belief(mean, root), noises)
            missed = transform.slope - linear.slope @ root
            spread = spread + missed @ root.T
            linked = linked + missed @ matrices.solve_lower(root, link) if link.size else link
        change = spread + spread.T + covariance_rate(model, mean[:, 0], time)
        trend = jnp.where((mean <= lowest) & (transform.mean < 0), 0, transform.mean)
        return jnp.concatenate([trend, change, linked], 1).ravel(), ()

    floor = error_floors(model, tuple(belief.mean[:, 0]))[:, None]

    def attempt(now: Progress, length: jax.Array) -> Trial:
        step = dormand_prince(slope_at, now.state[0], now.state[1], now.time, length)
        mean, covariance, link = parts(lax.stop_gradient(step.state))
        sd = jnp.sqrt(jnp.abs(jnp.diag(covariance)))[:, None] + floor + solver.rtol**0.5 * 0.01 * jnp.abs(mean)
        floors = jnp.concatenate([floor + 0.01 * sd, sd * sd.T, jnp.broadcast_to(sd, link.shape)], 1).ravel()
        error = error_ratio(step.error, now.state[0], step.state, floors, solver.rtol)
        return Trial((step.state, step.slope), error <= 1, next_step(length, error, 5))

    links = [] if belief.link is None else [belief.link]
    packed = jnp.concatenate([belief.mean, matrices.gram(belief.root), *links], 1).ravel()
    (packed, _), health = adapt(attempt, (packed, slope_at(packed, start)[0]), start, end, (), solver.max_steps)
    mean, covariance, link = parts(packed)
    return with_mean_clipped(model, Belief(mean, matrices.cholesky(covariance), link if links else None))[0], health
