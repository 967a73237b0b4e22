"""One compiled closed loop: a plant, its sensors, an estimator and a controller, for one path or many."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.analysis.sensor_forms import chosen_sensors
from bioreactor_jax.analysis.stoichiometry import biomasses
from bioreactor_jax.controllers.contract import Controller
from bioreactor_jax.controllers.result import ClosedLoop
from bioreactor_jax.errors import InputError, located, unknown
from bioreactor_jax.filters.contract import Estimator
from bioreactor_jax.model import dynamics
from bioreactor_jax.model import sensors as sensor_laws
from bioreactor_jax.model.checks import batch_size, check_single
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.experiment import Experiment, checked_times
from bioreactor_jax.model.expression import ZERO, Expression, call, name, number
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.numerics.summaries import Summary, summarise
from bioreactor_jax.numerics.trees import is_traced, real_type, record, select, static, take
from bioreactor_jax.simulation.driver import drive
from bioreactor_jax.simulation.ensemble import DEFAULT_PATHS
from bioreactor_jax.simulation.methods import STEPPERS, check_step_count, checked_count, choose_stepper
from bioreactor_jax.simulation.paths import cross_to, draw_initial
from bioreactor_jax.simulation.results import BANDS, Named, checked_levels, named_summary
from bioreactor_jax.simulation.start import starting_state
from bioreactor_jax.simulation.stepper import Health, Stepper
from bioreactor_jax.simulation.timeline import Knot, apply_event, build_timeline

WASHED_OUT = 0.01


class _Tally(NamedTuple):
    """Running sums, with a value for each path."""

    squares: jax.Array
    input: jax.Array
    effort: jax.Array
    saturated: jax.Array
    held: jax.Array
    free_until: jax.Array  # The last time at which the input was within its bounds.
    earlier_error: jax.Array  # At the start of the last quarter.
    error: jax.Array
    washed_out: jax.Array


class _Carry(NamedTuple):
    state: State
    health: Health
    estimator: Any
    controller: Any
    tally: _Tally


@record
class _Loop:
    stepper: Stepper
    stream: Stream
    believed: Model
    estimator: Estimator | None
    controller: Controller
    rows: Any
    periods: Any  # For each knot, the time until the next sample, and the share of the run that it stands for.
    shares: Any
    end: Any
    sensors: tuple[str, ...] = static()
    washout: Expression = static()
    count: int = static()
    draw: bool = static()
    noisy: bool = static()
    levels: tuple[float, ...] = static()
    keep: bool = static()

    def _own_model(self, plant: Model) -> Model:
        return self.believed.bind({}, forward_only=plant.forward_only)

    def _readings(self, plant: Model, state: State, knot: Knot) -> dict[str, jax.Array]:
        laws = zip(plant.structure.sensors, sensor_laws.predict(plant, state, knot.time), strict=True)
        key = self.stream.fork(Purpose.SENSORS, knot.number).jax_key()
        return {
            own.name: law.draw(jax.random.fold_in(key, index))
            if self.noisy and sensor_laws.has_noise_level(own)
            else law.value
            for index, (own, law) in enumerate(laws)
            if own.name in self.sensors
        }

    def _estimate(self, model: Model, memory: Any, knot: Knot, readings: dict, last: jax.Array) -> tuple[Any, dict]:
        if self.estimator is None:
            return memory, {}
        values, held = (
            jnp.asarray([readings.get(title, 0) for title in model.sensors], real_type()),
            {self.controller.input: last},
        )
        mask = knot.sampled & np.isin(model.sensors, self.sensors) & jnp.isfinite(values)
        knot = knot._replace(
            held=knot.held | held, inputs=knot.inputs | held, readings=jnp.where(mask, values, 0), mask=mask
        )
        memory, info = self.estimator.step(model, memory, knot)
        means = dict(zip(self.estimator.reported(model), info.summary.mean, strict=True))
        return memory, {title: means[title] for title in self.estimator.estimated(model) if title in means}

    def begin(self, plant: Model, first: Knot) -> _Carry:
        model, plant, shape = self._own_model(plant), first.before(plant), (self.count,)
        state = (
            draw_initial(plant, self.stepper, self.stream, self.count) if self.draw else starting_state(plant, shape)
        )

        def one(readings: dict, path: jax.Array) -> tuple:
            if self.estimator is None:
                return None, self.controller.init(first.before(model), readings)
            scope = dynamics.evaluate(first.before(model), dynamics.initial_state(model), 0.0)
            known = (*model.states, *model.structure.definitions, *model.values)
            names = [title for title in self.estimator.estimated(model) if title in self.estimator.reported(model)]
            estimates = {title: scope[title] if title in known else 0.0 for title in names}
            memory = self.estimator.begin(model, first, self.stream.fork(Purpose.MEMBER, path))
            return memory, self.controller.init(first.before(model), readings, estimates)

        zero = jnp.zeros(shape, real_type())
        tally = _Tally(*[zero] * 8, jnp.zeros(shape, bool))  # type: ignore[call-arg]
        return _Carry(  # type: ignore[call-arg]
            state,
            Health.fresh(shape),
            *jax.vmap(one)(self._readings(plant, state, first), jnp.arange(self.count)),
            tally,
        )

    def visit(self, plant: Model, carry: _Carry, knot: Knot) -> tuple[_Carry, tuple]:
        model, title, last = self._own_model(plant), self.controller.input, carry.controller.input
        state, later = cross_to(knot, self.stepper, plant.bind({title: last}), carry.state, self.stream)
        health, now = carry.health.then(later), knot.at(plant).bind({title: last})
        period, share = jnp.asarray(self.periods)[knot.number], jnp.asarray(self.shares)[knot.number]

        def decide(estimator: Any, controller: Any, readings: dict) -> tuple:
            estimator, estimates = self._estimate(model, estimator, knot, readings, controller.input)
            moved, action = self.controller.step(knot.at(model), controller, knot.time, period, readings, estimates)
            return estimator, select(knot.sampled, moved, controller), action

        estimator, controller, action = jax.vmap(decide)(
            carry.estimator, carry.controller, self._readings(now, state, knot)
        )
        scope, target = dynamics.evaluate(now, state, knot.time), self.controller.target(knot.at(model), knot.time)[0]
        error, tally = target - scope(self.controller.formula(plant.structure)), carry.tally
        bound, step = action.input != action.wanted, jnp.where(knot.time < self.end, period, 0) / self.end
        counted = _Tally(
            tally.squares + share * error**2,
            tally.input + step * action.input,
            tally.effort + jnp.abs(action.input - last),
            tally.saturated + step * bound,
            tally.held + step * action.held,
            jnp.where((bound | action.held) & (action.input == last), tally.free_until, knot.time),
            jnp.where(knot.time <= 0.75 * self.end, jnp.abs(error), tally.earlier_error),
            jnp.abs(error),
            tally.washed_out | (scope(self.washout) != 0),
        )
        extras = {title: action.input, f"{title}_wanted": action.wanted, "setpoint": target, "error": error}
        extras |= {f"{label}_adapted": value for label, value in action.adapted.items()}
        named = {own: scope[own] for own in plant.structure.quantities} | {
            own if own == title else plant.unused_name(own): value for own, value in extras.items()
        }
        values = jnp.stack([dynamics.like(own, state[0]) for own in named.values()])
        output = (self._summary(values, health.status == 0), values if self.keep else None, Named.fromkeys(named))
        state = apply_event(plant.bind({title: controller.input}), state, knot)
        return _Carry(state, health, estimator, controller, select(knot.sampled, counted, tally)), output

    def _summary(self, values: jax.Array, working: jax.Array) -> Summary:
        if self.count == 1:
            return Summary(values[:, 0], jnp.zeros_like(values[:, 0]), jnp.repeat(values, len(self.levels), 1))
        return summarise(values, (working / jnp.maximum(working.sum(), 1)).astype(values.dtype), self.levels)

    def finish(self, plant: Model, carry: _Carry, outputs: tuple, knots: Knot) -> ClosedLoop:
        (summary, values, names), tally = take(outputs, self.rows), carry.tally
        lower, upper = self.controller.limits(self.believed)
        stuck = (tally.free_until <= 0.75 * self.end) & (
            (carry.controller.input == lower) | (carry.controller.input == upper)
        )
        return ClosedLoop(
            model=None,  # type: ignore[arg-type]
            experiment=None,  # type: ignore[arg-type]
            times=knots.time[self.rows],
            **named_summary(list(names), summary, self.levels),
            uncertain=self.count > 1,
            tracking_error=safe.sqrt(tally.squares),
            mean_input=tally.input,
            effort=tally.effort,
            saturated=tally.saturated,
            held=tally.held,
            locked=stuck & (tally.error > 0.9 * tally.earlier_error),
            washed_out=tally.washed_out,
            paths=None if values is None else Named(zip(names, jnp.moveaxis(values, 0, -1), strict=True)),
            health=carry.health,
            controller=None,
        )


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
    key: Any = None,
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
    method, paths, dt, key, quantiles, keep_paths, progress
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
    check_single(model, "a controller")
    for kind, wanted, known in (
        ("sensor of the plant", sensors, plant.sensors),
        ("input of the plant", [controller.input], plant.structure.sources),
    ):
        for title in set(wanted).difference(known):
            raise unknown(kind, title, known)
    knots, rows = build_timeline(plant, run)
    if controller.input in knots.inputs or is_traced(rows):
        raise InputError(
            f"the experiment must not schedule {controller.input}, which the controller sets, and needs known times."
        )
    if estimator is not None:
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
    gaps, periods, shares = np.diff(times), np.ones(len(knots.time)), np.zeros(len(knots.time))
    periods[rows], shares[rows] = np.r_[gaps, gaps[-1]], (np.r_[0, gaps] + np.r_[gaps, 0]) / (2 * times[-1])
    task = _Loop(
        choose_stepper(method, dt).suited_to(plant),
        Stream.from_key(0 if key is None else key),
        model,
        estimator,
        controller,
        rows,
        periods,
        shares,
        times[-1],
        sensors,
        _washout(plant, washout),
        count,
        draw,
        key is not None,
        checked_levels(quantiles),
        keep_paths,
    )
    result = drive(task, plant, knots, "Controlling" if progress else None)
    result = dataclasses.replace(result, model=plant, experiment=run, controller=controller)
    result.announce()
    return result


def _washout(plant: Model, condition: str | None) -> Expression:
    if condition is None:
        tests = [
            call("less", name(own), number(WASHED_OUT) * name(f"{own}.initial")) for own in biomasses(plant.structure)
        ]
        return functools.reduce(functools.partial(call, "logical_or"), tests, ZERO)
    with located("washout"):
        known = (*plant.states, *plant.structure.quantities, *plant.structure.sources, "t")
        for title in as_expression(condition).names.difference(known):
            raise unknown("name", title, known)
        return as_expression(condition)
