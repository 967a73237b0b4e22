"""A model as its author wrote it: the tables of a model file, checked and in their long form."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.model.expression import TIME
from bioreactor_jax.model.limits import check_counts, check_depth
from bioreactor_jax.model.networks import SETTINGS, checked_entry
from bioreactor_jax.model.parser import LOGIC_WORDS, NAME

Declaration = dict[str, Any]

VOLUME = "V"
TEXTS = ("name", "description", "time_unit", "solver")
SOLVERS = ("explicit", "stiff")
ODE_ONLY = "ode"  # `signed = "ode"` lets a state be negative in the ODE, but not on random paths.
LONGEST_QUEUE = 100
_LABELS = ("unit", "description")

_SENSOR_SETTINGS = (
    *("sd", "relative_sd", "degrees_of_freedom", "detection_limit", "upper_limit"),
    *("lag", "lag_initial", "bias_sd", "bias_time", "bias_initial_sd"),
)
_SENSOR_NOISES = ("normal", "log-normal", "student-t", "laplace", "log-laplace")

# For each table of named entries: the key that a bare value stands for, the keys that hold a number or a
# formula and can be changed by name, and the other keys.
_ENTRIES = {
    "species": (
        "initial",
        ("initial", "sd", "spread", "feed", "washout", "retained", "inflow_size", "outflow_size"),
        ("signed", "bounds", "prior", "composition"),
    ),
    "variables": ("initial", ("initial", "sd", "spread"), ("signed", "bounds", "prior", "report")),
    "parameters": ("value", ("value", "spread"), ("bounds", "prior")),
    "inputs": ("value", ("value", "spread"), ("bounds", "prior")),
    "expressions": ("formula", (), ("formula", "report")),
    "algebraic": (None, ("initial",), ("zero", "bounds", "report")),
    "reactions": (None, ("size",), ("equation", "rate", "sizes")),
    "transfers": (None, ("size",), ("equation", "rate")),
    "feeds": (None, ("rate",), ("contains",)),
    "events": (None, ("delay", "priority"), ("when", "set", "at_start", "in_turn", "persistent", "queue")),
    "sensors": ("measures", _SENSOR_SETTINGS, ("measures", "noise")),
}
_REQUIRED = {
    "reactions": ("equation", "rate"),
    "transfers": ("equation", "rate"),
    "events": ("when", "set"),
    "sensors": (),
    "feeds": (),
    "algebraic": ("zero", "bounds"),
}
_SWITCHES = ("signed", "report", "at_start", "in_turn", "persistent")
FLOWS = ("dilution", "inflow", "outflow", "bleed", "evaporation")
_CHOICES = {"channels": ("coupled", "split"), "flows": ("split", "coupled")}
KEYS = (*TEXTS, *_ENTRIES, "reactor", "derivatives", "noise", "start", "networks")
_PRIORS = {
    "normal": ("mean", "sd"),
    "log-normal": ("median", "sd"),
    "laplace": ("mean", "scale"),
    "log-laplace": ("median", "scale"),
    "uniform": (),
    "log-uniform": (),
}
DENSITIES = ("log", "log10", "value")


def normalise(tables: Mapping[str, Any]) -> Declaration:
    """Return a copy with every short form written out. Raise InputError for a wrong key or type of value."""
    tables = checked_table(tables, KEYS)
    declaration: Declaration = {key: _text(key, tables.get(key, "")) for key in TEXTS}
    with located("[reactor]"):
        declaration["reactor"] = _reactor(tables.get("reactor", {}))
    for section in _ENTRIES:
        with located(f"[{section}]"):
            entries = checked_table(tables.get(section, {}))
            check_counts(section, len(entries))
        declaration[section] = {}
        for title, entry in entries.items():
            with located(f"[{section}] {title}"):
                declaration[section][_text("a name", title)] = _entry(section, entry)
    if declaration["solver"] not in ("", *SOLVERS):
        raise unknown("solver", declaration["solver"], SOLVERS)
    if not state_entries(declaration):
        raise InputError("the model has no species. Give each one with its initial value under [species].")
    with located("[networks]"):
        networks = checked_table(tables.get("networks", {}))
    for title, entry in networks.items():
        with located(f"[networks] {title}"):
            declaration.setdefault("networks", {})[_text("a name", title)] = checked_entry(entry)
    check_names(declaration)
    _check_feeds(declaration)
    for section in ("feeds", "algebraic"):
        if not declaration[section]:  # Checkpoints identify such a model by a declaration without this key.
            del declaration[section]
    with located("[derivatives]"):
        declaration["derivatives"] = _by_state(declaration, tables.get("derivatives", {}))
    with located("[noise]"):
        declaration["noise"] = _noise(declaration, tables.get("noise", {}))
    with located("[start]"):
        declaration["start"] = _start(declaration, tables.get("start", {}))
    check_depth(declaration, slots(declaration))
    return declaration


def state_entries(declaration: Declaration) -> dict[str, dict]:
    """Return the entries of all states: the species, the volume of a fed-batch, and the variables."""
    volume = declaration["reactor"].get("volume")
    return declaration["species"] | ({} if volume is None else {VOLUME: volume}) | declaration["variables"]


def named_formulas(declaration: Declaration) -> dict[str, dict]:
    """Return the entries of the algebraic variables and of the expressions."""
    return declaration.get("algebraic", {}) | declaration["expressions"]


def slots(declaration: Declaration) -> Iterator[tuple[str, dict, str]]:
    """Yield (name, table, key) for every value that can be set by name, whether or not the model gives it."""
    for section, (_, keys, _) in _ENTRIES.items():
        prefix = "" if section in ("species", "variables", "parameters", "inputs", "algebraic") else f"{section}."
        for title, entry in declaration.get(section, {}).items():
            for key in keys:
                yield title if key == "value" else f"{prefix}{title}.{key}", entry, key
    for title, entry in declaration["reactions"].items():
        for species in entry.get("sizes", ()):
            yield f"reactions.{title}.sizes.{species}", entry["sizes"], species
    for title, entry in declaration.get("feeds", {}).items():
        for species in entry["contains"]:
            yield f"feeds.{title}.contains.{species}", entry["contains"], species
    for title, entry in declaration.get("networks", {}).items():
        for key in SETTINGS:
            yield f"{title}.{key}", entry, key
    if "volume" in declaration["reactor"]:
        for key in ("initial", "sd", "spread"):
            yield f"{VOLUME}.{key}", declaration["reactor"]["volume"], key
    for key in FLOWS:
        yield f"reactor.{key}", declaration["reactor"], key
    if declaration["start"]:
        for key in ("steady", "steady_again"):
            yield f"start.{key}", declaration["start"], key
    yield "noise.size", declaration["noise"], "size"
    for title in state_entries(declaration):
        yield f"noise.diffusion.{title}", declaration["noise"]["diffusion"], title


def _text(key: str, value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"{key} must be text, got {value!r}.")
    return value


def _entry(section: str, entry: object) -> dict:
    short, settable, others = _ENTRIES[section]
    if short is not None and not isinstance(entry, Mapping):
        entry = {short: entry}
    entry = checked_table(entry, (*settable, *others, *_LABELS))
    for key in _REQUIRED.get(section, (short,)):
        if key not in entry:
            raise InputError(f"'{key}' is missing.")
    for key in entry.keys() & _LABELS:
        _text(key, entry[key])
    for key in entry.keys() & _SWITCHES:
        if not (isinstance(entry[key], bool) or (key == "signed" and entry[key] == ODE_ONLY)):
            raise InputError(f"{key} must be true or false, got {entry[key]!r}.")
    if section == "feeds":
        entry.setdefault("contains", {})
    if entry.keys() >= {"washout", "retained"}:
        raise InputError("give either `washout` or `retained`, not both.")
    for key in entry.keys() & {"sizes", "set", "composition", "contains"}:
        entry[key] = checked_table(entry[key])
    if "bounds" in entry:
        entry["bounds"] = (_formula_bounds if section == "algebraic" else checked_bounds)(entry["bounds"])
    if "queue" in entry:
        _check_queue(entry)
    if section in ("species", "variables"):
        entry.setdefault("sd", 0.0)
    if "prior" in entry:
        with located("prior"):
            entry["prior"] = _prior(entry["prior"])
    if section == "sensors":
        _check_sensor(entry)
    if section == "variables":
        entry.setdefault("signed", True)
    return entry


def _prior(table: object) -> dict:
    law = checked_table(table).get("law")
    if law not in tuple(_PRIORS):
        raise unknown("law", law, _PRIORS)
    prior = checked_table(table, ("law", *_PRIORS[law], *["density_of"] * law.startswith("log-")))
    if prior.get("density_of", "log") not in DENSITIES:
        raise unknown("density_of", prior["density_of"], DENSITIES)
    for key in _PRIORS[law]:
        if not isinstance(prior.get(key), int | float) or not (-np.inf if key == "mean" else 0) < prior[key] < np.inf:
            raise InputError(f"a {law} prior needs `{key}`, a finite number{'' if key == 'mean' else ' above zero'}.")
    return prior


def _start(declaration: Declaration, table: object) -> dict:
    if not (start := checked_table(table, ("steady", "before", "set", "steady_again"))):
        return {}
    before, sources = checked_table(start.get("before", {})), (*declaration["parameters"], *declaration["inputs"])
    for title in before.keys() - sources:
        raise unknown("parameter or input", title, sources)
    for title in (title for title, entry in declaration["events"].items() if "delay" in entry):
        raise InputError(f"a steady start does not go with the delayed event '{title}'. Give initial values.")
    flags = {"steady": True} | {key: start[key] for key in ("steady", "steady_again") if key in start}
    return {
        **{key: float(flag) if isinstance(flag, bool) else flag for key, flag in flags.items()},
        "before": before,
        "set": _by_state(declaration, start.get("set", {})),
    }


def _check_sensor(entry: dict) -> None:
    noise = entry.get("noise", "student-t" if "degrees_of_freedom" in entry else "normal")
    if noise not in _SENSOR_NOISES:
        raise unknown("noise", noise, _SENSOR_NOISES)
    if (noise == "student-t") != ("degrees_of_freedom" in entry):
        raise InputError('noise = "student-t" and `degrees_of_freedom` go together.')
    if noise.startswith("log-") and ("sd" in entry or "relative_sd" not in entry):
        raise InputError(f"{noise} noise takes `relative_sd`, the sd of the logarithm, and no `sd`.")
    if "lag_initial" in entry and "lag" not in entry:
        raise InputError("`lag_initial` needs a `lag`.")
    if entry.keys() & {"bias_time", "bias_initial_sd"} and "bias_sd" not in entry:
        raise InputError("a bias needs its size, `bias_sd`.")


def checked_bounds(bounds: Any) -> list[float]:
    try:
        low, high = (float(bound) for bound in bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"bounds must be [lower, upper] with lower < upper, got {bounds!r}.")
    return [low, high]


def _formula_bounds(bounds: Any) -> list:
    if isinstance(bounds, list | tuple) and len(bounds) == 2 and any(isinstance(bound, str) for bound in bounds):
        return [float(bound) if isinstance(bound, int) else bound for bound in bounds]
    return checked_bounds(bounds)


def _check_queue(entry: dict) -> None:
    if "delay" not in entry:
        raise InputError("a `queue` holds the firings that wait, and so needs a `delay`.")
    if isinstance(entry["queue"], bool) or entry["queue"] not in range(1, LONGEST_QUEUE + 1):
        raise InputError(f"queue must be a whole number from 1 to {LONGEST_QUEUE}, got {entry['queue']!r}.")
    entry["queue"] = int(entry["queue"])


def _reactor(table: object) -> dict:
    reactor = checked_table(table, (*FLOWS, "volume"))
    if "volume" not in reactor:
        if reactor.keys() - {"dilution"}:
            raise InputError("an inflow or outflow needs the initial `volume`, and so do a bleed and evaporation.")
        return reactor
    if "dilution" in reactor:
        raise InputError("give either `dilution` (continuous) or `volume` and `inflow` (fed-batch), not both.")
    reactor["volume"] = checked_table(
        _entry("species", reactor["volume"]), ("initial", "sd", "spread", "bounds", "prior", *_LABELS)
    )
    return reactor


def _check_feeds(declaration: Declaration) -> None:
    for title, entry in declaration["feeds"].items():
        with located(f"[feeds] {title}"):
            if "volume" not in declaration["reactor"]:
                raise InputError("a feed needs a reactor with a `volume`.")
            for species in entry["contains"].keys() - declaration["species"].keys():
                raise unknown("species", species, declaration["species"])


def _by_state(declaration: Declaration, table: object) -> dict:
    table = checked_table(table)
    for title in table:
        if title not in state_entries(declaration):
            raise unknown("species", title, state_entries(declaration))
    return table


def _noise(declaration: Declaration, table: object) -> dict:
    noise = checked_table(table, ("size", "diffusion", *_CHOICES))
    for key, choices in _CHOICES.items():
        if noise.get(key, choices[0]) not in choices:
            raise unknown(f"kind of {key}", noise[key], choices)
    noise["diffusion"] = _by_state(declaration, noise.get("diffusion", {}))
    for title, entry in declaration["reactions"].items():
        if _by_state(declaration, entry.get("sizes", {})) and noise.get("channels") != "split":
            raise InputError(f'the `sizes` of the reaction {title} need channels = "split".')
    for title, entry in declaration["species"].items():
        if entry.keys() & {"inflow_size", "outflow_size"} and noise.get("flows") == "coupled":
            raise InputError(f'with flows = "coupled", {title} can have no `inflow_size` or `outflow_size`.')
    return noise


def check_names(declaration: Declaration) -> None:
    owners = {TIME: "the time", **dict.fromkeys(LOGIC_WORDS, "a word of formulas")}
    if "volume" in declaration["reactor"]:
        owners[VOLUME] = "the volume of a fed-batch reactor"
    sections = ("species", "variables", "parameters", "inputs", "expressions", "algebraic", "weights", "networks")
    outputs = [title for entry in declaration.get("networks", {}).values() for title in entry["outputs"]]
    for section, titles in (*((key, declaration.get(key, ())) for key in sections), ("networks", outputs)):
        for title in titles:
            if not re.fullmatch(NAME, title):
                raise InputError(f"[{section}] '{title}': a name is letters, digits and _, and starts with no digit.")
            if title in owners:
                raise InputError(f"[{section}] {title}: that name is already {owners[title]}. Rename it.")
            owners[title] = f"in [{section}]"
