"""Evaluate a large model's formulas in vectorised groups of the same form, so that each form is compiled once."""

import functools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bioreactor_jax.model.expression import Expression, name
from bioreactor_jax.model.python_functions import PythonFunction
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.values import Values
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.rows import Rows
from bioreactor_jax.numerics.shared import is_shared
from bioreactor_jax.numerics.tape import play
from bioreactor_jax.numerics.trees import real_type

FEWEST_IN_GROUP = 3
# The terms of a longer sum are evaluated in groups too.
LONGEST_SUM = 16

Column = tuple[Expression, ...]


TAPES = "tapes."  # The name under which a stand-in model (see outline.py) holds its numbers and tapes.


class Playing(NamedTuple):
    """The value of a "tape" node, whose arguments are the tape's inputs. A "result" node picks one of its outputs."""

    tape: int
    registers: int
    results: int


class GroupedScope(Scope):
    bindings: Values

    def rows(self, formulas: Sequence[Expression]) -> Rows:
        groups, form, parts, alone = defaultdict(list), self._forms(), [], []
        for formula in dict.fromkeys(formulas):
            groups[None if self._is_leaf(self._unfolded(formula)) else form(formula)].append(formula)
        for key, group in groups.items():
            if key is None or len(group) >= FEWEST_IN_GROUP:
                parts.append((group, (self._gathered if key is None else self._together)(tuple(group))))
            else:
                alone += group
        parts.append((alone, rows.stacked(list(map(self, alone)))))
        places = {formula: number for number, formula in enumerate(member for group, _ in parts for member in group)}
        return rows.picked(rows.joined(*(values for _, values in parts)), map(places.__getitem__, formulas))

    def _compute(self, node: Expression) -> Any:
        if isinstance(node.value, Playing):
            numbers, *tapes = self.bindings[TAPES].arrays
            inputs = jnp.asarray(self._gathered(node.arguments), real_type())
            return play(tapes[node.value.tape], numbers, inputs, *node.value[1:])
        if node.operator == "add" and len(terms := _addends(node)) > LONGEST_SUM:
            return rows.folded(jnp.add, self.rows(terms))
        return super()._compute(node)

    def _unfolded(self, node: Expression) -> Expression:
        while node.operator == "name" and node.value not in self.bindings:
            node = self.definitions[str(node.value)]
        return node

    def _is_leaf(self, node: Expression) -> bool:
        return node.operator in ("name", "number", "result") or node in self.held

    def _forms(self) -> Any:
        """Return a function that gives the same number to formulas that differ only in their leaves."""
        numbers: dict[Hashable, int] = {}

        @functools.cache
        def form(node: Expression) -> int:
            key: Hashable
            if self._is_leaf(node := self._unfolded(node)):
                key = node if is_shared(self.bindings.loose.get(str(node.value))) else self._reads(node)
            else:
                exponent = self._unfolded(node.arguments[1]) if node.operator == "power" else node
                function = node.value.form if isinstance(node.value, PythonFunction) else node.value
                # An integer power is computed by multiplication, so its exponent must stay a constant.
                whole = exponent.value if isinstance(exponent.value, float) and exponent.value.is_integer() else None
                key = node.operator, function, whole, *map(form, node.arguments)
            return numbers.setdefault(key, len(numbers))

        return form

    def _reads(self, leaf: Expression) -> tuple[bool, bool]:
        return bool(leaf.names & self.moving), bool(leaf.names & self.flows)

    def _gathered(self, column: Column) -> Rows:
        """Return the values of a column of leaves, such as names and numbers, as rows."""
        packed: dict[int | Expression, dict[int, int]] = defaultdict(dict)
        loose: dict[bool, dict[int, Any]] = defaultdict(dict)  # Literals go apart, for NumPy to stack.
        for number, leaf in enumerate(map(self._unfolded, column)):
            if leaf.operator == "result":
                packed[leaf.arguments[0]][number] = int(leaf.value)  # type: ignore[arg-type]
            elif leaf.value not in self.definitions and (place := self.bindings.place(leaf.value)):
                packed[place[0]][number] = place[1]
            else:
                loose[leaf.operator == "number"][number] = self(leaf)

        def whole(pack: int | Expression) -> Rows:
            return self.bindings.packs[pack].rows if isinstance(pack, int) else self(pack)

        return rows.assembled(
            [(list(found), rows.picked(whole(pack), found.values())) for pack, found in packed.items()]
            + [(list(found), rows.stacked(list(found.values()))) for found in loose.values()]
        )

    def _together(self, group: Column) -> Rows:
        slots: dict[str, Rows] = {}
        moving, flows = set(self.moving), set(self.flows)

        @functools.cache
        def template(column: Column) -> Expression:
            if len(set(column)) == 1:
                self(column[0])  # Cache the shared part, so that all groups reuse it.
                return column[0]
            first, *_ = column = tuple(map(self._unfolded, column))
            if len(set(column)) == 1:
                return template(column)
            if not self._is_leaf(first):
                parts = zip(*(expression.arguments for expression in column), strict=True)
                return Expression(first.operator, tuple(map(template, parts)), first.value)
            title = f"slot.{len(self.bindings.loose)}.{len(slots)}"
            slots[title] = self._gathered(column)
            for names, reads in zip((moving, flows), self._reads(first), strict=True):
                names.update([title] * reads)
            return name(title)

        formula = template(group)

        def member(values: dict[str, Any], _: Array) -> Any:
            scope = GroupedScope(self.definitions, self.bindings | values, moving, self.xp, flows, self.held)
            scope.known |= self.known
            return scope(formula)

        return jax.vmap(member)(slots, jnp.arange(len(group)))


def _addends(node: Expression) -> list[Expression]:
    return [addend for part in node.arguments for addend in _addends(part)] if node.operator == "add" else [node]
