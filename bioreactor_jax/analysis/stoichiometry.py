"""What the yields alone imply: invariants, bounds and elemental balances."""

import functools
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.checks import check_single, check_start
from bioreactor_jax.model.declaration import slots
from bioreactor_jax.model.expression import ZERO, Expression, name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scheme import Reaction
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.structure import NUMBER, Structure
from bioreactor_jax.numerics.ranks import independent_rows
from bioreactor_jax.numerics.shared import Shared
from bioreactor_jax.numerics.trees import real_type
from bioreactor_jax.results.base import Named


@functools.lru_cache(maxsize=256)
def generic(structure: Structure) -> Model:
    """Return a model of this structure with pseudo-random numbers, so that no relation holds by coincidence."""
    titles = [title for title, table, key in slots(structure.declaration) if table.get(key) is NUMBER]
    generator = np.random.default_rng(0)

    def arbitrary(form: jax.ShapeDtypeStruct) -> jax.Array:
        return (generator.uniform(-1, 1, form.shape) / np.sqrt(max(form.shape[-1:], default=1))).astype(form.dtype)  # type: ignore[return-value]

    values = dict(zip(titles, generator.uniform(0.2, 0.9, len(titles)), strict=True))
    layouts = structure.weights | {title: shared.layout for title, shared in structure.closures.items()}
    values |= {title: Shared(tuple(map(arbitrary, layout.arrays)), layout) for title, layout in layouts.items()}
    return Model.tree_unflatten((structure, tuple(values)), list(values.values()))


def at_start(model: Model) -> Scope:
    """Return a NumPy scope for the model's formulas at the initial values."""
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        return dynamics.evaluate(model, dynamics.initial_state(model, xp=np), 0.0, np)


def checked_start(model: Model, task: str) -> Scope:
    check_single(model, task)
    check_start(model)
    return at_start(model)


def table_of(scope: Scope, rows: Sequence[Sequence[Expression]], columns: int) -> Any:
    """Evaluate a matrix of formulas."""
    xp: ModuleType = scope.xp
    kind = np.float64 if xp is np else real_type()
    return xp.asarray([[scope(entry) for entry in row] for row in rows], kind).reshape(len(rows), columns)


def yield_formulas(structure: Structure, reactions: Sequence[Reaction]) -> list[list[Expression]]:
    """Return the yield matrix as formulas, with shape (states, reactions)."""
    columns = [reaction.net for reaction in reactions]
    return [[column.get(title, ZERO) for column in columns] for title in structure.states]


def yield_matrix(structure: Structure, scope: Scope) -> Any:
    return table_of(scope, yield_formulas(structure, structure.reactions), len(structure.reactions))


def check_constant_yields(structure: Structure, task: str) -> None:
    if not structure.reactions:
        raise InputError(f"{task} works from the scheme, and this model has no [reactions].")
    for reaction in structure.reactions:
        for title, amount in reaction.net.items():
            if amount.names & (structure.moving | structure.timed):
                raise InputError(
                    f"{task} needs constant yields, but that of {title} in '{reaction.name}' varies with the state or "
                    "the time. Split the reaction into ones with constant yields."
                )


def biomasses(structure: Structure) -> tuple[str, ...]:
    """Return the species that are made by a reaction whose rate is proportional to them."""

    def factors(formula: Expression) -> list[Expression]:
        if formula.operator == "divide":
            return factors(formula.arguments[0])
        if formula.operator == "name" and formula.value in structure.definitions:
            return factors(structure.definitions[str(formula.value)])
        return (
            [factor for part in formula.arguments for factor in factors(part)]
            if formula.operator == "multiply"
            else [formula]
        )

    made = {
        title
        for reaction in structure.reactions
        for title, _ in reaction.products
        if name(title) in factors(reaction.rate)
    }
    return tuple(title for title in structure.states if title in made)


def leading_order(structure: Structure) -> list[int]:
    """Return the indices of the states in order of preference as leading species.

    Those with no feed or transfer come first, and among them those whose yields are plain numbers.
    """
    fed = {*structure.feeds, *(title for transfer in structure.transfers for title in transfer.net)}
    rows = yield_formulas(structure, structure.reactions)
    named = [sum(bool(entry.names) for entry in row) / max(sum(entry != ZERO for entry in row), 1) for row in rows]
    return sorted(range(len(rows)), key=lambda index: (structure.states[index] in fed, named[index]))


def invariants(model: Model, leading: Iterable[str] | None = None) -> Named:
    """The sums of species that no reaction changes, as {species: {species: coefficient}}.

    Each is one species plus multiples of the `leading` ones, which by default are chosen among those that are not fed.
    """
    structure, species = model.structure, model.structure.declaration["species"]
    check_constant_yields(structure, "the search for invariants")
    yields = yield_matrix(structure, checked_start(model, "the search for invariants"))
    given = None if leading is None else list(leading)
    for title in set(given or ()).difference(species):
        raise unknown("species", title, species)
    rows = independent_rows(yields, leading_order(structure) if given is None else map(model.states.index, given))
    if len(rows) < len(independent_rows(yields)):
        raise InputError(f"the yields of {', '.join(given or ())} do not span the reactions. Choose other species.")
    weights = -yields @ np.linalg.pinv(yields[rows])
    found = Named()
    for index, title in enumerate(species):
        if index not in rows:
            significant = np.abs(weights[index]) * np.abs(yields[rows]).max(1) > 1e-12 * np.abs(yields[index]).max()
            others = {
                model.states[row]: float(w)
                for row, w, kept in zip(rows, weights[index], significant, strict=True)
                if kept
            }
            found[title] = {title: 1.0, **others}
    return found


def bounds(model: Model) -> Named:
    """For each species, a concentration that it never exceeds, or infinity if none follows from the scheme.

    It holds for any kinetics whose rates are not negative, from the initial values, while the inputs stay as they are.
    """
    from scipy.optimize import linprog

    structure, entries = model.structure, model.structure.declaration["species"]
    check_constant_yields(structure, "the search for bounds")
    scope, count = checked_start(model, "the search for bounds"), len(entries)
    lines = (*structure.reactions, *structure.transfers)
    yields = table_of(scope, yield_formulas(structure, lines), len(lines))[:count]
    # A transfer may run either way, unless it only takes a species out in proportion to it.
    either = [
        index >= len(structure.reactions)
        and not (len(line.net) == 1 and name(next(iter(line.net))) in line.rate.factors())
        for index, line in enumerate(lines)
    ]
    varying = structure.moving | structure.timed
    reactor = structure.declaration["reactor"]
    usable = [
        structure.extra_drift[index] == ZERO
        and not structure.signed[index]
        and not {f"{title}.washout", f"{title}.retained", *structure.feeds.get(title, ZERO).names} & varying
        and not ("evaporation" in reactor or ("volume" in reactor and "retained" in entry))  # These concentrate it.
        for index, (title, entry) in enumerate(entries.items())
    ]
    start, main_feed, washout, retained = (
        np.array([scope[f"{title}.{key}"] if key in entry else default for title, entry in entries.items()], float)
        for key, default in (("initial", 0), ("feed", 0), ("washout", 1), ("retained", 0))
    )
    named = [[scope(contents.get(title, ZERO)) for title in entries] for contents in structure.feed_contents.values()]
    feeds, washout = np.array([main_feed, *named], float), washout - retained
    best = np.full(count, np.inf)
    # A weighted sum washes out at least as fast as its slowest species, so each washout is tried as the slowest.
    for slowest in np.unique(washout) if not structure.triggers else ():
        allowed = [
            (0, None if eligible and rate >= slowest and (slowest > 0 or not fed) else 0)
            for eligible, rate, fed in zip(usable, washout, np.abs(feeds).sum(0), strict=True)
        ]
        rows = np.vstack([yields.T, -yields.T[either], start, feeds / (slowest or 1)])
        system = np.c_[rows, np.where(np.arange(len(rows)) < len(rows) - 1 - len(feeds), 0, -1)]
        for index in (row for row in range(count) if allowed[row][1] is None):
            ranges = [*allowed[:index], (1, 1), *allowed[index + 1 :], (0, None)]
            if (answer := linprog(np.eye(count + 1)[-1], system, np.zeros(len(rows)), bounds=ranges)).success:
                best[index] = min(best[index], answer.fun)
    return Named(zip(entries, best.tolist(), strict=True))


def balances(model: Model) -> Named:
    """Check whether each reaction conserves the elements that the species list as their `composition`.

    Returns {element: {reaction: the share of its turnover that the reaction creates}}.

    Zero is a closed balance. A species that does not list an element has none of it.
    """
    structure, scope = model.structure, checked_start(model, "the check of balances")
    if not structure.compositions:
        raise InputError("no species has a composition. Write, for example, composition = { COD = 1.07, C = 0.033 }.")
    found, yields = Named(), yield_matrix(structure, scope)
    for element in dict.fromkeys(key for table in structure.compositions.values() for key in table):
        contents = table_of(
            scope, [[structure.compositions.get(title, {}).get(element, ZERO)] for title in model.states], 1
        )
        turnover = np.maximum(*(np.maximum(sign * contents * yields, 0).sum(0) for sign in (1, -1)))
        shares = (contents * yields).sum(0) / np.where(turnover == 0, 1, turnover)
        found[element] = {
            reaction.name: float(share)
            for reaction, share in zip(structure.reactions, shares.round(12) + 0.0, strict=True)
        }
    return found
