"""Choose a stepper by name, and check its settings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.model.declaration import SOLVERS
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.numerics.trees import as_real, is_traced, real_type
from bioreactor_jax.simulation.solving.tolerances import Absolute
from bioreactor_jax.simulation.steppers.diffusion import AdaptiveDiffusion, EulerMaruyama
from bioreactor_jax.simulation.steppers.gillespie import Gillespie
from bioreactor_jax.simulation.steppers.ode import OdeSolver
from bioreactor_jax.simulation.steppers.stepper import Stepper
from bioreactor_jax.simulation.steppers.tau_leap import TauLeap

# The settings that each method takes, and its default for `max_steps`.
_SETTINGS = {
    "ode": (("rtol", "atol", "solver"), 200_000),
    "sde": (("dt", "sampler"), 1_000_000),
    "tau-leap": (("dt", "sampler"), 1_000_000),
    "ssa": ((), 1_000_000_000),
    "lna": (("rtol", "atol"), 200_000),
}
_SAMPLERS = {"sde": ("gaussian", "weak"), "tau-leap": ("fast", "exact")}
METHODS = tuple(_SETTINGS)
STEPPERS = METHODS[:-1]


def checked_count(label: str, value: Any, least: int = 1) -> int:
    """Check that `value` is a whole number and return it as an int. It may be written as a float such as 1e5."""
    numeric = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not numeric or not least <= value < 2**31 or value != int(value):
        raise InputError(f"{label} must be a whole number from {least} to {2**31 - 1}, got {value!r}.")
    return int(value)


def checked_positive(label: str, value: Any) -> Any:
    value = as_real(value)
    if value.ndim or not (is_traced(value) or 0 < value < np.inf):
        raise InputError(f"{label} must be one number above zero, got {value}.")
    return value


def choose_stepper(
    method: str,
    dt: Array | float | None = None,
    *,
    rtol: Array | float | None = None,
    atol: Any = None,
    solver: str | None = None,
    sampler: str | None = None,
    max_steps: int | None = None,
) -> Stepper:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    accepted, most = _SETTINGS[method]
    for label, value in {"dt": dt, "rtol": rtol, "atol": atol, "solver": solver, "sampler": sampler}.items():
        if value is not None and label not in accepted:
            takers = [other for other, (labels, _) in _SETTINGS.items() if label in labels]
            raise InputError(f"the method '{method}' takes no {label}, which belongs to {' and '.join(takers)}.")
    if solver not in (None, *SOLVERS):
        raise unknown("solver", solver, SOLVERS)
    if sampler is not None and sampler not in _SAMPLERS[method]:
        raise unknown(f"sampler for {method}", sampler, _SAMPLERS[method])
    if sampler == "exact" and real_type() != np.float64:
        raise InputError("the exact Poisson sampler needs float64. Call bioreactor_jax.configure() first.")
    limit = np.int32(checked_count("max_steps", most if max_steps is None else max_steps))
    dt = None if dt is None else checked_positive("dt", dt)
    if method == "ssa":
        return Gillespie(limit)
    if method == "tau-leap":
        return TauLeap(dt, limit, sampler == "exact")
    if method == "sde":
        return AdaptiveDiffusion(limit, sampler == "weak") if dt is None else EulerMaruyama(dt, sampler == "weak")
    default = 1e-8 if real_type() == np.float64 else 1e-6
    rtol, atol = checked_tolerances(default if rtol is None else rtol, atol)
    return OdeSolver(rtol, limit, solver, atol)


def checked_tolerances(rtol: Any, atol: Any) -> tuple[Any, Absolute]:
    rtol, finest = checked_positive("rtol", rtol), float(np.finfo(real_type()).eps)
    if not is_traced(rtol) and not finest <= rtol < 1:
        raise InputError(f"rtol must be below 1, and {real_type()} resolves nothing below {finest:.1g}; got {rtol:g}.")
    if isinstance(atol, Mapping):
        return rtol, {title: checked_positive(f"the atol of {title}", tolerance) for title, tolerance in atol.items()}
    return rtol, None if atol is None else checked_positive("atol", atol)


def check_step_count(dt: Array | float | None, horizon: Time) -> None:
    if dt is not None and not is_traced(dt, horizon) and (steps := np.max(horizon, initial=0) / dt) > 1e9:
        raise InputError(f"dt = {dt:g} would take {steps:.2g} steps. Raise it, or leave it out.")
