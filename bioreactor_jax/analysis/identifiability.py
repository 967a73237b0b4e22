"""Local structural identifiability: what perfect, continuous readings could determine.

The readings' Taylor coefficients at time zero are computed with their derivatives with respect to the unknowns, at a
random point, after Sedoglavic (2002). The rank of that matrix counts the combinations that can be determined.
"""

import itertools
import math
import random
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from bioreactor_jax.analysis.fields import ManyDigits, Modular, null_space
from bioreactor_jax.analysis.series import BRANCHING, SeriesScope, smooth_form
from bioreactor_jax.errors import InputError, one_or_many, unknown
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.checks import check_single, check_start
from bioreactor_jax.model.expression import TIME, Expression, name
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.shared import is_shared

MOST_UNKNOWNS = 60


class Identifiability(NamedTuple):
    """The result of the test. `rank` counts the independent combinations of `free` names that can be determined.

    `combinations` are the products and sums of unidentifiable names that can be determined. Each of the `scalings` maps
    names to powers: multiplying each name by c^power, for any c, leaves the readings unchanged.
    """

    free: tuple[str, ...]
    rank: int
    identifiable: tuple[str, ...]
    unidentifiable: tuple[str, ...]
    combinations: tuple[str, ...]
    scalings: tuple[dict[str, int], ...]
    arithmetic: str
    limits: tuple[str, ...]

    def __str__(self) -> str:
        lines = [f"Rank {self.rank} of {len(self.free)} ({self.arithmetic})."]
        lines += [
            f"{title}: {', '.join(names)}"
            for title, names in (("Identifiable", self.identifiable), ("Not identifiable", self.unidentifiable))
            if names
        ]
        lines += [f"Identifiable together: {text}" for text in self.combinations]
        for powers in self.scalings:
            lines.append(
                "No effect, for any c: "
                + ", ".join(_product([(title, 1), ("c", power)]) for title, power in powers.items())
            )
        return "\n".join(lines)


class _Expansion:
    def __init__(self, model: Model, free: list[str], sensors: list[str]) -> None:
        structure, self.model, self.free = model.structure, model, free
        start, fixed = (
            dynamics.evaluate(model, dynamics.initial_state(model, xp=np), 0.0, np),
            set(model.values).difference(free),
        )
        self.drifts = list(structure.extra_drift)
        for channel in structure.channels:
            for index, amount in channel.jump:
                self.drifts[index] = self.drifts[index] + amount * channel.rate
        outputs = [sensor.measures for sensor in structure.sensors if sensor.name in sensors]
        self.nodes = structure.reachable(
            [*self.drifts, *outputs, *(name(f"{state}.initial") for state in model.states)]
        )
        used = [
            str(node.value) for node in self.nodes if node.operator == "name" and node.value in structure.definitions
        ]
        with np.errstate(all="ignore"):
            self.definitions = {title: smooth_form(structure.definitions[title], start, fixed) for title in used}
            self.drifts, self.outputs = (
                [smooth_form(node, start, fixed) for node in part] for part in (self.drifts, outputs)
            )
            sums = [
                node
                for node in self.nodes
                if node.operator in ("add", "subtract") and node.names & set(free) and node.names <= model.values.keys()
            ]
            self.sums = [node for node in sums if all(part.operator in ("name", "number") for part in node.arguments)]
        everything = [*self.definitions.values(), *self.drifts, *self.outputs]
        rational = not any(
            node.operator in ("exp", "log", "sin", "cos") for formula in everything for node in formula.nodes()
        )
        self.field, self.generator = Modular() if rational else ManyDigits(), random.Random(0)

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the Jacobian of the readings' Taylor coefficients at a new random point.

        Also return the free names and their sums, each as a row with its value and then its gradient.
        """
        field, width = self.field, 1 + len(self.free)
        bindings = {TIME: np.zeros((2, width), object)}
        bindings[TIME][1, 0] = 1
        for title, value in self.model.values.items():
            if is_shared(value):
                continue
            bindings[title] = np.array([[field.number(value), *(int(title == other) for other in self.free)]], object)
            if title in self.free:
                bindings[title][0, 0] = field.near(value, self.generator)
        first = SeriesScope(field, self.definitions, bindings, 1)
        for state in self.model.structure.initial_order:
            bindings[state] = first(name(f"{state}.initial"))
        terms = len(self.free) + len(self.model.states) + 1
        for known in range(1, terms):
            scope, step = SeriesScope(field, self.definitions, dict(bindings), known), field.inverse(known)
            for state, drift in zip(self.model.states, self.drifts, strict=True):
                bindings[state] = np.vstack([bindings[state], field.tidy(scope(drift)[-1] * step)])
        scope = SeriesScope(field, self.definitions, bindings, terms)
        atoms = np.array([first(node)[0] for node in (*map(name, self.free), *self.sums)])
        return np.vstack([scope(output)[:, 1:] for output in self.outputs]), atoms


def _always_null(field: Modular, samples: Iterable, rows_of: Callable) -> list[list[int]]:
    """Return the integer vectors that lie in the null space of the rows of every sample."""
    rows, sizes = [], []
    for sample in samples:
        rows.append(rows_of(*sample))
        basis = null_space(field, np.vstack(rows))
        sizes.append(len(basis))
        if not len(basis) or sizes[-2:] == [len(basis)] * 2:
            break
    vectors: list[Any] = [[field.fraction(entry) for entry in vector] for vector in basis]
    simple: list[list[Fraction]] = [vector for vector in vectors if None not in vector]
    return [[int(entry * math.lcm(*(other.denominator for other in vector))) for entry in vector] for vector in simple]


def _product(factors: Iterable[tuple[str, int]]) -> str:
    factors = list(factors)
    top, bottom = (
        [text + f"^{abs(power)}" * (abs(power) > 1) for text, power in factors if power * sign > 0] for sign in (1, -1)
    )
    return " / ".join([" * ".join(top) or "1", *bottom])


def _sum(terms: Iterable[tuple[str, int]]) -> str:
    return " ".join(
        f"{'+-'[count < 0]} {f'{abs(count)} * ' * (abs(count) > 1)}{text}" for text, count in terms if count
    ).removeprefix("+ ")


def _spelled(node: Expression) -> str:
    first, second = (part.value if part.operator == "name" else f"{part.value:g}" for part in node.arguments)
    return f"({first} {'+' if node.operator == 'add' else '-'} {second})"


def _combinations(expansion: _Expansion, samples: Callable[[], Iterable], blind: list[int]) -> list[str]:
    """Return the products and sums whose gradient is orthogonal to the null space everywhere, the simplest first."""
    field, free = expansion.field, expansion.free
    # Sums come first, so that each product is built around one of the names.
    chosen = [*range(len(free), len(free) + len(expansion.sums)), *blind]
    labels = [*free, *map(_spelled, expansion.sums)]

    def relative(atoms: np.ndarray) -> np.ndarray:
        return field.tidy(atoms[chosen, 1:] * np.array([[field.inverse(value)] for value in atoms[chosen, 0]], object))

    _, _, atoms = next(iter(samples()))
    candidates = [
        (
            _product(
                sorted(zip([labels[i] for i in chosen], powers, strict=True), key=lambda pair: pair[0].startswith("("))
            ),
            np.array(powers, object) @ relative(atoms),
        )
        for powers in _always_null(field, samples(), lambda _, null, atoms: null @ relative(atoms).T)
    ]
    candidates += [
        (_sum(zip([free[i] for i in blind], counts, strict=True)), np.array(counts, object) @ atoms[blind, 1:])
        for counts in _always_null(field, samples(), lambda _, null, atoms: null[:, blind])
    ]
    kept: dict[str, np.ndarray] = {}
    for text, gradient in sorted(candidates, key=lambda pair: len(pair[0])):
        if not len(null_space(field, np.array([*kept.values(), gradient[blind]], object).T)):
            kept[text] = gradient[blind]
    return list(kept)


def identifiability(
    model: Model, free: Iterable[str] | None = None, *, sensors: Iterable[str] | None = None
) -> Identifiability:
    """Which of the `free` names the `sensors` could determine, given every other value of the model.

    By default all sensors are used, and all parameters of the ODE and its readings are free. The test is local, so
    it does not see isolated twins such as two swapped rates, and it says nothing of noise: for that, see `fit`.
    """
    check_single(model, "the structural test")
    check_start(model)
    if model.structure.declaration["start"]:
        raise InputError(
            "the structural test needs explicit initial values, and this model starts from a steady state."
        )
    sensors = list(model.sensors) if sensors is None else list(one_or_many(sensors))
    for sensor in set(sensors).difference(model.sensors):
        raise unknown("sensor", sensor, model.sensors)
    if not sensors:
        raise InputError("the model has no sensors. Say what is measured under [sensors].")
    if free is None:
        used = {node.value for node in _Expansion(model, [], sensors).nodes}
        free = [title for title in model.structure.declaration["parameters"] if title in used and title in model.values]
    titles = list(dict.fromkeys(map(model.resolve, one_or_many(free))))
    for title in set(titles).difference(model.values):
        raise InputError(f"{title} is a formula or is not set, so it cannot be free. Give it a number.")
    if not 0 < len(titles) <= MOST_UNKNOWNS - len(model.states):
        raise InputError(
            f"the test takes at least one free name, and at most {MOST_UNKNOWNS} free names and states together."
        )

    expansion = _Expansion(model, titles, sensors)
    drawn: list[tuple] = []
    field = expansion.field

    def samples() -> Iterable[tuple]:
        for index in itertools.count():
            if index == len(drawn):
                try:
                    matrix, atoms = expansion.sample()
                except ZeroDivisionError:
                    raise InputError(
                        "a root, power or ratio is not smooth at the initial state. Start its species above zero."
                    ) from None
                drawn.append((matrix, null_space(field, matrix), atoms))
            yield drawn[index]

    null = next(iter(samples()))[1]
    blind = [index for index in range(len(titles)) if any(map(field.size, null[:, index]))]
    combinations = _combinations(expansion, samples, blind) if blind else []
    scalings = (
        _always_null(field, samples(), lambda matrix, _, atoms: matrix * atoms[: len(titles), 0]) if blind else []
    )
    limits = [
        "The test is local, and is for one run from the model's initial state, with its own inputs and without events."
    ]
    if any(node.operator in BRANCHING for node in expansion.nodes):
        limits.append(
            "A law that switches is tested on the branch that it takes at the start. "
            "A run that visits others may determine more."
        )
    if missing := len(blind) - len(null) - len(combinations):
        limits.append(f"{missing} more combination(s) can be determined, but are no simple product or sum.")
    return Identifiability(
        tuple(titles),
        len(titles) - len(null),
        tuple(title for index, title in enumerate(titles) if index not in blind),
        tuple(titles[index] for index in blind),
        tuple(combinations),
        tuple({title: power for title, power in zip(titles, powers, strict=True) if power} for powers in scalings),
        field.name,
        tuple(limits),
    )
