"""Write formulas as the MathML of SBML."""

import math
from collections.abc import Callable
from xml.etree.ElementTree import Element, SubElement

from bioreactor_jax.model.expression import ONE, TIME, ZERO, Expression, call
from bioreactor_jax.model.switches import LOGICAL

_TAGS = {
    "add": "plus",
    "subtract": "minus",
    "negative": "minus",
    "multiply": "times",
    "log": "ln",
    "log10": "log",
    "sqrt": "root",
    "ceil": "ceiling",
    "less": "lt",
    "less_equal": "leq",
    "greater": "gt",
    "greater_equal": "geq",
    "equal": "eq",
    "not_equal": "neq",
    "logical_and": "and",
    "logical_or": "or",
    "logical_not": "not",
}


def mathml(formula: Expression, identifier: Callable[[str], str], truth: bool = False) -> Element:
    """Return the MathML of a formula whose rate laws are written out. With `truth`, its value is a boolean.

    A "call" node calls the function that its value names, and a "lambda" node defines a function.
    """
    root = Element("math", xmlns="http://www.w3.org/1998/Math/MathML")

    def add(parent: Element, node: Expression, truth: bool = False) -> None:
        operator, parts = node.operator, node.arguments
        if truth != (operator in LOGICAL):  # Not every simulator converts between numbers and booleans.
            add(parent, call("not_equal", node, ZERO) if truth else call("where", node, ONE, ZERO), truth)
        elif operator == "number":
            _number(parent, float(node.value))  # type: ignore[arg-type]
        elif operator == "name" and node.value == TIME:
            SubElement(
                parent, "csymbol", encoding="text", definitionURL="http://www.sbml.org/sbml/symbols/time"
            ).text = "time"
        elif operator == "name":
            SubElement(parent, "ci").text = identifier(str(node.value))
        elif operator == "where":
            piece = SubElement(piecewise := SubElement(parent, "piecewise"), "piece")
            add(piece, parts[1])
            add(piece, parts[0], truth=True)
            add(SubElement(piecewise, "otherwise"), parts[2])
        elif operator == "lambda":
            function = SubElement(parent, "lambda")
            for argument in parts[:-1]:
                add(SubElement(function, "bvar"), argument)
            add(function, parts[-1])
        elif operator == "logarithm":
            add(parent, call("log", parts[0]) / call("log", parts[1]))
        else:
            applied = SubElement(parent, "apply")
            head = SubElement(applied, "ci" if operator == "call" else _TAGS.get(operator, operator))
            head.text = str(node.value) if operator == "call" else None
            for part in parts:
                add(applied, part, operator.startswith("logical"))

    add(root, formula, truth)
    return root


def _number(parent: Element, value: float) -> None:
    if not math.isfinite(value):
        if value < 0:
            SubElement(parent := SubElement(parent, "apply"), "minus")
        SubElement(parent, "notanumber" if math.isnan(value) else "infinity")
        return
    mantissa, _, exponent = repr(value).removesuffix(".0").partition("e")
    written = SubElement(parent, "cn", {"type": "e-notation"} if exponent else {})
    written.text = mantissa
    if exponent:
        SubElement(written, "sep").tail = str(int(exponent))
