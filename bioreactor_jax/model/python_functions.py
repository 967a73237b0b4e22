"""A user's Python function, identified by what it computes and not by its name."""

import contextlib
import enum
import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from bioreactor_jax.errors import InputError
from bioreactor_jax.numerics.shared import Layout, Shared, is_shared
from bioreactor_jax.numerics.trees import PyTree, is_traced, real_type
from bioreactor_jax.numerics.vectorising import for_each_path

# Parameters of a JAX primitive that do not affect its result.
_LABELS = ("name", "inline", "keep_unused", "donated_invars")


class PythonFunction:
    """A `function` of `names`, traced with the current values of whatever it closes over.

    Its arguments are scalars, except for the weights, whose `layouts` are given by name.
    """

    def __init__(self, function: Callable, names: Sequence[str], layouts: Mapping[str, Layout] | None = None) -> None:
        self.function, self.names, self.precision = function, tuple(names), real_type()
        self.layouts = {title: layout for title, layout in (layouts or {}).items() if title in self.names}
        self._reduced: dict[tuple[str, int], bool] = {}

    def _traced(self, shapes: Mapping[str, tuple[int, ...]]) -> ClosedJaxpr:
        def example(title: str) -> Any:
            layout = self.layouts.get(title)
            return Shared(layout.arrays, layout) if layout else np.zeros(shapes.get(title, ()), self.precision)  # type: ignore[arg-type]

        def by_position(*values: PyTree) -> jax.Array:
            given = (value.unpacked() if is_shared(value) else value for value in values)
            result = self.function(**dict(zip(self.names, given, strict=True)))
            if jnp.ndim(result) != 0:
                raise InputError(f"the function of ({', '.join(self.names)}) must return one number.")
            return jnp.asarray(result, self.precision)

        return jax.make_jaxpr(by_position)(*map(example, self.names))

    @cached_property
    def program(self) -> ClosedJaxpr:
        try:
            return self._traced({})
        except InputError:
            raise
        except jax.errors.JAXTypeError:
            raise InputError(
                f"the function of ({', '.join(self.names)}) cannot be traced. Write it with jax.numpy, and with "
                "jnp.where in place of `if`."
            ) from None
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"the function of ({', '.join(self.names)}) fails: {error}. It is given one number for each name, "
                "unless that is among the model's `weights`."
            ) from error

    def reduces(self, title: str, size: int) -> bool:
        """Return whether the function reduces an array of this size, passed as `title`, to one number."""
        if (title, size) not in self._reduced:
            self._reduced[title, size] = False
            with contextlib.suppress(IndexError, TypeError, ValueError):
                program = self._traced({title: (size,)}).jaxpr
                copies = [program.invars[self.input_names.index(title)]]
                for step in program.eqns:
                    if not any(operand is copy for operand in step.invars for copy in copies):
                        continue
                    if step.params.get("name") == "atleast_1d":
                        copies += step.outvars
                    # Concatenation, as in max(hstack([S, k])), is also a normal use of a scalar.
                    elif step.primitive.name != "concatenate":
                        self._reduced[title, size] = True
        return self._reduced[title, size]

    @property
    def input_names(self) -> list[str]:
        """The name of the argument behind each input of the traced program."""
        return [
            title for title in self.names for _ in (self.layouts[title].arrays if title in self.layouts else [title])
        ]

    @property
    def traced_closure(self) -> list[jax.Array]:
        """The values that it closes over and that JAX is tracing."""
        return list(filter(is_traced, self.program.consts))

    @cached_property
    def digest(self) -> str:
        """A hash of its operations and of all the numbers that they use."""
        return hashlib.sha256(repr(list(_listed(self.program))).encode()).hexdigest()

    @cached_property
    def form(self) -> Hashable:
        """A key shared by interchangeable functions. The digest cannot see into custom derivatives or callbacks."""
        return self.digest, id(self.function) if _holds_code(self.program) else None

    def anew(self) -> "PythonFunction":
        return PythonFunction(self.function, self.names, self.layouts)

    def __call__(self, *values: PyTree) -> jax.Array:
        """Evaluate the scalar function for every path. An extra last value replaces `traced_closure`."""
        values, closure = values[: len(self.names)], jax.tree.leaves(values[len(self.names) :])
        layouts = {title: value.layout for title, value in zip(self.names, values, strict=True) if is_shared(value)}
        current = self.precision == real_type() and layouts == self.layouts
        program = self.program if current else PythonFunction(self.function, self.names, layouts).program
        constants = [
            closure.pop(0).astype(constant.dtype) if closure and is_traced(constant) else constant
            for constant in program.consts
        ]

        given = [value if is_shared(value) else jnp.asarray(value, real_type()) for value in values]
        return for_each_path(ClosedJaxpr(program.jaxpr, constants), jax.tree.leaves(given))

    def __hash__(self) -> int:
        return hash(self.names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PythonFunction) and self.function is other.function and self.digest == other.digest


def inner_programs(settings: dict[str, Any]) -> list[ClosedJaxpr | Jaxpr]:
    """Return the programs nested in the parameters of an operation such as a call, a branch or a loop."""
    values = [item for value in settings.values() for item in (value if isinstance(value, tuple) else [value])]
    return [value for value in values if isinstance(value, ClosedJaxpr | Jaxpr)]


def _is_plain(setting: object) -> bool:
    """Return whether the setting has the same `repr` in every process."""
    return (
        all(map(_is_plain, setting))
        if isinstance(setting, tuple)
        else isinstance(setting, int | float | str | np.number | np.dtype | enum.Enum | None)
    )


def _holds_code(closed: ClosedJaxpr | Jaxpr) -> bool:
    steps = getattr(closed, "jaxpr", closed).eqns
    opaque = any("custom" in step.primitive.name or "callback" in step.primitive.name for step in steps)
    return opaque or any(_holds_code(inner) for step in steps for inner in inner_programs(step.params))


def _content(value: Any) -> object:
    if is_traced(value):
        return id(value)
    if jax.dtypes.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()


def _listed(closed: ClosedJaxpr | Jaxpr) -> Iterator[object]:
    program = getattr(closed, "jaxpr", closed)
    numbers = {variable: number for number, variable in enumerate([*program.constvars, *program.invars])}

    def operand(variable: Any) -> object:
        return _content(variable.val) if isinstance(variable, Literal) else numbers[variable]

    yield [_content(value) for value in getattr(closed, "consts", ())]
    for equation in program.eqns:
        settings = [item for item in sorted(equation.params.items()) if item[0] not in _LABELS and _is_plain(item[1])]
        yield equation.primitive.name, list(map(operand, equation.invars)), settings
        for inner in inner_programs(equation.params):
            yield from _listed(inner)
        numbers |= {variable: len(numbers) + place for place, variable in enumerate(equation.outvars)}
    yield list(map(operand, program.outvars))
