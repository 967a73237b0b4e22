"""The asymptotic observer, which estimates the unmeasured species from the yields alone.

With x' = K φ + T(x) and readings y = L x, a matrix G with G L K = K makes z = x - G y obey z' = (I - G L) T(x), which
contains no kinetics. A measured sum of rates is treated as the time derivative of one more reading.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.analysis.sensor_forms import SensorForm, seen_rates, sensor_forms, weights_of
from bioreactor_jax.analysis.stoichiometry import at_start, check_constant_yields, generic, table_of, yield_matrix
from bioreactor_jax.errors import InputError, checked_table, located, one_or_many, unknown
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics import ranks
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.numerics.trees import is_traced, real_type, record, static
from bioreactor_jax.observers import tuning
from bioreactor_jax.observers.integration import integrate
from bioreactor_jax.observers.kinetics import (
    Wish,
    kinetics_of,
    lacking_sensors,
    reading_of,
    transport_formulas,
    with_readings,
)
from bioreactor_jax.observers.observer import Observer, after_event, common_settings, point_summary
from bioreactor_jax.observers.signals import Signal
from bioreactor_jax.results.health import Health

Phases = tuple[tuple[Expression, tuple[str, ...]], ...]

ILL_CONDITIONED = 100.0


class Plan(NamedTuple):
    direct: list[SensorForm]  # The sensors of states.
    of_rates: list[SensorForm]  # The sensors of reaction rates that add information.
    of_transfers: list[SensorForm]  # The sensors of transfers.
    measured: np.ndarray  # The states that the readings determine, given the `hidden` ones.
    hidden: np.ndarray
    active: np.ndarray  # (phases, reactions)
    transport: list[Expression]
    involved: list[int]  # The states whose transport matters.
    determined: list[str]

    @property
    def forms(self) -> list[SensorForm]:
        return [*self.direct, *self.of_rates]


@functools.lru_cache(maxsize=256)
def _plan(structure: Structure, sensors: tuple[str, ...] | None, phases: Phases) -> Plan:
    check_constant_yields(structure, "this observer")
    names = [reaction.name for reaction in structure.reactions]
    for title in {title for _, running in phases for title in running}.difference(names):
        raise unknown("reaction", title, names)
    for title in {title for test, _ in phases for title in test.names}.difference(
        structure.quantities, structure.sources, "t"
    ):
        raise unknown("name", title, [*structure.quantities, *structure.sources])
    active = np.array([np.isin(names, running) for _, running in phases] or [np.ones(len(names), bool)])
    scope, forms = at_start(generic(structure)), sensor_forms(structure, sensors)
    direct, of_rates, of_transfers = (
        [form for form in forms if form.kind == kind] for kind in ("states", "reactions", "transfers")
    )
    seen = seen_rates(structure, scope, [*direct, *of_rates])
    needed = {row - len(direct) for running in active for row in ranks.independent_rows(seen * running)}
    of_rates = [form for index, form in enumerate(of_rates) if index in needed]
    count, transport = len(structure.states), transport_formulas(structure, of_transfers)
    readout, yields = weights_of(scope, direct, count), yield_matrix(structure, scope)
    measured = ranks.independent_rows(readout.T)

    found = np.all([ranks.spanned(seen * running, yields * running) for running in active], 0)
    found &= ~np.isin(
        structure.states,
        [f"{title}_lagged" for title, entry in structure.declaration["sensors"].items() if "lag" in entry],
    )
    mixed = (np.abs(readout[np.any(seen[: len(direct)] != 0, 1)]).sum(0) > 0) & yields.any(1)
    alone = np.array(ranks.spanned(readout, np.eye(count)))
    reads = np.array([np.isin(structure.states, list(structure.reads([formula]))) for formula in transport])
    for _ in range(count):
        closed = ~(reads & ~found).any(1)
        found &= alone | (closed & (closed[mixed].all() | ~yields.any(1)))
    hidden = np.setdiff1d(np.arange(count), measured).astype(int)
    involved = [index for index in range(count) if mixed[index] or (found[index] and not alone[index])]
    determined = [title for title, known in zip(structure.states, found, strict=True) if known]
    return Plan(
        direct, of_rates, of_transfers, np.array(measured, int), hidden, active, transport, involved, determined
    )


class Gains(NamedTuple):
    """The matrices in x = basis z + direct y and z' = projection T + of_rates y_rates.

    z has an entry for each hidden state.
    """

    basis: jax.Array
    direct: jax.Array
    of_rates: jax.Array
    projection: jax.Array
    readout: jax.Array


def _left_inverse(matrix: jax.Array, weights: jax.Array) -> jax.Array:
    """Return the left inverse by weighted least squares, which averages redundant sensors."""
    weighted = matrix * weights[:, None]
    sizes = tuning.nonzero_size(jnp.abs(weighted).max(0, initial=0))
    return jnp.linalg.pinv(weighted / sizes, rtol=jnp.finfo(real_type()).eps ** 0.7) * weights / sizes[:, None]


@record
class Asymptotic(Observer):
    """The asymptotic observer. It stores the estimate, and the transition matrix of the hidden states' errors."""

    phases: Phases = static()
    species: tuple[str, ...] = static()

    def plan(self, model: Model) -> Plan:
        return _plan(model.structure, self.sensors, self.phases)

    def used(self, model: Model) -> list[str]:
        plan = self.plan(model)
        return [form.name for form in (*plan.forms, *plan.of_transfers)]

    def reported(self, model: Model) -> tuple[str, ...]:
        structure, determined = model.structure, self.plan(model).determined
        wanted = [title for title in determined if title in structure.quantities]
        kinetics = kinetics_of(structure, Wish(None, ()))
        missing = [*set(structure.states).difference(determined), *kinetics.unknown]
        return (*wanted, *kinetics.expressions(structure, missing))

    def check(self, model: Model) -> None:
        structure, plan = model.structure, self.plan(model)
        species = structure.declaration["species"]
        for title in set(self.species).difference(species):
            raise unknown("species", title, species)
        numbers = generic(structure) if is_traced(model) else model
        scope = at_start(numbers)
        yields, seen = yield_matrix(structure, scope), seen_rates(structure, scope, plan.forms)
        for number, active in enumerate(plan.active):
            pairs = zip(structure.states, ranks.spanned(seen * active, yields * active), strict=True)
            lost = [
                title
                for title, spanned in pairs
                if title in (self.species or species) and not (spanned and title in plan.determined)
            ]
            if lost:
                have, need = ranks.rank(seen * active), ranks.rank(yields * active)
                cause = (
                    "there are too few sensors"
                    if len(seen) < need
                    else "there is a rank defect, as the sensors repeat each other"
                )
                raise InputError(
                    f"{', '.join(lost)} cannot be found without "
                    f"kinetics{f' in phase {number + 1}' * bool(self.phases)}: "
                    f"{cause}. The usable ones ({', '.join(self.used(model)) or 'none'}) show {have} of the {need} "
                    f"independent reactions.{lacking_sensors(numbers, self.used(model))} "
                    "Or ask for fewer `species`, or use a filter."
                )

    def gains(self, model: Model, state: jax.Array, time: Time) -> Gains:
        plan, structure, scope = self.plan(model), model.structure, dynamics.evaluate(model, tuple(state), time)
        holding = jnp.asarray([*(scope(test) != 0 for test, _ in self.phases[:-1]), True])
        active = jnp.asarray(plan.active)[jnp.argmax(holding)]
        weights, split = (
            1 / tuning.sensor_sds(model)[np.array([form.column for form in plan.forms], int)],
            len(plan.direct),
        )
        gain = (
            yield_matrix(structure, scope)
            * active
            @ _left_inverse(seen_rates(structure, scope, plan.forms) * active, weights)
        )
        readout, identity = weights_of(scope, plan.direct, len(state)), jnp.eye(len(state), dtype=state.dtype)
        placing = identity[:, plan.measured] @ _left_inverse(readout[:, plan.measured], weights[:split])
        gain = gain + placing @ (jnp.eye(split, len(weights), dtype=state.dtype) - readout @ gain)
        projection = (identity - gain[:, :split] @ readout)[plan.hidden]
        return Gains(
            (identity - placing @ readout)[:, plan.hidden],
            gain[:, :split],
            gain[plan.hidden, split:],
            projection,
            readout,
        )

    def sums(self, model: Model, forms: Sequence[SensorForm], signal: jax.Array) -> jax.Array:
        """Return the readings minus their offsets."""
        scope = dynamics.evaluate(with_readings(model, signal), dynamics.initial_state(model), 0.0)
        return table_of(scope, [[reading_of(form) for form in forms]], len(forms))[0]

    def coordinates(self, model: Model, gains: Gains, state: jax.Array, signal: jax.Array) -> jax.Array:
        return (state - gains.direct @ self.sums(model, self.plan(model).direct, signal))[self.plan(model).hidden]

    def rebuilt(self, model: Model, gains: Gains, coordinates: jax.Array, signal: jax.Array) -> jax.Array:
        return gains.basis @ coordinates + gains.direct @ self.sums(model, self.plan(model).direct, signal)

    def slope(self, model: Model, gains: Gains, coordinates: jax.Array, signal: jax.Array, time: Time) -> jax.Array:
        plan, state = self.plan(model), self.rebuilt(model, gains, coordinates, signal)
        scope = dynamics.evaluate(with_readings(model, signal), tuple(state), time, clip=False)
        transport = table_of(scope, [[plan.transport[index] for index in plan.involved]], len(plan.involved))[0]
        return gains.projection[:, plan.involved] @ transport + gains.of_rates @ self.sums(model, plan.of_rates, signal)

    def start(self, model: Model, state: jax.Array, signal: jax.Array, read: jax.Array) -> tuple:
        gains = self.gains(model, state, 0.0)
        state = self.rebuilt(model, gains, self.coordinates(model, gains, state, signal), signal)
        return state, jnp.eye(len(self.plan(model).hidden), dtype=state.dtype)

    def cross(self, model: Model, internal: tuple, signal: Signal) -> tuple[tuple, Health]:
        gains = self.gains(model, internal[0], signal.start)

        def slope(inside: Model, tree: tuple, time: Time) -> tuple:
            return self.slopes(inside, gains, tree[0], tree[1], signal.at(time), time)

        def states(tree: tuple, time: Time) -> jax.Array:
            return self.rebuilt(model, gains, tree[0], signal.at(time))

        sizes = tuning.state_sizes(model)[self.plan(model).hidden]
        first = (self.coordinates(model, gains, internal[0], signal.before), internal[1])
        tolerated = (sizes, sizes if internal[1].ndim == 1 else np.inf)
        later, health = integrate(slope, model, first, tolerated, signal, self.dt, states)
        return (self.rebuilt(model, gains, later[0], signal.after), later[1]), health

    def slopes(
        self, model: Model, gains: Gains, coordinates: jax.Array, errors: jax.Array, signal: jax.Array, time: Time
    ) -> tuple:
        slope, along = jax.linearize(lambda point: self.slope(model, gains, point, signal, time), coordinates)
        # The errors serve only for a warning, so they are clipped to keep an unstable step from ending the run.
        return slope, jax.lax.stop_gradient(jax.vmap(along, 1, 1)(jnp.clip(errors, -1e15, 1e15)))

    def state(self, model: Model, internal: tuple, signal: jax.Array, time: Time) -> jax.Array:
        return internal[0]

    def summary(self, model: Model, internal: tuple, signal: jax.Array, time: Time) -> Summary:
        scope, named = (
            dynamics.evaluate(model, tuple(internal[0]), time),
            dict(zip(model.states, internal[0], strict=True)),
        )
        return point_summary([named[title] if title in named else scope[title] for title in self.reported(model)])

    def jump(self, model: Model, internal: tuple, knot: Knot, signals: tuple) -> tuple:
        return after_event(model, internal[0], knot), internal[1]

    def cautions(self, result: Estimate) -> list[str]:
        model, messages = result.model, super().cautions(result)
        plan, species, errors = (
            self.plan(model),
            model.structure.declaration["species"],
            np.asarray(result.state.own[1]),
        )
        names = [model.states[index] for index in plan.hidden]
        kept = [index for index, title in enumerate(names) if title in species and title in plan.determined]
        if errors.ndim == 2 and kept and np.isfinite(errors).all():
            left = np.abs(np.linalg.eigvals(errors[np.ix_(kept, kept)])).max()
            if left > 0.5:
                messages.append(
                    f"There is {'no' if left > 0.999 else 'little'} dilution, so {100 * left:.3g}% of any error in the "
                    f"initial {', '.join(names[index] for index in kept)} remains at the end. Measure the initial "
                    "values, run for longer with a flow, or use a filter."
                )
        seen = seen_rates(model.structure, at_start(model), plan.forms)
        for active in plan.active if seen.any() else ():
            strengths = np.linalg.svd(ranks.equilibrated(seen * active), compute_uv=False)[: ranks.rank(seen * active)]
            if len(strengths) and (condition := strengths[0] / strengths[-1]) > ILL_CONDITIONED:
                messages.append(
                    f"The sensors barely tell the reactions apart: relative errors can grow {condition:.3g} times. "
                    "Use other sensors, or merge reactions with nearly the same yields."
                )
        return messages


def asymptotic(
    *,
    phases: Mapping[Any, Iterable[str]] | None = None,
    species: Iterable[str] | None = None,
    sensors: Iterable[str] | None = None,
    dt: float | None = None,
) -> Asymptotic:
    """Every species, from the yields, the flows and a sensor for each independent reaction. It needs no kinetics.

    The error of the initial values fades as they are diluted, which no tuning can hasten, and noise passes unfiltered.

    Parameters
    ----------
    phases : {condition: reactions}
        For reactions that exclude each other, as in `{"N > 0": ["growth"], "N <= 0": ["storage"]}`. At each sample the
        first condition that the estimate meets, or else the last, says which reactions run.
    species
        Those that must be found; by default all.
    sensors
        Those to use; by default all that have readings.
    dt
        Take Euler steps of at most this length. By default the equations are solved with error control.
    """
    with located("phases"):
        pairs = [(as_expression(test), one_or_many(running)) for test, running in checked_table(phases or {}).items()]
    return Asymptotic(*common_settings(sensors, dt), tuple(pairs), one_or_many(species or ()))  # type: ignore[call-arg]
