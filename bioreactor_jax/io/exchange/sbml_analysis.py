"""Infer what SBML does not state: which variable an algebraic rule determines, and which species can go negative."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, collected_warnings
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.algebraic import root_node
from bioreactor_jax.model.checks import root_counts
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import as_expression, parse_equation
from bioreactor_jax.model.switches import LOGICAL
from bioreactor_jax.model.terms import vanishes

Tables = Mapping[str, Any]


def matched(candidates: Sequence[Sequence[str]]) -> list[str]:
    """Assign each algebraic rule one of its candidate variables, so that no variable is assigned twice."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    keys = list(dict.fromkeys(key for own in candidates for key in own))
    graph = np.array([[key in own for key in keys] for own in candidates], int).reshape(len(candidates), len(keys))
    chosen = maximum_bipartite_matching(csr_array(graph), "column") if keys else [-1] * len(candidates)
    for number in (number for number, place in enumerate(chosen, 1) if place < 0):
        raise InputError(
            f"algebraic rule {number} has no variable to settle: all in it are constant, or set otherwise."
        )
    return [keys[place] for place in chosen]


def _definitions(tables: Tables) -> dict[str, Expression]:
    entries = (tables["expressions"] | tables["parameters"]).items()
    given = {title: own.get("formula", own.get("value")) if isinstance(own, dict) else own for title, own in entries}
    return {title: as_expression(value) for title, value in given.items()}


def bounds_around(title: str, guess: float, tables: Tables) -> list[float]:
    """Return the widest trial bounds around `guess` within which the variable's rule has one root at time zero."""
    candidates = [[-math.inf, math.inf]]
    candidates += [sorted([0, factor * guess]) for factor in (math.inf, 100, 10, 3, 1.5) if guess]
    candidates += [sorted([guess / factor, guess * factor]) for factor in (3, 1.5) if guess]
    for bounds in candidates:
        entries = tables["algebraic"] | {title: tables["algebraic"][title] | {"bounds": bounds}}
        with collected_warnings(), np.errstate(all="ignore"):
            model = Model(**{**tables, "algebraic": entries})
            scope = dynamics.evaluate(model, dynamics.initial_state(model, xp=np), 0.0, np)
            if root_counts(root_node(model.structure.definitions[title]), scope) in (None, 1):
                return bounds
    return candidates[0]


def may_turn_negative(tables: Tables) -> set[str]:
    """Return the species whose balances, judged by their form, do not keep them at or above zero.

    Clipping the others at zero only removes rounding errors, which would make a square root or a logarithm fail.
    """
    definitions, species = _definitions(tables), tables["species"]
    gains: dict[str, list[Expression]] = {title: [as_expression(own["initial"])] for title, own in species.items()}
    for changes in (*(event["set"] for event in tables["events"].values()), tables.get("start", {}).get("set", {})):
        for title in changes.keys() & species.keys():
            gains[title].append(as_expression(changes[title]))
    for entry in tables["reactions"].values():
        (reactants, products), rate = parse_equation(entry["equation"]), as_expression(entry["rate"])
        for title, amount in (*((title, -amount) for title, amount in reactants), *products):
            gains[title] += [] if vanishes(rate, title, definitions) else [amount * rate]
    safe = {title for title, own in species.items() if not own.get("signed")}
    entries = tables["parameters"].items()
    doubted = {title for title, own in entries if isinstance(own, dict) and own.get("bounds", [0])[0] < 0}

    @functools.cache
    def positive(node: Expression) -> bool:
        if node.operator == "number":
            return float(node.value) >= 0  # type: ignore[arg-type]
        if node.operator == "name":
            title = str(node.value)
            return (
                title in safe
                or title == "t"
                or (title in definitions and title not in doubted and positive(definitions[title]))
            )
        if node.operator in ("add", "multiply", "divide", "min", "where", "power"):
            parts = {"where": node.arguments[1:], "power": node.arguments[:1]}.get(node.operator, node.arguments)
            return all(map(positive, parts))
        return (
            any(map(positive, node.arguments))
            if node.operator == "max"
            else node.operator in ("exp", "abs", "sqrt", *LOGICAL)
        )

    while lost := {title for title in safe if not all(map(positive, gains[title]))}:
        safe -= lost
        positive.cache_clear()
    return species.keys() - safe
