"""Write formulas and equations as the text that the parser reads back."""

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.expression import ONE, Expression
from bioreactor_jax.model.parser import Side

# The symbol and the precedence of each operator.
_INFIX = {
    "logical_or": ("or", 1),
    "logical_and": ("and", 2),
    "less": ("<", 4),
    "less_equal": ("<=", 4),
    "greater": (">", 4),
    "greater_equal": (">=", 4),
    "equal": ("==", 4),
    "not_equal": ("!=", 4),
    "add": ("+", 5),
    "subtract": ("-", 5),
    "multiply": ("*", 6),
    "divide": ("/", 6),
    "power": ("^", 8),
}
_PREFIX = {"logical_not": ("not ", 3), "negative": ("-", 7)}
_CALLED = {"logarithm": "log"}
_ATOM = 9


def spelled(node: Expression, binding: int = 0) -> str:
    """Return a formula as text, in brackets if its precedence is below `binding`."""
    precedence = _ATOM
    if node.operator == "python":
        raise InputError("a Python function cannot be written as a formula.")
    if node.operator == "root":
        raise InputError("an [algebraic] variable cannot be written as a formula.")
    if node.operator in ("name", "number"):
        text = str(node.value).removesuffix(".0")
        precedence = 7 if text.startswith("-") else _ATOM
    elif node.operator in _PREFIX:
        sign, precedence = _PREFIX[node.operator]
        text = sign + spelled(node.arguments[0], precedence + 1)
    elif node.operator in _INFIX:
        sign, precedence = _INFIX[node.operator]
        left, right = (
            spelled(node.arguments[0], precedence + (precedence in (4, 8))),
            spelled(node.arguments[1], precedence + 1),
        )
        text = f"{left}^{right}" if sign == "^" else f"{left} {sign} {right}"
    else:
        text = f"{_CALLED.get(node.operator, node.operator)}({', '.join(map(spelled, node.arguments))})"
    return f"({text})" if precedence < binding else text


def spelled_equation(reactants: Side, products: Side) -> str:
    def term(species: str, amount: Expression) -> str:
        coefficient = f"({spelled(amount)})" if amount.arguments else spelled(amount, _ATOM)
        return species if amount == ONE else f"{coefficient} {species}"

    return " -> ".join(" + ".join(term(*pair) for pair in side) for side in (reactants, products)).strip()
