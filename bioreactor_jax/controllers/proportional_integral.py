"""The PI controller, as a baseline."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from bioreactor_jax.controllers.contract import Controller, Demand, View, common_settings, seen_state
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.model import Model, checked_number
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.numerics.trees import record
from bioreactor_jax.simulation.steppers.methods import checked_positive


@record
class ProportionalIntegral(Controller):
    """A PI controller. Its internal state is the integral term, which starts at the model's input."""

    gain: jax.Array | float
    integral_time: jax.Array | float

    def start(self, model: Model, view: View) -> jax.Array:
        self._output(model, view)
        return model.values[self.input]

    def _output(self, model: Model, view: View) -> jax.Array:
        structure, formula = model.structure, self.formula(model.structure)
        needed = structure.reads([formula]).intersection(model.states)
        # A sensor with a lag or a bias still stands for what it was declared to measure.
        declared = {
            title: as_expression(entry.get("measures", title))
            for title, entry in structure.declaration["sensors"].items()
        }
        direct = [
            sensor.name
            for sensor in structure.sensors
            if sensor.name in view.readings and formula in (sensor.measures, declared[sensor.name])
        ]
        if direct and not needed <= view.estimates.keys():
            return view.readings[direct[0]]
        return dynamics.evaluate(model, tuple(seen_state(model, view, needed)), view.time)(formula)

    def demand(self, model: Model, internal: jax.Array, view: View) -> Demand:
        error = self.target(model, view.time)[0] - self._output(model, view)
        return Demand(internal + self.gain * error, jnp.ones_like(error), error)

    def update(self, model: Model, internal: jax.Array, view: View, demand: Demand, excess: jax.Array) -> jax.Array:
        # The integral follows the input that was applied, and so cannot pass a bound.
        return internal + jnp.minimum(view.period / self.integral_time, 1) * (self.gain * demand.error + excess)


def pi(
    output: str, input: str, setpoint: str | ArrayLike, *, gain: float, integral_time: float, bounds: Any = None
) -> ProportionalIntegral:
    """input = its value in the model + gain (e + ∫e dt / integral_time), where e is the set point minus the output.

    The gain is negative if more of the input lowers the output. The other arguments are those of `linearising`.
    """
    shared = common_settings(output, input, setpoint, bounds, None, None)
    return ProportionalIntegral(*shared, checked_number("gain", gain), checked_positive("integral_time", integral_time))  # type: ignore[call-arg]
