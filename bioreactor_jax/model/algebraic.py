"""Turn the [algebraic] variables into formulas, so that every method can treat them as expressions."""

import functools
import math
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

from bioreactor_jax.errors import InputError, located
from bioreactor_jax.model.equations import GIVEN, UNKNOWN, Equations
from bioreactor_jax.model.expression import Expression, name, number
from bioreactor_jax.model.functions import LAWS
from bioreactor_jax.model.parser import parse_formula

Definitions = Mapping[str, Expression]


def root_definitions(
    entries: Mapping[str, dict],
    definitions: Definitions,
    read: Callable[[str, object], Expression],
    whole: Container[str],
) -> dict[str, Expression]:
    """Return a formula that solves for each algebraic variable. Coupled variables are solved together.

    `whole` holds the names that stand for pytrees, such as weights, and not for single numbers.
    """
    zeros = {title: read(f"[algebraic] {title}: zero", entry["zero"]) for title, entry in entries.items()}
    reach = {title: _reached(zero.names, {**definitions, **zeros}) for title, zero in zeros.items()}
    found: dict[str, Expression] = {}
    for title in entries:
        with located(f"[algebraic] {title}"):
            if title not in reach[title]:
                raise InputError(
                    f"its `zero` does not depend on {title}, and so cannot be solved for it. "
                    "A condition on the states alone has a higher index: differentiate it until the variable appears."
                )
            if title in found:
                continue
            group = [other for other in entries if other in reach[title] and title in reach[other]]
            bounds = [_bound(entries[other]["bounds"][side], read) for side in (0, 1) for other in group]
            guesses = [name(f"{other}.initial") if "initial" in entries[other] else number(1) for other in group]
            equations, givens = _equations(group, [zeros[other] for other in group], definitions)
            if any(given.value in whole for given in givens):
                raise InputError(
                    f"in its `zero`, {title} cannot be an input of a network or of a function with weights."
                )
            node = Expression("root", (*bounds, *guesses, *givens), equations)
        found |= {
            other: Expression("result", (node,), place) if len(group) > 1 else node for place, other in enumerate(group)
        }
    return {title: found[title] for title in entries}


def _bound(given: Any, read: Callable[[str, object], Expression]) -> Expression:
    return number(given) if isinstance(given, float) and math.isinf(given) else read("bounds", given)


def _reached(names: Iterable[str], definitions: Definitions) -> set[str]:
    found, pending = set(), list(names)
    while pending:
        if (title := pending.pop()) not in found:
            found.add(title)
            pending.extend(definitions[title].names if title in definitions else ())
    return found


def _equations(
    group: list[str], zeros: list[Expression], definitions: Definitions
) -> tuple[Equations, list[Expression]]:
    """Return the equations of a group, and their "givens": the subformulas that depend on no unknown.

    The givens are computed outside the solver, so that this is done once and their switches are located.
    """
    givens: dict[Expression, int] = {}

    @functools.cache
    def depends(title: str) -> bool:
        return title in group or (title in definitions and any(map(depends, definitions[title].names)))

    @functools.cache
    def inner(node: Expression) -> Expression:
        if node.operator == "number":
            return node
        if not any(map(depends, node.names)):
            return name(GIVEN(givens.setdefault(node, len(givens))))
        if node.operator == "name":
            title = str(node.value)
            return name(UNKNOWN(group.index(title))) if title in group else inner(definitions[title])
        if law := LAWS.get(node.operator):
            return inner(parse_formula(law.formula).substituted(dict(zip(law.arguments, node.arguments, strict=True))))
        return Expression(node.operator, tuple(map(inner, node.arguments)), node.value)

    return Equations(tuple(map(inner, zeros))), list(givens)


def root_node(definition: Expression) -> Expression:
    return definition if definition.operator == "root" else definition.arguments[0]
