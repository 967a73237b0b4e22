"""Move a Gaussian belief through time, for the linear noise approximation and the Gaussian filters alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics, modes, terms, triggers
from bioreactor_jax.model.dynamics import State, Time, lower_limits
from bioreactor_jax.model.expression import name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot, apply_event
from bioreactor_jax.numerics import loops, matrices, rounding, rows, safe
from bioreactor_jax.numerics.gaussian import LINEARISATION, AffineTransform, Belief, Function, Rule, Transform
from bioreactor_jax.numerics.rows import Rows
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.numerics.trees import added_later, real_type, record, static
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.gaussian.moment_flows import (
    Moments,
    Packed,
    StiffMoments,
    covariance_rate,
)
from bioreactor_jax.simulation.gaussian.saltation import Saltation
from bioreactor_jax.simulation.solving.flow import Crossing, follow
from bioreactor_jax.simulation.solving.segments import over_segments
from bioreactor_jax.simulation.solving.tolerances import Absolute
from bioreactor_jax.simulation.start import starting_state
from bioreactor_jax.simulation.steppers.fixed_steps import coarseness, equal_steps, step_times
from bioreactor_jax.simulation.steppers.ode import held_drift
from bioreactor_jax.simulation.steppers.random_steps import without_threshold_derivatives


def initial_belief(model: Model) -> Belief:
    """Return the initial distribution as a Gaussian belief, without its truncation at zero."""
    count = len(model.states)
    standard = Belief(jnp.zeros((count, 1), real_type()), jnp.eye(count, dtype=real_type()))
    return Transform(LINEARISATION, lambda normals: starting_state(model, (), normals), standard).moved()


def gaussian_summary(model: Model, rule: Rule, belief: Belief, time: Time, levels: tuple[float, ...]) -> Summary:
    """Summarise the model's quantities under a belief.

    The states are not clipped, but a species' quantiles stop at zero.
    """
    names, signed = model.structure.quantities, dict(zip(model.states, model.structure.signed, strict=True))

    def reported(state: State) -> Rows:
        named = dynamics.evaluate(model, state, time).rows([name(title) for title in names if title not in signed])
        return rows.joined(rows.flagged(state, map(set(names).__contains__, model.states)), rows.like(named, state[0]))

    transform = Transform(rule._replace(rank=None), reported, belief, noises=1)
    mean, sd = transform.mean[:, 0], safe.sqrt(safe.floor_at_zero(transform.variances))
    lowest = np.array([-np.inf if signed.get(title, True) else 0 for title in names], mean.dtype)
    return Summary(
        mean, sd, jnp.maximum(mean[:, None] + sd[:, None] * ndtri(jnp.asarray(levels, mean.dtype)), lowest[:, None])
    )


def with_mean_clipped(model: Model, belief: Belief) -> tuple[Belief, jax.Array]:
    mean = belief.mean
    return belief._replace(mean=dynamics.non_negative(model, mean)), (mean < lower_limits(model, mean)).any()


def _mapped(function: Function, belief: Belief) -> Belief:
    return Transform(LINEARISATION, function, belief).moved()


def after_event(model: Model, belief: Belief, knot: Knot) -> Belief:
    if not knot.event and not (model.structure.triggers and knot.inputs):
        return belief
    return _mapped(lambda state: apply_event(model, dynamics.arranged(model, state), knot), belief)


def past_thresholds(model: Model, old: jax.Array, old_time: Time, belief: Belief, time: Time) -> Belief:
    """Return the belief after the events and rate jumps at any threshold that the mean has crossed since `old`."""
    thresholds = tuple(model.structure.switches.thresholds)
    if not any(switch.jumps for switch in thresholds):
        return belief
    new, old_time, time = belief.mean[:, 0], *(dynamics.like(instant, old[0]) for instant in (old_time, time))

    def gaps(state: jax.Array, moment: jax.Array = time) -> jax.Array:
        return modes.gaps(model, thresholds, state, moment)

    def sides(state: jax.Array, moment: jax.Array = time) -> jax.Array:
        return modes.modes_of(thresholds, gaps(state, moment))

    flips = (jnp.abs(sides(new) - sides(old, old_time)) > 0) & modes.marked(
        thresholds, lambda switch: switch.jumps, new
    )

    def across() -> Belief:
        crossing = Crossing(model, old, old_time, modes.first_of(flips))
        behind = model.bind(modes.held(thresholds, sides(old, old_time)))
        earlier = held_drift(behind, new, time, holding=old <= lower_limits(model, old))[0]
        step = Saltation.of(model, crossing, new, time, matrices.gram(belief.root), earlier)
        moved = AffineTransform(step.matrix, jnp.zeros_like(belief.mean), belief).moved()
        # The mean lies beyond the threshold, so the event came earlier, and the path has since moved at its new slope.
        gauge = modes.Gauge.of(thresholds, *jax.jvp(gaps, (new, time), (step.earlier, jnp.ones_like(time))))
        lead = jnp.where(crossing.chosen, gauge.horizon(-1), 0).sum()
        lead = jnp.where((step.fired != new).any() & (lead < time), lead, 0)
        event = step.backdated(lead)
        mean = event.fired + event.later * lead
        mean = jnp.where((sides(mean) == sides(step.fired)).all(), mean, step.fired)
        return moved._replace(mean=mean[:, None], extra=None if belief.extra is None else event.replacing(belief.extra))

    return lax.cond(flips.any(), across, lambda: belief)


@record
class MomentSolver:
    """Propagates a belief: in Euler steps if there is a `dt`, else by solving the moment equations to `rtol`.

    A stiff model always has error control, and a `dt` only limits its steps.
    """

    dt: Any
    rtol: jax.Array | float
    max_steps: ArrayLike
    rule: Rule = static()
    # Use P + (F P + P F' + Q) dt, as much of the literature does, in place of (I + F dt) P (I + F dt)' + Q dt.
    first_order: bool = static(default=False)
    atol: Absolute = added_later()

    def cross_to(self, knot: Knot, model: Model, belief: Belief) -> tuple[Belief, Health]:
        return _cross(self, knot.before(model), belief, knot.start, knot.time)


def _cross(solver: MomentSolver, model: Model, belief: Belief, start: Time, end: Time) -> tuple[Belief, Health]:
    stiff = model.structure.declaration["solver"] == "stiff"

    def fire(before: Model, after: Model, belief: Belief, time: Time) -> Belief:
        return _mapped(lambda state: triggers.on_change(before, after, dynamics.arranged(model, state), time), belief)

    def part(
        inside: Model, belief: Belief, start: jax.Array, end: jax.Array, _: jax.Array | None
    ) -> tuple[Belief, Health]:
        belief, clipped = with_mean_clipped(model, belief)
        if solver.dt is None or stiff:
            packed = Packed.of(belief)
            settings = (
                solver.rule,
                packed,
                terms.noise_count(model.structure),
                solver.max_steps,
                solver.rtol,
                solver.atol,
            )
            flow, longest = (StiffMoments if stiff else Moments)(*settings), np.inf if solver.dt is None else solver.dt
            values, health = follow(flow, inside, packed.flat(), start, end, solver.max_steps, longest)
            belief = flow.parts(values).belief()
        else:
            belief, health = _euler_steps(solver, inside, belief, start, end)
        return belief, health.clipping(clipped).checked(jnp.isfinite(belief.mean.sum() + belief.root.sum()))

    belief, health = over_segments(model, belief, start, end, Health.fresh(()), part, fire)
    belief, clipped = with_mean_clipped(model, belief)
    return belief._replace(mean=jnp.where(health.status == 0, belief.mean, jnp.nan)), health.clipping(clipped)


def _euler_steps(solver: MomentSolver, model: Model, belief: Belief, start: Time, end: Time) -> tuple[Belief, Health]:
    (count, length), noises = equal_steps(start, end, solver.dt), terms.noise_count(model.structure)
    thresholds = model.structure.switches.thresholds
    model, _ = without_threshold_derivatives(model, (belief.mean,), "a Gaussian filter with a dt", "Leave out dt.")

    def step(number: jax.Array, carry: tuple) -> tuple:
        (belief, residue, health), (time, later) = carry, step_times(start, end, count, length, number)
        old, inside = belief.mean, model
        mean = dynamics.arranged(model, old[:, 0])
        if thresholds:
            sides = modes.modes_of(thresholds, modes.gaps(model, thresholds, mean, dynamics.like(time, mean[0])))
            inside = model.bind(modes.held(thresholds, sides))

        def euler(state: State) -> State:
            return rows.each(lambda x, slope: x + slope * length, state, dynamics.drift(inside, state, time))

        transform = Transform(solver.rule, euler, belief, noises, motion=True)
        added = covariance_rate(model, mean, time) * length
        if solver.first_order:
            added = added - matrices.gram(transform.slope - belief.root)
        increment = length * rows.stacked(dynamics.drift(inside, mean, time))[:, None]
        new, residue = rounding.recovered(old, transform.mean, increment, residue)
        belief = past_thresholds(model, old[:, 0], time, transform.moved(added)._replace(mean=new), later)
        belief, clipped = with_mean_clipped(model, belief)
        seen = jnp.fmax(health.coarseness, coarseness(model, mean, time, length))
        return belief, residue, health.clipping(clipped)._replace(coarseness=seen)

    belief, _, health = loops.fori_loop(0, count, step, (belief, rounding.no_residue(belief.mean), Health.fresh(())))
    return belief, health
