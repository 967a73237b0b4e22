"""Classify what each sensor measures: a sum of states, the rate of a transfer, or a sum of reaction rates."""

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bioreactor_jax.analysis.algebra import Algebra
from bioreactor_jax.analysis.stoichiometry import table_of, yield_matrix
from bioreactor_jax.errors import InputError, one_or_many, unknown
from bioreactor_jax.model.expression import ONE, ZERO, Expression, name
from bioreactor_jax.model.scheme import Reaction
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.structure import Sensor, Structure
from bioreactor_jax.numerics import ranks

if TYPE_CHECKING:
    from sympy import Expr


class SensorForm(NamedTuple):
    """A sensor written as reading = offset + weights · terms.

    `kind` says whether the terms are the "states", the rates of the "transfers" or the rates of the "reactions". A
    sensor of the kind "other" has no such form.
    """

    name: str
    column: int  # Its index among the model's sensors.
    kind: str
    weights: tuple[Expression, ...] = ()
    offset: Expression = ZERO


def chosen_sensors(structure: Structure, sensors: Iterable[str] | None) -> tuple[str, ...]:
    """Return the names of the chosen sensors (by default all), in the model's order."""
    known = [sensor.name for sensor in structure.sensors]
    wanted = known if sensors is None else list(one_or_many(sensors))
    for title in set(wanted).difference(known):
        raise unknown("sensor", title, known)
    if not wanted:
        raise InputError("there is no sensor with readings. Say what is measured under [sensors].")
    return tuple(title for title in known if title in wanted)


def sensor_forms(structure: Structure, sensors: Iterable[str] | None = None) -> list[SensorForm]:
    chosen = chosen_sensors(structure, sensors)
    return [_form(structure, column) for column, sensor in enumerate(structure.sensors) if sensor.name in chosen]


@functools.lru_cache(maxsize=1024)
def _form(structure: Structure, column: int) -> SensorForm:
    sensor = structure.sensors[column]
    if "lag" in structure.declaration["sensors"][sensor.name]:  # A lagged reading depends on past kinetics.
        return SensorForm(sensor.name, column, "other")
    if sensor.measures.value in structure.states:
        weights = tuple(ONE if name(title) == sensor.measures else ZERO for title in structure.states)
        return SensorForm(sensor.name, column, "states", weights)
    algebra = Algebra(structure)
    lines = {"transfers": structure.transfers, "reactions": structure.reactions}
    linear = _as_sum(algebra, sensor, algebra.states)
    kinetic = structure.reads(line.rate for reactions in lines.values() for line in reactions)
    # With the rate `mu * X`, a gas flow `k * mu * X` is also linear in X, but that form would rely on mu being known.
    if linear is None or structure.reads(linear[0]) & kinetic:
        for kind, reactions in lines.items():
            if found := _as_rates(algebra, sensor, reactions, kind == "transfers"):
                return SensorForm(sensor.name, column, kind, *found)
    return SensorForm(sensor.name, column, "states", *linear) if linear else SensorForm(sensor.name, column, "other")


def _as_rates(algebra: Algebra, sensor: Sensor, lines: Sequence[Reaction], single: bool) -> tuple | None:
    structure = algebra.structure
    read = structure.reads([sensor.measures])
    # A sensor can measure a rate only if it depends on every name that the rate depends on.
    usable = [structure.reads([line.rate]) - structure.definitions.keys() <= read for line in lines]
    rates = [algebra(line.rate) if wanted else None for line, wanted in zip(lines, usable, strict=True)]
    if not single:
        return _as_sum(algebra, sensor, rates)
    alone = (
        [rate if index == chosen else None for index, rate in enumerate(rates)] for chosen in np.flatnonzero(usable)
    )
    return next(filter(None, (_as_sum(algebra, sensor, terms) for terms in alone)), None)


def _as_sum(
    algebra: Algebra, sensor: Sensor, terms: "Sequence[Expr]"
) -> tuple[tuple[Expression, ...], Expression] | None:
    """Return the constant weights and offset with which `terms` add up to the sensor's formula.

    Return None unless there is exactly one such set.
    """
    sympy, states = algebra.sympy, algebra.structure.states
    wanted = algebra.grouped(algebra(sensor.measures), states)
    groups = {index: algebra.grouped(term, states) for index, term in enumerate(terms) if term is not None}
    products = sorted({product for group in (wanted, *groups.values()) for product in group} - {1}, key=str)
    groups = {index: group for index, group in groups.items() if group.keys() - {1}}
    if not groups or not wanted.keys() - {1}:
        return None
    system = sympy.Matrix([[group.get(product, 0) for group in (*groups.values(), wanted)] for product in products])
    numbers = algebra.numbers(system)
    rows = ranks.independent_rows(numbers[:, :-1])
    if len(rows) < len(groups) or ranks.rank(numbers) > len(rows):
        return None
    solution = system[rows, :-1].LUsolve(system[rows, -1]).applyfunc(sympy.cancel)
    weights = dict(zip(groups, solution, strict=True))
    offset = sympy.cancel(wanted.get(1, 0) - sum(weights[index] * group.get(1, 0) for index, group in groups.items()))
    if any(algebra.reads(weight) & algebra.structure.timed for weight in (*solution, offset)):
        return None
    return tuple(algebra.formula(weights.get(index, 0)) for index in range(len(terms))), algebra.formula(offset)


def weights_of(scope: Scope, forms: Sequence[SensorForm], columns: int) -> Any:
    return table_of(scope, [form.weights for form in forms], columns)


def seen_rates(structure: Structure, scope: Scope, forms: Sequence[SensorForm]) -> Any:
    """Return the coefficient of each reaction rate in each sensor, with shape (sensors, reactions).

    For a sensor of states, it is the coefficient in the time derivative of the reading.
    """
    yields, xp = yield_matrix(structure, scope), scope.xp
    multiply = ranks.product if xp is np else xp.matmul
    rows = [
        multiply(weights_of(scope, [form], len(yields)), yields)
        if form.kind == "states"
        else weights_of(scope, [form], yields.shape[1])
        if form.kind == "reactions"
        else xp.zeros_like(yields[:1])
        for form in forms
    ]
    return xp.concatenate([yields[:0], *rows])
