"""Interpret arithmetic from a tape: one compiled loop runs any list of operations, so a new list needs no compiling."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bioreactor_jax.numerics import safe

Operation = Callable[[Array, Array], Array]

# All operations of a group are computed and one is selected, which compiles faster than a branch for each.
_CHEAP: dict[str, Operation] = {
    "add": lax.add,
    "subtract": lax.sub,
    "multiply": lax.mul,
    "divide": lax.div,
    "ratio": safe.ratio,
    "min": lax.min,
    "max": lax.max,
    "if": lambda test, value: lax.select(test != 0, value, lax.full_like(value, 0)),
    "unless": lambda test, value: lax.select(test != 0, lax.full_like(value, 0), value),
    "abs": lambda value, _: lax.abs(value),
    "divisor": lambda value, _: safe.divisor(value),
}
_COSTLY: dict[str, Operation] = {
    "exp": lambda value, _: lax.exp(value),
    "log": lambda value, _: lax.log(value),
    "sqrt": lambda value, _: safe.sqrt(value),
    "tanh": lambda value, _: lax.tanh(value),
    "power": safe.power,
}
OPERATIONS = (*_CHEAP, *_COSTLY)
# Lengths and counts start here and double, so that most tapes have one shape.
FEWEST_STEPS, FEWEST_REGISTERS = 256, 16


def doubled(least: int, needed: int) -> int:
    """`least`, doubled until it is no less than `needed`."""
    return least << (max(needed - 1, 0) // least).bit_length()


class Step(NamedTuple):
    """One operation. An operand n >= 0 indexes the inputs and then the earlier steps; ~n refers to constant n."""

    operation: str
    left: int
    right: int


def assembled(steps: Sequence[Step], inputs: int, results: Sequence[int]) -> tuple[np.ndarray, int]:
    """Return the tape and how many registers it needs. Its rows are the step count, the `results`, and the steps."""
    last_use = {operand: index for index, step in enumerate(steps) for operand in step[1:]}
    last_use |= dict.fromkeys(results, len(steps))
    registers, free, count = dict(enumerate(range(inputs))), list[int](), inputs
    tape = np.zeros((1 + len(results) + doubled(FEWEST_STEPS, len(steps)), 4), np.int32)
    for index, (operation, *operands) in enumerate(steps):
        read = [registers.get(operand, operand) for operand in operands]
        free += [registers[operand] for operand in set(operands) if operand >= 0 and last_use[operand] == index]
        registers[inputs + index], count = (free.pop(), count) if free else (count, count + 1)
        tape[1 + len(results) + index] = OPERATIONS.index(operation), *read, registers[inputs + index]
    tape[: 1 + len(results), 0] = len(steps), *(registers.get(result, result) for result in results)
    return tape, inputs + doubled(FEWEST_REGISTERS, count - inputs)


def _chosen(group: dict[str, Operation], code: Array, left: Array, right: Array) -> Array:
    return lax.select_n(code, *(operation(left, right) for operation in group.values()))


def _in_its_group(work: Callable[[Operation, Array, Array], Array], code: Array, left: Array, right: Array) -> Array:
    def of(group: dict[str, Operation], first: int) -> Callable[..., Array]:
        return lambda code, *operands: work(functools.partial(_chosen, group, code - np.int32(first)), *operands)

    return lax.cond(code < len(_CHEAP), of(_CHEAP, 0), of(_COSTLY, len(_CHEAP)), code, left, right)


@jax.custom_jvp
def _result(code: Array, left: Array, right: Array) -> Array:
    return _in_its_group(lambda operation, *operands: operation(*operands), code, left, right)


@jax.jit
def _with_slopes(code: Array, left: Array, right: Array) -> Array:
    def work(operation: Operation, left: Array, right: Array) -> Array:
        value, by_left = jax.jvp(lambda left: operation(left, right), (left,), (lax.full_like(left, 1),))
        by_right = jax.jvp(lambda right: operation(left, right), (right,), (lax.full_like(right, 1),))[1]
        return jnp.stack([value, by_left, by_right])

    return _in_its_group(work, code, left, right)


@_result.defjvp
def _result_slopes(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate one operation. Zero times anything is zero here, as a compiled formula omits known zeros."""

    def product(slope: Array, tangent: Array) -> Array:
        zero = lax.full_like(slope, 0)
        idle = ((slope == 0) | (tangent == 0)) & ~lax.is_finite(slope * tangent)
        return lax.select(idle, zero, slope * tangent)

    value, *slopes = _with_slopes(*primals)
    return value, product(slopes[0], tangents[1]) + product(slopes[1], tangents[2])


@functools.partial(jax.jit, static_argnums=(3, 4))
def play(tape: Array, numbers: Array, inputs: Array, registers: int, results: int) -> Array:
    """Run the tape. `inputs` and the results have a row for each value, and any paths on further axes."""

    def row(values: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)

    def step(index: Array, values: Array) -> Array:
        code, *operands, target = row(tape, index)
        left, right = (
            lax.select(place < 0, lax.broadcast(row(numbers, ~place), values.shape[1:]), row(values, place))
            for place in operands
        )
        result = _result(code, left, right)
        return lax.dynamic_update_index_in_dim(values, result, target, 0, allow_negative_indices=False)

    padding = [(0, registers - len(inputs), 0), *[(0, 0, 0)] * (inputs.ndim - 1)]
    first, numbers = np.int32(1 + results), lax.stop_gradient(numbers).astype(inputs.dtype)
    values = lax.fori_loop(first, first + tape[0, 0], step, lax.pad(inputs, np.zeros((), inputs.dtype), padding))
    places, shape = tape[1:first, 0], (results, *[1] * (inputs.ndim - 1))
    read = functools.partial(jnp.take, axis=0, mode="clip")
    return jnp.where(places.reshape(shape) < 0, read(numbers, ~places).reshape(shape), read(values, places))
