"""Import an estimation problem in PEtab version 1: a model, an experiment for each condition, and what to fit."""

import math
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError, located, unknown
from bioreactor_jax.io.exchange.petab_files import KEY_COLUMNS, Row, named_files, rows_of
from bioreactor_jax.io.exchange.petab_priors import LOG_FACTORS, with_prior
from bioreactor_jax.io.exchange.sbml import Importer
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import NAME
from bioreactor_jax.model.schedules import Schedule
from bioreactor_jax.storage import files

# The names that PEtab formulas use for functions, where they differ from ours.
_FUNCTIONS = {"ln": "log", "Abs": "abs", "Min": "min", "Max": "max", "ceiling": "ceil"}
_FUNCTIONS |= {f"a{title}": f"arc{title}" for title in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}


class PetabProblem(NamedTuple):
    """An imported PEtab problem: the model, the experiments, the names to fit and the files that were read.

    Fit it with `fit(problem.model, problem.experiments, problem.free, likelihood=True)`. If it has objective priors,
    add `priors=True`.
    """

    model: Model
    experiments: list[Experiment]
    free: list[str]
    files: list[Path]


def load_petab(path: str | os.PathLike) -> PetabProblem:
    """Read a PEtab problem from its YAML file: the model, the experiments and the names to fit."""
    path = Path(path)
    with located(path):
        named = named_files(path)
        [sbml], tables = named["sbml"], {kind: rows_of(kind, named[kind]) for kind in KEY_COLUMNS}
        with located(sbml.name):
            importer = Importer(files.read_description(sbml), sbml)
        try:
            builder = _Builder(importer, tables)
            model = Model(**importer.finished())
            if any(steady for _, _, steady in builder.settings):
                _check_settles(model)
        except KeyError as error:
            raise InputError(f"a table lacks the column or the entry {error}.") from None
        return PetabProblem(
            model, builder.experiments, builder.free, [path, *(file for paths in named.values() for file in paths)]
        )


def _check_settles(model: Model) -> None:
    structure = model.structure
    if structure.triggers or "t" in structure.reads(
        [*structure.motion(), *(own.measures for own in structure.sensors)]
    ):
        raise InputError("a measurement at time inf is not supported in a model that has events or reads the time.")


def _number(text: str) -> float | None:
    return float(text) if re.fullmatch(r"[-+]?(inf|Inf|(\d++\.?\d*+|\.\d+)([eE][-+]?\d+)?)", text) else None


def _required(row: Row, column: str) -> float:
    if (value := _number(row[column])) is None:
        raise InputError(f"{column} must be a number, got '{row[column]}' in the row of {next(iter(row.values()))}.")
    return value


# A run: its pre-equilibration condition, its simulation condition, and whether it is measured at steady state.
_Run = tuple[str, str, bool]


class _Builder:
    """Turns conditions and overrides into parameters and inputs of one model, so that all experiments compile once."""

    def __init__(self, importer: Importer, tables: dict[str, list[Row]]) -> None:
        self.importer, self.model = importer, importer.tables
        self.model |= {"inputs": {}, "sensors": {}}
        self.starts: dict[str, str] = {}
        self.free = [name for row in tables["parameter"] if (name := self.add_parameter(row))]
        self.conditions = {row["conditionId"]: row for row in tables["condition"]}
        self.observables = {row["observableId"]: row for row in tables["observable"]}
        runs: dict[_Run, list[Row]] = {}
        for row in tables["measurement"]:
            pair = (row.get("preequilibrationConditionId", ""), row["simulationConditionId"])
            for key in set(pair).difference(self.conditions, [""]):
                raise unknown("condition", key, self.conditions)
            runs.setdefault((*pair, _required(row, "time") == math.inf), []).append(row)
        self.settings: dict[_Run, dict[str, float]] = {run: {} for run in runs}
        self.settling = importer.fresh("settling") if any(first for first, _, _ in runs) else ""
        if self.settling:
            self.model["parameters"][self.settling] = 0
            self.model["start"] = {"steady": 0, "before": {self.settling: 1}, "set": {}}
            for run, settings in self.settings.items():
                settings["start.steady"] = float(bool(run[0]))
        if any(steady for _, _, steady in runs):
            key = "steady_again" if self.settling else "steady"
            self.model.setdefault("start", {})[key] = 0
            for run, settings in self.settings.items():
                settings[f"start.{key}"] = float(run[2])
        for target in dict.fromkeys(
            key for row in tables["condition"] for key in row if key not in ("conditionId", "conditionName")
        ):
            with located(f"the condition column '{target}'"):
                self.add_target(target)
        self.sensors: dict[tuple, tuple[str, list[str]]] = {}
        self.experiments = [self.experiment(pair, rows) for pair, rows in runs.items()]

    def add_parameter(self, row: Row) -> str | None:
        key = row["parameterId"]
        if key not in self.importer.names:
            self.importer.names[key] = self.importer.fresh(key)
        elif self.importer.names[key] not in self.model["parameters"]:
            raise InputError(f"the parameter table lists '{key}', which the model itself changes.")
        if _required(row, "estimate") not in (0, 1):
            raise InputError(f"estimate must be 0 or 1, got '{row['estimate']}' in the row of {key}.")
        name, estimated = self.importer.names[key], _required(row, "estimate") == 1
        entry: dict[str, Any] = (
            {"bounds": [_required(row, "lowerBound"), _required(row, "upperBound")]} if estimated else {}
        )
        if estimated:
            with located(f"the prior of '{key}'"):
                entry = with_prior(entry, row)
        if estimated and not row.get("nominalValue"):
            low, high = entry["bounds"]
            entry["value"] = (low * high) ** 0.5 if low > 0 else (low + high) / 2
        self.model["parameters"][name] = (
            entry if "value" in entry else entry | {"value": _required(row, "nominalValue")}
        )
        return name if estimated else None

    def switchboard(self, stem: str, phase: int, target: str, otherwise: str | float | None, volume: str | None) -> str:
        """Return a formula for `target` that takes, in each run, the value given in the condition table.

        `phase` 0 reads the pre-equilibration condition, if there is one, and 1 the simulation condition. The formula is
        a sum of terms, each with a new parameter as its factor, and each run sets those parameters.
        """
        cells = {pair: self.conditions[pair[:2][phase] or pair[1]].get(target, "") for pair in self.settings}
        terms: list[str] = []
        for kind in dict.fromkeys("1" if _number(cell) is not None else cell for cell in cells.values()):
            if not kind and otherwise is None:
                raise InputError("a condition leaves it empty, and the model gives it no value.")
            lever = self.importer.fresh(f"{stem}_{len(terms)}")
            self.model["parameters"][lever] = 0
            for pair, cell in cells.items():
                self.settings[pair][lever] = (_number(cell) or 0.0) if kind == "1" else float(cell == kind)
            factors = [] if kind == "1" else [self.initial_value(kind) if kind else f"({otherwise})"]
            factors += [self.importer.symbol(volume)] if kind and volume else []
            terms.append(" * ".join([lever, *factors]))
        return " + ".join(terms)

    def initial_value(self, key: str) -> str:
        """Return the formula for a symbol that a condition names. If it changes in a run, use its initial value."""
        symbol = self.importer.symbol(key)
        if self.importer.model.getElementBySId(key) is None or not self.importer.changes(key):
            return symbol
        if key not in self.starts:
            self.starts[key] = self.importer.fresh(f"{self.importer.names[key]}_initial")
            self.model["variables"][self.starts[key]] = {"initial": symbol, "report": False}
        return self.starts[key]

    def add_target(self, target: str) -> None:
        name = self.importer.names.get(target)
        if name is None:  # A parameter that only the observables use.
            name = self.importer.names[target] = self.importer.fresh(target)
            self.model["parameters"][name] = None
        section = next(
            (heading for heading in ("parameters", "species", "variables") if name in self.model[heading]), None
        )
        if section is None or name in self.free:
            raise InputError("it is estimated, or set by an assignment rule, so a condition cannot set it.")
        entry, volume = self.model[section][name], self.importer.volume(target)
        default = entry.get("initial", entry.get("value")) if isinstance(entry, dict) else entry
        first = self.switchboard(f"{name}_first", 0, target, default, volume)
        if section != "parameters":
            self.model[section][name] = (entry if isinstance(entry, dict) else {}) | {"initial": first}
            if self.settling:
                self.model["start"]["set"][name] = self.switchboard(f"{name}_then", 1, target, name, volume)
        elif self.settling:
            self.model[section][name] = (
                f"where({self.settling}, {first}, {self.switchboard(f'{name}_then', 1, target, default, volume)})"
            )
            if self.importer.model.getCompartment(target) and any(
                a and self.conditions[a].get(target) != self.conditions[b].get(target) for a, b, _ in self.settings
            ):
                raise InputError("a compartment whose size changes after pre-equilibration is not supported.")
        else:
            self.model[section][name] = first

    def formula(self, text: str, local: dict[str, str]) -> str:
        def spelled(word: re.Match) -> str:
            if word["call"]:
                return f"{_FUNCTIONS.get(word['name'], word['name'])}("
            return local.get(word["name"]) or ("t" if word["name"] == "time" else self.importer.symbol(word["name"]))

        return re.sub(rf"(?<![\w.])(?P<name>{NAME})(?P<call>\s*\()?", spelled, text)

    def add_sensor(self, key: str, overrides: dict[str, str]) -> tuple[str, list[str]]:
        """Add a sensor for an observable. Return its name and the inputs that carry its numeric overrides."""
        if key not in self.observables:
            raise unknown("observable", key, self.observables)
        row, title = self.observables[key], key
        while title in self.model["sensors"]:
            title += "'"
        if (law := row.get("noiseDistribution") or "normal") not in ("normal", "laplace"):
            raise InputError(f"the noise distribution '{row['noiseDistribution']}' of '{key}' is not supported.")
        local = {
            placeholder: self.importer.fresh(placeholder) if _number(text) is not None else self.importer.symbol(text)
            for placeholder, text in overrides.items()
        }
        inputs = [local[placeholder] for placeholder, text in overrides.items() if _number(text) is not None]
        self.model["inputs"] |= dict.fromkeys(inputs, 1.0)
        with located(f"the observable '{key}'"):
            measures = self.formula(row["observableFormula"], local)
            sd = self.formula(row["noiseFormula"], local | {key: f"({measures})"})
            if (scale := row.get("observableTransformation") or "lin") not in ("lin", *LOG_FACTORS):
                raise unknown("transformation", scale, ("lin", *LOG_FACTORS))
        noise = (
            {"sd": sd} | ({"noise": law} if law != "normal" else {})
            if scale == "lin"
            else {"noise": f"log-{law}", "relative_sd": f"{LOG_FACTORS[scale]!r} * ({sd})"}
        )
        self.model["sensors"][title] = {"measures": measures} | noise
        return title, inputs

    def experiment(self, pair: _Run, rows: list[Row]) -> Experiment:
        times = [0.0 if pair[2] else _required(row, "time") for row in rows]
        readings: dict[str, np.ndarray] = {}
        switches: dict[str, dict[float, float]] = {}
        seen: Counter = Counter()
        for position, (time, row) in enumerate(zip(times, rows, strict=True)):
            key = row["observableId"]
            overrides = {
                f"{kind}Parameter{number}_{key}": text.strip()
                for kind in ("observable", "noise")
                for number, text in enumerate(filter(None, row.get(f"{kind}Parameters", "").split(";")), 1)
            }
            numbers = [value for text in overrides.values() if (value := _number(text)) is not None]
            form = (key, *((placeholder, _number(text) is None and text) for placeholder, text in overrides.items()))
            # An input has one value at a time, so each replicate with numeric overrides needs its own sensor.
            seen[form, time] += bool(numbers)
            if (variant := (form, max(seen[form, time], 1))) not in self.sensors:
                self.sensors[variant] = self.add_sensor(key, overrides)
            sensor, inputs = self.sensors[variant]
            if sensor not in readings:
                readings[sensor] = np.full(len(rows), np.nan)
            readings[sensor][position] = _required(row, "measurement")
            for name, value in zip(inputs, numbers, strict=True):
                switches.setdefault(name, {})[time] = value
        schedules = {name: Schedule(*np.array(sorted(values.items())).T) for name, values in switches.items()}
        title = " then ".join(filter(None, pair[:2])) + " at steady state" * pair[2]
        return Experiment(times, readings, inputs=schedules, set=self.settings[pair], name=title)
