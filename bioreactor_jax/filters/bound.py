"""The posterior Cramér-Rao bound (Tichavský, Muravchik and Nehorai 1998)."""

from typing import Any

import jax
import jax.numpy as jnp

from bioreactor_jax.errors import InputError
from bioreactor_jax.model import dynamics, sensors
from bioreactor_jax.model.checks import check_single
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sizes import typical_sizes
from bioreactor_jax.model.timeline import Knot, apply_event, build_timeline, distinct_rows
from bioreactor_jax.numerics import loops, safe
from bioreactor_jax.numerics.matrices import gram
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.trees import record, static
from bioreactor_jax.results.base import Named, by_name
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.driver import drive
from bioreactor_jax.simulation.gaussian.moment_flows import covariance_rate
from bioreactor_jax.simulation.gaussian.moments import initial_belief
from bioreactor_jax.simulation.paths import draw_initial
from bioreactor_jax.simulation.solving.segments import over_segments
from bioreactor_jax.simulation.steppers.diffusion import EulerMaruyama
from bioreactor_jax.simulation.steppers.fixed_steps import equal_steps
from bioreactor_jax.simulation.steppers.methods import check_step_count, checked_count, checked_positive


def _informed(bound: jax.Array, information: jax.Array) -> jax.Array:
    """Return (bound^-1 + information)^-1, for a bound that may be singular."""
    return jnp.linalg.solve(jnp.eye(len(bound)) + bound @ information, bound)


def _through_step(model: Model, bound: jax.Array, cloud: jax.Array, time: Time, length: Time) -> jax.Array:
    """Advance the bound by one time step.

    The recursion is rearranged about the precision-weighted mean Jacobian, to avoid cancellation of large terms.
    """
    floor = jnp.diag(jnp.stack(typical_sizes(model)) ** 2) * jnp.finfo(bound.dtype).eps

    def terms(state: jax.Array) -> tuple:
        slope = jax.jacfwd(lambda x: x + length * jnp.stack(dynamics.drift(model, tuple(x), time)))(state)
        precision = jnp.linalg.inv(covariance_rate(model, state, time) * length + floor)
        change = jnp.einsum(
            "ij,jkl->ikl", precision, jax.jacfwd(lambda x: covariance_rate(model, x, time) * length)(state)
        )
        return slope, precision, 0.5 * jnp.einsum("ika,kib->ab", change, change)

    slopes, precisions, from_noise = jax.vmap(terms)(cloud.T)
    noise = jnp.linalg.inv(precisions.mean(0))
    typical = noise @ (precisions @ slopes).mean(0)
    scatter = ((slopes - typical).mT @ precisions @ (slopes - typical)).mean(0)
    return typical @ _informed(bound, scatter + from_noise.mean(0)) @ typical.T + noise


def _reading_information(model: Model, state: jax.Array, knot: Knot) -> jax.Array:
    def laws(state: jax.Array) -> jax.Array:
        predictions = sensors.predict(model, tuple(state), knot.time)
        return jnp.array([[law.scaled(law.value), jnp.log(law.spread(0.0))] for law in predictions])

    slopes, information = jax.jacfwd(laws)(state), jnp.zeros((len(state),) * 2)
    for law, (location, scale), present in zip(
        sensors.predict(model, tuple(state), knot.time), slopes, knot.mask, strict=True
    ):
        tails = (
            (1.0, 1.0 if law.laplace else 2.0)
            if law.freedom is None
            else ((law.freedom + 1) / (law.freedom + 3), 2 * law.freedom / (law.freedom + 3))
        )
        contribution = tails[0] * jnp.outer(location, location) / law.spread(0.0) ** 2 + tails[1] * jnp.outer(
            scale, scale
        )
        information = information + jnp.where(present, contribution, 0)
    return information


@record
class _Bound:
    dt: jax.Array | float
    stream: Stream
    rows: Any
    paths: int = static()

    def begin(self, model: Model, first: Knot) -> tuple:
        model = first.before(model)
        return jnp.stack(draw_initial(model, EulerMaruyama(self.dt), self.stream, self.paths)), gram(
            initial_belief(model).root
        )

    def visit(self, model: Model, carry: tuple, knot: Knot) -> tuple[tuple, jax.Array]:
        def part(model: Model, carry: tuple, start: jax.Array, end: jax.Array, segment: jax.Array | None) -> tuple:
            count, length = equal_steps(start, end, self.dt)
            stream = self.stream.fork(Purpose.INTERVAL, knot.number).fork(
                Purpose.SEGMENT, 0 if segment is None else segment
            )

            def step(number: jax.Array, carry: tuple) -> tuple:
                time, fork = start + number * length, stream.fork(Purpose.WIENER, number)
                moved = EulerMaruyama(2 * length).integrate(
                    model, dynamics.arranged(model, carry[0]), time, time + length, fork
                )[0]
                return jnp.stack(moved), _through_step(model, carry[1], carry[0], time, length)

            return loops.fori_loop(0, count, step, carry), Health.fresh(())

        cloud, bound = over_segments(knot.before(model), carry, knot.start, knot.time, Health.fresh(()), part)[0]
        bound = _informed(bound, jax.vmap(_reading_information, (None, 1, None))(knot.at(model), cloud, knot).mean(0))
        slope = jax.jacfwd(lambda x: jnp.stack(apply_event(model, tuple(x), knot)))(cloud.mean(1))
        return (jnp.stack(apply_event(model, tuple(cloud), knot)), slope @ bound @ slope.T), jnp.diag(bound)

    def finish(self, model: Model, carry: tuple, outputs: jax.Array, knots: Knot) -> Named:
        return by_name(model.states, safe.sqrt(safe.floor_at_zero(outputs[self.rows])).T)


def cramer_rao(model: Model, experiment: Experiment, *, dt: float, key: Key, paths: int = 1000) -> Named:
    """Return, for each state, the lowest RMS error that any filter can have, on average over the model's own runs.

    Returns {state: array (distinct sample times,)}. Only the experiment's pattern of readings counts, not their
    values. The bound is for Euler-Maruyama steps of `dt`, with expectations over `paths` paths. It is loose where
    a state has no noise, and does not hold where paths are clipped at zero.
    """
    model = experiment.applied_to(model)
    check_single(model, "the bound")
    sensors.check_noise_levels(model, experiment.measured)
    if model.structure.triggers or not model.sensors:
        raise InputError("the bound needs a model with sensors and without [events].")
    timeline = distinct_rows(build_timeline(model, experiment))
    check_step_count(checked_positive("dt", dt), timeline.knots.time)
    task = _Bound(
        checked_positive("dt", dt), Stream.for_purpose(Purpose.BOUND, key), timeline.rows, checked_count("paths", paths)
    )
    return drive(task, model, timeline.knots)
