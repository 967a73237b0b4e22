"""The objective and the margins of a plan, with the derivatives that the search follows."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.experiment import drivers
from bioreactor_jax.model.expression import Expression, name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot, build_timeline
from bioreactor_jax.numerics import rows, safe
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import record, static
from bioreactor_jax.planning.limits import Limits
from bioreactor_jax.planning.plan import Plan, Point
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.driver import walk
from bioreactor_jax.simulation.paths import Carry, Paths, sampled
from bioreactor_jax.simulation.steppers.diffusion import EulerMaruyama
from bioreactor_jax.simulation.steppers.stepper import Stepper


@record
class _Reading:
    """A task that simulates as `paths` does, and evaluates formulas at each knot."""

    paths: Paths
    formulas: tuple[Expression, ...] = static()

    def begin(self, model: Model, first: Knot) -> Carry:
        return self.paths.begin(model, first)

    def visit(self, model: Model, carry: Carry, knot: Knot) -> tuple[Carry, jax.Array]:
        carry = self.paths.moved(model, carry, knot)
        values = dynamics.evaluate(knot.at(model), sampled(carry), knot.time).rows(self.formulas)
        return carry, rows.stacked(rows.like(values, carry[0][0]))

    def finish(self, model: Model, carry: Carry, outputs: jax.Array, knots: Knot) -> tuple[jax.Array, Health]:
        return outputs, carry[2]


@record
class Risk:
    """How the draws are reduced to one objective and one set of margins. The weights apply to the sorted draws.

    A margin is a low quantile, minus `backoff` times its standard deviation. The backoff is tuned on far more draws
    than the search uses.
    """

    values: Mapping[str, Point]
    stream: Stream
    objective_weights: Point
    margin_weights: Point
    backoff: Point


class Details(NamedTuple):
    """The margins, before any backoff, and their sd between draws. Both are arrays (constraints, times)."""

    times: Point
    margins: Point
    spreads: Point
    totals: Point  # The final values of the model's `integrals`.
    health: Health


@record
class Outcome:
    """The optimisation problem. Its loss is minus the `gain` at the end of the run."""

    model: Model
    plan: Plan
    limits: Limits
    stepper: Stepper
    risk: Risk | None
    gain: Expression = static()

    def __call__(self, point: jax.Array) -> tuple[tuple[jax.Array, Point], Details]:
        run, risk = self.plan.experiment(point), self.risk
        run = run.replace(times=self.limits.times(self.model, run, self.plan.end(point)))
        model = self.limits.noting(run.applied_to(self.model))
        knots, places = build_timeline(model, run)
        count, stream = (None, Stream.from_key(0)) if risk is None else (len(risk.margin_weights), risk.stream)
        task = _Reading(
            Paths(self._stepper_for(point), stream, None, count, risk is not None, (), False),
            (self.gain, *(formulas := self.limits.formulas(self.model)), *map(name, integrals(self.model))),
        )
        values, health = walk(task, model.bind(risk.values) if risk else model, knots)
        values = jnp.moveaxis(jnp.where(health.status == 0, values[places], np.nan), 0, 1)
        gain, margins, totals = (
            values[0, -1],
            self.limits.read(values[1 : 1 + len(formulas)]),
            values[1 + len(formulas) :],
        )
        if risk is None:
            return (-gain, self.limits.imposed(margins)), Details(
                run.times, margins, 0 * margins, totals[:, -1], health
            )
        spreads, low = safe.sqrt((margins - margins[..., :1]).var(-1)), _weighted_by_rank(margins, risk.margin_weights)
        imposed = self.limits.imposed(low - risk.backoff[:, None] * spreads)
        return (-_weighted_by_rank(gain, risk.objective_weights), imposed), Details(
            run.times, low, spreads, totals[:, -1, 0], health.overall()
        )

    def _stepper_for(self, point: jax.Array) -> Stepper:
        """Return a stepper with the same number of steps for any duration, so that paths keep their random numbers."""
        if not (self.plan.has_open_end and isinstance(self.stepper, EulerMaruyama)):
            return self.stepper
        return dataclasses.replace(
            self.stepper, dt=self.stepper.dt * self.plan.end(point) / self.plan.end(0 * point + 1)
        )


def integrals(model: Model) -> list[str]:
    """Return the states that act on no other, such as the integral of a squared error."""
    acting = drivers(model)
    return [title for title in model.states if title not in acting]


def _weighted_by_rank(values: jax.Array, weights: Point) -> jax.Array:
    ranks = jnp.argsort(jnp.argsort(jax.lax.stop_gradient(values)))
    return (values * jnp.asarray(weights)[ranks]).sum(-1)


def quantile_weights(level: float, count: int) -> np.ndarray:
    """Return the quantile weights of Harrell and Davis (1982). They span several draws, so it is nearly smooth."""
    from scipy.special import betainc

    return np.diff(betainc(level * (count + 1), (1 - level) * (count + 1), np.linspace(0, 1, count + 1)))
