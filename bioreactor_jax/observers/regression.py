"""The linear regression that the estimators and adaptive controllers share: terms = Φ θ + v.

Φ and v are known on line. Each θ is a formula of the unknowns, such as a rate times a yield. The unknowns are recovered
from θ where possible.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from bioreactor_jax.analysis.stoichiometry import table_of
from bioreactor_jax.errors import InputError
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.spelling import spelled
from bioreactor_jax.numerics import ranks
from bioreactor_jax.observers.balances import Balances, vector

if TYPE_CHECKING:
    from sympy import Expr


class Regression(NamedTuple):
    parameters: list[Expression]  # θ, as formulas of the unknowns.
    regressors: list[list[Expression]]  # (terms, parameters)
    known: list[Expression]
    powers: dict[str, list[int]]  # An unknown that can be recovered is the product of these powers of θ.
    combinations: dict[str, int]  # By label, the index of each θ that contains an unknown that cannot be recovered.
    rank: int  # The rank of Φ at one moment. If it is below the number of parameters, the run must vary.

    def at(self, scope: Scope) -> tuple[jax.Array, jax.Array]:
        return table_of(scope, self.regressors, len(self.parameters)), vector(scope, self.known)

    def of_unknowns(self, model: Model) -> jax.Array:
        """Return θ for a model with its unknowns bound."""
        return vector(dynamics.evaluate(model, dynamics.initial_state(model), 0.0), self.parameters)

    def recovered(self, model: Model, parameters: jax.Array) -> Model:
        """Return the model with the unknowns that θ implies. An unknown keeps its value while a divisor is zero."""
        values = {}
        for title, powers in self.powers.items():
            factors = [(base, power) for base, power in zip(parameters, powers, strict=True) if power]
            blocked = jnp.asarray([base == 0 for base, power in factors if power < 0], bool).any()
            product = jnp.stack([jnp.where(blocked, 1, base) ** power for base, power in factors]).prod()
            values[title] = jnp.where(blocked, model.values[title], product)
        return model.bind(values)


def regression(balances: Balances, terms: "Sequence[Expr]") -> Regression:
    """Write the terms as Φ θ + v. Everything in them except the unknowns must be known on line."""
    algebra, structure = balances.algebra, balances.structure
    sympy, groups = algebra.sympy, [algebra.grouped(term, balances.unknown) for term in terms]

    def varies(term: "Expr") -> bool:
        read = algebra.reads(term) - balances.unknown
        moving = {*structure.states, *structure.declaration["inputs"], *structure.timed, *algebra.watched}
        return bool(read & moving) or any(
            title.startswith(("reading.", "pending.", "given.", "change.")) for title in read
        )

    columns: dict[Expr, Any] = {}
    for product in sorted(
        {product for group in groups for product in group} - {1},
        key=lambda product: (sympy.count_ops(product), str(product)),
    ):
        if varies(product):
            names = ", ".join(sorted(algebra.reads(product) & balances.unknown))
            raise InputError(
                f"the balances are not linear in {names}, or in any product of unknowns. Estimate the whole rate, "
                "or use observers.kalman or a filter."
            )
        column = sympy.Matrix([group.get(product, 0) for group in groups])
        row = next(index for index, entry in enumerate(column) if entry != 0)
        for other, earlier in list(columns.items()):
            ratio = sympy.cancel(column[row] / earlier[row]) if earlier[row] != 0 else None
            if (
                ratio is not None
                and not varies(ratio)
                and (column - ratio * earlier).applyfunc(sympy.cancel).is_zero_matrix
            ):
                product, column = other + ratio * product, columns.pop(other)
                break
        columns[product] = column
    parameters, matrix = list(columns), sympy.Matrix.hstack(sympy.zeros(len(terms), 0), *columns.values())
    powers = _powers(balances, parameters)
    formulas = [balances.formula(parameter) for parameter in parameters]
    return Regression(
        formulas,
        [[balances.formula(entry) for entry in matrix[row, :]] for row in range(len(terms))],
        [balances.formula(group.get(1, 0)) for group in groups],
        powers,
        {
            spelled(formulas[index]): index
            for index, parameter in enumerate(parameters)
            if (algebra.reads(parameter) & balances.unknown) - powers.keys()
        },
        ranks.rank(algebra.numbers(matrix)) if parameters else 0,
    )


def _powers(balances: Balances, parameters: "list[Expr]") -> dict[str, list[int]]:
    """Return, for each unknown that can be recovered, the integer powers of θ whose product it is.

    Where θ are products of powers of the unknowns, their logarithms form a linear system.
    """
    sympy, names = balances.algebra.sympy, sorted(balances.unknown)
    symbols = [balances.algebra.symbol(title) for title in names]
    tables = [parameter.as_powers_dict() for parameter in parameters]
    rows = [[table.get(symbol, 0) if table.keys() <= set(symbols) else 0 for symbol in symbols] for table in tables]
    exponents, found = sympy.Matrix(len(rows), len(names), [exponent for row in rows for exponent in row]).T, {}
    for index, title in enumerate(names if parameters else ()):
        try:
            solution, loose = exponents.gauss_jordan_solve(sympy.eye(len(names))[:, index])
        except ValueError:
            continue
        solution = solution.subs(dict.fromkeys(loose, 0))
        if all(power.is_Integer for power in solution):
            found[title] = [int(power) for power in solution]
    return found
