"""The linear noise approximation: the ODE, and a Gaussian about it whose covariance obeys P' = F P + P F' + Q."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from bioreactor_jax.errors import InputError
from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.derivatives import through_jacobian
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.numerics.trees import real_type, record, static
from bioreactor_jax.simulation.adaptive import Progress, Trial, adapt, next_step
from bioreactor_jax.simulation.ode import OdeSolver, error_floors, held_drift
from bioreactor_jax.simulation.outcome import Simulation, assemble
from bioreactor_jax.simulation.runge_kutta import dormand_prince, error_ratio
from bioreactor_jax.simulation.stepper import Health, Status, clocked_events, over_segments
from bioreactor_jax.simulation.timeline import Knot, apply_event


class Moments(NamedTuple):
    mean: jax.Array
    covariance: jax.Array


def linearised(function: Callable[[jax.Array], jax.Array], moments: Moments) -> Moments:
    jacobian = jax.jacfwd(function)(moments.mean)
    return Moments(function(moments.mean), jacobian @ moments.covariance @ jacobian.T)


def initial_moments(model: Model) -> Moments:
    """The initial law, without its cut at zero."""
    count = len(model.states)
    standard = Moments(jnp.zeros(count, real_type()), jnp.eye(count, dtype=real_type()))
    return linearised(lambda normals: jnp.stack(triggers.starting_state(model, (), tuple(normals))), standard)


def covariance_rate(model: Model, state: Any, time: Any) -> jax.Array:
    rate = jnp.zeros((len(model.states),) * 2, real_type())
    for variance, direction in dynamics.noise_sources(model, dynamics.evaluate(model, state, time)):
        vector = jnp.array([direction.get(index, 0.0) for index in range(len(rate))], rate.dtype)
        rate = rate + variance * jnp.outer(vector, vector)
    return rate


def gaussian_summary(model: Model, mean: jax.Array, sd: jax.Array, levels: tuple[float, ...]) -> Summary:
    """Of the model's quantities. The bands of a species stop at zero."""
    signed = dict(zip(model.states, model.structure.signed, strict=True))
    lowest = np.array([-np.inf if signed.get(name, True) else 0 for name in model.structure.quantities], mean.dtype)
    bands = mean[:, None] + sd[:, None] * ndtri(jnp.asarray(levels, mean.dtype))
    return Summary(mean, sd, jnp.maximum(bands, lowest[:, None]))


def check_smooth(model: Model, method: str) -> None:
    if model.structure.thresholds:
        raise InputError(
            f"{method} cannot follow an event that a state sets off. Use a method with paths or particles."
        )


def _cross(solver: OdeSolver, model: Model, moments: Moments, start: Any, end: Any) -> tuple[Moments, Health]:
    count = len(model.states)

    def part(inside: Model, moments: Moments, start: Any, end: Any, number: Any) -> tuple[Moments, Health]:
        def slope_at(packed: jax.Array, time: Any) -> tuple[jax.Array, tuple]:
            mean, covariance = packed[:count], packed[count:].reshape(count, count)
            spread = jax.jacfwd(lambda x: jnp.stack(dynamics.drift(inside, tuple(x), time)))(mean) @ covariance
            change = spread + spread.T + covariance_rate(inside, tuple(mean), time)
            return jnp.concatenate([held_drift(inside, mean, time)[0], change.ravel()]), ()

        def attempt(now: Progress, length: jax.Array) -> Trial:
            step = dormand_prince(slope_at, *now.state, now.time, length)
            floor = error_floors(inside, tuple(moments.mean))
            sd = lax.stop_gradient(jnp.sqrt(jnp.abs(jnp.diag(step.state[count:].reshape(count, count))))) + floor
            floors = jnp.concatenate([floor, jnp.outer(sd, sd).ravel()])
            error = error_ratio(step.error, now.state[0], step.state, floors, solver.rtol)
            return Trial((step.state, step.slope), error <= 1, next_step(length, error, 5))

        def events(before: Model, after: Model, moments: Moments, time: Any) -> Moments:
            if number is None or not model.structure.triggers:
                return moments
            return linearised(lambda x: jnp.stack(clocked_events(before, after, tuple(x), time, end > start)), moments)

        packed = jnp.concatenate([part.ravel() for part in events(model, inside, moments, start)])
        (packed, _), health = adapt(attempt, (packed, slope_at(packed, start)[0]), start, end, (), solver.max_steps)
        broken = (health.status == 0) & ~jnp.isfinite(packed).all()
        health = health._replace(status=jnp.where(broken, np.int32(Status.NOT_FINITE), health.status))
        packed = jnp.where(health.status == 0, packed, jnp.nan)
        mean = jnp.stack(dynamics.non_negative(model, tuple(packed[:count])))
        return events(inside, model, Moments(mean, packed[count:].reshape(count, count)), end), health

    return over_segments(model, moments, start, end, (), part)


@record
class LinearNoise:
    solver: OdeSolver
    rows: jax.Array
    levels: tuple[float, ...] = static()

    def begin(self, model: Model, first: Knot) -> tuple:
        moments = initial_moments(first.before(model))
        return moments, moments.mean, Health.fresh(())

    def visit(self, model: Model, carry: tuple, knot: Knot) -> tuple[tuple, tuple]:
        cross = _cross if model.forward_only else through_jacobian(_cross)
        moments, later = cross(self.solver, knot.before(model), carry[0], knot.start, knot.time)
        health = carry[2].then(later)
        mean, covariance = linearised(lambda x: dynamics.quantities(knot.at(model), tuple(x), knot.time), moments)
        summary = gaussian_summary(model, mean, safe.sqrt(safe.floor_at_zero(jnp.diag(covariance))), self.levels)
        after = linearised(lambda x: jnp.stack(apply_event(model, tuple(x), knot)), moments)
        return (after, moments.mean, health), (summary, (health.status == 0).astype(np.int32), None)

    def finish(self, model: Model, carry: tuple, outputs: tuple, knots: Knot) -> Simulation:
        return assemble(model, knots, self.rows, outputs, tuple(carry[1]), carry[2], self.levels, uncertain=True)
