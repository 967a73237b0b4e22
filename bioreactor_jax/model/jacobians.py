"""Sparse Jacobians of formulas with respect to the states. The cost depends on how many states each one reads."""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bioreactor_jax.model import dynamics, terms
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.rows import Rows
from bioreactor_jax.numerics.sparse import Sparse


@functools.lru_cache(maxsize=256)
def _pattern(structure: Structure, formulas: tuple[Expression, ...]) -> tuple[list[tuple[int, int]], np.ndarray]:
    """Return the sparsity pattern as (formula, state) pairs, and a colour for each state.

    No formula reads two states of the same colour, so these can share one directional derivative.
    """
    numbers = {title: number for number, title in enumerate(structure.states)}
    read = [sorted(numbers[title] for title in structure.reads([formula]) if title in numbers) for formula in formulas]
    neighbours: list[set[int]] = [set() for _ in numbers]
    for states in read:
        for state in states:
            neighbours[state].update(states)
    colours = np.full(len(numbers), -1)
    for state, others in enumerate(neighbours):
        taken = set(colours[list(others)])
        colours[state] = next(colour for colour in itertools.count() if colour not in taken)
    return [(formula, state) for formula, states in enumerate(read) for state in states], colours


def slopes(model: Model, formulas: Sequence[Expression], state: State, time: Time) -> Sparse:
    """Return the Jacobian of the formulas, with a row for each formula and a column for each state."""
    state, (places, colours) = dynamics.arranged(model, state), _pattern(model.structure, tuple(formulas))

    def values(state: State) -> Rows:
        return rows.like(dynamics.evaluate(model, state, time).rows(formulas), state[0])

    def column(index: int) -> Rows:
        return jax.jvp(
            lambda row: values(rows.replaced(state, index, row)), (state[index],), (jnp.ones_like(state[0]),)
        )[1]

    if rows.is_unrolled(state) or not places:
        columns = functools.cache(column)
        entries = tuple(columns(index)[formula] for formula, index in places)
    else:
        seeds = colours == np.arange(colours.max() + 1)[:, None]
        found = jax.vmap(lambda seed: jax.jvp(values, (state,), (rows.like(seed, state[0]),))[1])(seeds)
        flat = found.reshape(-1, *found.shape[2:])
        entries = rows.picked(flat, (colours[index] * len(formulas) + formula for formula, index in places))
    return Sparse(entries, places, (len(formulas), len(state)))


def drift_slopes(model: Model, state: State, time: Time) -> Sparse:
    """Return the Jacobian of the drift. Its terms are differentiated separately, since each reads few states."""
    owned = [(index, term) for index, balance in enumerate(terms.balances(model.structure)) for term in balance]
    of_terms = slopes(model, [term for _, term in owned], state, time)
    return Sparse.summing(of_terms.values, [(owned[k][0], j) for k, j in of_terms.places], (len(state),) * 2)


def time_scales(model: Model, state: State, time: Time) -> tuple[Array, Array]:
    """Return the rate of the fastest mode of the drift, and the largest diagonal entry of its Jacobian J.

    The first is the square root of the sum of |J_ij J_ji|. It does not depend on the units of the states, and it bounds
    the eigenvalues of J if they are real. The second is the fastest rate at which a state drives its own growth.
    """
    entries, places, _ = drift_slopes(*lax.stop_gradient((model, state, time)))
    numbers, zero = {place: number for number, place in enumerate(places)}, jnp.zeros_like(state[0])
    diagonal = rows.flagged(entries, (i == j for i, j in places))
    below = [(i, j) for i, j in places if i > j and (j, i) in numbers]
    pairs = (
        rows.picked(entries, (numbers[i, j] for i, j in below)),
        rows.picked(entries, (numbers[j, i] for i, j in below)),
    )
    products = rows.joined(rows.each(jnp.square, diagonal), rows.each(lambda a, b: 2 * jnp.abs(a * b), *pairs))
    return (
        jnp.sqrt(rows.folded(jnp.add, products)) if len(products) else zero,
        rows.largest(diagonal) if len(diagonal) else zero,
    )
