"""Run a plant under a controller."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from bioreactor_jax.analysis.sensor_forms import chosen_sensors
from bioreactor_jax.analysis.stoichiometry import biomasses
from bioreactor_jax.controllers.contract import Controller
from bioreactor_jax.controllers.loop import Loop
from bioreactor_jax.controllers.result import ClosedLoop
from bioreactor_jax.errors import InputError, located, unknown
from bioreactor_jax.filters.contract import Estimator
from bioreactor_jax.model import sensors as sensor_laws
from bioreactor_jax.model.checks import batch_size, check_single
from bioreactor_jax.model.experiment import Experiment, checked_times
from bioreactor_jax.model.expression import ZERO, Expression, call, name, number
from bioreactor_jax.model.members import with_blended_members
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.timeline import build_timeline
from bioreactor_jax.model.variation import with_varying_states, without_spread
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.trees import is_traced
from bioreactor_jax.results.base import BANDS, checked_levels
from bioreactor_jax.simulation.driver import drive
from bioreactor_jax.simulation.ensemble import DEFAULT_PATHS
from bioreactor_jax.simulation.paths import with_drawn_values
from bioreactor_jax.simulation.solving.tolerances import GivenAbsolute
from bioreactor_jax.simulation.steppers.methods import STEPPERS, check_step_count, checked_count, choose_stepper

WASHED_OUT = 0.01


def control(
    plant: Model,
    times: Any,
    controller: Controller,
    *,
    model: Model | None = None,
    estimator: Estimator | None = None,
    sensors: Iterable[str] | None = None,
    experiment: Experiment | None = None,
    method: str = "ode",
    paths: int | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: GivenAbsolute = None,
    key: Key | None = None,
    washout: str | None = None,
    quantiles: Iterable[float] = BANDS,
    keep_paths: bool = False,
    progress: bool = False,
) -> ClosedLoop:
    """Run a plant under a controller. The result is differentiable in the gains, the set point and the models.

    Parameters
    ----------
    plant
        What is really there. Where it holds arrays, each path takes one value of them.
    times : array (times,)
        When the sensors are read and the input is set. Time zero is added.
    controller
        One from `bioreactor_jax.controllers`.
    model
        What the controller and the estimator believe; by default the plant. A disturbance that they do not know of is
        a formula in `t` in the plant alone.
    estimator
        A filter or an observer. Without one, the controller works from the readings.
    sensors
        Those that are read; by default all. They have noise if there is a `key`.
    experiment
        Settings, inputs and events that the plant and the model share.
    washout
        A condition such as "X < 0.01"; by default, that a biomass is below 1% of its initial value.
    method, paths, dt, rtol, atol, key, quantiles, keep_paths, progress
        As for `simulate`.
    """
    if not isinstance(controller, Controller) or not isinstance(estimator, Estimator | None):
        raise InputError("expected a controller such as controllers.adaptive(...), and an estimator or None.")
    if method not in STEPPERS:
        raise unknown("method", method, STEPPERS)
    if is_traced(times) or len(times := np.union1d(0, checked_times(times))) < 2:
        raise InputError("the sample times of a loop must be known numbers, with at least one above zero.")
    if model is None and batch_size(plant) is not None:
        raise InputError("the plant differs from path to path, so say what the controller believes, with `model`.")
    sensors = chosen_sensors((model or plant).structure, sensors)
    run = (experiment or Experiment()).replace(times=times, samples={})
    plant, model = run.applied_to(plant), run.applied_to(model or plant)
    plant, model = (without_spread(own, [controller.input]) for own in (plant, model))
    check_single(model, "a controller")
    for kind, wanted, known in (
        ("sensor of the plant", sensors, plant.sensors),
        ("input of the plant", [controller.input], plant.structure.sources),
    ):
        for title in set(wanted).difference(known):
            raise unknown(kind, title, known)
    knots, rows = build_timeline(plant, run)
    if controller.input in (*knots.inputs, *run.schedules) or is_traced(rows):
        raise InputError(
            f"the experiment must not schedule {controller.input}, which the controller sets, and needs known times."
        )
    if estimator is not None:
        model = (
            with_blended_members(with_varying_states(model, run.schedules), report=True)
            if estimator.probabilistic
            else model
        )
        read = run.replace(samples=dict.fromkeys(sensors, np.ones(len(times))))
        sensor_laws.check_noise_levels(model, sensors if estimator.probabilistic else ())
        estimator = estimator.prepared(model, read, build_timeline(model, read).knots)
    draw = method != "ode" or paths is not None
    if draw and key is None:
        raise InputError("an ensemble needs random numbers: pass key=jax.random.key(0), or a seed.")
    count = batch_size(plant) or (DEFAULT_PATHS if draw else 1) if paths is None else checked_count("paths", paths)
    if batch_size(plant) not in (None, count):
        raise InputError(f"the plant holds values for {batch_size(plant)} paths, but paths = {paths}.")
    check_step_count(dt, times)
    stream = Stream.for_purpose(Purpose.CONTROL, 0 if key is None else key)
    plant = with_drawn_values(plant, stream, count) if draw else plant
    gaps, periods, shares = np.diff(times), np.ones(len(knots.time)), np.zeros(len(knots.time))
    periods[rows], shares[rows] = np.r_[gaps, gaps[-1]], (np.r_[0, gaps] + np.r_[gaps, 0]) / (2 * times[-1])
    task = Loop(
        choose_stepper(method, dt, rtol=rtol, atol=atol).suited_to(plant).along(knots),
        stream,
        model,
        estimator,
        controller,
        rows,
        periods,
        shares,
        times[-1],
        np.median(gaps),
        sensors,
        _washout(plant, washout),
        count,
        draw,
        key is not None,
        checked_levels(quantiles),
        keep_paths,
    )
    result = drive(task, plant, knots, "Controlling" if progress else None)
    result = dataclasses.replace(
        result,
        model=plant,
        experiment=run,
        controller=controller,
        _believed=model if model.structure.networks else None,
    )
    result.announce()
    return result


def _washout(plant: Model, condition: str | None) -> Expression:
    if condition is None:
        tests = [
            call("less", name(biomass), number(WASHED_OUT) * name(f"{biomass}.initial"))
            for biomass in biomasses(plant.structure)
        ]
        return functools.reduce(functools.partial(call, "logical_or"), tests, ZERO)
    with located("washout"):
        known = (*plant.states, *plant.structure.quantities, *plant.structure.sources, "t")
        for title in as_expression(condition).names.difference(known):
            raise unknown("name", title, known)
        return as_expression(condition)
