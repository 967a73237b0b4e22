"""Remove fast species from a scheme, by singular perturbation."""

import functools
from collections.abc import Container, Iterable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from bioreactor_jax.analysis.algebra import Algebra
from bioreactor_jax.analysis.stoichiometry import at_start, check_constant_yields, yield_formulas
from bioreactor_jax.errors import InputError, located, one_or_many, unknown, warn_of
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.checks import batch_size
from bioreactor_jax.model.declaration import Declaration
from bioreactor_jax.model.expression import ZERO, Expression, name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.spelling import spelled, spelled_equation
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.numerics.ranks import independent_rows
from bioreactor_jax.numerics.trees import is_traced

if TYPE_CHECKING:
    from sympy import Expr

MOST_LOST = 0.02


def reduce(model: Model, fast: Iterable[str]) -> Model:
    """The model in the limit where the `fast` species stay near zero. The result is a plain model.

    A fast substrate is used as it arrives, so a reaction that consumes it merges into those that make it, and into a
    reaction NAME_supply for its feed. A barely soluble product leaves as it is made: its flow is the expression that
    was its transfer's rate, or else NAME_outflow. Sensors and expressions that need a fast species are dropped.
    """
    structure, tables = model.structure, model.declaration()
    check_constant_yields(structure, "a reduction")
    fast = list(one_or_many(fast))
    for title in set(fast).difference(tables["species"]):
        raise unknown("species", title, tables["species"])
    for title in (title for title in fast if title in tables["derivatives"]):
        raise InputError(f"the fast {title} has a term under [derivatives]. Write that as a reaction or a transfer.")
    algebra, reactions = Algebra(structure), structure.reactions
    consumed = [title for title in fast if any(title in dict(reaction.reactants) for reaction in reactions)]
    # The feed of each fast substrate is one more column, which makes that species alone.
    supplies = {title: supply for title in consumed if (supply := _supply(model, title, fast)) != ZERO}
    yields = algebra.matrix(yield_formulas(structure, reactions), len(reactions))
    yields = yields.row_join(algebra.sympy.eye(len(model.states))[:, [model.states.index(title) for title in supplies]])
    lines = [
        *((reaction.name, reaction.rate) for reaction in reactions),
        *((f"{title}_supply", rate) for title, rate in supplies.items()),
    ]
    rows = [model.states.index(title) for title in consumed]
    users = [index for index, reaction in enumerate(reactions) if dict(reaction.reactants).keys() & set(consumed)]
    fixed = independent_rows(algebra.numbers(yields[rows, :]).T, users)
    if len(fixed) < len(users) or len(fixed) < len(rows):
        raise InputError(
            f"{len(users)} reaction(s) consume {', '.join(consumed)}, whose balances fix {len(fixed)} rate(s). "
            "Each fast substrate needs one reaction of its own."
        )
    merged = (yields - yields[:, fixed] * yields[rows, fixed].LUsolve(yields[rows, :])) if rows else yields
    kept = {index: line for index, line in enumerate(lines) if index not in fixed}

    tables["transfers"] = _slow_transfers(model, fast, consumed)
    for title in (title for title in fast if title not in consumed):
        made = [algebra.formula(algebra.sympy.expand(merged[model.states.index(title), index])) for index in kept]
        terms = [amount * rate for amount, (_, rate) in zip(made, kept.values(), strict=True) if amount != ZERO]
        _let_out(model, tables, title, sum(terms, _supply(model, title, fast, _outlets(structure, title))))
    entries, tables["reactions"] = tables["reactions"], {}
    for index, (title, rate) in kept.items():
        column = {state: merged[row, index] for row, state in enumerate(model.states) if state not in fast}
        if equation := _equation(algebra, column):
            tables["reactions"][title] = {"rate": spelled(rate)} | entries.get(title, {}) | {"equation": equation}
            tables["reactions"][title].pop("sizes", None)
    _drop(model, tables, set(fast))
    with located(f"without {', '.join(fast)}, a rate of the slow part cannot be written"):
        reduced = Model(**tables)
    if batch_size(model) is None and not is_traced(model):
        passed_on = [title for title in fast for own in structure.transfers if title in own.net and len(own.net) > 1]
        warn_of([*_initial_amounts(model, [*consumed, *passed_on]), *_rival_transfers(model, consumed, fast)])
    warn_of(_held_back(model, [title for title in fast if title not in consumed], fast) + _frozen_flows(model, fast))
    return reduced


def _outlets(structure: Structure, title: str) -> list[str]:
    """Return the transfers by which a fast product leaves: those whose rates read it, and if possible consume it."""
    reading = [own for own in structure.transfers if title in own.net and title in structure.reads([own.rate])]
    return [own.name for own in [own for own in reading if title in dict(own.reactants)] or reading]


def _let_out(model: Model, tables: Declaration, title: str, flow: Expression) -> None:
    """Write the outflow of a fast product as an expression, and give its outlet the rate that carries it."""
    outlets = [own for own in model.structure.transfers if own.name in _outlets(model.structure, title)]
    label = model.unused_name(f"{title}_outflow")
    if len(outlets) == 1:
        [outlet] = outlets
        rate = name(label) / -outlet.net[title]
        if outlet.rate.operator == "name" and outlet.rate.value in tables["expressions"]:
            label, flow, rate = str(outlet.rate.value), flow / -outlet.net[title], outlet.rate
        if outlet.name in tables["transfers"]:
            tables["transfers"][outlet.name]["rate"] = spelled(rate)
    tables["expressions"][label] = tables["expressions"].get(label, {}) | {"formula": spelled(flow)}


def _held_back(model: Model, products: list[str], fast: list[str]) -> list[str]:
    return [
        f"The transfer '{transfer.name}' does not stop when {title} is zero, so {title} does not tend to zero. The "
        "reduced model leaves out what the liquid holds of it."
        for title in products
        for transfer in model.structure.transfers
        if transfer.name in _outlets(model.structure, title) and _without(model, transfer.rate, fast) != ZERO
    ]


def _frozen_flows(model: Model, fast: list[str]) -> list[str]:
    tables = model.declaration()
    flows = {key: tables["reactor"].get(key) for key in ("dilution", "inflow")}
    flows = flows if any("feed" in tables["species"][title] for title in fast) else {}
    for title, entry in tables.get("feeds", {}).items():
        flows |= {f"feed '{title}'": entry.get("rate")} if entry["contains"].keys() & fast else {}
    return [
        f"The rate of the {key} is a plain number, which the reduced model copies into its formulas. To change it "
        "later, make it an input before you reduce."
        for key, flow in flows.items()
        if not isinstance(flow, str | None)
    ]


def _initial_amounts(model: Model, titles: list[str]) -> list[str]:
    start = at_start(model)
    return [
        f"The reduced model leaves out the initial {title} of {start[title]:.4g}, and so all that is made of it."
        for title in dict.fromkeys(titles)
        if start[title] > 0
    ]


def _rival_transfers(model: Model, consumed: list[str], fast: list[str]) -> list[str]:
    """Warn of a transfer that takes much of a fast species. Near zero, each flux goes with its derivative."""
    start, structure, messages = at_start(model), model.structure, []
    state = jnp.array([0.0 if title in fast else start[title] for title in model.states])
    for title in (title for title in fast if any(title in own.net for own in structure.transfers)):
        direction = jnp.zeros_like(state).at[model.states.index(title)].set(1)
        slopes = jax.jvp(functools.partial(_fluxes, model, title), (state,), (direction,))[1]
        uptake, losses = abs(float(sum(slopes[0].values()))), {key: abs(float(own)) for key, own in slopes[1].items()}
        if title not in consumed:
            uptake = sum(map(losses.pop, _outlets(structure, title)))
        messages += [
            f"At the initial values, the transfer '{key}' takes {loss / (uptake + sum(losses.values())):.0%} of the "
            f"fast {title}. The reduced model leaves that out, so keep {title} instead."
            for key, loss in losses.items()
            if loss > MOST_LOST * uptake
        ]
    return messages


def _fluxes(model: Model, title: str, state: jax.Array) -> list[dict[str, jax.Array]]:
    """Return how fast each reaction, and each transfer, changes a species."""
    scope = dynamics.evaluate(model, tuple(state), 0.0)
    return [
        {own.name: jnp.asarray(scope(own.net[title] * own.rate), state.dtype) for own in lines if title in own.net}
        for lines in (model.structure.reactions, model.structure.transfers)
    ]


def _slow_transfers(model: Model, fast: list[str], consumed: list[str]) -> dict[str, dict]:
    """Return the transfers with only their slow species. The caller sets the rate of one that takes a fast product."""
    structure, entries, kept = model.structure, model.declaration()["transfers"], {}
    for transfer in structure.transfers:
        touched = [title for title in transfer.net if title in fast]
        if not touched:
            kept[transfer.name] = entries[transfer.name]
        elif len(transfer.net) > 1:
            outlets = [] if touched[0] in consumed else _outlets(structure, touched[0])
            if len(touched) > 1 or (transfer.name in outlets and len(outlets) > 1):
                raise InputError(
                    f"the transfer '{transfer.name}' joins the fast {touched[0]} to another species, and its rate "
                    "does not follow from the slow ones. Write it as a reaction, or keep that species."
                )
            algebra = Algebra(structure)
            column = {title: algebra(amount) for title, amount in transfer.net.items() if title not in fast}
            rate = spelled(_without(model, transfer.rate, fast))
            kept[transfer.name] = {"equation": _equation(algebra, column), "rate": rate}
    return kept


def _without(model: Model, formula: Expression, fast: list[str]) -> Expression:
    algebra = Algebra(model.structure)
    return algebra.formula(algebra(formula).subs({algebra.symbol(title): 0 for title in fast}))


def _supply(model: Model, title: str, fast: list[str], but: Container[str] = ()) -> Expression:
    """Return the rate at which feeds and transfers supply a species while the fast species are at zero."""
    transfers = [own for own in model.structure.transfers if title in own.net and own.name not in but]
    return sum((_without(model, own.net[title] * own.rate, fast) for own in transfers), _fed(model, title))


def _fed(model: Model, title: str) -> Expression:
    tables, total = model.declaration(), ZERO
    if "feed" in tables["species"][title]:
        flow = tables["reactor"].get("dilution", tables["reactor"].get("inflow"))
        dilution, feed = (
            as_expression(factor if isinstance(factor, str) else float(factor))
            for factor in (flow, tables["species"][title]["feed"])
        )
        total = total + (dilution if "dilution" in tables["reactor"] else dilution / name("V")) * feed
    for entry in tables.get("feeds", {}).values():
        if "rate" in entry and title in entry["contains"]:
            flow, feed = (
                as_expression(factor if isinstance(factor, str) else float(factor))
                for factor in (entry["rate"], entry["contains"][title])
            )
            total = total + flow / name("V") * feed
    return total


def _equation(algebra: Algebra, column: "dict[str, Expr]") -> str:
    sides: tuple[list, list] = ([], [])
    for title, entry in column.items():
        if (entry := algebra.sympy.expand(entry)) != 0:
            used = all(term.could_extract_minus_sign() for term in entry.as_ordered_terms())
            sides[not used].append((title, algebra.formula(-entry if used else entry)))
    return spelled_equation(*map(tuple, sides)) if any(sides) else ""  # type: ignore[arg-type]


def _drop(model: Model, tables: Declaration, fast: set[str]) -> None:
    gone = set(fast)
    for title in model.structure.algebraic:
        if model.structure.reads([name(title)]) & fast:
            raise InputError(f"the algebraic variable {title} reads a fast species, which a reduction would drop.")
    for _ in tables["expressions"]:
        gone |= {
            title for title, entry in tables["expressions"].items() if as_expression(entry["formula"]).names & gone
        }
    feeds = tables.get("feeds", {})
    for title, entry in list(feeds.items()):
        # Under its old name, a dose of this feed would silently add less.
        if lost := [own for own in entry["contains"] if own in fast]:
            feeds[f"{title}_without_{'_'.join(lost)}"] = feeds.pop(title)
    fed = [entry["contains"] for entry in feeds.values()]
    for table in (tables["species"], tables["expressions"], tables["derivatives"], tables["noise"]["diffusion"], *fed):
        for title in gone & table.keys():
            del table[title]
    tables["sensors"] = {
        title: entry
        for title, entry in tables["sensors"].items()
        if not as_expression(entry.get("measures", title)).names & gone
    }
