"""Run an estimator over an experiment."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.filters.contract import Estimator, StepInfo
from bioreactor_jax.model.checks import check_single, check_start
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sensors import check_noise_levels
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import record, take
from bioreactor_jax.simulation.diagnosis import causes, step_warnings
from bioreactor_jax.simulation.driver import drive
from bioreactor_jax.simulation.results import Named, Trajectories, by_name, named_summary
from bioreactor_jax.simulation.stepper import Health
from bioreactor_jax.simulation.timeline import Knot, build_timeline, distinct_rows

FEWEST_PARTICLES = 5
OUTLIER = 6.0


@record
class Estimate(Trajectories):
    """The result of `estimate`: the state at each sample time, given the readings up to that time.

    An array over samples has a value for each row of the experiment, in its order.

    Attributes
    ----------
    log_likelihood : of all readings
    predicted, predicted_sd : {sensor: array (samples,)}, the law of each reading before it was seen
    innovations : {sensor: array (samples,)}, reading less prediction, over its sd; NaN where missing
    effective_size : array (samples,), of the particles; zero where none could explain the readings
    """

    log_likelihood: jax.Array
    predicted: Named
    predicted_sd: Named
    innovations: Named
    effective_size: jax.Array
    lost: jax.Array
    health: Health

    @property
    def collapses(self) -> np.ndarray:
        """The times at which the weight fell on a handful of particles, or on none."""
        return np.unique(np.asarray(self.experiment.times)[np.asarray(self.effective_size) < FEWEST_PARTICLES])

    @property
    def failure(self) -> str | None:
        dead = np.isnan(list(self.mean.values())).all(0)
        if not dead.any():
            return None
        reason = causes(self.health.status) or "a sensor's formula is not finite"
        return f"the estimate failed by t = {np.asarray(self.times)[dead].min():g}: {reason}."

    @property
    def warnings(self) -> list[str]:
        messages = step_warnings(jax.device_get(self.health), "the particles")
        if len(self.collapses):
            messages.append(
                f"The filter collapsed at t = {_listed(self.collapses)}: almost no particle explained the readings, "
                "so the bands that follow are too narrow. Check those readings, or raise the noise or the particles."
            )
        for sensor, innovations in self.innovations.items():
            if (far := np.abs(np.asarray(innovations)) > OUTLIER).any():
                times = _listed(np.unique(np.asarray(self.experiment.times)[far]))
                messages.append(f"'{sensor}' is more than {OUTLIER:g} sd from its prediction at t = {times}.")
        if (lost := float(np.max(self.lost))) > 0:
            reason = causes(self.health.status) or "a sensor's formula is not finite"
            messages.append(f"Particles with up to {100 * lost:.2g}% of the weight failed, and were dropped: {reason}.")
        return messages


def _listed(times: np.ndarray) -> str:
    return ", ".join(f"{time:.6g}" for time in times[:5]) + (f" and {len(times) - 5} more" if len(times) > 5 else "")


@record
class _Filtering:
    estimator: Estimator
    stream: Stream | None
    rows: jax.Array
    sample_rows: jax.Array

    def begin(self, model: Model, first: Knot) -> Any:
        return self.estimator.init(first.before(model), self.stream)

    def visit(self, model: Model, carry: Any, knot: Knot) -> tuple[Any, StepInfo]:
        return self.estimator.step(model, carry, knot)

    def finish(self, model: Model, carry: Any, outputs: StepInfo, knots: Knot) -> Estimate:
        at_samples, knots_at_samples = take((outputs, knots), self.sample_rows)
        surprise = (knots_at_samples.readings - at_samples.predicted) / at_samples.predicted_sd
        return Estimate(
            model=None,  # type: ignore[arg-type]
            experiment=None,  # type: ignore[arg-type]
            times=knots.time[self.rows],
            **named_summary(model, take(outputs.summary, self.rows), self.estimator.levels),
            uncertain=True,
            log_likelihood=outputs.log_likelihood.sum(),
            predicted=by_name(model.sensors, at_samples.predicted.T),
            predicted_sd=by_name(model.sensors, at_samples.predicted_sd.T),
            innovations=by_name(model.sensors, jnp.where(knots_at_samples.mask, surprise, jnp.nan).T),
            effective_size=at_samples.effective_size,
            lost=outputs.lost,
            health=outputs.health,
        )


def estimate(
    model: Model, experiment: Experiment, estimator: Estimator, *, key: Any = None, progress: bool = False
) -> Estimate:
    """Estimate every state, measured or not, at each sample time of an experiment.

    Parameters
    ----------
    model
        Its initial law is the prior, and its noise says how far the process may stray from the equations.
    experiment
        The readings, inputs and events.
    estimator
        One from `bioreactor_jax.filters`.
    key
        A JAX random key or a seed, for an estimator that draws.
    progress
        Show a progress bar.
    """
    if not hasattr(estimator, "step"):
        raise InputError(f"expected an estimator such as filters.particle(1000), got {estimator!r}.")
    model = experiment.applied_to(model)
    if not model.sensors:
        raise InputError("the model has no sensors. Say what is measured under [sensors].")
    check_single(model, "estimate")
    check_noise_levels(model, experiment.measured)
    timeline = build_timeline(model, experiment)
    check_start(take(timeline.knots, 0).before(model))
    estimator.check(model, timeline.knots)
    stream = None if key is None else Stream.from_key(key)
    task = _Filtering(estimator, stream, distinct_rows(timeline).rows, timeline.rows)
    result = drive(task, model, timeline.knots, "Estimating" if progress else None)
    result = dataclasses.replace(result, model=model, experiment=experiment)
    result.announce()
    return result
