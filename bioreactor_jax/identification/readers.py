"""Predict one experiment's readings: along the ODE, or a step ahead with a filter.

A reader takes a model whose fitted values are arrays of `count` points. Its results have the points on the first axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.filters.contract import Estimator
from bioreactor_jax.model import sensors
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot, apply_event
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.blocks import mapped
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.numerics.trees import PyTree, nan_where, real_type, record, static
from bioreactor_jax.results.health import Health, Status
from bioreactor_jax.simulation.driver import walk
from bioreactor_jax.simulation.paths import cross_to
from bioreactor_jax.simulation.solving.tolerances import GivenAbsolute
from bioreactor_jax.simulation.start import starting_state
from bioreactor_jax.simulation.steppers.methods import choose_stepper
from bioreactor_jax.simulation.steppers.stepper import Stepper

STEPS_PER_KNOT = 20

# Each loss of a squared residual s, divided by s. The robust ones are 95% efficient for Gaussian noise.
LOSSES: dict[str, Callable] = {
    "squared": lambda s: 1.0,
    "huber": lambda s: (lambda over: 2 / over - 1 / over**2)(jnp.sqrt(jnp.maximum(s / 1.345**2, 1))),
    "cauchy": lambda s: (lambda over: jnp.log1p(over) / over)(jnp.maximum(s / 2.385**2, 1e-12)),
}


class Readings(NamedTuple):
    difference: jax.Array
    sd: jax.Array
    log_likelihood: jax.Array


def check_scoring(estimator: Estimator | None, rtol: float | None, atol: GivenAbsolute) -> None:
    if estimator is not None and not estimator.probabilistic:
        raise InputError("an observer gives no likelihood. Use a filter, such as filters.ukf().")
    if estimator is not None and (rtol is not None or atol is not None):
        raise InputError("a filter has tolerances of its own. Give rtol and atol to it, as in filters.ukf(rtol=1e-6).")


def scoring_solver(model: Model, rtol: float | None, atol: GivenAbsolute, max_steps: int | None = None) -> Stepper:
    """Return the ODE solver for scoring. Its default rtol is tight, since a precise sensor magnifies solver error."""
    rtol = 1e-9 if rtol is None and real_type() == np.float64 else rtol
    return choose_stepper("ode", rtol=rtol, atol=atol, max_steps=max_steps).suited_to(model)


@record
class OdeReader:
    stepper: Any
    loss: str = static(default="squared")
    keeps_rtol: bool = static(default=False)  # If False, a search tightens rtol as it converges.
    padded: bool = static(default=False)  # Whether the timeline has padding knots at its end, which are skipped.

    def __call__(self, model: Model, knots: Knot, count: int, call_number: jax.Array | int) -> tuple[Readings, Health]:
        return walk(
            AlongOde(self.stepper, self.loss, count), model, knots, knots.number[-1] + 1 if self.padded else None
        )


@record
class AlongOde:
    stepper: Any
    loss: str = static()
    count: int = static()

    def begin(self, model: Model, first: Knot) -> tuple[State, Health]:
        return starting_state(first.before(model), (self.count,)), Health.fresh((self.count,))

    def visit(self, model: Model, carry: tuple[State, Health], knot: Knot) -> tuple[tuple, tuple]:
        state, later = cross_to(knot, self.stepper, model, carry[0], Stream.from_key(0))
        # The points move in lockstep, so one that has turned stiff is given up before it holds back the rest.
        health = carry[1].then(later)
        spent = (health.status == 0) & (health.steps > self.stepper.max_steps + STEPS_PER_KNOT * knot.number)
        health = health._replace(status=jnp.where(spent, np.int32(Status.TOO_MANY_STEPS), health.status))
        state = nan_where(spent, state)
        # A stand-in for a missing reading keeps the derivatives of every kind of noise finite.
        readings, parts = jnp.where(knot.mask, knot.readings, 1)[:, None], []
        for numbers, law in sensors.predict_alike(knot.at(model), state, knot.time):
            own = rows.picked(readings, numbers)
            parts.append([(numbers, rows.like(part, state[0])) for part in (*law.misfit(own), law.log_density(own))])
        difference, sd, density = map(rows.assembled, zip(*parts, strict=True))
        difference = difference * jnp.sqrt(LOSSES[self.loss]((difference / sd) ** 2))
        mask = knot.mask[:, None]
        output = (jnp.where(mask, difference, 0), sd, jnp.where(mask, density, 0))
        return (apply_event(model, state, knot), health), output

    def finish(self, model: Model, carry: tuple, outputs: tuple, knots: Knot) -> tuple[Readings, Health]:
        difference, sd, density = outputs
        sd = jnp.where(knots.mask[..., None], sd, 1)
        difference, sd = (part.reshape(-1, self.count).T for part in (difference, sd))
        return Readings(difference, sd, density.sum((0, 1))), carry[1]


@record
class FilterReader:
    estimator: Estimator
    stream: Stream

    def __call__(self, model: Model, knots: Knot, count: int, call_number: jax.Array | int) -> tuple[Readings, Health]:
        """Filter the run at each point. Each `call_number` gives different random numbers."""

        def one_point(item: tuple) -> tuple:
            stream = self.stream.fork(Purpose.MEMBER, call_number).fork(Purpose.SEGMENT, item[1])
            return walk(AlongFilter(self.estimator, stream), model.bind(item[0]), knots)

        varied = model.varied
        return mapped(one_point, (varied, jnp.arange(count)))


@record
class AlongFilter:
    estimator: Estimator
    stream: Stream | None

    def begin(self, model: Model, first: Knot) -> PyTree:
        return self.estimator.begin(model, first, self.stream)

    def visit(self, model: Model, state: PyTree, knot: Knot) -> tuple[PyTree, tuple]:
        state, info = self.estimator.step(model, state, knot)
        difference, sd = (
            jnp.where(info.used, info.predicted - knot.readings, 0),
            jnp.where(info.used, info.predicted_sd, 1),
        )
        return state, (difference, sd, info.log_likelihood, info.health)

    def finish(self, model: Model, state: PyTree, outputs: tuple, knots: Knot) -> tuple[Readings, Health]:
        difference, sd, density, health = outputs
        health = health.overall()  # A few failed particles do not fail the filter.
        health = health._replace(status=jnp.where(jnp.isfinite(density.sum()), 0, health.status))
        return Readings(difference.ravel(), sd.ravel(), density.sum()), health
