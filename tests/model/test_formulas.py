import contextlib

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bioreactor_jax import InputError
from bioreactor_jax.model.parser import parse_equation, parse_formula
from bioreactor_jax.model.scope import Scope

quick = settings(derandomize=True, deadline=None, database=None, max_examples=300)


def value(text, **names):
    return Scope({}, names, xp=np)(parse_formula(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * 3^2", 18),
        ("-2**2", -4),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("lambda * E + I / N", 8),
        ("µ - μ", 1),
        ("1e-2 + .5 + 007", 7.51),
        ("where(1 < E <= 3 and not I > 9, 4, 5)", 4),
        ("(E > 1) + (E > 2)", 2),
        ("min(4, E, 9) + max(1, 2)", 5),
        ("monod(1, 6, 2) + haldane(2, 5, 1, 2)", 4),
        ("log10(100) * sqrt(4) *\n exp(log(2))", 8),
    ],
)
def test_arithmetic(text, expected):
    assert value(text, **{"lambda": 2.0, "E": 3.0, "I": 8.0, "N": 4.0, "µ": 3.0, "μ": 2.0}) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "a.b",
        "a[0]",
        "open(a)",
        "2 X",
        "1,5",
        "(a",
        "",
        "a if b else c",
        "exp(1, 2)",
        "1e999",
        "a // b",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError):
        parse_formula(text)


@pytest.mark.parametrize("text", ["(" * 5000 + "1" + ")" * 5000, "-" * 5000 + "1", "1+" * 9000 + "1", "1" * 30_000])
def test_huge_formulas_are_refused(text):
    with pytest.raises(InputError):
        parse_formula(text)


@quick
@given(st.lists(st.sampled_from([*"ab12.e()+-*/^,<>= ", "->", "min", "exp", " and ", " not ", "µ", "²"])).map("".join))
def test_any_text_is_read_or_refused_cleanly(text):
    for parse in (parse_formula, parse_equation):
        with contextlib.suppress(InputError):
            assert parse(text) is not None


def test_equations():
    left, right = parse_equation("2S + k1 NH4 + 1e+2 * P -> X + (1 / Y + 1) CO2")
    scope = Scope({}, {"k1": 3.0, "Y": 0.5}, xp=np)
    assert [(name, scope(amount)) for name, amount in left] == [("S", 2), ("NH4", 3), ("P", 100)]
    assert [(name, scope(amount)) for name, amount in right] == [("X", 1), ("CO2", 3)]
    assert parse_equation(" -> X")[0] == parse_equation("X ->")[1] == ()


@pytest.mark.parametrize("text", ["hill(S, 1, K, 0.5)", "S^K", "contois(S, X, 1, K)", "S / (K * X + S)", "sqrt(S)"])
def test_values_and_gradients_are_finite_at_zero(text):
    def rate(names):
        return Scope({}, names, {"S", "X"})(parse_formula(text))

    result, gradient = jax.jit(jax.value_and_grad(rate))({"S": 0.0, "X": 0.0, "K": 0.5})
    assert result == 0
    assert np.isfinite(list(gradient.values())).all()


def test_the_longest_sum_is_read_and_brackets_make_room_for_more():
    longest = "-a" + "+a" * 1999
    assert parse_formula(longest) is not None
    assert parse_formula(f"max({longest}, {longest}) + ({longest})") is not None
