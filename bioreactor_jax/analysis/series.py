"""Power series in time, with their first derivatives with respect to the unknowns.

A series is an object array (terms, 1 + unknowns): each Taylor coefficient, then its derivatives.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bioreactor_jax.analysis.fields import Modular
from bioreactor_jax.errors import InputError
from bioreactor_jax.model.expression import Expression, call, number
from bioreactor_jax.model.functions import COMPARISONS, LAWS
from bioreactor_jax.model.parser import parse_formula
from bioreactor_jax.model.scope import Scope

BRANCHING = (*COMPARISONS, "logical_and", "logical_or", "logical_not", "floor", "ceil", "abs", "min", "max", "where")
_REWRITTEN = {
    "log10": "log(x) / log(10)",
    "tanh": "1 - 2 / (exp(2 * x) + 1)",
    "sinh": "(exp(x) - exp(-x)) / 2",
    "cosh": "(exp(x) + exp(-x)) / 2",
    "tan": "sin(x) / cos(x)",
    "sqrt": "exp(log(x) / 2)",
}


def smooth_form(node: Expression, start: Scope, fixed: set[str]) -> Expression:
    """Rewrite a formula with rate laws written out, integer powers as products, and switches fixed as at `start`."""

    def again(part: Expression) -> Expression:
        return smooth_form(part, start, fixed)

    operator, parts = node.operator, node.arguments
    if operator in LAWS:
        return again(
            parse_formula(LAWS[operator].formula).substituted(dict(zip(LAWS[operator].arguments, parts, strict=True)))
        )
    if operator == "logarithm":
        return again(call("log", parts[0]) / call("log", parts[1]))
    if operator in _REWRITTEN:
        return again(parse_formula(_REWRITTEN[operator]).substituted({"x": parts[0]}))
    if operator == "where":
        return again(parts[1] if start(parts[0]) else parts[2])
    if operator in ("min", "max"):
        return again((min if operator == "min" else max)(parts, key=start))
    if operator == "abs":
        return again(parts[0] if start(parts[0]) >= 0 else -parts[0])
    if operator in BRANCHING:
        return number(start(node))
    if operator == "power":
        base, exponent = again(parts[0]), float(start(parts[1]))
        if not (parts[1].names <= fixed and exponent.is_integer() and abs(exponent) <= 20):
            return call("exp", again(parts[1]) * call("log", base))
        product = number(1)
        for _ in range(int(abs(exponent))):
            product = product * base
        return product if exponent >= 0 else number(1) / product
    if operator not in (
        "number",
        "name",
        "add",
        "subtract",
        "multiply",
        "divide",
        "negative",
        "exp",
        "log",
        "sin",
        "cos",
    ):
        if "root" in (operator, *(part.operator for part in parts)):
            raise InputError("the structural test cannot solve for an [algebraic] variable. Write it as a formula.")
        if operator == "result":
            raise InputError("the structural test cannot look into a network. Write the law as a formula.")
        what = "a Python function" if operator == "python" else f"{operator}()"
        raise InputError(f"the structural test cannot look into {what}. Write the law as a formula.")
    return Expression(operator, tuple(map(again, parts)), node.value)


class SeriesScope:
    """Evaluates smooth formulas on series that all have `terms` terms."""

    def __init__(
        self, field: Modular, definitions: Mapping[str, Expression], bindings: Mapping[str, np.ndarray], terms: int
    ) -> None:
        self.field, self.definitions, self.bindings, self.terms = field, definitions, bindings, terms
        self.width = next(iter(bindings.values())).shape[1]
        self.known: dict[Expression, np.ndarray] = {}

    def constant(self, value: object) -> np.ndarray:
        series = np.zeros((self.terms, self.width), object)
        series[0, 0] = value
        return series

    def __call__(self, node: Expression) -> np.ndarray:
        if node not in self.known:
            self.known[node] = self.field.tidy(self._compute(node))
        return self.known[node]

    def _compute(self, node: Expression) -> np.ndarray:
        if node.operator == "number":
            return self.constant(self.field.number(node.value))  # type: ignore[arg-type]
        if node.operator == "name":
            if node.value not in self.bindings:
                return self(self.definitions[str(node.value)])
            series, given = self.constant(0), self.bindings[str(node.value)][: self.terms]
            series[: len(given)] = given
            return series
        first, *rest = map(self, node.arguments)
        match node.operator:
            case "add":
                return first + rest[0]
            case "subtract":
                return first - rest[0]
            case "negative":
                return -first
            case "multiply":
                return self.product(first, rest[0])
        return (
            self.product(first, self._composed("reciprocal", rest[0])) if rest else self._composed(node.operator, first)
        )

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if right[1:].any() and not left[1:].any():
            left, right = right, left
        total = self.constant(0)
        for shift in np.flatnonzero(right.any(1)):
            total[shift:] += left[: self.terms - shift] * right[shift, 0]
            if right[shift, 1:].any():
                total[shift:, 1:] += np.outer(left[: self.terms - shift, 0], right[shift, 1:])
        return self.field.tidy(total)

    def _composed(self, function: str, inner: np.ndarray) -> np.ndarray:
        """Return the series f(a): its coefficients by recurrence, and their derivatives by the chain rule."""
        field, values = self.field, inner[:, 0]

        def convolved(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return field.tidy(np.array([np.dot(left[: k + 1], right[k::-1]) for k in range(self.terms)], object))

        def grown(*starts: object, rule: Callable) -> list[np.ndarray]:
            """Return the series y that solve y' = rule(y) a', from these initial values."""
            found = [self.constant(start)[:, 0] for start in starts]
            slope = values[1:] * np.arange(1, self.terms).astype(object)
            for k in range(1, self.terms):
                for series, factor in zip(found, rule(*found), strict=True):
                    series[k] = field.tidy(np.dot(slope[:k], factor[k - 1 :: -1]) * field.inverse(k))
            return found

        if function in ("reciprocal", "log"):
            reciprocal = self.constant(field.inverse(values[0]))[:, 0]
            for k in range(1, self.terms):
                reciprocal[k] = field.tidy(-reciprocal[0] * np.dot(values[1 : k + 1], reciprocal[k - 1 :: -1]))
            result, slope = reciprocal, -convolved(reciprocal, reciprocal)
        context: Any = getattr(field, "context", None)
        if function == "log":
            [result], slope = grown(context.log(abs(values[0])), rule=lambda _: [reciprocal]), reciprocal
        elif function == "exp":
            [result] = [slope] = grown(context.exp(values[0]), rule=lambda y: [y])
        elif function != "reciprocal":
            sine, cosine = grown(context.sin(values[0]), context.cos(values[0]), rule=lambda s, c: [c, -s])
            result, slope = (sine, cosine) if function == "sin" else (cosine, -sine)
        outer = self.constant(0)
        outer[:, 0] = slope
        composed = self.product(inner, outer)
        composed[:, 0] = result
        return composed
