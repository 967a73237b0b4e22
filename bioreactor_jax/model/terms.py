"""Deduce from the form of each mass balance how its state behaves near zero."""

import functools
from collections.abc import Callable, Container, Mapping
from typing import TypeVar

from bioreactor_jax.model.expression import ZERO, Expression, call, name
from bioreactor_jax.model.functions import LAWS
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import parse_formula
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.model.switches import is_negated
from bioreactor_jax.numerics.rows import Rows

T = TypeVar("T")


def _finding(analysis: Callable[[Structure], T]) -> Callable[[Structure], T]:
    @functools.lru_cache(maxsize=256)
    @functools.wraps(analysis)
    def found(structure: Structure) -> T:
        return structure.findings[analysis.__name__] if analysis.__name__ in structure.findings else analysis(structure)

    return found


def vanishes(formula: Expression, title: str, definitions: Mapping[str, Expression], smoothly: bool = False) -> bool:
    """Return whether the form of `formula` shows that it is zero wherever `title` is.

    With `smoothly`, it does not count if a condition such as `title > 0` merely switches it off.
    """

    def test(zeros: Container[object], definitions: Mapping[str, Expression], root: Expression) -> bool:
        @functools.cache
        def zero(node: Expression) -> bool:
            if node.operator == "name":
                return node.value in zeros or (node.value in definitions and zero(definitions[str(node.value)]))
            parts = list(map(zero, node.arguments))
            if law := LAWS.get(node.operator):
                given = {argument for argument, part in zip(law.arguments, parts, strict=True) if part}
                return "S" in given if node.operator == "tessier" else test(given, {}, parse_formula(law.formula))
            if node.operator in ("multiply", "min"):
                return any(parts)
            if node.operator in ("divide", "negative", "power", "sqrt", "abs", "tanh"):
                return parts[0]
            if node.operator == "where":
                test_, *_ = node.arguments
                closed = test_.operator == "greater" and zero(test_.arguments[0]) and test_.arguments[1] == ZERO
                return parts[2] and (parts[1] or (closed and not smoothly))
            return all(parts) if node.operator in ("add", "subtract", "max") else node == ZERO

        return zero(root)

    return test({title}, definitions, formula)


def may_be_negative(formula: Expression, structure: Structure) -> bool:
    """Return whether a formula may be negative, as by a minus sign or signed state. Parameters count as positive."""
    signed = {title for title, flag in zip(structure.states, structure.signed, strict=True) if flag}
    return any(
        node.operator in ("subtract", "logistic", "network", "root") or is_negated(node) or node.value in signed
        for node in structure.reachable([formula])
    )


@functools.lru_cache(maxsize=256)
def balances(structure: Structure) -> tuple[tuple[Expression, ...], ...]:
    """Return, for each state, the terms of its drift."""
    terms = [[] if extra == ZERO else [extra] for extra in structure.extra_drift]
    for channel in structure.channels:
        for index, amount in channel.jump:
            terms[index].append(amount * channel.rate)
    return tuple(map(tuple, terms))


@_finding
def regrowing(structure: Structure) -> tuple[bool, ...]:
    """Return, for each state, whether it may be autocatalytic, so that even a trace of it can grow to matter."""

    def gains(title: str, term: Expression) -> bool:
        nodes = [*term.nodes(), *(node for node in structure.reachable([term]) if node.operator == "network")]
        opaque = any(node.operator in ("python", "network") and name(title) in node.arguments for node in nodes)
        opaque |= title in structure.reads(node for node in structure.reachable([term]) if node.operator == "root")
        return not is_negated(term) and (opaque or vanishes(term, title, structure.definitions))

    pairs = zip(structure.states, balances(structure), strict=True)
    return tuple(any(gains(title, term) for term in terms) for title, terms in pairs)


@functools.lru_cache(maxsize=256)
def cancelling(structure: Structure) -> tuple[bool, ...]:
    """Return, for each state, whether its drift may be a difference of terms that stay large while it is tiny."""

    def differs(title: str, term: Expression) -> bool:
        return may_be_negative(term, structure) and not vanishes(term, title, structure.definitions)

    pairs = zip(structure.states, balances(structure), strict=True)
    return tuple(any(differs(title, term) for term in terms) for title, terms in pairs)


@_finding
def fading_at_switch(structure: Structure) -> tuple[str, ...]:
    """Return the species that may reach zero tangentially, as under a half-order rate, and then flip a switch."""

    def fades(title: str, terms: tuple[Expression, ...]) -> bool:
        losses = list(filter(is_negated, terms))
        roots = [node for node in structure.reachable(losses) if node.operator in ("sqrt", "power", "hill", "moser")]
        roots = [root for root in roots if not (isinstance(order := root.arguments[-1].value, float) and order >= 1)]
        return title in structure.reads(root.arguments[0] for root in roots) and all(
            vanishes(loss, title, structure.definitions, smoothly=True) for loss in losses
        )

    def jumps(title: str) -> bool:
        tests = {
            switch.node
            for switch in structure.switches.thresholds
            if switch.node and {*switch.node.arguments} == {name(title), ZERO}
        }
        formulas = [
            formula
            for formula in structure.motion()
            if not vanishes(formula, title, structure.definitions, smoothly=True)
        ]
        return bool(
            tests.intersection(structure.reachable([*formulas, *(trigger.when for trigger in structure.triggers)]))
        )

    pairs = zip(structure.states, balances(structure), strict=True)
    return tuple(title for title, terms in pairs if fades(title, terms) and jumps(title))


@_finding
def noise_count(structure: Structure) -> int:
    """Return the number of independent normal variables in the process noise, at most one per state."""
    alone = {channel.jump[0][0] for channel in structure.noisy_channels if len(channel.jump) == 1}
    alone |= {index for index, level in enumerate(structure.diffusion) if level != ZERO}
    return min(len(alone) + sum(len(channel.jump) > 1 for channel in structure.noisy_channels), len(structure.states))


def gross_drift(model: Model, scope: Scope) -> Rows:
    """Return the summed magnitude of the terms of each state's drift if these may cancel, and otherwise zero."""
    if recorded := model.structure.findings.get("gross_drift"):
        return scope.rows(recorded)
    pairs = zip(balances(model.structure), cancelling(model.structure), strict=True)
    return scope.rows([magnitude(balance, scope) if cancels else ZERO for balance, cancels in pairs])


def magnitude(formulas: tuple[Expression, ...], scope: Scope) -> Expression:
    """Return the sum of `formulas` with every term taken as positive. Their rounding error is proportional to it."""

    @functools.cache
    def gross(node: Expression) -> Expression:
        if node.operator == "name" and node.value in scope.definitions and node.value not in scope.bindings:
            return gross(scope.definitions[str(node.value)])
        if node.operator in ("add", "subtract", "negative", "abs", "min", "max"):
            return sum(map(gross, node.arguments), ZERO)
        if node.operator == "multiply":
            return gross(node.arguments[0]) * gross(node.arguments[1])
        if node.operator == "divide":
            return gross(node.arguments[0]) / call("abs", node.arguments[1])
        if node.operator == "where":
            return call("where", node.arguments[0], *map(gross, node.arguments[1:]))
        return call("abs", node)

    return sum(map(gross, formulas), ZERO)
