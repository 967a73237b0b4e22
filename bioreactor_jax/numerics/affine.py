"""Recognise an affine function from its operations.

Every Gaussian rule is exact for one, so it needs no sigma points.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

from bioreactor_jax.numerics.trees import is_traced, real_type

_LINEAR = {
    *("add", "sub", "neg", "reduce_sum"),
    *("slice", "squeeze", "reshape", "transpose", "concatenate", "stack", "unstack", "broadcast_in_dim"),
}


def affine_form(function: Callable[..., list], size: int) -> tuple[Any, Any] | None:
    """Return (A, b) with function(*x) = A x + b, where b is a column, or None if it is not recognisably affine.

    A and b are NumPy arrays, whose zeros cost nothing later, unless `function` closes over a traced value.
    """
    origin = np.zeros(size, real_type())
    program = jax.make_jaxpr(function)(*origin).jaxpr
    if _varying_results(program, [True] * size) is None:
        return None

    def on_vector(vector: jax.Array) -> jax.Array:
        return jnp.stack(function(*vector)).astype(real_type())

    def form(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jacfwd(on_vector)(vector), on_vector(vector)[:, None]

    traced = jax.make_jaxpr(form)(origin)
    if is_traced(traced.consts):
        return form(jnp.asarray(origin))
    with jax.ensure_compile_time_eval():
        return jax.device_get(jax.jit(form)(origin))


def _varying_results(program: Jaxpr, arguments: Sequence[bool]) -> list[bool] | None:
    """Return which results depend on the marked arguments, or None if any operation is not linear in them."""
    varying = {variable for variable, marked in zip(program.invars, arguments, strict=True) if marked}

    def varies(variable: Any) -> bool:
        return not isinstance(variable, Literal) and variable in varying

    for equation in program.eqns:
        name, inputs = equation.primitive.name, list(map(varies, equation.invars))
        if not any(inputs):
            continue
        outputs: list[bool] | None = None
        if name == "jit":
            outputs = _varying_results(equation.params["jaxpr"].jaxpr, inputs)
        elif (
            name in _LINEAR
            or (name in ("mul", "dot_general") and not all(inputs))
            or (name in ("div", "gather", "dynamic_slice") and not any(inputs[1:]))
        ):
            outputs = [True] * len(equation.outvars)
        if outputs is None:
            return None
        varying |= {variable for variable, marked in zip(equation.outvars, outputs, strict=True) if marked}
    return list(map(varies, program.outvars))
