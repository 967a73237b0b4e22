"""Formulas as SymPy polynomials, and back. SymPy is imported here alone, when needed, and never parses text."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from bioreactor_jax.model.expression import ONE, ZERO, Expression, call, name, number
from bioreactor_jax.model.structure import Structure

if TYPE_CHECKING:
    from sympy import Expr, Matrix, Symbol

_ARITHMETIC: dict[str, Callable] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
}


class Algebra:
    """Converts formulas to SymPy, expanding sums and products of the states and of the `watched` names.

    Any other part, such as a rate law, becomes an opaque symbol that remembers its formula.
    """

    def __init__(self, structure: Structure, watched: Iterable[str] = ()) -> None:
        import sympy

        self.sympy, self.structure, self.watched = sympy, structure, frozenset(watched)
        self._formulas: dict[Symbol, Expression] = {}
        self._opaque: dict[Expression, Symbol] = {}
        self.states = [self.symbol(title) for title in structure.states]

    def symbol(self, title: str) -> "Symbol":
        symbol = self.sympy.Symbol(title)
        self._formulas[symbol] = name(title)
        return symbol

    def _varies(self, node: Expression) -> bool:
        return bool(self.structure.reads([node], self.watched) & {*self.structure.states, *self.watched})

    def __call__(self, node: Expression) -> "Expr":
        kind, parts = node.operator, node.arguments
        if kind == "number":
            return self.sympy.Rational(repr(node.value))
        if kind == "name":
            title = str(node.value)
            defined = title in self.structure.definitions and title not in self.watched
            return self(self.structure.definitions[title]) if defined and self._varies(node) else self.symbol(title)
        if kind == "divide" and parts[1].names & self.structure.moving:
            return self(parts[0]) * self._hidden(ONE / parts[1])
        if kind in _ARITHMETIC:
            return _ARITHMETIC[kind](*map(self, parts))
        if kind == "power" and parts[1].value in (2.0, 3.0, 4.0):
            return self(parts[0]) ** self(parts[1])
        return self._hidden(node)

    def _hidden(self, node: Expression) -> "Symbol":
        if node not in self._opaque:
            self._opaque[node] = self.sympy.Symbol(f"part.{len(self._opaque)}")
            self._formulas[self._opaque[node]] = node
        return self._opaque[node]

    def matrix(self, rows: list[list[Expression]], columns: int) -> "Matrix":
        return self.sympy.Matrix(len(rows), columns, [self(entry) for row in rows for entry in row])

    def reads(self, term: "Expr", *, hidden: bool = False) -> set[str]:
        """Return the names that a term depends on or, if `hidden`, only those that its opaque parts depend on."""
        formulas = [self._formulas[symbol] for symbol in self.sympy.sympify(term, strict=True).free_symbols]
        return self.structure.reads(
            [formula for formula in formulas if not (hidden and formula.operator == "name")], self.watched
        )

    def depending(self, term: "Expr", names: Iterable[str]) -> "list[Symbol]":
        """Return the symbols of a term that depend on any of `names`."""
        wanted = set(names)
        return [symbol for symbol in term.free_symbols if self.reads(symbol) & wanted]

    def grouped(self, term: "Expr", names: Iterable[str]) -> "dict[Expr, Expr]":
        """Expand a term into {product of factors that depend on `names`: coefficient}. The remainder has the key 1."""
        term = self.sympy.expand(term)
        symbols, groups = self.depending(term, names), {}  # type: ignore[var-annotated]
        for part in term.as_ordered_terms():
            coefficient, product = part.as_independent(*symbols, as_Add=False) if symbols else (part, self.sympy.S.One)
            groups[product] = groups.get(product, 0) + coefficient
        return {product: coefficient for product, coefficient in groups.items() if self.sympy.cancel(coefficient) != 0}

    def numbers(self, matrix: "Matrix") -> np.ndarray:
        """Return the matrix with a pseudo-random number for each symbol, so that its generic rank can be computed."""
        symbols, generator = sorted(matrix.free_symbols, key=str), np.random.default_rng(0)
        values = {symbol: self.sympy.Rational(int(generator.integers(2000, 9000)), 10_007) for symbol in symbols}
        return np.array(matrix.xreplace(values), float).reshape(matrix.shape)

    def formula(self, term: "Expr") -> Expression:
        term = self.sympy.sympify(term, strict=True)
        if term.is_Symbol:
            return self._formulas[term]
        if term.is_Number:
            return number(float(term))
        if term.is_Add:
            total = ZERO
            for part in sorted(term.as_ordered_terms(), key=lambda summand: summand.could_extract_minus_sign()):
                total = total - self.formula(-part) if part.could_extract_minus_sign() else total + self.formula(part)
            return total
        if term.could_extract_minus_sign():
            return -self.formula(-term)
        scale, rest = term.as_coeff_Mul()
        top, bottom = self.sympy.fraction(rest)
        if bottom != 1:
            return self.formula(scale * top) / self.formula(bottom)
        if term.is_Pow:
            return call("power", *map(self.formula, term.args))
        return functools.reduce(operator.mul, map(self.formula, term.as_ordered_factors()))
