"""Run a program that was written for one path on many."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun


def for_each_path(program: ClosedJaxpr, inputs: Sequence[Array]) -> Array:
    """Return the program's single result. Any input that it takes as a scalar may have a value for each path."""
    variables = program.jaxpr.invars
    varied = [jnp.ndim(value) > variable.aval.ndim for variable, value in zip(variables, inputs, strict=True)]
    if not any(varied):
        return jnp.asarray(jaxpr_as_fun(program)(*inputs)[0])
    shape = np.broadcast_shapes(*(value.shape for value, flag in zip(inputs, varied, strict=True) if flag))

    def is_bias(variable: Var) -> bool:
        uses = {step.primitive.name for step in program.eqns if any(operand is variable for operand in step.invars)}
        return uses == {"add"}

    def along_paths(variable: Var, value: Array, differs: bool) -> tuple[Array, int | None]:
        if differs:
            return jnp.broadcast_to(value, shape).ravel(), 0
        # To add a vector that all paths share, `vmap` would move the paths to the first axis, where they run slower.
        if value.ndim == 1 and is_bias(variable):
            return jnp.broadcast_to(value[:, None], (len(value), np.prod(shape))), 1
        return value, None

    values, axes = zip(*map(along_paths, variables, inputs, varied), strict=True)
    return jax.vmap(jaxpr_as_fun(program), axes)(*values)[0].reshape(shape)
