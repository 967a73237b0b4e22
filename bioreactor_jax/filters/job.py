"""The task that runs an estimator along an experiment, and the checks that come before it."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.filters.contract import Estimator, StepInfo
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.model.checks import check_single
from bioreactor_jax.model.drifting import with_drifting
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.limits import check_estimation
from bioreactor_jax.model.members import with_blended_members
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sensors import check_noise_levels, check_readings
from bioreactor_jax.model.timeline import Knot, build_timeline, distinct_rows
from bioreactor_jax.model.variation import with_varying_states
from bioreactor_jax.numerics.random import Key, Stream
from bioreactor_jax.numerics.trees import PyTree, namespace, record, static, take
from bioreactor_jax.results.base import Named, by_name, named_summary

Drifting = Iterable[str] | Mapping[str, Mapping[str, Any]]


@record
class Filtering:
    estimator: Estimator
    stream: Stream | None
    rows: Any  # The knot indices of the distinct times, and of the samples.
    smoothing: bool = static(default=False)
    lag: int | None = static(default=None)

    scores = noisy = True

    @property
    def is_small(self) -> bool:
        return self.estimator.is_small

    def trimmed(self, outputs: StepInfo, count: int) -> StepInfo:
        return outputs._replace(summary=outputs.summary.first(count))

    def begin(self, model: Model, first: Knot) -> PyTree:
        return self.estimator.begin(model, first, self.stream)

    def visit(self, model: Model, carry: PyTree, knot: Knot) -> tuple[PyTree, StepInfo]:
        return self.estimator.step(model, carry, knot)

    def finish(self, model: Model, carry: PyTree, outputs: StepInfo, knots: Knot) -> Estimate:
        if self.smoothing:
            summary, sizes = _smoothed(self.estimator, model, outputs, knots, self.lag)
            outputs = outputs._replace(summary=summary, effective_size=sizes, trace=None)
        rows, sample_rows = self.rows
        sampled, readings = take((outputs, knots.readings), sample_rows)
        xp = namespace(sampled)
        with np.errstate(all="ignore"):
            surprise = (xp.where(sampled.used, readings, sampled.predicted) - sampled.predicted) / sampled.predicted_sd
        return Estimate(
            model=None,  # type: ignore[arg-type]
            experiment=None,  # type: ignore[arg-type]
            times=knots.time[rows],
            **named_summary(self.estimator.reported(model), take(outputs.summary, rows), self.estimator.levels),
            uncertain=bool(self.estimator.levels) or self.estimator.probabilistic,
            log_likelihood=outputs.log_likelihood.sum(),
            predicted=by_name(model.sensors, sampled.predicted.T),
            predicted_sd=by_name(model.sensors, sampled.predicted_sd.T),
            innovations=by_name(model.sensors, xp.where(sampled.used, surprise, jnp.nan).T),
            effective_size=sampled.effective_size,
            probabilities=take(outputs.probabilities or Named(), rows),
            lost=outputs.lost,
            health=outputs.health,
            estimator=None,
            state=carry,
            smoothed=self.smoothing,
        )


@jax.jit(static_argnums=4)
def _smoothed(estimator: Estimator, model: Model, steps: StepInfo, knots: Knot, lag: int | None) -> tuple:
    return estimator.smooth(model, steps, knots, lag)


class Job(NamedTuple):
    """An estimation that has passed its checks."""

    task: Filtering
    model: Model
    knots: Knot
    experiment: Experiment

    def completed(self, result: Estimate) -> Estimate:
        return dataclasses.replace(result, model=self.model, experiment=self.experiment, estimator=self.task.estimator)


def prepare(model: Model, run: Experiment, estimator: Estimator, key: Key | Stream | None, drifting: Drifting) -> Job:
    if not isinstance(estimator, Estimator):
        raise InputError(f"expected an estimator such as filters.ukf() or filters.particle(1000), got {estimator!r}.")
    applied = with_drifting(run.applied_to(model), drifting)
    applied = with_blended_members(with_varying_states(applied, run.schedules)) if estimator.probabilistic else applied
    if not applied.sensors:
        raise InputError("the model has no sensors. Say what is measured under [sensors].")
    for title in run.schedules.keys() & applied.states:
        raise InputError(f"{title} cannot both drift and follow a schedule.")
    check_single(applied, "estimate")
    check_noise_levels(applied, run.measured if estimator.probabilistic else ())
    check_readings(applied, run)
    check_estimation(estimator, applied.structure)
    timeline = build_timeline(applied, run)
    estimator, stream = estimator.prepared(applied, run, timeline.knots), None if key is None else Stream.from_key(key)
    task = Filtering(estimator, stream, (distinct_rows(timeline).rows, timeline.rows))
    return Job(task, applied, estimator.along(applied, timeline.knots), run)
