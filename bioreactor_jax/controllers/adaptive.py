"""Adaptive linearising control of the first order, which needs no kinetics and may do without yields."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.analysis.sensor_forms import chosen_sensors
from bioreactor_jax.controllers.affine_form import AffineForm, affine_form
from bioreactor_jax.controllers.contract import Controller, Demand, View, common_settings
from bioreactor_jax.errors import InputError, one_or_many
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.expression import ZERO
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.spelling import spelled
from bioreactor_jax.numerics.trees import real_type, record, static
from bioreactor_jax.observers import laws, tuning
from bioreactor_jax.observers.balances import vector
from bioreactor_jax.observers.kinetics import Wish, checked_start, wish
from bioreactor_jax.observers.rates import checked_gains

LAWS = ("direct", "indirect", "least-squares", "none")
# A parameter in the input's gain keeps at least this fraction of its value in the model.
LEAST_GAIN = 0.05


class _Own(NamedTuple):
    invariants: jax.Array
    adaptation: laws.Adaptation


@record
class Adaptive(Controller):
    wanted: Wish = static()
    fast: tuple[str, ...] = static()
    law: str = static()
    first: dict[str, ArrayLike]
    gain: Any

    def form(self, model: Model, view: View) -> AffineForm:
        structure, given = model.structure, tuple(title for title in model.states if title in view.estimates)
        sensors = chosen_sensors(structure, view.readings) if view.readings else ()
        return affine_form(structure, self.formula(structure), self.input, self.wanted, self.fast, sensors, given)

    def _nominal(self, model: Model, view: View) -> Model:
        kinetics = self.form(model, view).kinetics
        return kinetics.bound(model, kinetics.values(model, tuning.state_sizes(model)))

    def _scope(self, model: Model, invariants: jax.Array, view: View) -> Scope:
        given = {f"given.{title}" if title in model.states else title: value for title, value in view.estimates.items()}
        model = self._nominal(model.bind(given), view)
        return self.form(model, view).reconstruction.scope(model, invariants, _signal(model, view), view.time)[0]

    def start(self, model: Model, view: View) -> _Own:
        form, state = self.form(model, view), jnp.stack(dynamics.initial_state(model))
        form.kinetics.check_start(self.first)
        labels = [spelled(parameter) for parameter in form.regression.parameters]
        if np.ndim(self.speed) or np.shape(self.gain) not in ((), (len(labels),)):
            raise InputError(f"`speed` is one number, and `gain` one or else one for each of {', '.join(labels)}.")
        first = form.kinetics.bound(model, form.kinetics.values(model, state, self.first))
        invariants, parameters = (
            form.reconstruction.start(first, state, _signal(model, view)),
            form.regression.of_unknowns(first),
        )
        output = self._scope(model, invariants, view)(form.output)
        return _Own(
            invariants, laws.Adaptation.begin(parameters, jnp.stack([output]), jnp.eye(len(labels), dtype=state.dtype))
        )

    def demand(self, model: Model, internal: _Own, view: View) -> Demand:
        form, scope = self.form(model, view), self._scope(model, internal.invariants, view)
        (regressors, known), output = form.regression.at(scope), scope(form.output)
        target, trend = self.target(model, view.time, 1)
        drift, gain = known + regressors @ internal.adaptation.parameters
        need = trend + self.usual_speed(model, view.period) * (target - output) - drift
        return Demand(need, gain, target - output, (regressors, known, output))

    def update(self, model: Model, internal: _Own, view: View, demand: Demand, excess: jax.Array) -> _Own:
        form, now, (regressors, known, output) = self.form(model, view), internal.adaptation, demand.extra
        invariants = internal.invariants + view.period * vector(
            self._scope(model, internal.invariants, view), form.reconstruction.slopes
        )
        if self.law == "none" or not len(now.parameters):
            return _Own(invariants, now)
        weights = jnp.stack([1, model.values[self.input]])
        regressor, known, speed = weights @ regressors, weights @ known, self.usual_speed(model, view.period)
        nominal = form.regression.of_unknowns(self._nominal(model, view))
        scales = tuning.nonzero_size(nominal)
        power = tuning.nonzero_size(jnp.sum((scales * regressor) ** 2))
        # By default the error and the estimate settle together, with a double pole.
        gain = scales**2 / power * speed**2 / (4 if self.law == "direct" else 1) if self.gain is None else self.gain
        if self.law == "direct":
            direction = gain * regressor
            # Anti-windup: at a bound, reset the estimate so that the control law would have asked for that bound.
            reset = -demand.gain * excess * direction / tuning.nonzero_size(direction @ regressor)
            moved = now.parameters - view.period * direction * demand.error
            # A regressor near zero would need a huge reset. The estimate is then only clipped, to limit its windup.
            modest = (jnp.abs(reset) <= jnp.maximum(scales, jnp.abs(now.parameters))).all()
            unwinding = reset * (moved - now.parameters) > 0
            limit = jnp.where(unwinding, np.inf, jnp.maximum(2 * scales, jnp.abs(now.parameters)))
            now = now._replace(parameters=jnp.where(modest, moved + reset, jnp.clip(moved, -limit, limit)))
        elif self.law == "indirect":
            surprise = output - now.prediction[0]
            prediction = now.prediction + view.period * (known + regressor @ now.parameters + 2 * speed * surprise)
            now = now._replace(
                parameters=now.parameters + view.period * gain * regressor * surprise, prediction=prediction
            )
        else:
            now = _least_squares(now, output, regressor, known, scales, view.period, speed)
        least = LEAST_GAIN * scales * np.array([entry != ZERO for entry in form.regression.regressors[1]])
        entries = model.structure.declaration["parameters"]
        either = {title for title, entry in entries.items() if np.prod(np.sign(entry.get("bounds", 1))) < 0}
        sign = jnp.sign(nominal) * (
            np.array([not parameter.names & either for parameter in form.regression.parameters]) | (least > 0)
        )
        return _Own(
            invariants,
            now._replace(
                parameters=jnp.where((sign != 0) & (sign * now.parameters < least), sign * least, now.parameters)
            ),
        )

    def adapted(self, model: Model, internal: _Own, view: View) -> dict[str, jax.Array]:
        return dict(
            zip(map(spelled, self.form(model, view).regression.parameters), internal.adaptation.parameters, strict=True)
        )


def _signal(model: Model, view: View) -> list:
    return [jnp.asarray(view.readings.get(title, 0.0), real_type()) for title in model.sensors]


def _least_squares(
    now: laws.Adaptation,
    output: jax.Array,
    regressor: jax.Array,
    known: jax.Array,
    scales: jax.Array,
    period: Time,
    speed: jax.Array | float,
) -> laws.Adaptation:
    """Take one recursive least-squares step, on relative parameters and a regressor scaled to unit length."""
    size = tuning.nonzero_size(jnp.linalg.norm(now.filtered * scales))
    scaled = laws.Adaptation(
        now.parameters / scales, now.prediction / size, now.filtered * scales / size, now.covariance
    )
    later = laws.recursive_update(
        scaled, jnp.stack([output / size]), period, laws.Tuning(speed, None, speed / 2, jnp.ones_like(scales))
    )
    return laws.Adaptation(
        later.parameters * scales, jnp.stack([output + period * known]), period * regressor[None], later.covariance
    )


def adaptive(
    output: str,
    input: str,
    setpoint: str | ArrayLike,
    *,
    per: Mapping[str, str | float] | None = None,
    free: Iterable[str] = (),
    fast: Iterable[str] = (),
    law: str = "direct",
    speed: float | None = None,
    gain: ArrayLike | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Any = None,
    smoothing: Any = None,
) -> Adaptive:
    """Linearising control that learns the kinetics and any other unknowns on line, which gives it integral action.

    The input must act on the output's first derivative. Measured rates replace kinetics, and species that are not
    measured come from the invariants of the scheme. If the output is a sensor of a rate, this regulates that gas flow.

    Parameters
    ----------
    per, free, start
        As for `observers.rates`. What is adapted keeps its sign, unless its `bounds` in the model span zero.
    fast
        Species taken to stay near zero, whose balances then replace kinetics. The outflow of a fast product must be
        measured.
    law
        "direct" adapts on the tracking error, "indirect" and "least-squares" on the prediction error; or "none".
    gain
        The adaptation gain of each parameter, in place of the default that follows from `speed`.
    output, input, setpoint, speed, bounds, smoothing
        As for `linearising`.
    """
    if law not in LAWS or (gain is not None and law not in LAWS[:2]):
        raise InputError(f"the law is one of {', '.join(LAWS)}, of which the first two take a `gain`; got '{law}'.")
    shared = common_settings(output, input, setpoint, bounds, speed, smoothing)
    return Adaptive(  # type: ignore[call-arg]
        *shared, wish(per, free), one_or_many(fast), law, checked_start(start), *checked_gains(gain=gain)
    )
