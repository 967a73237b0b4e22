"""The operators, functions and rate laws that a formula may use."""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.numerics import safe


class Law(NamedTuple):
    """A rate law, as a formula in its `arguments`. Those listed in `constants` must not be negative."""

    arguments: tuple[str, ...]
    formula: str
    constants: tuple[str, ...]


LAWS = {
    "monod": Law(("S", "mu_max", "Ks"), "mu_max * S / (Ks + S)", ("Ks",)),
    "haldane": Law(("S", "mu0", "Ks", "Ki"), "mu0 * S / (Ks + S + S^2 * (1 / Ki))", ("Ks", "Ki")),
    "contois": Law(("S", "X", "mu_max", "Kc"), "mu_max * S / (Kc * X + S)", ("Kc",)),
    "hill": Law(("S", "mu_max", "K", "n"), "mu_max * S^n / (K^n + S^n)", ("K",)),
    "tessier": Law(("S", "mu_max", "Ks"), "mu_max * (1 - exp(-S / Ks))", ("Ks",)),
    "blackman": Law(("S", "mu_max", "Ks"), "mu_max * min(S / Ks, 1)", ("Ks",)),
    "moser": Law(("S", "mu_max", "K", "n"), "mu_max * S^n / (K + S^n)", ("K",)),
    "logistic": Law(("X", "mu_max", "X_max"), "mu_max * (1 - X / X_max)", ("X_max",)),
    "inhibition": Law(("P", "Kp"), "Kp / (Kp + P)", ("Kp",)),
    "aiba": Law(("P", "k"), "exp(-k * P)", ("k",)),
    "levenspiel": Law(("P", "P_max", "n"), "max(1 - P / P_max, 0)^n", ("P_max",)),
    "arrhenius": Law(("T", "factor", "energy"), "factor * exp(-energy / (8.314462618 * T))", ()),
    # At a small optical depth a series is used, since the closed form tends to 0 / 0.
    "tamiya": Law(
        ("depth", "mu_max", "light"),
        "mu_max * where(depth < 1e-4, light / (mu_max + light) * (1 - depth / 2 * mu_max / (mu_max + light)),"
        " log((mu_max + light) / (mu_max + light * exp(-depth))) / max(depth, 1e-4))",
        ("light",),
    ),
}

_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = ("exp", "log", "abs", "floor", "ceil", *_CIRCULAR, *(f"arc{title}" for title in _CIRCULAR))
COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")

# How many arguments each function takes. None stands for two or more.
ARITY: dict[str, int | None] = {
    **dict.fromkeys([*_PLAIN, "sqrt", "log10", "log2", "factorial"], 1),
    "min": None,
    "max": None,
    "where": 3,
    **{title: len(law.arguments) for title, law in LAWS.items()},
}


@functools.cache
def operations(xp: ModuleType) -> dict[str, Callable]:
    """Return every operator and function except the rate laws, for `numpy` or `jax.numpy`. True is 1 and false 0."""

    def truth(test: Callable) -> Callable:
        return lambda *values: xp.where(test(*values), 1.0, 0.0)

    def folded(pair: Callable) -> Callable:
        return lambda *values: functools.reduce(pair, values)

    def where(condition: ArrayLike, chosen: ArrayLike, other: ArrayLike) -> Any:
        return xp.where(condition != 0, chosen, other)

    return {
        **{title: getattr(xp, title) for title in (*_PLAIN, "divide")},
        **{title: truth(getattr(xp, title)) for title in (*COMPARISONS, "logical_and", "logical_or", "logical_not")},
        "add": operator.add,
        "subtract": operator.sub,
        "multiply": operator.mul,
        "negative": operator.neg,
        "power": functools.partial(safe.power, xp=xp),
        "sqrt": np.sqrt if xp is np else safe.sqrt,
        "log10": lambda value: safe.whole_if_nearly(xp.log10(value), xp),
        "logarithm": lambda value, base: safe.whole_if_nearly(xp.log(value) / xp.log(base), xp),
        "factorial": functools.partial(safe.factorial, xp=xp),
        "min": folded(xp.minimum),
        "max": folded(xp.maximum),
        "where": where,
    }
