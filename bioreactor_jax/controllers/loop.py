"""One compiled closed loop: a plant, its sensors, an estimator and a controller, for one path or many."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.controllers.contract import Controller, Memory
from bioreactor_jax.controllers.result import ClosedLoop
from bioreactor_jax.filters.contract import Estimator
from bioreactor_jax.model import dynamics
from bioreactor_jax.model import sensors as sensor_laws
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot, apply_event
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.blocks import over_items
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.numerics.summaries import Summary, summarise
from bioreactor_jax.numerics.trees import PyTree, real_type, record, select, static, take
from bioreactor_jax.results.base import Named, named_summary
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.paths import among_survivors, cross_to, draw_initial
from bioreactor_jax.simulation.start import starting_state
from bioreactor_jax.simulation.steppers.stepper import Stepper


class _Tally(NamedTuple):
    """Running sums, with a value for each path."""

    squares: jax.Array
    input: jax.Array
    effort: jax.Array
    saturated: jax.Array
    held: jax.Array
    free_until: jax.Array  # The last time at which the input was not stuck, at a bound or by being held.
    earlier_error: jax.Array  # At the start of the last quarter.
    error: jax.Array
    washed_out: jax.Array
    output: jax.Array
    failed: jax.Array
    breach: jax.Array


class _Carry(NamedTuple):
    state: State
    health: Health
    estimator: PyTree
    controller: Memory
    tally: _Tally


@record
class Loop:
    stepper: Stepper
    stream: Stream
    believed: Model
    estimator: Estimator | None
    controller: Controller
    rows: jax.Array | np.ndarray
    # For each knot, the time until the next sample, and its trapezoidal weight as a fraction of the run.
    periods: jax.Array | np.ndarray
    shares: jax.Array | np.ndarray
    end: Time
    usual_period: jax.Array
    sensors: tuple[str, ...] = static()
    washout: Expression = static()
    count: int = static()
    draw: bool = static()
    noisy: bool = static()
    levels: tuple[float, ...] = static()
    keep: bool = static()

    def _readings(self, plant: Model, state: State, knot: Knot) -> dict[str, jax.Array]:
        laws = zip(plant.structure.sensors, sensor_laws.predict(plant, state, knot.time), strict=True)
        key = self.stream.fork(Purpose.SENSORS, knot.number).jax_key()
        return {
            sensor.name: law.draw(jax.random.fold_in(key, index))
            if self.noisy and sensor_laws.has_noise_level(sensor)
            else law.value
            for index, (sensor, law) in enumerate(laws)
            if sensor.name in self.sensors
        }

    def _under(self, knot: Knot, applied: jax.Array | float) -> Knot:
        held = {self.controller.input: jnp.asarray(applied, real_type())}
        return knot._replace(held=knot.held | held, inputs=knot.inputs | held)

    def _estimate(
        self, model: Model, memory: PyTree, knot: Knot, readings: dict, last: jax.Array
    ) -> tuple[PyTree, dict]:
        if self.estimator is None:
            return memory, {}
        values = jnp.asarray([readings.get(title, 0) for title in model.sensors], real_type())
        mask = knot.sampled & np.isin(model.sensors, self.sensors) & jnp.isfinite(values)
        knot = self._under(knot, last)._replace(readings=jnp.where(mask, values, 0), mask=mask)
        memory, info = self.estimator.step(model, memory, knot)
        means = dict(zip(self.estimator.reported(model), info.summary.mean, strict=True))
        return memory, {title: means[title] for title in self.estimator.estimated(model) if title in means}

    def begin(self, plant: Model, first: Knot) -> _Carry:
        model, plant, shape = self.believed, first.before(plant), (self.count,)
        state = (
            draw_initial(plant, self.stepper, self.stream, self.count) if self.draw else starting_state(plant, shape)
        )

        def begun(readings: dict, estimates: dict) -> Memory:
            return self.controller.expecting(
                self.controller.init(first.before(model), readings, estimates), self.usual_period
            )

        def one(readings: dict, path: jax.Array) -> tuple:
            if self.estimator is None:
                return None, begun(readings, {})
            scope = dynamics.evaluate(first.before(model), dynamics.initial_state(model), 0.0)
            known = (*model.states, *model.structure.definitions, *model.values)
            names = [title for title in self.estimator.estimated(model) if title in self.estimator.reported(model)]
            estimates = {title: scope[title] if title in known else 0.0 for title in names}
            memory = self.estimator.begin(
                model, self._under(first, scope[self.controller.input]), self.stream.fork(Purpose.MEMBER, path)
            )
            return memory, begun(readings, estimates)

        zero = jnp.zeros(shape, real_type())
        tally = _Tally(*[zero] * 8, jnp.zeros(shape, bool), zero, zero, zero)  # type: ignore[call-arg]
        return _Carry(  # type: ignore[call-arg]
            state,
            Health.fresh(shape),
            *jax.vmap(one)(self._readings(plant, state, first), jnp.arange(self.count)),
            tally,
        )

    def visit(self, plant: Model, carry: _Carry, knot: Knot) -> tuple[_Carry, tuple]:
        model, title, last = self.believed, self.controller.input, carry.controller.input
        state, later = cross_to(knot, self.stepper, plant.bind({title: last}), carry.state, self.stream)
        health, now = carry.health.then(later), knot.at(plant).bind({title: last})
        period, share = jnp.asarray(self.periods)[knot.number], jnp.asarray(self.shares)[knot.number]

        shared, own = (self, knot, period), (carry.estimator, carry.controller, self._readings(now, state, knot))
        if self.controller.iterates or (self.estimator and self.estimator.iterates):
            estimator, controller, action = over_items(_decided, shared, own)
        else:
            estimator, controller, action = jax.vmap(_decided, (None, 0))(shared, own)
        scope, target = dynamics.evaluate(now, state, knot.time), self.controller.target(knot.at(model), knot.time)[0]
        regulated, tally = scope(self.controller.formula(plant.structure)), carry.tally
        error, remarks = (target - regulated) * self.controller.tracks, self.controller.remarks(now, scope, action)
        bound, step = self.controller.at_bound(model, action), jnp.where(knot.time < self.end, period, 0) / self.end
        onward = dynamics.evaluate(now.bind({title: action.input}), state, knot.time)(
            self.controller.formula(plant.structure)
        )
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
            tally.output + (share - step / 2) * regulated + step / 2 * onward,
            tally.failed + step * remarks.get("failed", 0),
            jnp.fmax(tally.breach, remarks.get("breach", 0)),
        )
        extras = {title: action.input} | ({} if remarks else {f"{title}_wanted": action.wanted})
        extras |= {"setpoint": target, "error": error} if self.controller.tracks else {"objective": onward}
        extras |= {f"{label}_adapted": value for label, value in action.adapted.items()} | remarks
        named = {label: scope[label] for label in plant.structure.quantities} | {
            label if label == title else plant.unused_name(label): value for label, value in extras.items()
        }
        values = jnp.stack([dynamics.like(value, state[0]) for value in named.values()])
        output = (self._summary(values, health.status == 0), values if self.keep else None, Named.fromkeys(named))
        state = apply_event(plant.bind({title: controller.input}), state, knot)
        return _Carry(state, health, estimator, controller, select(knot.sampled, counted, tally)), output

    def _summary(self, values: jax.Array, working: jax.Array) -> Summary:
        if self.count == 1:
            values = jnp.where(working, values, jnp.nan)
            return Summary(values[:, 0], jnp.zeros_like(values[:, 0]), jnp.repeat(values, len(self.levels), 1))
        return among_survivors(lambda weights: summarise(values, weights, self.levels), working, working.sum())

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
            mean_output=tally.output,
            failed=tally.failed,
            breach=tally.breach,
        )


def _decided(shared: tuple[Loop, Knot, jax.Array], own: tuple[PyTree, Memory, dict], _: object = None) -> tuple:
    """Step the estimator and the controller of one path at a knot. Return their new states and the action."""
    (loop, knot, period), (estimator, memory, readings) = shared, own
    estimator, estimates = loop._estimate(loop.believed, estimator, knot, readings, memory.input)
    moved, action = loop.controller.step(knot.at(loop.believed), memory, knot.time, period, readings, estimates)
    return estimator, loop.controller.after(select(knot.sampled, moved, memory), knot), action
