"""Read a traced Python function as a formula, so that its switches are located like those of any other."""

import functools
import itertools
import operator
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.typing import ArrayLike

from bioreactor_jax.model.expression import ONE, ZERO, Expression, call, name, number
from bioreactor_jax.model.python_functions import PythonFunction, inner_programs
from bioreactor_jax.numerics.entrywise import REARRANGEMENTS, boxed
from bioreactor_jax.numerics.trees import is_traced

MOST_ENTRIES = 64
MOST_NODES = 20_000

_TESTS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal"}
_JUMPS = (*_TESTS, "floor", "ceil", "round", "rem", "sign")
# These compare their argument, but are continuous.
_ACTIVATIONS = ("elu", "selu", "celu", "leaky_relu", "hard_tanh", "softplus", "logaddexp")
_SAME = ("exp", "log", "abs", "floor", "ceil", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sqrt", "min", "max")
_RENAMED = {"add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative", "pow": "power"}
_RENAMED |= {"asin": "arcsin", "acos": "arccos", "atan": "arctan"}
_RENAMED |= {"and": "logical_and", "or": "logical_or", "not": "logical_not"}
_REDUCTIONS = {"sum": "add", "prod": "multiply", "max": "max", "min": "min", "and": "logical_and", "or": "logical_or"}


class _Unreadable(Exception):
    """The function does something that no formula can."""


def _test(title: str, left: Expression, right: Expression) -> Expression:
    return number(title in ("equal", "less_equal", "greater_equal")) if left == right else call(title, left, right)


def _remainder(top: Expression, bottom: Expression) -> Expression:
    return top - bottom * call("floor", top / bottom)


def _truncated(value: Expression) -> Expression:
    return call("where", call("less", value, ZERO), call("ceil", value), call("floor", value))


_OPERATIONS: dict[str, Callable[..., Expression]] = {
    **{title: functools.partial(call, _RENAMED.get(title, title)) for title in (*_SAME, *_RENAMED)},
    **{title: functools.partial(_test, comparison) for title, comparison in _TESTS.items()},
    **dict.fromkeys(("convert_element_type", "copy"), lambda x: x),
    "square": lambda x: call("power", x, number(2)),
    "logistic": lambda x: number(0.5) * (ONE + call("tanh", number(0.5) * x)),
    "sign": lambda x: call("greater", x, ZERO) - call("less", x, ZERO),
    "round": lambda x: call("floor", x / number(2) + number(0.25)) + call("ceil", x / number(2) - number(0.25)),
    "rem": lambda top, bottom: top - bottom * _truncated(top / bottom),
    "select_n": lambda test, other, chosen: call("where", test, chosen, other),
}
# These calls are translated as a whole, since their own programs are full of sign tests.
_CALLS: dict[str, Callable[..., Expression]] = {
    "remainder": _remainder,
    "floor_divide": lambda top, bottom: call("floor", top / bottom),
    "relu": lambda x: call("max", x, ZERO),
}


def transcribed(function: PythonFunction) -> Expression | None:
    """Return a formula that is equivalent to the function, or None if there is none."""
    if function.layouts:
        return None
    try:
        [result] = _read(function.program, [boxed([name(title)], ()) for title in function.names])
    except _Unreadable:
        return None
    formula: Expression = result.item()
    return None if next(itertools.islice(formula.nodes(), MOST_NODES, None), None) else formula


def _entrywise(operation: Callable[..., Expression], inputs: Sequence[np.ndarray]) -> np.ndarray:
    arrays = np.broadcast_arrays(*inputs)
    return boxed([operation(*entries) for entries in zip(*map(np.ravel, arrays), strict=True)], arrays[0].shape)


def _constant(value: ArrayLike) -> np.ndarray:
    if is_traced(value) or np.size(value) > MOST_ENTRIES or jnp.result_type(value).kind not in "biuf":
        raise _Unreadable
    return boxed(list(map(number, np.ravel(np.asarray(value)))), np.shape(value))


def _read(closed: ClosedJaxpr, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    program = closed.jaxpr
    known = dict(zip([*program.constvars, *program.invars], [*map(_constant, closed.consts), *arguments], strict=True))

    def operand(variable: Any) -> np.ndarray:
        return _constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in program.eqns:
        if any(variable.aval.size > MOST_ENTRIES for variable in equation.outvars):
            raise _Unreadable
        known |= zip(equation.outvars, _results(equation, list(map(operand, equation.invars))), strict=True)
    return list(map(operand, program.outvars))


def _results(equation: Any, inputs: list[np.ndarray]) -> Sequence[np.ndarray]:
    title, settings = equation.primitive.name, equation.params
    whole = bool(equation.outvars) and equation.outvars[0].aval.dtype.kind in "iu"
    if (called := settings["name"] if title == "jit" else _called(settings)) in _CALLS:
        return [_entrywise(_CALLS[called], inputs)]
    if title == "jit" and settings["name"] not in _ACTIVATIONS:
        return _read(settings["jaxpr"], inputs)
    if title == "cond" and len(settings["branches"]) == 2:
        results = zip(*(_read(branch, inputs[1:]) for branch in settings["branches"]), strict=True)
        return [_entrywise(_OPERATIONS["select_n"], [inputs[0], *pair]) for pair in results]
    if title in REARRANGEMENTS:
        moved = REARRANGEMENTS[title](*inputs, **settings)
        return moved if equation.primitive.multiple_results else [moved]
    if title.removeprefix("reduce_") in _REDUCTIONS and title.startswith("reduce_") and inputs[0].ndim == 1:
        return [boxed([functools.reduce(functools.partial(call, _REDUCTIONS[title[7:]]), inputs[0])], ())]
    if title == "round" and settings["rounding_method"] != lax.RoundingMethod.TO_NEAREST_EVEN:
        raise _Unreadable
    if title == "integer_pow":
        return [_entrywise(lambda x: call("power", x, number(settings["y"])), inputs)]
    if title == "convert_element_type" and equation.invars[0].aval.dtype.kind == "f":
        if settings["new_dtype"].kind == "b":
            return [_entrywise(lambda x: call("not_equal", x, ZERO), inputs)]
        return [_entrywise(_truncated, inputs) if whole else inputs[0]]
    exact = not (whole and title in ("div", "and", "or", "not")) and (title != "select_n" or len(inputs) == 3)
    if title in _OPERATIONS and exact:
        return [_entrywise(_OPERATIONS[title], inputs)]
    raise _Unreadable


def _called(settings: dict[str, Any]) -> str:
    """Return the name of the jitted function that a custom derivative wraps, or "" if it does anything more."""
    equations = settings["call_jaxpr"].jaxpr.eqns if "call_jaxpr" in settings else []
    return equations[0].params.get("name", "") if len(equations) == 1 else ""


def jumps_with(function: PythonFunction, changing: Container[str]) -> bool:
    """Whether the function compares or rounds anything that it computes from the `changing` names."""
    return _jumps(function.program.jaxpr, [title in changing for title in function.input_names])


def _jumps(program: Jaxpr, marked: Sequence[bool]) -> bool:
    changing = set(itertools.compress(program.invars, marked))
    for equation in program.eqns:
        inputs = [not isinstance(variable, Literal) and variable in changing for variable in equation.invars]
        if not any(inputs):
            continue
        changing.update(equation.outvars)
        title = equation.primitive.name
        if title in _JUMPS and not (len(inputs) == 2 and operator.is_(*equation.invars)):
            return True
        if title.startswith("custom_") or equation.params.get("name") in _ACTIVATIONS:
            continue
        for inner in (
            nested.jaxpr if isinstance(nested, ClosedJaxpr) else nested for nested in inner_programs(equation.params)
        ):
            if _jumps(inner, inputs if title == "jit" else [True] * len(inner.invars)):
                return True
    return False
