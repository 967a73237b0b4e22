"""The parametric bootstrap: simulate the experiments again from the fit, and fit each copy."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.errors import InputError, warn_of
from bioreactor_jax.identification import levenberg_marquardt
from bioreactor_jax.identification.information import information_from
from bioreactor_jax.identification.problem import Group, Problem
from bioreactor_jax.identification.readers import FilterReader
from bioreactor_jax.identification.result import LEVEL, Fit, check_pooled
from bioreactor_jax.model import sensors
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot, apply_event
from bioreactor_jax.numerics.blocks import mapped, over_items
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.trees import record, static, take
from bioreactor_jax.results.base import Named, by_name
from bioreactor_jax.results.diagnosis import step_warnings
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.driver import walk
from bioreactor_jax.simulation.paths import cross_to, draw_initial
from bioreactor_jax.simulation.start import starting_state
from bioreactor_jax.simulation.steppers.methods import checked_count, choose_stepper
from bioreactor_jax.simulation.steppers.stepper import Stepper


class Bootstrap(NamedTuple):
    """The result of `bootstrap`, over the copies that could be fitted. `failed` counts the others.

    `values` and `errors` hold each copy's fitted values and linearised standard errors. `interval` is the central 95%.
    """

    values: Named
    errors: Named
    sd: Named
    interval: Named
    failed: int


@record
class _Synthesis:
    stepper: Stepper
    stream: Stream
    factor: jax.Array | float  # Multiplies the sensors' noise.
    count: int = static()
    draw: bool = static()

    def begin(self, model: Model, first: Knot) -> tuple[State, Health]:
        model = first.before(model)
        state = (
            draw_initial(model, self.stepper, self.stream, self.count)
            if self.draw
            else starting_state(model, (self.count,))
        )
        return state, Health.fresh((self.count,))

    def visit(self, model: Model, carry: tuple[State, Health], knot: Knot) -> tuple[tuple[State, Health], jax.Array]:
        state, later = cross_to(knot, self.stepper, model, carry[0], self.stream)
        health = carry[1].then(later)
        laws = sensors.predict(knot.at(model), state, knot.time)
        keys = jax.random.split(self.stream.fork(Purpose.SENSORS, knot.number).jax_key(), len(laws))
        readings = jnp.stack([law.draw(key, self.factor) for law, key in zip(laws, keys, strict=True)], -1)
        return (apply_event(model, state, knot), health), jnp.where(knot.mask, readings, 0)

    def finish(self, model: Model, carry: tuple, outputs: jax.Array, knots: Knot) -> tuple[jax.Array, Health]:
        return outputs, carry[1].overall()


@functools.partial(outermost_jit, static_argnums=5)
def _replicas(
    problem: Problem, point: Any, stepper: Stepper, stream: Stream, factor: jax.Array | float, count: int
) -> tuple:
    def synthesise(group: Group) -> tuple[jax.Array, Health]:
        task = _Synthesis(
            stepper, stream.fork(Purpose.MEMBER, group.number), factor, count, isinstance(problem.reader, FilterReader)
        )
        return walk(task, problem.model_at(group, point), group.knots)

    def refit(shared: tuple, readings: list, _: object) -> tuple:
        problem, point = shared
        pairs = zip(problem.groups, readings, strict=True)
        copy = dataclasses.replace(
            problem, groups=tuple(g._replace(knots=g.knots._replace(readings=y)) for g, y in pairs)
        )
        search = levenberg_marquardt.solve(copy, levenberg_marquardt.begin(copy, point[None], 1e-6), 100)
        information = information_from(jnp.nan_to_num(search.misfit.root_information[0]))
        sd = jnp.where(information.undetermined, np.inf, jnp.sqrt(jnp.diag(information.covariance)))
        return take(
            (search.point, sd[None], search.converged & ~search.failed, search.misfit.chi2, search.misfit.health), 0
        )

    drawn, healths = zip(*(mapped(synthesise, group) for group in problem.groups), strict=True)
    readings = [jnp.moveaxis(part, 2, 0) for part in drawn]
    *fits, fitting = over_items(refit, (problem, point), readings)
    return *fits, functools.reduce(Health.then, [health.overall() for health in (*healths, fitting)])


def bootstrap(fit: Fit, copies: int = 200, *, key: Key) -> Bootstrap:
    """Find the uncertainty of a fit by simulating `copies` of its data, and fitting each again.

    If the fit went through a filter, the copies have process noise too.
    """
    check_pooled(fit, "the bootstrap")
    problem = fit.problem
    if problem.random:
        raise InputError("the bootstrap needs an exact likelihood. Fit with a Gaussian filter, or use `posterior`.")
    if problem.prior is not None:
        raise InputError("the bootstrap of a fit with priors would be too narrow. Use `posterior`, or `profile`.")
    reader: Any = problem.reader
    stepper = reader.stepper if hasattr(reader, "stepper") else choose_stepper("sde", reader.estimator.solver.dt)
    arguments = (
        problem,
        fit.point,
        stepper,
        Stream.for_purpose(Purpose.BOOTSTRAP, key),
        np.sqrt(fit.noise_factor),
        checked_count("copies", copies, 2),
    )
    points, sd, good, chi2, health = jax.device_get(_replicas(*arguments))
    if not good.any():
        raise InputError("no simulated copy could be fitted. Check the fit's own warnings.")
    warn_of(step_warnings(health, "the simulated copies and their fits"))
    factor = np.sqrt(chi2 / fit.degrees_of_freedom)[:, None] if fit.rescaled else 1
    values, errors = (
        problem.unknowns.values(points)[good].T,
        (sd * factor * np.abs(problem.unknowns.slopes(points)))[good].T,
    )
    ends = np.quantile(values, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=1).T
    named = [by_name(fit.values, rows) for rows in (values, errors, values.std(1, ddof=1), ends)]
    return Bootstrap._make([*named, int(np.sum(~good))])
