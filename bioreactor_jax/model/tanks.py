"""Several stirred tanks, or a fixed bed, from the model of one tank. The result is a plain model."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.declaration import named_formulas
from bioreactor_jax.model.expression import ONE, ZERO, Expression, name
from bioreactor_jax.model.model import Model, Table, is_formula
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.scheme import Reaction
from bioreactor_jax.model.spelling import spelled, spelled_equation

_OF_THE_FLOW = ("feed", "washout", "retained", "inflow_size", "outflow_size")
_NO_FORMULAS = ("unit", "description", "noise", "law")


def connect(
    model: Model, tanks: Mapping[str, Any], flows: Sequence[Mapping[str, Any]], *, inputs: Table = None
) -> Model:
    """Tanks of constant volume that share the model's scheme and parameters, in place of its own [reactor].

    Each state, sensor and state-dependent expression NAME becomes NAME_TANK.

    Parameters
    ----------
    tanks : {name: volume, or {"volume": ..., "reactions": False}}
        A volume is a number or a formula. A tank without reactions, such as a settler, only holds what flows in.
    flows : [{"from": tank, "to": tank, "rate": volume per time, "carries": {species: share}}]
        Without "from" it is the feed, and without "to" it leaves. It carries each species at its `washout` times its
        concentration or, if "carries" is given, only those.
    inputs
        Further inputs, for the rates and volumes to name.
    """
    source = model.declaration()
    if source["events"] or source["start"] or "volume" in source["reactor"]:
        raise InputError("tanks have a constant volume, and no [events] or [start]. Leave those out of the model.")
    if model.structure.networks:
        raise InputError("a model with [networks] cannot be copied into tanks. Use the named law that is nearest.")
    tables: dict[str, Any] = {key: {} if isinstance(table, dict) else table for key, table in source.items()}
    tables |= {"parameters": source["parameters"], "inputs": source["inputs"] | checked_table(inputs or {})}
    tables["noise"] = source["noise"] | {"diffusion": {}}
    volumes = {}
    for tank, entry in checked_table(tanks).items():
        with located(f"tank {tank}"):
            entry = checked_table(entry if isinstance(entry, Mapping) else {"volume": entry}, ("volume", "reactions"))
            volumes[tank] = as_expression(entry.get("volume"))
            _copy_tank(model, tables, tank, entry.get("reactions", True))
    balances = dict.fromkeys(volumes, ZERO)
    for number, flow in enumerate(flows, 1):
        with located(f"flow {number}"):
            flow = checked_table(flow, ("from", "to", "rate", "carries"))
            for key, sign in (("from", -ONE), ("to", ONE)):
                if key in flow:
                    if flow[key] not in volumes:
                        raise unknown("tank", flow[key], volumes)
                    balances[flow[key]] = balances[flow[key]] + sign * as_expression(flow.get("rate"))
            tables["transfers"] |= _flow_transfers(source["species"], volumes, flow, number)
    joined = Model(**tables)
    _check_volumes(joined, balances)
    return joined


def fixed_bed(model: Model, cells: int) -> Model:
    """Plug flow at the model's dilution rate, as equal cells in series: NAME_1 at the inlet to NAME_cells.

    A species with `washout = 0` stays in its cell. The error falls as 1 / cells, and acts as axial dispersion.
    """
    dilution = model.declaration()["reactor"].get("dilution")
    if dilution is None or not isinstance(cells, int) or cells < 1:
        raise InputError("a fixed bed needs a `dilution` rate, the flow over the whole volume, and one cell or more.")
    names, rate = [str(cell + 1) for cell in range(cells)], _as_given(dilution)
    ends = [
        {"to": names[0]},
        *({"from": a, "to": b} for a, b in itertools.pairwise(names)),
        {"from": names[-1]},
    ]
    return connect(model, dict.fromkeys(names, f"1 / {cells}"), [end | {"rate": rate} for end in ends])


def _as_given(value: Any) -> Any:
    return value if is_formula(value) else float(value)


def _copy_tank(model: Model, tables: dict, tank: str, reacts: bool) -> None:
    structure, source = model.structure, model.declaration()
    local = {
        title: name(f"{title}_{tank}")
        for title in (*model.states, *named_formulas(source))
        if title in structure.moving
    }

    def moved(value: Any, key: str = "") -> Any:
        if isinstance(value, list):
            return list(map(moved, value))
        if isinstance(value, Mapping):
            return {
                inner_key: moved(inner, inner_key)
                for inner_key, inner in value.items()
                if inner_key not in _OF_THE_FLOW
            }
        return (
            spelled(as_expression(value).substituted(local)) if is_formula(value) and key not in _NO_FORMULAS else value
        )

    def line(reaction: Reaction, entry: dict) -> dict:
        sides = (
            tuple((f"{title}_{tank}", amount.substituted(local)) for title, amount in side) for side in reaction[1:3]
        )
        copy = moved({key: value for key, value in entry.items() if key != "equation"})
        if "sizes" in copy:
            copy["sizes"] = {f"{title}_{tank}": size for title, size in copy["sizes"].items()}
        return copy | {"equation": spelled_equation(*sides)}

    for title, entry in source["sensors"].items():
        entry.setdefault("measures", title)
    for section in ("species", "variables", "expressions", "algebraic", "sensors", *["derivatives"] * reacts):
        for title, entry in source.get(section, {}).items():
            shared = section in ("expressions", "algebraic") and title not in local
            tables[section][title if shared else f"{title}_{tank}"] = moved(entry)
    for title, term in source["noise"]["diffusion"].items():
        tables["noise"]["diffusion"][f"{title}_{tank}"] = moved(term)
    for section, reactions in (("reactions", structure.reactions), ("transfers", structure.transfers)) * reacts:
        tables[section] |= {
            f"{reaction.name}_{tank}": line(reaction, source[section][reaction.name]) for reaction in reactions
        }


def _passing(entry: dict) -> Any:
    """Return a species' concentration in an outflow, as a fraction of that in the tank."""
    if "retained" in entry:
        return spelled(ONE - as_expression(_as_given(entry["retained"])))
    return entry.get("washout", 1)


def _flow_transfers(species: dict, volumes: dict[str, Expression], flow: dict, number: int) -> dict:
    origin, target, rate = flow.get("from"), flow.get("to"), as_expression(flow.get("rate"))
    if origin == target:
        raise InputError("a flow needs `from`, `to` or both, and they must differ.")
    shares = {title: _passing(entry) if origin else entry.get("feed", 0) for title, entry in species.items()}
    if "carries" in flow:
        carried = checked_table(flow["carries"], species)
        shares = (
            carried
            if origin
            else {
                title: spelled(as_expression(share) * as_expression(_as_given(shares[title])))
                for title, share in carried.items()
            }
        )
    transfers = {}
    for title, given in shares.items():
        if (share := as_expression(_as_given(given))) == ZERO:
            continue
        amount = (
            rate / volumes[origin] * share * name(f"{title}_{origin}")
            if origin
            else rate / volumes[str(target)] * share
        )
        ratio = volumes[origin] / volumes[target] if origin and target and volumes[origin] != volumes[target] else ONE
        sides = ((f"{title}_{origin}", ONE),) if origin else (), ((f"{title}_{target}", ratio),) if target else ()
        transfers[f"flow_{number}_{title}"] = {"equation": spelled_equation(*sides), "rate": spelled(amount)}
    return transfers


def _check_volumes(model: Model, balances: dict[str, Expression]) -> None:
    scope = dynamics.evaluate(model, dynamics.initial_state(model, xp=np), 0.0, np)
    for tank, balance in balances.items():
        size = max((np.max(np.abs(scope(node))) for node in balance.nodes() if node.operator == "multiply"), default=0)
        if np.max(np.abs(scope(balance))) > 1e-9 * size:
            raise InputError(
                f"the flows into the tank {tank} differ from those out of it by {np.max(scope(balance)):g}."
            )
