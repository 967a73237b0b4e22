"""Record formulas as the steps of a tape."""

import functools
import math
from collections.abc import Container, Sequence
from typing import NamedTuple

from bioreactor_jax.model.expression import ONE, Expression, call, number
from bioreactor_jax.model.functions import LAWS
from bioreactor_jax.model.parser import parse_formula
from bioreactor_jax.model.python_functions import PythonFunction
from bioreactor_jax.model.scope import may_be_vast, may_vanish
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.model.transcription import transcribed
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.tape import OPERATIONS, Step

_REWRITTEN = ("name", "number", "negative", "log10", "where")


class Unrecordable(Exception):
    """A Python function does something that no formula can."""


class _Earlier(NamedTuple):
    step: int


# The result of a step, or what no step computes: a number, a name, or a formula that stays compiled.
Operand = _Earlier | Expression


class Recording:
    """The steps that compute `formulas`, in which only the `bound` names change.

    Comparisons and rare functions are not recorded: they are listed in `compiled`, and are compiled as usual.
    """

    def __init__(self, structure: Structure, bound: Container[str], formulas: Sequence[Expression]) -> None:
        self.structure, self.bound = structure, bound
        self.steps: dict[tuple[str, Operand, Operand], _Earlier] = {}
        self.compiled: dict[Expression, None] = {}
        self._operand = functools.cache(self._recorded)
        self.results = list(map(self._operand, formulas))

    def numbered(self, inputs: Sequence[Expression], numbers: dict[Expression, int]) -> tuple[list[Step], list[int]]:
        """Return the steps and the results with numbered operands. Leaves not among `inputs` are added to `numbers`."""
        places = {formula: place for place, formula in enumerate(inputs)}

        def place(operand: Operand) -> int:
            if isinstance(operand, _Earlier):
                return len(inputs) + operand.step
            return places[operand] if operand in places else ~numbers.setdefault(operand, len(numbers))

        steps = [Step(operation, place(left), place(right)) for operation, left, right in self.steps]
        return steps, list(map(place, self.results))

    def _step(self, operation: str, left: Operand, right: Operand | None = None) -> Operand:
        return self.steps.setdefault((operation, left, left if right is None else right), _Earlier(len(self.steps)))

    def _recorded(self, node: Expression) -> Operand:
        operator, parts, structure = node.operator, node.arguments, self.structure
        if operator == "name" and node.value in structure.definitions and node.value not in self.bound:
            return self._operand(structure.definitions[str(node.value)])
        if operator in ("name", "number"):
            return node
        if isinstance(node.value, PythonFunction):
            if (written := transcribed(node.value)) is None:
                raise Unrecordable
            return self._operand(written)
        if (law := LAWS.get(operator)) and all(map(_is_recorded, (body := parse_formula(law.formula)).nodes())):
            return self._operand(body.substituted(dict(zip(law.arguments, parts, strict=True))))
        if not _is_recorded(node):
            self.compiled[node] = None
            return node
        if operator in ("negative", "log10"):
            factor, inner = (-1, parts[0]) if operator == "negative" else (1 / math.log(10), call("log", *parts))
            return self._step("multiply", number(factor), self._operand(inner))
        first, *others = map(self._operand, parts)
        if operator == "where":
            return self._step("add", self._step("if", first, others[0]), self._step("unless", first, others[1]))
        if operator == "divide":
            divisor = self._step("divisor", others[0]) if may_be_vast(parts[1]) else others[0]
            guarded = may_vanish(parts[1], structure.moving, structure.flow_names)
            return self._step("ratio" if guarded else "divide", first, divisor)
        if operator == "power" and isinstance(others[0], Expression) and safe.is_whole(others[0].value):
            return self._power(first, int(others[0].value))  # type: ignore[arg-type]
        return functools.reduce(functools.partial(self._step, operator), others or [first], first)

    def _power(self, base: Operand, exponent: int) -> Operand:
        if exponent < 0:
            return self._step("divide", ONE, self._power(base, -exponent))
        if exponent < 2:
            return base if exponent else ONE
        half = self._power(base, exponent // 2)
        square = self._step("multiply", half, half)
        return self._step("multiply", square, base) if exponent % 2 else square


def _is_recorded(node: Expression) -> bool:
    return node.operator in (*OPERATIONS, *_REWRITTEN)
