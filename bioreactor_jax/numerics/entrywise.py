"""Map a function of short vectors over many points, with each entry of each vector an array of its own.

`jax.vmap` would interleave the entries in memory, which defeats the CPU's vector registers.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal
from jax.typing import ArrayLike

_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "square", "pow", "integer_pow", "sqrt", "rsqrt"),
    *("exp", "log", "log1p", "expm1", "sin", "cos", "tanh", "logistic"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n", "convert_element_type"),
}
REARRANGEMENTS: dict[str, Callable] = {
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, axis: [x.take([index], axis).squeeze(axis) for index in range(x.shape[axis])],
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]), shape
    ),
}
_LARGEST = 64


def entrywise(function: Callable[..., list], entries: Sequence[jax.Array]) -> list[jax.Array]:
    """Map `function`, from scalars to a list of scalars, over `entries`. All entries and results have one shape."""
    shape = jnp.shape(entries[0])
    traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct((), entry.dtype) for entry in entries))
    if not _supported(traced.jaxpr):
        return [value.reshape(shape) for value in jax.vmap(function)(*map(jnp.ravel, entries))]
    results = _evaluate(traced, [boxed([entry], ()) for entry in entries])
    return [jnp.broadcast_to(result[()], shape) for result in results]


def _supported(program: Any) -> bool:
    def known(equation: Any) -> bool:
        name = equation.primitive.name
        return (
            _supported(equation.params["jaxpr"].jaxpr)
            if name == "jit"
            else name in _ELEMENTWISE or name in REARRANGEMENTS
        )

    return all(known(one) and all(variable.aval.size <= _LARGEST for variable in one.invars) for one in program.eqns)


def boxed(items: Sequence[object], shape: tuple[int, ...]) -> np.ndarray:
    box = np.empty(len(items), object)
    for index, item in enumerate(items):
        box[index] = item
    return box.reshape(shape)


def _evaluate(closed: ClosedJaxpr, arguments: list[np.ndarray]) -> list[np.ndarray]:
    def constant(value: ArrayLike, kind: Any) -> np.ndarray:
        return boxed(list(jnp.asarray(value, kind.dtype).ravel()), kind.shape)

    def read(variable: Any) -> np.ndarray:
        return constant(variable.val, variable.aval) if isinstance(variable, Literal) else known[variable]

    program = closed.jaxpr
    known = {
        variable: constant(value, variable.aval)
        for variable, value in zip(program.constvars, closed.consts, strict=True)
    }
    known |= zip(program.invars, arguments, strict=True)
    for equation in program.eqns:
        primitive, inputs = equation.primitive, [read(variable) for variable in equation.invars]
        if primitive.name == "jit":
            outputs: Any = _evaluate(equation.params["jaxpr"], inputs)
        elif primitive.name in REARRANGEMENTS:
            outputs = REARRANGEMENTS[primitive.name](*inputs, **equation.params)
        else:
            groups = zip(*(box.ravel() for box in np.broadcast_arrays(*inputs)), strict=True)
            values = [primitive.bind(*jnp.broadcast_arrays(*group), **equation.params) for group in groups]
            outputs = boxed(values, equation.outvars[0].aval.shape)
        known |= zip(equation.outvars, outputs if primitive.multiple_results else [outputs], strict=True)
    return [read(variable) for variable in program.outvars]
