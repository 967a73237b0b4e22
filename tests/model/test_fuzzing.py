"""Whatever the text, the parsers give a tree or an InputError; and a tree means what the text does."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bioreactor_jax import InputError
from bioreactor_jax.model.parser import parse_equation, parse_formula
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.spelling import spelled, spelled_equation

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)
PIECES = [
    *[
        "S",
        "X",
        "k",
        "e",
        "E",
        "2",
        "0",
        "007",
        "1.5",
        ".5",
        "5.",
        "1e3",
        "1e",
        "1e999",
        "1_0",
        "0x1",
        "1j",
        "µ",
        "²",
        "٣",
        "lambda",
        "if",
        "else",
        "in",
        "is",
        "and",
        "or",
        "not",
        "None",
        "_0",
        "_1",
    ],
    *[
        "+",
        "-",
        "*",
        "/",
        "^",
        "**",
        "//",
        "%",
        "@",
        "<",
        "<=",
        "==",
        "!=",
        "=",
        ":=",
        "(",
        ")",
        "(",
        ")",
        "[",
        "]",
        "{",
        "}",
        ",",
        ".",
        ";",
        ":",
        "'",
        "#",
        "\\",
        "->",
        "→",
        "<->",
        "<-",
        "∅",
        "−",
        "×",
    ],
    *("max(", "exp(", "where(", "monod(", "__import__(", " ", " ", "\n", "\t", "\0", "\xa0", "\ud800"),
]


def soups(count, pieces=PIECES):
    generator = np.random.default_rng(0)
    for length in generator.integers(1, 9, count):
        yield "".join(pieces[index] for index in generator.integers(len(pieces), size=length))


def value(tree):
    with np.errstate(all="ignore"):
        return Scope({}, {"a": np.float64(1.5), "b": np.float64(0.25)}, xp=np)(tree)


def test_any_formula_is_refused_or_survives_spelling():
    read = 0
    for text in soups(20_000):
        try:
            tree = parse_formula(text)
        except InputError:
            continue
        read += 1
        assert parse_formula(spelled(tree)) == tree, text
    assert read > 500


def test_any_equation_is_refused_or_survives_spelling():
    read, sides = 0, soups(20_000, [*PIECES, *["S", "X", " + ", " ", "2", "(k)"] * 30])
    for left, right in zip(sides, sides, strict=True):
        try:
            equation = parse_equation(f"{left}->{right}")
        except InputError:
            continue
        read += 1
        assert parse_equation(spelled_equation(*equation)) == equation, (left, right)
    assert read > 100


def _compounds(parts):
    infix = st.tuples(parts, st.sampled_from(["+", "-", "*", "/", "**"]), parts).map(" ".join)
    return infix | parts.map("({})".format) | parts.map("-{}".format) | parts.map("abs({})".format)


@SEEDED
@given(st.recursive(st.sampled_from(["a", "b"]), _compounds, max_leaves=10))
def test_arithmetic_binds_as_in_python(text):
    with np.errstate(all="ignore"):
        expected = eval(text, {"a": np.float64(1.5), "b": np.float64(0.25)})
    if np.isfinite(expected):
        np.testing.assert_allclose(value(parse_formula(text.replace("**", "^"))), expected, rtol=1e-12)


def chained(depth):
    return "a" if not depth else f"(0 < {chained(depth - 1)} < 2)"


@pytest.mark.parametrize(
    ("parse", "text", "message"),
    [
        (parse_formula, chained(40), "written out"),
        (parse_formula, "(" * 5000 + "a" + ")" * 5000, "cannot read"),
        (parse_formula, "-" * 19_000 + "a", "cannot read|nest"),
        (parse_formula, "a" + "^a" * 9000, "cannot read|nest"),
        (parse_formula, "a" + "+a" * 9000, "2000 terms"),
        (parse_formula, "-a" + "-(a)" * 2000, "2000 terms"),
        (parse_formula, "a" * 20_001, "20000 characters"),
        (parse_formula, "1e999", "finite"),
        (parse_equation, "1" * 19_000 + "! -> X", "cannot read the term"),
        (parse_equation, "1" * 9000 + "a" * 9000 + "! -> X", "cannot read the term"),
        (parse_equation, "S" * 20_001 + " -> X", "20000 characters"),
        (parse_equation, "2e3 -> X", "cannot read the term"),
    ],
    ids=lambda value: str(value)[:12] if isinstance(value, str) else "",
)
def test_texts_that_would_hang_or_mislead(parse, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        parse(text)
    assert len(str(refusal.value)) < 600


def test_signs_pasted_from_a_paper():
    assert parse_formula("−a × b − 2 · a") == parse_formula("-a * b - 2 * a")
