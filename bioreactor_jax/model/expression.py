"""Formulas as immutable trees."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

TIME = "t"


@dataclass(frozen=True)
class Expression:
    """A node: `operator` applied to `arguments`.

    The operator "number" holds its float in `value`, "name" its name, and "python" a user's function.
    """

    operator: str
    arguments: tuple["Expression", ...] = ()
    value: float | str | Callable | tuple | None = None

    @cached_property
    def _hash(self) -> int:
        return hash((self.operator, self.arguments, self.value))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def names(self) -> frozenset[str]:
        """The names that appear in this tree."""
        if self.operator == "name":
            return frozenset([str(self.value)])
        return frozenset().union(*(argument.names for argument in self.arguments))

    def nodes(self) -> Iterator["Expression"]:
        pending = [self]
        while pending:
            yield (node := pending.pop())
            pending.extend(node.arguments)

    def substituted(self, names: Mapping[str, "Expression"]) -> "Expression":
        """Return the formula with each of `names` replaced by its own formula."""
        if self.operator == "name":
            return names.get(str(self.value), self)
        return Expression(self.operator, tuple(part.substituted(names) for part in self.arguments), self.value)

    def factors(self) -> list["Expression"]:
        """Return the factors of a product, or the formula alone if it is not one."""
        return (
            [factor for part in self.arguments for factor in part.factors()] if self.operator == "multiply" else [self]
        )

    def __add__(self, other: "Expression") -> "Expression":
        return other if self == ZERO else self if other == ZERO else call("add", self, other)

    def __sub__(self, other: "Expression") -> "Expression":
        return self + -other if ZERO in (self, other) else call("subtract", self, other)

    def __mul__(self, other: "Expression") -> "Expression":
        return other if self == ONE else self if other == ONE else call("multiply", self, other)

    def __truediv__(self, other: "Expression") -> "Expression":
        return call("divide", self, other)

    def __rtruediv__(self, other: float) -> "Expression":
        return number(other) / self

    def __pow__(self, exponent: float) -> "Expression":
        return call("power", self, number(exponent))

    def __abs__(self) -> "Expression":
        return call("abs", self)

    def __neg__(self) -> "Expression":
        return number(-self.value) if isinstance(self.value, float) else call("negative", self)


def number(value: float) -> Expression:
    return Expression("number", value=float(value))


def name(text: str) -> Expression:
    return Expression("name", value=text)


def call(operator: str, *arguments: Expression) -> Expression:
    return Expression(operator, arguments)


ZERO, ONE = number(0), number(1)
