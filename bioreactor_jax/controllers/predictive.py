"""Model predictive control: plan the input over a horizon, apply its first move, and plan again."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.controllers.contract import (
    Controller,
    Memory,
    View,
    check_estimates,
    common_settings,
    seen_state,
    states_behind,
    with_estimates,
)
from bioreactor_jax.errors import InputError, checked_table
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.constraints import TOLERATED, Constraint, check_formula, parsed_constraints, parsed_gain
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.model import Model, checked_number
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.blocks import mapped
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.derivatives import along_directions, forward_mode
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.refusals import limit_derivatives
from bioreactor_jax.numerics.sequential import Point, Terms, minimise
from bioreactor_jax.numerics.trees import as_real, is_traced, nan_where, real_type, record, static
from bioreactor_jax.observers.tuning import nonzero_size, state_sizes
from bioreactor_jax.simulation.steppers.methods import checked_count, choose_stepper
from bioreactor_jax.simulation.steppers.stepper import advance

MOST_EVALUATIONS = 60
# A step of the search below this fraction of a significant input counts as converged.
TOLERANCE = 1e-4
USUAL_CORRECTION = 0.3
NO_DERIVATIVE = "a predictive controller has no derivative, since it optimises. Take differences with a fixed key."


class Planned(NamedTuple):
    """The action of a predictive controller."""

    input: jax.Array
    wanted: jax.Array
    error: jax.Array  # Zero, if there is no set point.
    held: jax.Array  # Whether nothing could be predicted, so that the earlier plan was followed.
    adapted: dict[str, jax.Array]
    failed: jax.Array  # Whether it was held, or the search did not converge, or the plan violates a limit.
    plan: jax.Array  # (scenarios, horizon)


class _Plan(NamedTuple):
    inputs: jax.Array  # (scenarios, horizon), from the next sample on.
    expected: jax.Array  # The state that is predicted for the next sample.
    period: Time  # The running mean of the sampling period.
    disturbance: jax.Array  # The estimated error in the model's drift.


class _Start(NamedTuple):
    state: jax.Array
    times: jax.Array  # Now, and at the end of each period.
    disturbance: jax.Array


@record
class Predictive(Controller):
    """A model predictive controller. If it has no set point, it maximises `sign` times the output."""

    move_penalty: Any
    correction: Any
    scenarios: dict[str, Any]
    horizon: int = static()
    checks: int = static()
    sign: int = static()
    at_end: bool = static()
    constraints: tuple[Constraint, ...] = static()

    iterates = True

    @property
    def tracks(self) -> bool:  # type: ignore[override]
        return not self.sign

    @property
    def _count(self) -> int:
        return max(map(len, self.scenarios.values()), default=1)

    def start(self, model: Model, view: View) -> _Plan:
        check_estimates(model, view)
        for constraint in self.constraints:
            check_formula(model, constraint.margin, "a constraint")
        for title in self.scenarios:
            if model.resolve(title) not in model.values or title == self.input or title.endswith(".initial"):
                raise InputError(
                    f"a scenario gives a parameter that is a number, or another input; {title} is neither."
                )
        if not (self.tracks or is_traced(bounds := self.limits(model)) or np.isfinite(bounds).all()):
            raise InputError(f"the range of {self.input} is unbounded, and an economic controller needs both `bounds`.")
        state, first = (
            self._state(model, view),
            dynamics.evaluate(model, dynamics.initial_state(model), 0.0)[self.input],
        )
        inputs = jnp.full((self._count, self.horizon), first, real_type())
        return _Plan(inputs, state + np.nan, jnp.zeros((), real_type()), jnp.zeros_like(state))

    def expecting(self, memory: Memory, period: jax.Array) -> Memory:
        return memory._replace(own=memory.own._replace(period=period))

    def after(self, memory: Memory, knot: Knot) -> Memory:
        """Forget the predicted state after an event, so that the jump is not taken for a disturbance."""
        return memory._replace(own=memory.own._replace(expected=nan_where(knot.has_event, memory.own.expected)))

    def _state(self, model: Model, view: View) -> jax.Array:
        return seen_state(model, view, self._needed(model))

    def _needed(self, model: Model) -> list[str]:
        return states_behind(
            model.structure, [self.formula(model.structure), *(own.margin for own in self.constraints)]
        )

    def _margins(self, model: Model, scope: Scope) -> jax.Array:
        typical = dynamics.evaluate(model, tuple(state_sizes(model)), 0.0)
        sizes = [nonzero_size(constraint.size(model, typical)) for constraint in self.constraints]
        shares = [scope(own.margin) / size for own, size in zip(self.constraints, sizes, strict=True)]
        return jnp.asarray(rows.stacked(shares), real_type())

    def remarks(self, plant: Model, scope: Scope, action: Any) -> dict[str, jax.Array]:
        breach = {"breach": jnp.maximum(-self._margins(plant, scope), 0).max(0)} if self.constraints else {}
        return {"failed": action.failed} | breach

    def at_bound(self, model: Model, action: Any) -> jax.Array:
        low, high = self.limits(model)
        return (action.input == low) | (action.input == high)

    def _predicted(self, model: Model, start: _Start, inputs: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the output and the state at the end of each period, and the margins at each check."""
        stepper = choose_stepper("ode", rtol=1e-6, max_steps=5000).suited_to(model)

        def cross(state: jax.Array, item: tuple) -> tuple[jax.Array, tuple]:
            now, (_, since, end) = model.bind({self.input: item[0]}), item
            later = rows.stacked(advance(stepper, now, state, since, end, Stream.from_key(0))[0])
            scope = dynamics.evaluate(now, later := later + start.disturbance * (end - since), end)
            return later, (dynamics.like(scope(self.formula(model.structure)), end), later, self._margins(model, scope))

        places = np.arange(self.horizon * self.checks + 1) / self.checks
        times = jnp.interp(places, np.arange(self.horizon + 1), start.times)
        outputs, states, margins = jax.lax.scan(
            cross, start.state, (jnp.repeat(inputs, self.checks), times[:-1], times[1:])
        )[1]
        return outputs[self.checks - 1 :: self.checks], states[self.checks - 1 :: self.checks], margins.ravel()

    def _tuning(self, model: Model, start: _Start, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the size of a significant input and the root of the move penalty, both from the step response."""
        (low, high), usual, sizes = (
            self.limits(model),
            jnp.abs(inputs).max(),
            jnp.maximum(jnp.abs(start.state), state_sizes(model)),
        )
        step = jnp.where(usual > 0, usual, jnp.where(jnp.isfinite(high - low), high - low, 1))
        _, (outputs, states, _) = jax.jvp(
            lambda own: self._predicted(model, start, own), (inputs,), (jnp.full_like(inputs, step),)
        )
        effect = jnp.where(np.isin(model.states, self._needed(model)), jnp.abs(states) / sizes, 0).max()
        unit = jnp.minimum(jnp.maximum(jnp.where(effect > 0, step / effect, step), usual), high - low)
        if self.move_penalty is not None or not self.tracks:
            return unit, jnp.sqrt(0.0 if self.move_penalty is None else self.move_penalty)
        lasting, prompt = jnp.abs(outputs).max() / step, jnp.abs(jnp.diff(outputs, prepend=0)).max() / step
        return unit, jnp.sqrt(lasting) * jnp.sqrt(prompt)  # With less, a wrong gain would make the loop oscillate.

    def _reference(self, model: Model, start: _Start) -> tuple[jax.Array, jax.Array]:
        """Return the present error, and the reference: the set point over the horizon minus the error still allowed."""
        targets = jax.vmap(lambda time: self.target(model, time)[0])(start.times)
        error = targets[0] - dynamics.evaluate(model, start.state, start.times[0])(self.formula(model.structure))
        left = 0 if self.speed is None else error * jnp.exp(-self.speed * (start.times[1:] - start.times[0]))
        return error * self.tracks, targets[1:] - left

    def _start(self, model: Model, earlier: _Plan, view: View) -> tuple[_Start, jax.Array]:
        """Return the start of the prediction, and the new mean period.

        One short period among longer ones hardly shortens the horizon, or changes the disturbance estimate.
        """
        state = rows.stacked(dynamics.non_negative(model, self._state(model, view)))
        surprise = (state - earlier.expected) / earlier.period
        known = jnp.isfinite(surprise) & np.isin(model.states, self._needed(model))
        usual = jnp.maximum(view.period, 0.8 * earlier.period + 0.2 * view.period)
        times = view.time + jnp.append(0, view.period + usual * np.arange(self.horizon, dtype=real_type()))
        learnt = earlier.disturbance + self.correction * jnp.where(known, surprise, 0)
        # A disturbance estimated over short periods is too noisy to extrapolate over a long one.
        return _Start(
            state, times, jnp.where(usual > 2 * earlier.period, 2 * earlier.period / usual, 1) * learnt
        ), usual

    def step(  # type: ignore[override]
        self,
        model: Model,
        state: Memory,
        time: Time,
        period: Time,
        readings: Mapping[str, Any],
        estimates: Mapping[str, Any] | None = None,
    ) -> tuple[Memory, Planned]:
        """Return the new state and the input to hold for one `period`, from readings and any estimates by name."""
        view = View(jnp.asarray(time, real_type()), jnp.asarray(period, real_type()), readings, estimates or {})
        return _planned(*limit_derivatives((self, model, state, view), NO_DERIVATIVE))

    def _plan(self, model: Model, memory: Memory, view: View) -> tuple[Memory, Planned]:
        model = with_estimates(model, view)
        (low, high), last, earlier = self.limits(model), memory.input, memory.own.inputs
        (start, period), guess = (
            self._start(model, memory.own, view),
            jnp.clip(earlier.at[:, 0].set(earlier[:, 0].mean()), low, high),
        )
        error, reference = self._reference(model.bind({self.input: last}), start)
        (unit, damping), counted = self._tuning(model, start, guess.mean(0)), slice(-1 if self.at_end else 0, None)

        def of_scenario(item: tuple[dict, jax.Array]) -> tuple:
            own = model.bind({model.resolve(title): value for title, value in item[0].items()})

            def terms(variables: jax.Array) -> tuple[Terms, jax.Array]:
                outputs, states, margins = self._predicted(own, start, unit * variables)
                errors = (outputs - reference)[counted] if self.tracks else outputs[:0]
                residuals = jnp.append(errors, damping * jnp.diff(unit * variables, prepend=last))
                return Terms(-self.sign * outputs[counted].sum(), residuals, margins), states[0]

            values, slopes, following = along_directions(terms, item[1])
            return values, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), slopes), following

        def evaluate(variables: jax.Array) -> Point:
            return Point(variables, *mapped(of_scenario, (self.scenarios, variables)))

        found = minimise(evaluate, guess / unit, (low / unit, high / unit), TOLERANCE, MOST_EVALUATIONS, learning=True)
        plan, near = (
            jnp.where(found.usable, unit * (found.point.variables + found.step), guess),
            1e-3 * TOLERANCE * unit,
        )
        plan = jnp.where(plan < low + near, low, jnp.where(plan > high - near, high, plan))
        margins = found.point.terms.margins + (found.point.slopes.margins * found.step[:, None]).sum(2)
        failed, applied = ~found.converged | (margins.min(initial=0) < -TOLERATED), plan[0, 0]
        expected = nan_where(~found.usable, found.point.extra.mean(0))
        later = _Plan(jnp.concatenate([plan[:, 1:], plan[:, -1:]], 1), expected, period, start.disturbance)
        return Memory(later, applied, applied, memory.divisor), Planned(
            applied, applied, error, ~found.usable, {}, failed, plan
        )


_planned = outermost_jit(forward_mode()(Predictive._plan))


def predictive(
    output: Any = None,
    input: str | None = None,
    setpoint: Any = None,
    *,
    maximise: str | None = None,
    minimise: str | None = None,
    horizon: int = 20,
    bounds: Any = None,
    constraints: Iterable[str] = (),
    move_penalty: float | None = None,
    speed: float | None = None,
    scenarios: Mapping[str, Any] | None = None,
    correction: float | None = None,
    at_end: bool = False,
    checks: int = 2,
) -> Predictive:
    """A model predictive controller, which tracks a set point or is economic.

    Parameters
    ----------
    output, input, setpoint, bounds
        As for the other controllers. It minimises the sum of the squared errors at the ends of the periods.
    maximise, minimise
        In place of an output and a set point: a formula, whose sum over the ends of the periods counts.
    horizon, at_end
        How many sampling periods it looks ahead; and whether only the last of them counts.
    constraints, checks
        Comparisons such as "X <= 3.7", and how many times in a period they are imposed. They are soft: where they
        cannot be kept, the breach is made as small as it can be, and the step is flagged.
    move_penalty
        Adds this times the square of each change of the input to the cost. By default there is none or, with a set
        point, one that follows from the output's response to the input.
    speed
        The rate at which an error is meant to fade. By default it is to be gone at once, as far as the moves allow.
    scenarios : {parameter: array (scenarios,)}
        It improves their mean, and keeps the limits for each. They share only the first move.
    correction
        The share of each error of prediction that is taken for a lasting disturbance, which removes an offset. By
        default 0.3 with a set point, and otherwise none.
    """
    sign = 0
    if maximise is not None or minimise is not None:
        if output is not None or setpoint is not None or speed is not None:
            raise InputError("a controller that maximises or minimises takes no output, set point or speed.")
        sign, output, setpoint = parsed_gain(maximise, minimise)[1], maximise or minimise, 0.0
    if output is None or setpoint is None or not isinstance(input, str):
        raise InputError(
            "give the input, and either an output with its set point or a formula to maximise or minimise."
        )
    correction = USUAL_CORRECTION * (not sign) if correction is None else correction
    numbers = [
        None if move_penalty is None else _within("move_penalty", move_penalty, np.inf),
        _within("correction", correction, 1),
    ]
    cases = {title: checked_number(title, values) for title, values in checked_table(scenarios or {}).items()}
    if len({np.shape(values) for values in cases.values()}) > 1 or any(np.ndim(own) != 1 for own in cases.values()):
        raise InputError("each name in `scenarios` needs a list of values, and all lists the same length.")
    counts = checked_count("horizon", horizon), checked_count("checks", checks)
    common = common_settings(output, input, setpoint, bounds, speed, None)
    return Predictive(*common, *numbers, cases, *counts, sign, at_end, parsed_constraints(constraints))  # type: ignore[call-arg, arg-type]


def _within(label: str, value: Any, most: float) -> Any:
    value = as_real(checked_number(label, value))
    if value.ndim or not (is_traced(value) or 0 <= value <= most):
        raise InputError(f"{label} must be one number from 0 to {most:g}, got {value}.")
    return value
