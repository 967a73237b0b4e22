"""Translate SBML's mathematics into the text of formulas."""

import functools
from collections.abc import Mapping
from decimal import Decimal
from types import ModuleType
from typing import TYPE_CHECKING, Protocol, TypeVar

from bioreactor_jax.errors import InputError

if TYPE_CHECKING:
    from libsbml import ASTNode, Model

T = TypeVar("T")

AVOGADRO = 6.02214179e23
# A part with more characters than this becomes a named expression. A list with more terms or pieces is split in two.
LONGEST_PART, LONGEST_LIST = 2000, 32
MOST_NODES = 200_000

# These tables are keyed by the name of libSBML's node type.
_CONSTANTS = {
    "NAME_TIME": "t",
    "NAME_AVOGADRO": repr(AVOGADRO),
    "CONSTANT_E": "2.718281828459045",
    "CONSTANT_PI": "3.141592653589793",
    "CONSTANT_TRUE": "1",
    "CONSTANT_FALSE": "0",
}
_CHAINS = {
    "PLUS": (" + ", "0"),
    "TIMES": (" * ", "1"),
    "LOGICAL_AND": (" and ", "1"),
    "LOGICAL_OR": (" or ", "0"),
    "RELATIONAL_EQ": (" == ", None),
    "RELATIONAL_NEQ": (" != ", None),
    "RELATIONAL_LT": (" < ", None),
    "RELATIONAL_LEQ": (" <= ", None),
    "RELATIONAL_GT": (" > ", None),
    "RELATIONAL_GEQ": (" >= ", None),
}
_TRUNCATED = "where({0} / {1} < 0, ceil({0} / {1}), floor({0} / {1}))"
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_SAME = ("exp", "abs", "floor", "factorial", *_RECIPROCALS.values(), *(f"arc{own}" for own in _RECIPROCALS.values()))
_TEMPLATES = {
    **{(f"FUNCTION_{name.upper()}", 1): f"{name}({{0}})" for name in _SAME},
    ("MINUS", 1): "(-{0})",
    ("MINUS", 2): "({0} - {1})",
    ("DIVIDE", 2): "({0} / {1})",
    ("POWER", 2): "({0}^{1})",
    ("FUNCTION_POWER", 2): "({0}^{1})",
    ("FUNCTION_ROOT", 1): "sqrt({0})",
    ("FUNCTION_ROOT", 2): "({1}^(1 / {0}))",
    ("FUNCTION_LN", 1): "log({0})",
    ("FUNCTION_LOG", 1): "log10({0})",
    ("FUNCTION_LOG", 2): "log({1}, {0})",
    ("FUNCTION_CEILING", 1): "ceil({0})",
    **{(f"FUNCTION_{name.upper()}", 1): f"(1 / {own}({{0}}))" for name, own in _RECIPROCALS.items()},
    **{(f"FUNCTION_ARC{name.upper()}", 1): f"arc{own}(1 / {{0}})" for name, own in _RECIPROCALS.items()},
    ("FUNCTION_QUOTIENT", 2): _TRUNCATED,
    ("FUNCTION_REM", 2): f"({{0}} - {{1}} * {_TRUNCATED})",
    ("LOGICAL_NOT", 1): "(not {0})",
    ("LOGICAL_IMPLIES", 2): "((not {0}) or {1})",
}


class Symbols(Protocol):
    def symbol(self, key: str) -> str: ...

    def rate_of(self, spelling: str) -> str: ...

    def named(self, formula: str) -> str: ...


class Speller:
    """Translates a libSBML tree into a formula. Every compound is put in brackets, so that results can be nested."""

    def __init__(self, libsbml: ModuleType, model: "Model", symbols: Symbols) -> None:
        self.kinds = {getattr(libsbml, key): key.removeprefix("AST_") for key in dir(libsbml) if key.startswith("AST_")}
        self.model, self.symbols = model, symbols
        self.visited = 0

    def kind(self, node: "ASTNode") -> str:
        return self.kinds.get(node.getType(), "UNKNOWN")

    def __call__(self, node: "ASTNode", local: Mapping[str, str] | None = None, depth: int = 0) -> str:
        if node is None:
            raise InputError("the mathematics is missing.")
        if depth > 200:
            raise InputError("the mathematics nests too deeply, or a function calls itself.")
        # Functions that each call the next twice take exponential time, however short the result.
        self.visited = self.visited + 1 if depth else 0
        if self.visited > MOST_NODES:
            raise InputError(f"with its functions written out, a formula has more than {MOST_NODES:,} parts.")
        if self._is_sum(node):
            signed = ((sign, self(term, local, depth + 1)) for sign, term in self._terms(node))
            return self._sum([f"{sign} {text}" for sign, text in signed])
        parts = [self(operand, local, depth + 1) for operand in self._operands(node)]
        return self._short(self._spell(node, parts, local or {}, depth))

    def _short(self, text: str) -> str:
        return self.symbols.named(text) if len(text) > LONGEST_PART else text

    def _is_sum(self, node: "ASTNode") -> bool:
        return self.kind(node) in ("PLUS", "MINUS") and node.getNumChildren() > 1

    def _terms(self, node: "ASTNode") -> list[tuple[str, "ASTNode"]]:
        """Return the terms of a sum with their signs. libSBML stores it as a chain of pairs, so avoid recursion."""
        found, pending = [], [("+", node)]
        while pending:
            sign, node = pending.pop()
            if sign == "+" and self._is_sum(node):
                first, *others = children(node)
                later = "+" if self.kind(node) == "PLUS" else "-"
                pending += reversed([("+", first), *((later, other) for other in others)])
            else:
                found.append((sign, node))
        return found

    def _operands(self, node: "ASTNode") -> list["ASTNode"]:
        kind, found = self.kind(node), children(node)
        while kind in ("TIMES", "LOGICAL_AND", "LOGICAL_OR") and found and self.kind(found[0]) == kind:
            found[:1] = children(found[0])
        return found

    def _sum(self, terms: list[str]) -> str:
        if len(terms) > LONGEST_LIST:
            terms = [f"+ {self._sum(half)}" for half in _halves(terms)]
        return self._short(f"({' '.join(terms).removeprefix('+ ')})")

    def _chain(self, joint: str, parts: list[str]) -> str:
        if len(parts) > LONGEST_LIST:
            parts = [self._chain(joint, half) for half in _halves(parts)]
        return self._short(f"({joint.join(parts)})")

    def _pieces(self, pieces: list[tuple[str, str]], otherwise: str) -> str:
        if len(pieces) > LONGEST_LIST:
            early, late = _halves(pieces)
            any_early = self._chain(" or ", [condition for _, condition in early])
            return self._short(f"where({any_early}, {self._pieces(early, '0')}, {self._pieces(late, otherwise)})")
        for value, condition in reversed(pieces):
            otherwise = self._short(f"where({condition}, {value}, {otherwise})")
        return otherwise

    def _spell(self, node: "ASTNode", parts: list[str], local: Mapping[str, str], depth: int) -> str:
        kind = self.kind(node)
        if node.isNumber():
            return spelled_number(_value(node, kind))
        if kind == "NAME":
            return local.get(node.getName()) or self.symbols.symbol(node.getName())
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _CHAINS:
            joint, empty = _CHAINS[kind]
            if empty is None:  # A comparison is true if it has fewer than two operands.
                return f"({joint.join(parts)})" if len(parts) > 1 else "1"
            return self._chain(joint, parts) if parts else empty
        if kind == "LOGICAL_XOR":
            return functools.reduce("({} != {})".format, (f"({part} != 0)" for part in parts), "0")
        if kind == "FUNCTION_ROOT" and len(parts) == 2 and parts[0].isdigit() and int(parts[0]) % 2:
            return "where({1} < 0, -(-{1})^(1 / {0}), {1}^(1 / {0}))".format(*parts)
        if (kind, len(parts)) in _TEMPLATES:
            return _TEMPLATES[kind, len(parts)].format(*parts)
        if kind in ("FUNCTION_MIN", "FUNCTION_MAX") and parts:
            return f"{kind[-3:].lower()}({', '.join(parts)})" if len(parts) > 1 else parts[0]
        if kind == "FUNCTION_PIECEWISE":
            otherwise = parts.pop() if len(parts) % 2 else spelled_number(float("nan"))
            return self._pieces(list(zip(parts[::2], parts[1::2], strict=True)), otherwise)
        if kind == "FUNCTION_RATE_OF" and len(parts) == 1:
            return self.symbols.rate_of(parts[0])
        if kind == "FUNCTION" and (function := self.model.getFunctionDefinition(node.getName())):
            names = [function.getArgument(index).getName() for index in range(function.getNumArguments())]
            if len(names) == len(parts):
                return self(function.getBody(), dict(zip(names, parts, strict=True)), depth + 1)
        title = node.getName() if kind == "FUNCTION" else kind.split("_", 1)[-1].lower()
        raise InputError(f"the function '{title}' with {len(parts)} argument(s) is not supported.")


def children(node: "ASTNode") -> list["ASTNode"]:
    return [node.getChild(index) for index in range(node.getNumChildren())]


def _halves(items: list[T]) -> tuple[list[T], list[T]]:
    return items[: len(items) // 2], items[len(items) // 2 :]


def _value(node: "ASTNode", kind: str) -> float:
    """Return the value of a number node. E-notation is parsed as text, because libSBML would round it twice."""
    return float(f"{Decimal(repr(node.getMantissa())):f}e{node.getExponent()}") if kind == "REAL_E" else node.getValue()


def bare(formula: str) -> str:
    """Return a formula without the brackets that enclose all of it."""
    depth = 0
    for position, character in enumerate(formula):
        depth += (character == "(") - (character == ")")
        if depth == 0:
            return bare(formula[1:-1]) if position == len(formula) - 1 and position else formula
    return formula


def spelled_number(value: float) -> str:
    if value != value:
        return "(0 / 0)"
    if abs(value) == float("inf"):
        return f"({'-' * (value < 0)}1 / 0)"
    text = repr(float(value)).removesuffix(".0")
    return f"({text})" if value < 0 else text
