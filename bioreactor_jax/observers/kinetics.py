"""Decide which rate laws an observer discards, and which unknowns replace them."""

import functools
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.analysis.observability import sufficient_sensors
from bioreactor_jax.analysis.sensor_forms import SensorForm
from bioreactor_jax.analysis.stoichiometry import biomasses
from bioreactor_jax.errors import InputError, checked_table, located, one_or_many, unknown
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.declaration import state_entries
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.expression import ONE, TIME, Expression, name
from bioreactor_jax.model.model import Model, checked_number
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.scheme import Reaction
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.numerics.rows import Rows
from bioreactor_jax.numerics.trees import real_type


class Wish(NamedTuple):
    """What the user asked to estimate. If `per` is None, every rate law that reads no unknown is discarded."""

    per: tuple[tuple[str, Expression], ...] | None
    unknown: tuple[str, ...]


class Kinetics(NamedTuple):
    rates: tuple[Expression, ...]
    unknown: tuple[str, ...]
    nominal: tuple[Expression, ...]  # The model's own formula for each unknown.
    distrusted: frozenset[str]  # The names that only the discarded rate laws read.

    def values(self, model: Model, state: State, start: Mapping[str, ArrayLike] | None = None) -> jax.Array:
        """Return the value of each unknown: that in `start`, or else the model's own at `state`."""
        scope = dynamics.evaluate(model, tuple(state), 0.0)
        nominal = jnp.asarray([scope(formula) for formula in self.nominal], real_type())
        nominal = jnp.where(jnp.isfinite(nominal), nominal, 0)
        return jnp.asarray(
            [(start or {}).get(title, x) for title, x in zip(self.unknown, nominal, strict=True)], real_type()
        )

    def bound(self, model: Model, values: jax.Array | np.ndarray) -> Model:
        return model.bind(dict(zip(self.unknown, values, strict=True)))

    def check_start(self, start: Iterable[str]) -> None:
        for title in set(start).difference(self.unknown):
            raise unknown("unknown in `start`", title, self.unknown)

    def expressions(self, structure: Structure, missing: Collection[str]) -> list[str]:
        """Return the named expressions that can still be computed without the `missing` states and unknowns."""
        barred = {*missing, *self.distrusted}
        return [
            title
            for title in structure.quantities
            if title not in (*structure.states, *self.unknown)
            and not structure.reads([name(title)], self.unknown) & barred
        ]


def wish(per: Mapping[str, str | float] | None, names: Iterable[str]) -> Wish:
    with located("per"):
        pairs = (
            None if per is None else tuple((key, as_expression(formula)) for key, formula in checked_table(per).items())
        )
    return Wish(pairs, tuple(dict.fromkeys(one_or_many(names))))


def checked_start(start: Mapping[str, Any] | None) -> dict[str, Any]:
    return {title: checked_number(title, value) for title, value in checked_table(start or {}).items()}


@functools.lru_cache(maxsize=256)
def kinetics_of(structure: Structure, wanted: Wish) -> Kinetics:
    settable = (*structure.sources, *structure.declaration["expressions"])
    for title in set(wanted.unknown).difference(settable):
        raise unknown("parameter, input or expression", title, settable)
    reactions = {reaction.name: reaction for reaction in structure.reactions}
    for title, formula in wanted.per or ():
        if title not in reactions:
            raise unknown("reaction", title, reactions)
        for missing in formula.names.difference(settable, structure.states, [TIME]):
            raise unknown("name", missing, [*structure.states, *settable])
    per = dict(wanted.per or ())
    if wanted.per is None:
        free = [
            reaction for reaction in structure.reactions if not structure.reads([reaction.rate]) & set(wanted.unknown)
        ]
        per = {reaction.name: _biomass_of(structure, reaction) for reaction in free}
    nominal = {title: name(title) for title in wanted.unknown}
    rates = {title: reaction.rate for title, reaction in reactions.items()}
    for title, factor in per.items():
        rest = rates[title].factors()
        for part in factor.factors() if factor != ONE else ():
            rest = [*rest[: rest.index(part)], *rest[rest.index(part) + 1 :]] if part in rest else []
        if len(rest) == 1 and rest[0].value in settable:
            nominal[str(rest[0].value)] = rest[0]
        else:
            label = f"{title}_per_{'_'.join(sorted(factor.names))}" if factor.names else f"{title}_rate"
            nominal[label], rates[title] = rates[title] / factor, name(label) * factor
    declared = structure.transport()[: len(state_entries(structure.declaration))]
    known = [*rates.values(), *declared, *(transfer.rate for transfer in structure.transfers)]
    known += [amount for reaction in structure.reactions for amount in reaction.net.values()]
    abandoned = structure.reads(nominal.values()) - structure.reads(known, nominal)
    distrusted = frozenset(abandoned.difference(structure.states, structure.declaration["inputs"], nominal, [TIME]))
    return Kinetics(tuple(rates.values()), tuple(nominal), tuple(nominal.values()), distrusted)


def _biomass_of(structure: Structure, reaction: Reaction) -> Expression:
    living = {*biomasses(structure), *(title for title, _ in reaction.products)}
    return next((factor for factor in reaction.rate.factors() if factor.value in living), ONE)


def reading_of(form: SensorForm) -> Expression:
    """Return a formula for the sensor's weighted sum: its reading minus its offset."""
    return name(f"reading.{form.column}") - form.offset


def with_readings(model: Model, signal: Rows) -> Model:
    return model.bind({f"reading.{column}": value for column, value in enumerate(signal)})


def transport_formulas(structure: Structure, forms: Sequence[SensorForm]) -> list[Expression]:
    """Return each state's drift without the reactions. A measured transfer takes its rate from the reading."""
    rates = [transfer.rate for transfer in structure.transfers]
    for form in (candidate for candidate in reversed(forms) if candidate.kind == "transfers"):
        index = next(index for index, weight in enumerate(form.weights) if weight.value != 0)
        rates[index] = reading_of(form) / form.weights[index]
    lines = list(zip(structure.transfers, rates, strict=True))
    return [
        functools.reduce(
            operator.add, [transfer.net[title] * rate for transfer, rate in lines if title in transfer.net], base
        )
        for title, base in zip(structure.states, structure.transport(), strict=True)
    ]


def lacking_sensors(model: Model, sensors: Sequence[str]) -> str:
    """Return a sentence that suggests sensors with which the whole state would follow without kinetics, or ""."""
    try:
        options = [" and ".join(option.names) for option in sufficient_sensors(model, sensors, most=4) if option.names]
    except InputError:
        options = []
    return f" Measure also {', or '.join(options)}." if options else ""
