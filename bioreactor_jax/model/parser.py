"""Read formulas and reaction equations. Python's parser supplies the grammar; nothing is evaluated."""

import ast
import functools
import inspect
import itertools
import math
import re
from collections.abc import Callable

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.model.expression import ONE, Expression, call, name, number
from bioreactor_jax.model.functions import ARITY
from bioreactor_jax.model.python_functions import PythonFunction

MAX_LENGTH = 20_000
MAX_DEPTH = 150
# Every version of Python can parse a sum this long, so all of them accept the same formulas.
MOST_TERMS = 2000
# A sum of more terms is added up in halves, so that it nests less deeply.
LONGEST_CHAIN = 32
LOGIC_WORDS = ("and", "or", "not")

NAME = r"[^\W\d]\w*"
_NUMBER = r"(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
_TYPESET = str.maketrans({"−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_TOKEN = re.compile(rf"\s*(?:(?P<number>{_NUMBER})|(?P<name>{NAME})|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S))")
_TERM = re.compile(rf"(?:(?P<coefficient>{_NUMBER}|\(.*\)|{NAME}(?=[\s*]))\s*\*?\s*)?(?P<species>{NAME})", re.DOTALL)
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.And: "logical_and",
    ast.Or: "logical_or",
}

Side = tuple[tuple[str, Expression], ...]


def as_expression(formula: object) -> Expression:
    """Convert text, a number, or a function whose arguments are named after what it reads, to an expression."""
    if isinstance(formula, Expression):
        return formula
    if isinstance(formula, str):
        return parse_formula(formula)
    if callable(formula):
        return _from_function(formula)
    if isinstance(formula, int | float) and not isinstance(formula, bool) and math.isfinite(formula):
        return number(formula)
    raise InputError(f"expected a formula or a finite number, got {formula!r}.")


def _from_function(function: Callable) -> Expression:
    parameters = inspect.signature(function).parameters.values()
    if any(parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD) for parameter in parameters):
        raise InputError("a function must name each of its arguments, as in `lambda S, X, mu_max: ...`.")
    wanted = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    return Expression("python", tuple(map(name, wanted)), PythonFunction(function, wanted))


@functools.lru_cache(maxsize=4096)
def parse_formula(text: str) -> Expression:
    _check_length("a formula", text)
    # Python sees placeholders only, so that `lambda`, `µ` and `007` mean what the user meant.
    atoms: dict[str, Expression] = {}
    pieces = []
    for token in _TOKEN.finditer(text.translate(_TYPESET).rstrip()):
        word = token.group().strip()
        if token["other"]:
            raise InputError(f"'{word}' has no meaning in the formula '{_shown(text)}'.")
        if token["sign"] or word in LOGIC_WORDS:
            pieces.append("**" if word == "^" else word)
        else:
            pieces.append(f"_{len(atoms)}")
            atoms[pieces[-1]] = as_expression(float(word)) if token["number"] else name(word)
    if _longest_sum(pieces) > MOST_TERMS:
        raise InputError(f"a sum may have {MOST_TERMS} terms. Put parts of it in brackets, or name them.")
    try:
        tree = ast.parse(" ".join(pieces), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(
            f"cannot read the formula '{_shown(text)}'. Check its brackets, and write products with *."
        ) from None
    formula = _convert(tree, atoms, text, 0)
    # In a < b < c the middle counts twice, so nested chains double at each level.
    if next(itertools.islice(formula.nodes(), 2 * MAX_LENGTH, None), None):
        raise InputError(f"written out, the formula '{_shown(text)}' is too long. Name parts of it.")
    return formula


def _check_length(kind: str, text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise InputError(f"{kind} may have {MAX_LENGTH} characters, this has {len(text)}. Name parts of it.")


def _longest_sum(pieces: list[str]) -> int:
    open_sums, longest = [1], 1
    for before, piece in itertools.pairwise(["(", *pieces]):
        if piece == "(":
            open_sums.append(1)
        elif piece in (")", ",") and len(open_sums) > 1:
            open_sums[-1:] = [1] * (piece == ",")
        elif piece in ("+", "-") and (before == ")" or before.startswith("_")):
            open_sums[-1] += 1
            longest = max(longest, open_sums[-1])
    return longest


def _shown(text: str) -> str:
    return text if len(text) <= 200 else f"{text[:200]}..."


def _convert(node: ast.AST, atoms: dict[str, Expression], text: str, depth: int) -> Expression:
    if depth > MAX_DEPTH:
        raise InputError(f"a formula may nest {MAX_DEPTH} operations deep. Name parts of it under [expressions].")
    inner = functools.partial(_convert, atoms=atoms, text=text, depth=depth + 1)
    match node:
        case ast.Name(id=placeholder):
            return atoms[placeholder]
        case ast.BinOp(op=ast.Add() | ast.Sub()) if len(terms := _terms_of_sum(node)) > LONGEST_CHAIN:
            added, taken = ([inner(term) for term, sign in terms if sign == wanted] for wanted in (ast.Add, ast.Sub))
            return call("subtract", _joined("add", added), _joined("add", taken)) if taken else _joined("add", added)
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return call(_OPERATORS[type(operator)], inner(left), inner(right))
        case ast.UnaryOp(operator, operand):
            value = inner(operand)
            if isinstance(operator, ast.Not):
                return call("logical_not", value)
            return -value if isinstance(operator, ast.USub) else value
        case ast.BoolOp(operator, values):
            return _joined(_OPERATORS[type(operator)], [inner(value) for value in values])
        case ast.Compare(left, operators, rest):
            sides = [inner(side) for side in (left, *rest)]
            pairs = zip(operators, sides, sides[1:], strict=False)
            return _joined("logical_and", [call(_OPERATORS[type(test)], a, b) for test, a, b in pairs])
        case ast.Call(ast.Name(id=placeholder), arguments, []) if atoms[placeholder].operator == "name":
            return _function_call(str(atoms[placeholder].value), [inner(argument) for argument in arguments])
    raise InputError(f"cannot read the formula '{_shown(text)}'. Write decimals with a point, and products with *.")


def _terms_of_sum(node: ast.AST) -> list[tuple[ast.AST, type]]:
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((node.right, type(node.op)))
        node = node.left
    return [(node, ast.Add), *reversed(terms)]


def _joined(operator: str, parts: list[Expression]) -> Expression:
    half = len(parts) // 2
    return call(operator, _joined(operator, parts[:half]), _joined(operator, parts[half:])) if half else parts[0]


def _function_call(title: str, arguments: list[Expression]) -> Expression:
    if title not in ARITY:
        raise unknown("function", title, ARITY)
    if (title, len(arguments)) in (("log", 2), ("log2", 1)):
        return call("logarithm", *[*arguments, number(2)][:2])
    wanted = ARITY[title]
    if len(arguments) != wanted and (wanted is not None or len(arguments) < 2):
        raise InputError(f"{title}() takes {wanted or 'two or more'} argument(s), got {len(arguments)}.")
    return call(title, *arguments)


def parse_equation(text: str) -> tuple[Side, Side]:
    """Return the (species, coefficient) pairs on each side of an equation such as `k1 S -> X + (2 * k2) P`."""
    _check_length("an equation", str(text))
    sides = re.split("->|→", text) if isinstance(text, str) else []
    if len(sides) != 2 or "<->" in text:
        raise InputError(f"an equation needs exactly one '->', as in 'k S -> X', got {_shown(repr(text))}.")
    left, right = (tuple(_term(part, text) for part in _terms(side)) for side in sides)
    if not left and not right:
        raise InputError("an equation needs a species on at least one side.")
    return left, right


def _terms(side: str) -> list[str]:
    if side.strip() in ("", "0", "∅"):
        return []
    terms, depth, start = [], 0, 0
    for token in _TOKEN.finditer(side.rstrip()):
        depth += (token["sign"] == "(") - (token["sign"] == ")")
        if token["sign"] == "+" and depth == 0:
            terms.append(side[start : token.start()])
            start = token.end()
    return [*terms, side[start:]]


def _term(text: str, equation: str) -> tuple[str, Expression]:
    term = _TERM.fullmatch(" ".join(text.split()))
    if term is None:
        raise InputError(
            f"cannot read the term '{_shown(text.strip())}' of '{_shown(equation)}'. "
            "Write a species, after a number, a name or a (formula) if it has a coefficient."
        )
    return term["species"], parse_formula(term["coefficient"]) if term["coefficient"] else ONE
