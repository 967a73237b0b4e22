"""What every controller offers, and the saturation and guards that all of them share."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.analysis.sensor_forms import sensor_forms
from bioreactor_jax.errors import InputError, located, unknown
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.declaration import checked_bounds
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.expression import TIME, ZERO, Expression
from bioreactor_jax.model.model import Model, checked_number, is_formula
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.spelling import spelled
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics.trees import PyTree, as_real, is_traced, real_type, record, select, static
from bioreactor_jax.observers.kinetics import transport_formulas
from bioreactor_jax.observers.tuning import process_speed
from bioreactor_jax.simulation.steppers.methods import checked_positive

SMALLEST_DIVISOR = 1e-6


class View(NamedTuple):
    """What a controller knows at one moment."""

    time: Time
    period: Time
    readings: Mapping[str, Any]
    estimates: Mapping[str, Any]


class Demand(NamedTuple):
    """What a control law asks for: the input `need / gain`. `extra` passes intermediate results on to `update`."""

    need: jax.Array
    gain: jax.Array
    error: jax.Array
    extra: PyTree = None


class Action(NamedTuple):
    input: jax.Array  # To apply until the next sample.
    wanted: jax.Array  # The same before saturation.
    error: jax.Array  # The set point minus the output, as the controller sees it.
    held: jax.Array  # Whether the last input was kept, because of a divisor near zero or a missing reading.
    adapted: dict[str, jax.Array]


class Memory(NamedTuple):
    own: PyTree
    input: jax.Array
    wanted: jax.Array
    divisor: jax.Array  # The largest size of the gain so far, against which a small one is judged.


@record
class Controller:
    """The base class of controllers: a pytree with pure functions `init` and `step`.

    A subclass implements `start`, `demand` and `update`.
    """

    output: Expression = static()
    input: str = static()
    setpoint: Any
    setpoint_formula: Expression | None = static()
    bounds: Any
    speed: Any
    smoothing: Any

    tracks = True  # Whether it has a set point.
    iterates = False  # Whether it iterates, so that its work differs from path to path.

    def start(self, model: Model, view: View) -> PyTree:
        raise NotImplementedError

    def demand(self, model: Model, internal: PyTree, view: View) -> Demand:
        """Return what the control law asks for. The input in `model` is the previous one."""
        raise NotImplementedError

    def update(self, model: Model, internal: PyTree, view: View, demand: Demand, excess: jax.Array) -> PyTree:
        """Return the next internal state. `model` holds the applied input, which saturation moved by `excess`."""
        return internal

    def adapted(self, model: Model, internal: PyTree, view: View) -> dict[str, jax.Array]:
        return {}

    def remarks(self, plant: Model, scope: Scope, action: Any) -> dict[str, jax.Array]:
        """Return extra columns for the result of a closed loop, computed from the plant's true state."""
        return {}

    def expecting(self, memory: Memory, period: jax.Array) -> Memory:
        """Return the memory, given the usual sampling period. A closed loop calls this once, at its start."""
        return memory

    def after(self, memory: Memory, knot: Knot) -> Memory:
        """Return the memory after any event at this knot. A closed loop calls this at every knot."""
        return memory

    def at_bound(self, model: Model, action: Any) -> jax.Array:
        return action.input != action.wanted

    def init(self, model: Model, readings: Mapping[str, Any], estimates: Mapping[str, Any] | None = None) -> Memory:
        """Return the controller's initial state. Raise InputError if the model or the readings do not suit it."""
        structure = model.structure
        if self.input not in structure.sources:
            raise unknown("input", self.input, model.inputs)
        known = (*model.states, *structure.declaration["expressions"], *structure.algebraic, *structure.sources, TIME)
        for title in self.formula(structure).names.difference(known, structure.definitions, model.values):
            raise unknown("name in the output", title, [*known, *model.sensors])
        for title in (self.setpoint_formula or ZERO).names.difference(set(known) - structure.moving):
            raise InputError(f"a set point is a formula of the time, parameters and inputs, which '{title}' is not.")
        for title in set(readings).difference(model.sensors):
            raise unknown("sensor", title, model.sensors)
        levels(structure, self.formula(structure), self.input)
        first = jnp.asarray(dynamics.evaluate(model, dynamics.initial_state(model), 0.0)[self.input], real_type())
        first = jnp.clip(first, *self.limits(model))
        internal = self.start(model.bind({self.input: first}), View(0.0, 0.0, readings, estimates or {}))
        return Memory(internal, first, first, jnp.zeros_like(first))

    def step(
        self,
        model: Model,
        state: Memory,
        time: Time,
        period: Time,
        readings: Mapping[str, Any],
        estimates: Mapping[str, Any] | None = None,
    ) -> tuple[Memory, Action]:
        """Return the new state and the input to hold for one `period`, from readings and any estimates by name."""
        view = View(jnp.asarray(time, real_type()), period, readings, estimates or {})
        demand = self.demand(model.bind({self.input: state.input}), state.own, view)
        usable = jnp.isfinite(demand.need) & jnp.isfinite(demand.gain)
        if self.smoothing is None:
            usable &= jnp.abs(demand.gain) > SMALLEST_DIVISOR * state.divisor
            wanted = demand.need / jnp.where(usable, demand.gain, 1)
        else:
            # u' = rate g (need - g u) / (softness + g²), solved exactly over the period.
            rate, softness = self.smoothing
            reach = rate * period / (softness + demand.gain**2)
            decay = jnp.maximum(reach * demand.gain**2, jnp.finfo(real_type()).eps)
            wanted = state.wanted - jnp.expm1(-decay) / decay * reach * demand.gain * (
                demand.need - demand.gain * state.wanted
            )
        wanted = jnp.where(usable, wanted, state.input)
        applied = jnp.clip(wanted, *self.limits(model))
        internal = self.update(model.bind({self.input: applied}), state.own, view, demand, applied - wanted)
        sound = jnp.asarray([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(internal)], bool).all()
        later = Memory(
            select(sound, internal, state.own), applied, wanted, jnp.fmax(state.divisor, jnp.abs(demand.gain))
        )
        return later, Action(applied, wanted, demand.error, ~usable, self.adapted(model, state.own, view))

    def formula(self, structure: Structure) -> Expression:
        """Return the output as a formula. A sensor's name stands for what it measures."""
        named = self.output.value in (*structure.states, *structure.definitions)
        return next(
            (sensor.measures for sensor in structure.sensors if sensor.name == self.output.value and not named),
            self.output,
        )

    def limits(self, model: Model) -> Any:
        declaration = model.structure.declaration
        declared = (declaration["parameters"] | declaration["inputs"])[self.input].get("bounds", (0.0, np.inf))
        return declared if self.bounds is None else self.bounds

    def target(self, model: Model, time: Time, order: int = 0) -> list[jax.Array]:
        """Return the set point and its first `order` time derivatives."""
        if self.setpoint_formula is None:
            return [jnp.asarray(self.setpoint, real_type()), *[jnp.zeros((), real_type())] * order]
        state = dynamics.initial_state(model)

        def value(now: jax.Array) -> list[jax.Array]:
            return [dynamics.like(dynamics.evaluate(model, state, now)(self.setpoint_formula or ZERO), now)]

        return with_derivatives(value, jnp.ones_like, order)(jnp.asarray(time, real_type()))

    def usual_speed(self, model: Model, period: Time) -> jax.Array | float:
        """Return `speed`, or by default three times the process's speed, but at most a quarter of the sampling rate."""
        states = model.structure.reads([self.formula(model.structure)]).intersection(model.states)
        return 1 / jnp.maximum(1 / (3 * process_speed(model, states)), 4 * period) if self.speed is None else self.speed


def with_derivatives(function: Callable, motion: Callable, order: int) -> Callable:
    """Extend `function`, which returns a list of one value, with its first `order` Lie derivatives along `motion`."""
    if order == 0:
        return function
    lower = with_derivatives(function, motion, order - 1)

    def higher(point: PyTree) -> list:
        values, slopes = jax.jvp(lower, (point,), (motion(point),))
        return [*values, slopes[-1]]

    return higher


def _with_their_drifts(structure: Structure, names: set[str]) -> set[str]:
    formulas = [
        own for state, own in zip(structure.states, transport_formulas(structure, []), strict=True) if state in names
    ]
    for reaction in structure.reactions:
        formulas += [part for species in names & reaction.net.keys() for part in (reaction.net[species], reaction.rate)]
    return names | structure.reads(formulas)


def states_behind(structure: Structure, formulas: Iterable[Expression]) -> list[str]:
    """Return the states on which the future values of the formulas depend."""
    events = [part for event in structure.triggers for part in event.formulas]
    found, earlier = structure.reads([*formulas, *events]), None
    while found != earlier:
        found, earlier = _with_their_drifts(structure, found), found
    return [title for title in structure.states if title in found]


@functools.lru_cache(maxsize=256)
def levels(structure: Structure, output: Expression, title: str) -> list[set[str]]:
    """Return the names that the output depends on, then those of each derivative, until one includes the input."""
    found = [structure.reads([output])]
    while title not in found[-1]:
        found.append(_with_their_drifts(structure, found[-1]))
        if found[-1] == found[-2]:
            reached = [candidate for candidate in structure.declaration["inputs"] if candidate in found[-1]]
            raise InputError(
                f"the input {title} cannot reach the output {spelled(output)}: no chain of balances leads from one "
                "to the "
                f"other. {'These inputs do: ' + ', '.join(reached) if reached else 'No input does'}."
            )
    return found


def check_estimates(model: Model, view: View) -> None:
    for title in set(view.estimates).difference(model.states, model.structure.sources, model.structure.definitions):
        raise InputError(
            f"the estimate '{title}' is no name of the model, so this controller cannot use it. Write the rate as a "
            "name times a formula, as in 'mu * X', and let the observer estimate that name, without `per`."
        )


def with_estimates(model: Model, view: View) -> Model:
    """Return the model with each estimated parameter or expression held at its estimate."""
    return model.bind({title: value for title, value in view.estimates.items() if title not in model.states})


def seen_state(model: Model, view: View, needed: Collection[str]) -> jax.Array:
    """Return the state vector, from the estimates or else from sensors that each read one state.

    A state that neither gives keeps its initial value, and raises InputError if it is `needed`.
    """
    structure, initial = model.structure, dynamics.initial_state(model)
    scope, known = dynamics.evaluate(model, initial, view.time), {}
    for form in (
        (candidate for candidate in sensor_forms(structure, view.readings) if candidate.kind == "states")
        if view.readings
        else ()
    ):
        if len(read := [index for index, weight in enumerate(form.weights) if weight != ZERO]) == 1:
            known[model.states[read[0]]] = (view.readings[form.name] - scope(form.offset)) / scope(
                form.weights[read[0]]
            )
    known |= view.estimates
    if missing := [title for title in model.states if title in needed and title not in known]:
        raise InputError(
            f"the controller needs {', '.join(missing)}, which no sensor reads. Add sensors, or an estimator."
        )
    return jnp.asarray([known.get(title, x) for title, x in zip(model.states, initial, strict=True)], real_type())


def common_settings(output: Any, input: str, setpoint: Any, bounds: Any, speed: Any, smoothing: Any) -> tuple:
    with located("the output or the set point"):
        targets = (
            (None, as_expression(setpoint)) if is_formula(setpoint) else (checked_number("setpoint", setpoint), None)
        )
        formula = as_expression(output)
    bounds = None if bounds is None else as_real(bounds if is_traced(bounds) else checked_bounds(bounds))
    if speed is not None and not is_traced(speed := as_real(speed)) and not np.all((speed > 0) & (speed < np.inf)):
        raise InputError(f"speed must be above zero, got {speed}.")
    if smoothing is not None:
        if not isinstance(smoothing, list | tuple) or len(smoothing) != 2:
            raise InputError(f"smoothing is a pair (rate, softness), got {smoothing!r}.")
        smoothing = tuple(checked_positive("smoothing", setting) for setting in smoothing)
    return formula, input, *targets, bounds, speed, smoothing
