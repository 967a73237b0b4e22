"""A stand-in model whose formulas are data on tapes, so that variants of a model share their compiled programs.

Its structure, the outline, holds only what shapes a program: the states, the sensors, the switches and the events. It
can be used for the ODE and the Gaussian moments, which need the drift and the covariance but no channels.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bioreactor_jax.model import dynamics, terms
from bioreactor_jax.model.expression import TIME, ZERO, Expression, name, number
from bioreactor_jax.model.grouping import TAPES, Playing
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.recording import Recording, Unrecordable
from bioreactor_jax.model.scheme import Reaction
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.structure import Structure, frozen
from bioreactor_jax.model.values import Pack
from bioreactor_jax.numerics.compiler import joins_small_loops
from bioreactor_jax.numerics.shared import Shared
from bioreactor_jax.numerics.tape import assembled, doubled

# Counts that an edit may change are padded to these sizes, doubled as needed, so that shapes rarely change.
FEWEST, FEWEST_NUMBERS = 8, 128
# A tape with more steps is too slow.
MOST_STEPS = 1024
_UNCHANGED = (
    "states",
    "signed",
    "feed_contents",
    "switches",
    "switching",
    "triggers",
    "settling",
    "resets",
    "settles_again",
    "initial_order",
    "starts_apart",
)


class Outline(Structure):
    """The structure of a stand-in. Its cache key covers all its fields, so a program can depend on nothing else."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.__dict__.update(fields)
        self._fields, self._key = fields, frozen(fields)
        self._hash = hash(self._key)

    def __reduce__(self) -> tuple:
        return Outline, (self._fields,)


class _Formulas(Scope):
    """A symbolic scope: it returns each formula unevaluated, so that arithmetic on the results builds formulas."""

    def __call__(self, expression: Expression) -> Expression:
        return expression


class Interpreter(NamedTuple):
    outline: Outline
    tapes: tuple[np.ndarray, ...]
    numbers: tuple[Expression, ...]
    # (name in the model, name in the outline) for each varying value, in the outline's order. A padding entry has an
    # empty name in the model.
    varying: tuple[tuple[str, str], ...]
    kept: tuple[str, ...]  # The values that the outline reads by name.

    @property
    def operations(self) -> int:
        """The number of operations on the tape of the drift."""
        return int(self.tapes[0][0, 0])

    def stand_in(self, model: Model, scheduled: Iterable[str] = ()) -> Model:
        values, count = model.values, max(map(np.size, model.varied.values()), default=1)
        numbers = np.zeros(doubled(FEWEST_NUMBERS, len(self.numbers)))
        numbers[: len(self.numbers)] = [values.get(leaf.value, leaf.value) for leaf in self.numbers]  # type: ignore[arg-type]
        spare = np.zeros(count if model.varied else ())
        loose = {title: values[title] for title in scheduled if title in values}
        loose |= {new: values[old] if old else spare for old, new in self.varying}
        packed = tuple(title for title in self.kept if title not in loose)
        pack = Pack(np.array([values[title] for title in packed], float), packed)
        return Model._assemble(self.outline, loose | {TAPES: Shared.on_host(numbers, *self.tapes)}, (pack,))


def interpreter(model: Model, varying: Iterable[str], scheduled: Iterable[str], noisy: bool) -> Interpreter | None:
    """Return an interpreter for a model, or None if the model is better compiled directly.

    Only the `varying` and the `scheduled` values may change.
    """
    structure = model.structure
    if structure.large or structure.weights or structure.closures or not joins_small_loops():
        return None
    return _interpreter(structure, tuple(varying), tuple(sorted(scheduled)), noisy)


def _padded(items: Sequence, filler: object) -> list:
    return [*items, *[filler] * (doubled(FEWEST, len(items)) - len(items))]


def _sections(structure: Structure, bound: Iterable[str], noisy: bool) -> dict[str, list[Expression]]:
    """Return the groups of formulas that are evaluated together, each on its own tape."""
    model, scope = Model._assemble(structure, {}), _Formulas(structure.definitions, dict.fromkeys(bound))
    species = structure.declaration["species"]
    lines = _padded([line.net for line in (*structure.reactions, *structure.transfers)], {})
    sections = {
        "drift": dynamics.drift_in(model, scope),
        "gross": terms.gross_drift(model, scope),
        "covariance": dynamics.covariance_entries(model, scope) if noisy else (),
        "reported": _padded([name(title) for title in structure.quantities if title not in structure.states], ZERO),
        "sensors": [sensor.measures for sensor in structure.sensors if sensor.measures.value not in structure.states],
        "sizes": [
            *(structure.feeds.get(title, ZERO) for title in species),
            *(line.get(title, ZERO) for line in lines for title in species),
        ],
    }
    return {
        title: [formula if isinstance(formula, Expression) else number(formula) for formula in formulas]
        for title, formulas in sections.items()
    }


def _compiled_formulas(structure: Structure) -> list[Expression]:
    """Return the formulas that stay off the tapes, such as those of the switches, the events and the start."""
    switches = [switch for group in structure.switches for switch in group]
    formulas = [part for switch in switches for part in (switch.gap, switch.size, switch.node)]
    formulas += [part for event in structure.triggers for part in event.formulas]
    formulas += [part for sensor in structure.sensors for part in sensor.levels]
    formulas += [content for contents in structure.feed_contents.values() for content in contents.values()]
    formulas += [name(f"{title}.{key}") for title in structure.states for key in ("initial", "sd")]
    formulas += [formula for _, formula in (*structure.settling, *structure.resets)]
    formulas += [name("start.steady")] * bool(structure.declaration["start"])
    formulas += [name("start.steady_again")] * structure.settles_again
    return [*filter(None, formulas), *_lagged_signals(structure).values()]


def _lagged_signals(structure: Structure) -> dict[str, Expression]:
    return {title: signal for title, signal in structure.signals.items() if f"{title}_lagged" in structure.states}


def _standard_names(varying: Sequence[str], read: set[str]) -> list[tuple[str, str]]:
    """Pair each varying value with its name in the outline.

    A value that only the tapes read gets a generic name, so that another value can take its place without recompiling.
    """
    named = sorted(read.intersection(varying))
    titles = _padded([*named, *(title for title in varying if title not in read)], "") if varying else []
    return [(title, title if title in named else f"varying.{place}") for place, title in enumerate(titles)]


@functools.lru_cache(maxsize=256)
def _interpreter(
    structure: Structure, varying: tuple[str, ...], scheduled: tuple[str, ...], noisy: bool
) -> Interpreter | None:
    by_name = list(dict.fromkeys([*structure.states, TIME, *scheduled, *dict(structure.settling)]))
    bound = {*by_name, *varying}
    try:
        recordings = {
            title: Recording(structure, bound, formulas)
            for title, formulas in _sections(structure, bound, noisy).items()
        }
    except Unrecordable:
        return None
    if max(len(recording.steps) for recording in recordings.values()) > MOST_STEPS:
        return None
    compiled = [formula for recording in recordings.values() for formula in recording.compiled]
    read = structure.reads([*_compiled_formulas(structure), *compiled, *map(name, by_name)])
    names = _standard_names(varying, read)
    given = [(title, title) for title in by_name] + [pair for pair in names if pair[1] not in by_name]
    tapes, numbers, results = list[np.ndarray](), dict[Expression, int](), {}
    for title, recording in recordings.items():
        old, new = ([*(name(pair[side]) for pair in given), *recording.compiled] for side in (0, 1))
        steps, places = recording.numbered(old, numbers)
        tape, registers = assembled(steps, len(old), places)
        played = Expression("tape", tuple(new), Playing(len(tapes), registers, len(places)))
        results[title] = [Expression("result", (played,), place) for place in range(len(places))]
        tapes.append(tape)
    kept = sorted(read.difference(structure.definitions, structure.states, [TIME]))
    return Interpreter(
        _outline(structure, read, results, noisy), tuple(tapes), tuple(numbers), tuple(names), tuple(kept)
    )


def _outline(structure: Structure, read: set[str], results: dict[str, list[Expression]], noisy: bool) -> Outline:
    """Build the outline. `read` holds the names that it keeps, and `results` replace the formulas of each section."""
    declaration, sizes, measures = structure.declaration, iter(results["sizes"]), iter(results["sensors"])
    species = list(declaration["species"])
    feeds = {title: next(sizes) for title in species}
    lines = [
        tuple((title, next(sizes)) for title in species)
        for _ in range(len(results["sizes"]) // max(len(species), 1) - 1)
    ]
    reported = {f"reported.{place}": formula for place, formula in enumerate(results["reported"])}
    findings = {"gross_drift": results["gross"], "covariance_entries": results["covariance"]}
    analyses = [terms.regrowing, terms.fading_at_switch, *[terms.noise_count] * noisy]
    return Outline(
        {title: getattr(structure, title) for title in _UNCHANGED}
        | {title: getattr(structure, title) & read for title in ("moving", "timed", "flow_names")}
        | dict.fromkeys(("channels", "transfers", "functions"), ())
        | {
            "large": True,
            "declaration": {
                "species": dict.fromkeys(species),
                "sensors": dict.fromkeys(declaration["sensors"]),
                "solver": declaration["solver"],
                "start": bool(declaration["start"]),
            },
            "definitions": {
                title: structure.definitions[title] for title in sorted(read & structure.definitions.keys())
            }
            | reported,
            "quantities": (*(title for title in structure.quantities if title in structure.states), *reported),
            "extra_drift": tuple(results["drift"]),
            "diffusion": (),
            "feeds": feeds,
            "reactions": tuple(Reaction("", (), line, ZERO) for line in lines),
            "signals": _lagged_signals(structure),
            "sensors": tuple(
                sensor if sensor.measures.value in structure.states else sensor._replace(measures=next(measures))
                for sensor in structure.sensors
            ),
            "findings": findings | {analysis.__name__: analysis(structure) for analysis in analyses},
        }
    )
