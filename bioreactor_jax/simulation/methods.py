"""Choose a stepper by name, and check its settings."""

from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.numerics.trees import as_real, is_traced, real_type
from bioreactor_jax.simulation.diffusion import AdaptiveDiffusion, EulerMaruyama
from bioreactor_jax.simulation.runge_kutta import RungeKutta
from bioreactor_jax.simulation.stepper import Stepper

METHODS = ("ode", "sde")


def checked_count(label: str, value: Any, least: int = 1) -> int:
    """A whole number, which may be written as a float such as 1e5."""
    numeric = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not numeric or not least <= value < 2**31 or value != int(value):
        raise InputError(f"{label} must be a whole number from {least} to {2**31 - 1}, got {value!r}.")
    return int(value)


def checked_positive(label: str, value: Any) -> Any:
    value = as_real(value)
    if value.ndim or not (is_traced(value) or 0 < value < np.inf):
        raise InputError(f"{label} must be one number above zero, got {value}.")
    return value


def choose_stepper(method: str, dt: Any = None, rtol: Any = None, max_steps: int | None = None) -> Stepper:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    limit = np.int32(checked_count("max_steps", 1_000_000 if max_steps is None else max_steps))
    if method == "ode":
        if dt is not None:
            raise InputError("the ODE solver chooses its own steps. Leave out dt, or choose a stochastic method.")
        default = 1e-8 if real_type() == np.float64 else 1e-6
        return RungeKutta(checked_positive("rtol", default if rtol is None else rtol), limit)
    if rtol is not None:
        raise InputError(f"rtol belongs to the ODE solver. The accuracy of '{method}' is set by dt.")
    return AdaptiveDiffusion(limit) if dt is None else EulerMaruyama(checked_positive("dt", dt))


def check_step_count(dt: Any, horizon: Any) -> None:
    if dt is not None and not is_traced(dt, horizon) and (steps := np.max(horizon) / dt) > 1e9:
        raise InputError(f"dt = {dt:g} would take {steps:.2g} steps. Raise it, or leave it out.")
