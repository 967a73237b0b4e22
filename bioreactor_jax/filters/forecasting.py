"""Simulate onward from an estimate."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.model.drifting import is_drifting
from bioreactor_jax.model.experiment import Event, Experiment
from bioreactor_jax.model.model import Model, Table
from bioreactor_jax.model.schedules import Ramp, Schedule, spliced
from bioreactor_jax.model.timeline import ROUNDING
from bioreactor_jax.model.variation import was_varying
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.trees import PyTree, is_traced
from bioreactor_jax.results.simulation import Simulation
from bioreactor_jax.simulation.ensemble import DEFAULT_PATHS, simulate
from bioreactor_jax.simulation.steppers.methods import checked_count


def forecast(
    estimate: Estimate,
    times: Any,
    *,
    key: Key,
    inputs: Table = None,
    events: Sequence[Mapping[str, Any]] = (),
    paths: int = DEFAULT_PATHS,
    method: str = "sde",
    **options: Any,
) -> Simulation:
    """Simulate an ensemble onward from the last estimate, under the inputs and events that you plan.

    Parameters
    ----------
    times : array (times,)
        On the experiment's own clock, and not before its last sample.
    inputs, events
        The plan, written as for an `Experiment`. A number holds from the last sample on. Inputs that the plan does
        not name, and the experiment's own later events, go on as the experiment has them.
    key, paths, method, options
        As for `simulate`, such as `dt` and `watch`.
    """
    if is_traced(estimate.times):
        raise InputError("a forecast must know when the estimate ends. Make the estimate outside jax.jit.")
    now, run, plan = float(np.max(estimate.times)), estimate.experiment, Experiment(inputs=inputs, events=events)
    planned = plan.schedules | {name: Schedule(np.array([now]), value[None]) for name, value in plan.numbers.items()}
    for name in (
        name
        for name in (*planned, *plan.formulas)
        if was_varying(estimate.model, name) or is_drifting(estimate.model, name)
    ):
        if name in plan.formulas or isinstance(planned[name], Ramp):
            raise InputError(f"{name} is estimated as a state, so plan it as a number or in steps.")
        steps = zip(*planned.pop(name), strict=True)
        plan.events += Experiment(events=[{"time": time, "set": {name: value}} for time, value in steps]).events
    schedules = {name: schedule for name, schedule in run.schedules.items() if name not in plan.formulas}
    for name, later in planned.items():
        earlier = schedules.get(name, Schedule(np.zeros(0), np.zeros(0)))
        schedules[name] = spliced(earlier, later, now if is_traced(later.times) else later.times[0])
    future = run.replace(inputs=schedules, set=plan.formulas)
    if run.after is not None and np.any(run.after & (run.times >= now * (1 - ROUNDING))):
        future.events = tuple(_still_to_come(event, now, estimate.model) for event in future.events)
    future.events += plan.events
    stream = Stream.for_purpose(Purpose.FORECAST_PATHS, key)
    states = drawn_states(
        estimate.estimator, estimate.model, estimate.state, stream, checked_count("paths", paths), now
    )
    origin = (now, dict(zip(estimate.model.states, states, strict=True)))
    return simulate(
        estimate.model, times, experiment=future, origin=origin, method=method, paths=paths, key=stream, **options
    )


def _still_to_come(event: Event, now: float, model: Model) -> Event:
    """Return what remains of an event. If the last sample has already seen it, only the inputs that it set remain."""
    if event.time > now * (1 + ROUNDING):
        return event
    return Event(event.time, {}, {}, {}, {title: own for title, own in event.set.items() if title not in model.states})


@jax.jit(static_argnums=4)
def drawn_states(estimator: Any, model: Model, state: PyTree, stream: Stream, paths: int, time: float) -> tuple:
    return estimator.draw(model, state, stream, paths, time)
