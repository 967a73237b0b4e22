"""The symbolic mass balances, rewritten in terms of the readings and of invariants that involve no unknown."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.analysis.algebra import Algebra
from bioreactor_jax.analysis.sensor_forms import SensorForm
from bioreactor_jax.analysis.stoichiometry import leading_order, table_of, yield_formulas
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.expression import ZERO, Expression
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.numerics import ranks
from bioreactor_jax.numerics.rows import Rows
from bioreactor_jax.observers.kinetics import Kinetics, reading_of, transport_formulas, with_readings

if TYPE_CHECKING:
    from sympy import Expr, Matrix, Symbol

# With more independent reactions than this, solving symbolically for the hidden species takes too long.
MOST_REACTIONS = 8


class Row(NamedTuple):
    """The balance of one sensor: value' = yields φ + transport. For a sensor of rates, the value is zero."""

    form: SensorForm
    value: "Expr"
    yields: "Matrix"
    transport: "Expr"


class Reconstruction(NamedTuple):
    """The states as formulas of the readings, the given states, the invariants and any unknown yields."""

    states: dict[str, Expression]
    invariants: list[Expression]  # Formulas of the states.
    slopes: list[Expression]
    direct: list[SensorForm]

    def scope(self, model: Model, invariants: jax.Array, signal: Rows, time: Time) -> tuple[Scope, jax.Array]:
        """Return a scope at the reconstructed state, and that state. The model must have its unknowns bound.

        A state that cannot be reconstructed keeps its initial value.
        """
        model = with_readings(model, signal).bind(
            {f"invariant.{index}": invariant for index, invariant in enumerate(invariants)}
        )
        initial = dynamics.initial_state(model)
        first = dynamics.evaluate(model, initial, time)
        state = [
            dynamics.like(first(self.states[title]), x) if title in self.states else x
            for title, x in zip(model.states, initial, strict=True)
        ]
        return dynamics.evaluate(model, state, time), jnp.stack(state)

    def of_state(self, model: Model, state: jax.Array) -> jax.Array:
        return vector(dynamics.evaluate(model, tuple(state), 0.0, clip=False), self.invariants)

    def start(self, model: Model, state: jax.Array, signal: Rows) -> jax.Array:
        """Return the invariants of the initial state, with each directly measured state replaced by its reading."""
        scope = dynamics.evaluate(with_readings(model, signal), tuple(state), 0.0)
        for form in self.direct:
            if len(read := [index for index, weight in enumerate(form.weights) if weight != ZERO]) == 1:
                state = state.at[read[0]].set(scope(reading_of(form) / form.weights[read[0]]))
        return self.of_state(model, state)


def vector(scope: Scope, formulas: Sequence[Expression]) -> jax.Array:
    return table_of(scope, [formulas], len(formulas))[0]


class Balances:
    """The balances x' = yields φ + transport, in which the rates φ contain the unknowns of `kinetics`.

    `given` are states whose values come from elsewhere, as "given.NAME". `watched` are further names that stay symbols
    of their own.
    """

    def __init__(
        self,
        structure: Structure,
        kinetics: Kinetics,
        forms: Sequence[SensorForm],
        given: Iterable[str] = (),
        watched: Iterable[str] = (),
    ) -> None:
        self.structure, self.unknown, self.given = structure, set(kinetics.unknown), list(given)
        self.algebra = algebra = Algebra(structure, [*kinetics.unknown, *watched])
        self.yields = algebra.matrix(yield_formulas(structure, structure.reactions), len(structure.reactions))
        self.transport = algebra.matrix([[formula] for formula in transport_formulas(structure, forms)], 1)
        self.rates = algebra.matrix([[rate] for rate in kinetics.rates], 1)
        self.rows = []
        for form in (candidate for candidate in forms if candidate.kind in ("states", "reactions")):
            weights, reading = algebra.matrix([list(form.weights)], len(form.weights)), algebra(reading_of(form))
            direct = form.kind == "states"
            self.rows.append(
                Row(form, reading, weights * self.yields, (weights * self.transport)[0])
                if direct
                else Row(form, 0, weights, -reading)
            )
        self._invariants = self._all_invariants()
        while True:
            self.solution = self._solved()
            used = {symbol for term in self.solution.values() for symbol in term.free_symbols}
            slopes = {
                invariant: self.measurable(slope)
                for invariant, (_, slope) in self._invariants.items()
                if invariant in used
            }
            if not (
                spoilt := [
                    invariant
                    for invariant, slope in slopes.items()
                    if slope is None or algebra.reads(slope) & self.unknown
                ]
            ):
                break
            del self._invariants[spoilt[-1]]
        self._slopes = slopes

    def _all_invariants(self) -> "dict[Symbol, tuple[Expr, Expr]]":
        """Return {symbol: (formula, time derivative)} for each reaction invariant.

        A measured sum of rates is treated as one more species, which stays at zero.
        """
        algebra, virtual = self.algebra, [row for row in self.rows if row.form.kind == "reactions"]
        yields = algebra.sympy.Matrix.vstack(self.yields, *(row.yields for row in virtual))
        both = algebra.sympy.Matrix(
            [*zip(algebra.states, self.transport, strict=True), *((0, row.transport) for row in virtual)]
        )
        numbers = algebra.numbers(yields)
        leading = ranks.independent_rows(numbers, leading_order(self.structure))
        columns, found = ranks.independent_rows(numbers[leading].T), {}
        solvable = 0 < len(leading) <= MOST_REACTIONS
        changes = yields[leading, columns].LUsolve(both[leading, :]) if solvable else None
        for index, inside in enumerate(ranks.spanned(numbers[leading], numbers)):
            if index not in leading and inside and (solvable or not numbers[index].any()):
                row = both[index, :] - yields[index, columns] * changes if solvable else both[index, :]
                found[algebra.symbol(f"pending.{index}")] = tuple(row)
        return found

    def _solved(self) -> "dict[Symbol, Expr]":
        algebra, sympy = self.algebra, self.algebra.sympy
        states = sympy.Matrix(algebra.states)
        equations = [(algebra.symbol(title), algebra.symbol(f"given.{title}")) for title in self.given]
        for row in (candidate for candidate in self.rows if candidate.form.kind == "states"):
            equations.append(((algebra.matrix([list(row.form.weights)], len(states)) * states)[0], row.value))
        equations += [(formula, symbol) for symbol, (formula, _) in self._invariants.items()]
        if not equations:
            return {}
        left, right = (sympy.Matrix(side) for side in zip(*equations, strict=True))
        system = left.jacobian(states).applyfunc(sympy.cancel)
        numbers = algebra.numbers(system)
        rows = ranks.independent_rows(numbers)
        columns, found = ranks.independent_rows(numbers[rows].T), ranks.spanned(numbers, np.eye(len(states)))
        values = system[rows, columns].LUsolve(right[rows, :])
        return {
            states[index]: sympy.expand(sympy.cancel(solved))
            for index, solved in zip(columns, values, strict=True)
            if found[index]
        }

    def needs(self, title: str) -> set[str]:
        """Return the unknowns in the formula of a state."""
        return self.algebra.reads(self.solution[self.algebra.symbol(title)]) & self.unknown

    def measurable(self, term: "Expr") -> "Expr | None":
        """Return the term with the states eliminated, or None if it needs one that cannot be reconstructed."""
        algebra = self.algebra
        term = algebra.sympy.expand(algebra.sympy.sympify(term, strict=True).xreplace(self.solution))
        found = {str(symbol) for symbol in self.solution}
        plain = {title for title in found if not self.needs(title)}
        if algebra.reads(term).intersection(self.structure.states) - plain:
            term = algebra.sympy.expand(algebra.sympy.cancel(term))
        return None if algebra.reads(term).intersection(self.structure.states) - plain else term

    def formula(self, term: "Expr") -> Expression:
        names = {invariant: self.algebra.symbol(f"invariant.{index}") for index, invariant in enumerate(self._slopes)}
        return self.algebra.formula(self.algebra.sympy.sympify(term, strict=True).xreplace(names))

    def reconstruction(self) -> Reconstruction:
        return Reconstruction(
            {str(symbol): self.formula(term) for symbol, term in self.solution.items()},
            [self.formula(self._invariants[invariant][0]) for invariant in self._slopes],
            [self.formula(slope) for slope in self._slopes.values()],
            [row.form for row in self.rows if row.form.kind == "states"],
        )
