"""Linearising control of any relative degree, from the model's own derivatives."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.controllers.contract import (
    Controller,
    Demand,
    View,
    check_estimates,
    common_settings,
    levels,
    seen_state,
    with_derivatives,
    with_estimates,
)
from bioreactor_jax.errors import InputError
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import record


@record
class Linearising(Controller):
    def degree(self, model: Model) -> int:
        """Return the relative degree: how often the output must be differentiated before the input appears."""
        return len(levels(model.structure, self.formula(model.structure), self.input)) - 1

    def start(self, model: Model, view: View) -> tuple:
        if (degree := self.degree(model)) == 0:
            raise InputError(
                f"the output reads {self.input} directly, so there is nothing to linearise. Use a PI controller."
            )
        if np.shape(self.speed) not in ((), (degree,)):
            raise InputError(f"the relative degree is {degree}, so `speed` is one number or {degree} of them.")
        check_estimates(model, view)
        seen_state(model, view, levels(model.structure, self.formula(model.structure), self.input)[-1])
        return ()

    def demand(self, model: Model, internal: tuple, view: View) -> Demand:
        structure, degree, formula = model.structure, self.degree(model), self.formula(model.structure)
        model = with_estimates(model, view)
        state = seen_state(model, view, levels(structure, formula, self.input)[-1])

        def outputs(value: jax.Array) -> list:
            now = model.bind({self.input: value})

            def output(point: tuple) -> list:
                return [dynamics.like(dynamics.evaluate(now, tuple(point[0]), point[1], clip=False)(formula), point[1])]

            def motion(point: tuple) -> tuple:
                return jnp.stack(dynamics.drift(now, tuple(point[0]), point[1])), jnp.ones_like(point[1])

            return with_derivatives(output, motion, degree)((state, view.time))

        # This is exact for an input that enters linearly, and a step of Newton's method for any other.
        last = model.values[self.input]
        values, slopes = jax.jvp(outputs, (last,), (jnp.ones_like(last),))
        errors = [wanted - value for wanted, value in zip(self.target(model, view.time, degree), values, strict=True)]
        shaped = errors
        for speed in jnp.broadcast_to(self.usual_speed(model, view.period), (degree,)):
            shaped = [slope + speed * value for value, slope in itertools.pairwise(shaped)]
        return Demand(shaped[0] + slopes[-1] * last, slopes[-1], errors[0])


def linearising(
    output: str, input: str, setpoint: str | ArrayLike, *, speed: Any = None, bounds: Any = None, smoothing: Any = None
) -> Linearising:
    """A controller that makes the error decay exponentially, if the model is right. It has no integral action.

    It needs every state that the output's derivatives read, from sensors or an estimator, and takes any parameters that
    the estimator tracks. Only the output is stabilised.

    Parameters
    ----------
    output, input
        A formula or a sensor; and the name of what is moved, such as a dilution rate, a feed or its concentration.
    setpoint
        A number, or a formula of `t`, parameters and inputs.
    speed
        The rate at which the error fades, in 1/time, or one for each order of the relative degree. By default three
        times the turnover of the output or the biomass, and at most a quarter of the sampling rate.
    bounds : (lower, upper)
        By default the input's own in the model, or else zero and none.
    smoothing : (rate, softness)
        For a law whose divisor g passes through zero: u' = rate g (n - g u) / (softness + g²) in place of u = n / g.
    """
    return Linearising(*common_settings(output, input, setpoint, bounds, speed, smoothing))
