"""Spell SBML's mathematics as formulas."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.parser import MAX_LENGTH

if TYPE_CHECKING:
    from libsbml import ASTNode, Model

AVOGADRO = 6.02214179e23

# By the name of libSBML's node type.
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
_SAME = ("exp", "abs", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan")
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
    ("FUNCTION_LOG", 2): "(log({1}) / log({0}))",
    ("FUNCTION_CEILING", 1): "ceil({0})",
    ("FUNCTION_SEC", 1): "(1 / cos({0}))",
    ("FUNCTION_CSC", 1): "(1 / sin({0}))",
    ("FUNCTION_COT", 1): "(1 / tan({0}))",
    ("FUNCTION_QUOTIENT", 2): _TRUNCATED,
    ("FUNCTION_REM", 2): f"({{0}} - {{1}} * {_TRUNCATED})",
    ("LOGICAL_NOT", 1): "(not {0})",
    ("LOGICAL_XOR", 2): "(({0} != 0) != ({1} != 0))",
    ("LOGICAL_IMPLIES", 2): "((not {0}) or {1})",
}


class Speller:
    """Every compound comes out in brackets, so that spellings can be put into one another."""

    def __init__(self, libsbml: ModuleType, model: "Model", symbol: Callable[[str], str]) -> None:
        self.kinds = {getattr(libsbml, key): key.removeprefix("AST_") for key in dir(libsbml) if key.startswith("AST_")}
        self.model, self.symbol = model, symbol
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
        if self.visited > MAX_LENGTH:
            raise InputError(f"with its functions written out, a formula has more than {MAX_LENGTH} parts.")
        parts = [self(node.getChild(index), local, depth + 1) for index in range(node.getNumChildren())]
        text = self._spell(node, parts, local or {}, depth)
        if len(text) > MAX_LENGTH:
            raise InputError(f"a formula grows beyond {MAX_LENGTH} characters.")
        return text

    def _spell(self, node: "ASTNode", parts: list[str], local: Mapping[str, str], depth: int) -> str:
        kind = self.kind(node)
        if node.isNumber():
            return spelled_number(node.getValue())
        if kind == "NAME":
            return local.get(node.getName()) or self.symbol(node.getName())
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _CHAINS and (len(parts) > 1 or _CHAINS[kind][1]):
            joint, empty = _CHAINS[kind]
            return f"({joint.join(parts)})" if parts else str(empty)
        if (kind, len(parts)) in _TEMPLATES:
            return _TEMPLATES[kind, len(parts)].format(*parts)
        if kind in ("FUNCTION_MIN", "FUNCTION_MAX") and parts:
            return f"{kind[-3:].lower()}({', '.join(parts)})" if len(parts) > 1 else parts[0]
        if kind == "FUNCTION_PIECEWISE":
            text = parts.pop() if len(parts) % 2 else spelled_number(float("nan"))
            for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=True))):
                text = f"where({condition}, {value}, {text})"
            return text
        if kind == "FUNCTION" and (function := self.model.getFunctionDefinition(node.getName())):
            names = [function.getArgument(index).getName() for index in range(function.getNumArguments())]
            if len(names) == len(parts):
                return self(function.getBody(), dict(zip(names, parts, strict=True)), depth + 1)
        title = node.getName() if kind == "FUNCTION" else kind.split("_", 1)[-1].lower()
        raise InputError(f"the function '{title}' with {len(parts)} argument(s) is not supported.")


def spelled_number(value: float) -> str:
    if value != value:
        return "(0 / 0)"
    if abs(value) == float("inf"):
        return f"({'-' * (value < 0)}1 / 0)"
    text = repr(float(value)).removesuffix(".0")
    return f"({text})" if value < 0 else text
