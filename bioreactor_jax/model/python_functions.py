"""A user's Python function, known by what it computes and not by its name."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from bioreactor_jax.errors import InputError
from bioreactor_jax.numerics.trees import is_traced, real_type

_TELLING_SETTINGS = ("y", "axes", "axis", "start_indices", "limit_indices", "permutation", "dimension_numbers")


class PythonFunction:
    """`function` of the scalars `names`, traced with the values that it closes over at this moment."""

    def __init__(self, function: Callable, names: Sequence[str]) -> None:
        self.function, self.names, self.precision = function, tuple(names), real_type()

    @cached_property
    def program(self) -> ClosedJaxpr:
        def by_position(*scalars: jax.Array) -> jax.Array:
            result = self.function(**dict(zip(self.names, scalars, strict=True)))
            if jnp.ndim(result) != 0:
                raise InputError(f"the function of ({', '.join(self.names)}) must return one number.")
            return jnp.asarray(result, self.precision)

        try:
            return jax.make_jaxpr(by_position)(*[np.zeros((), self.precision)] * len(self.names))
        except jax.errors.JAXTypeError:
            raise InputError(
                f"the function of ({', '.join(self.names)}) cannot be traced. Write it with jax.numpy, and with "
                "jnp.where in place of `if`."
            ) from None

    @cached_property
    def digest(self) -> str:
        """Of its operations and of all the numbers that they use."""
        return hashlib.sha256(repr(list(_listed(self.program))).encode()).hexdigest()

    def anew(self) -> "PythonFunction":
        return PythonFunction(self.function, self.names)

    def __call__(self, *values: Any) -> jax.Array:
        """The user writes for one state; this maps that over paths."""
        program = self.program if self.precision == real_type() else self.anew().program
        scalars = [jnp.asarray(value, real_type()) for value in values]
        run = jaxpr_as_fun(program)
        return jnp.asarray(jnp.vectorize(lambda *own: run(*own)[0])(*scalars) if values else run()[0])

    def __hash__(self) -> int:
        return hash(self.names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PythonFunction) and self.function is other.function and self.digest == other.digest


def inner_programs(settings: dict[str, Any]) -> list[ClosedJaxpr | Jaxpr]:
    """Those that an operation such as a call, a branch or a loop runs."""
    values = [own for value in settings.values() for own in (value if isinstance(value, tuple) else [value])]
    return [value for value in values if isinstance(value, ClosedJaxpr | Jaxpr)]


def _content(value: Any) -> Any:
    if is_traced(value):
        return id(value)
    if jax.dtypes.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()


def _listed(closed: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    program = getattr(closed, "jaxpr", closed)
    numbers = {variable: number for number, variable in enumerate([*program.constvars, *program.invars])}

    def operand(variable: Any) -> Any:
        return _content(variable.val) if isinstance(variable, Literal) else numbers[variable]

    yield [_content(value) for value in getattr(closed, "consts", ())]
    for equation in program.eqns:
        settings = [equation.params[key] for key in _TELLING_SETTINGS if key in equation.params]
        yield equation.primitive.name, list(map(operand, equation.invars)), settings
        for inner in inner_programs(equation.params):
            yield from _listed(inner)
        numbers |= {variable: len(numbers) + place for place, variable in enumerate(equation.outvars)}
    yield list(map(operand, program.outvars))
