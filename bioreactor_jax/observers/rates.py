"""On-line estimators of reaction rates, yields and transfer coefficients, derived from the balances."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.analysis.sensor_forms import SensorForm, sensor_forms
from bioreactor_jax.analysis.stoichiometry import at_start, check_constant_yields, generic
from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.model import Model, is_formula
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.spelling import spelled
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.numerics.trees import PyTree, record, select, static
from bioreactor_jax.observers import laws, tuning
from bioreactor_jax.observers.balances import Balances, Reconstruction, vector
from bioreactor_jax.observers.extended import optional_array, square
from bioreactor_jax.observers.integration import integrate
from bioreactor_jax.observers.kinetics import Kinetics, Wish, checked_start, kinetics_of, lacking_sensors, wish
from bioreactor_jax.observers.observer import Observer, after_event, common_settings, optional_positive, point_summary
from bioreactor_jax.observers.regression import Regression, regression
from bioreactor_jax.observers.signals import Signal
from bioreactor_jax.results.health import Health


class Plan(NamedTuple):
    kinetics: Kinetics
    reconstruction: Reconstruction
    regression: Regression
    rows: list[SensorForm]
    values: list[Expression]  # The measured value of each row.
    used: list[str]
    reported: tuple[str, ...]
    transport: list[Expression]  # The transport term of each row, if it is needed outside the regression.


def plan_from(
    balances: Balances, kinetics: Kinetics, forms: list[SensorForm], found: Regression, rows: list, transport: list
) -> Plan:
    structure, reconstruction = balances.structure, balances.reconstruction()
    states = [
        title
        for title in structure.states
        if title in reconstruction.states and balances.needs(title) <= found.powers.keys()
    ]
    recovered = [title for title in kinetics.unknown if title in found.powers]
    missing = {*structure.states, *kinetics.unknown}.difference(states, recovered)
    states = [title for title in states if title in structure.quantities]
    return Plan(
        kinetics,
        reconstruction,
        found,
        [row.form for row in rows],
        [balances.formula(row.value) for row in rows],
        [form.name for form in forms if form.kind != "other"],
        (*states, *recovered, *found.combinations, *kinetics.expressions(structure, missing)),
        transport,
    )


@functools.lru_cache(maxsize=256)
def _plan(structure: Structure, wanted: Wish, sensors: tuple[str, ...] | None) -> Plan:
    check_constant_yields(structure, "this estimator")
    kinetics, forms = kinetics_of(structure, wanted), sensor_forms(structure, sensors)
    balances = Balances(structure, kinetics, forms)
    terms = [(row, balances.measurable((row.yields * balances.rates)[0] + row.transport)) for row in balances.rows]
    terms = [(row, term) for row, term in terms if term is not None and balances.algebra.reads(term) & balances.unknown]
    found = regression(balances, [term for _, term in terms])
    if not found.parameters:
        names = [form.name for form in forms]
        raise InputError(
            f"there are too few sensors: no balance of {', '.join(names)} holds an unknown "
            f"({', '.join(kinetics.unknown) or 'none is named'}) together with only what can be measured."
            f"{lacking_sensors(generic(structure), names)}"
        )
    return plan_from(balances, kinetics, forms, found, [row for row, _ in terms], [])


class _Own(NamedTuple):
    invariants: jax.Array
    adaptation: laws.Adaptation
    information: jax.Array
    elapsed: jax.Array  # The time since the last update of the recursive law.


@record
class RateEstimator(Observer):
    wanted: Wish = static()
    first: dict[str, ArrayLike]
    law: str | None = static()
    speed: jax.Array | float | None
    speed_formula: Expression | None = static()
    forgetting: jax.Array | float | None
    gain: Any
    covariance: Any

    def plan(self, model: Model) -> Plan:
        return _plan(model.structure, self.wanted, self.sensors)

    def used(self, model: Model) -> list[str]:
        return self.plan(model).used

    def reported(self, model: Model) -> tuple[str, ...]:
        return self.plan(model).reported

    def estimated(self, model: Model) -> tuple[str, ...]:
        return (*model.states, *self.plan(model).kinetics.unknown)

    def chosen_law(self, model: Model) -> str:
        found = self.plan(model).regression
        instant = self.gain is not None or (
            found.rank == len(found.parameters) and self.covariance is None and self.forgetting is None
        )
        return self.law or ("observer" if instant else "least-squares")

    def check(self, model: Model) -> None:
        plan, law = self.plan(model), self.chosen_law(model)
        plan.kinetics.check_start(self.first)
        rows, count, labels = (
            len(plan.rows),
            len(plan.regression.parameters),
            ", ".join(map(spelled, plan.regression.parameters)),
        )
        if (self.gain is not None and law != "observer") or (
            law == "observer" and (self.covariance is not None or self.forgetting is not None)
        ):
            raise InputError(
                "`gain` belongs to the observer-based law, and `covariance` and `forgetting` to the others."
            )
        if law == "observer" and self.gain is None and plan.regression.rank < count:
            raise InputError(
                f"there is a rank defect: the readings of one moment fix {plan.regression.rank} of the {count} values "
                f"{labels}. Use law='least-squares' on a run that varies, add a sensor, or give a `gain`."
            )
        if np.shape(self.gain) not in ((), (rows,)) or np.shape(self.covariance) not in ((), (count,), (count, count)):
            raise InputError(
                f"`gain` has an entry for each of {', '.join(row.name for row in plan.rows)}, and `covariance` for "
                f"each of {labels}."
            )
        known = (*plan.reconstruction.states, *model.structure.sources, "t")
        for title in self.speed_formula.names.difference(known) if self.speed_formula else ():
            raise unknown("name in `speed`", title, known)

    def nominal(self, model: Model) -> Model:
        """Return the model with each unknown at its nominal value, taken at the typical state."""
        kinetics = self.plan(model).kinetics
        return kinetics.bound(model, kinetics.values(model, tuning.state_sizes(model)))

    def scope(self, model: Model, internal: PyTree, signal: jax.Array, time: Time) -> tuple[Scope, jax.Array]:
        plan = self.plan(model)
        model = plan.regression.recovered(self.nominal(model), internal.adaptation.parameters)
        return plan.reconstruction.scope(model, internal.invariants, signal, time)

    def scales(self, model: Model) -> jax.Array:
        return tuning.nonzero_size(self.plan(model).regression.of_unknowns(self.nominal(model)))

    def usual_speed(self, model: Model) -> jax.Array | float:
        columns = [row.column for row in self.plan(model).rows]
        return tuning.tracking_speed(model, columns) if self.speed is None else self.speed

    def weights(self, model: Model) -> jax.Array:
        """Return the weight of each row, from its noise. If the user gives a gain or covariance, all weights are 1."""
        rows, sds = self.plan(model).rows, tuning.sensor_sds(model)
        weights = jnp.stack(
            [(1 if row.kind == "states" else self.usual_speed(model)) / sds[row.column] for row in rows]
        )
        return weights if self.gain is None and self.covariance is None else jnp.ones_like(weights)

    def first_covariance(self, model: Model) -> jax.Array:
        scales = self.scales(model)
        found = self.plan(model).regression
        # Without forgetting, the initial guess biases the estimate for ever, so it gets a larger covariance.
        default = (
            (1e4 if found.rank == len(scales) else 1e8)
            * scales**2
            * (self.usual_speed(model) if self.chosen_law(model) == "least-squares" else 1)
        )
        return square(default if self.covariance is None else self.covariance, len(scales))

    def tuning(self, model: Model, scope: Scope) -> laws.Tuning:
        speed = self.usual_speed(model) if self.speed_formula is None else jnp.abs(scope(self.speed_formula))
        found = self.plan(model).regression
        # If one moment cannot determine all parameters, forget nothing: the memory must span the run's changes.
        usual = speed / 4 if found.rank == len(found.parameters) else 0.0
        ceiling = jnp.diag(self.first_covariance(model)) * (1 if self.covariance is None else 1e8)
        return laws.Tuning(speed, self.gain, usual if self.forgetting is None else self.forgetting, ceiling)

    def start(self, model: Model, state: jax.Array, signal: jax.Array, read: jax.Array) -> PyTree:
        plan = self.plan(model)
        first = plan.kinetics.bound(model, plan.kinetics.values(model, state, self.first))
        invariants, parameters = plan.reconstruction.start(first, state, signal), plan.regression.of_unknowns(first)
        measured = vector(plan.reconstruction.scope(first, invariants, signal, 0.0)[0], plan.values) * self.weights(
            model
        )
        adaptation = laws.Adaptation.begin(parameters, measured, self.first_covariance(model))
        return _Own(invariants, adaptation, laws.squares(adaptation.filtered), jnp.zeros((), state.dtype))

    def cross(self, model: Model, internal: PyTree, signal: Signal) -> tuple[PyTree, Health]:
        plan, weights, scales = self.plan(model), self.weights(model), self.scales(model)

        def slope(inside: Model, now: _Own, time: Time) -> _Own:
            scope = self.scope(inside, now, signal.at(time), time)[0]
            regressors, known = plan.regression.at(scope)
            regressors, measured = regressors * weights[:, None], vector(scope, plan.values) * weights
            change = laws.slope(
                self.chosen_law(model), now.adaptation, measured, regressors, known * weights, self.tuning(model, scope)
            )
            return _Own(
                vector(scope, plan.reconstruction.slopes), change, laws.squares(regressors), jnp.ones_like(now.elapsed)
            )

        sds = tuning.sensor_sds(model)[np.array([row.column for row in plan.rows])] * weights
        spread = jnp.sqrt(jnp.diag(internal.adaptation.covariance))
        sizes = laws.Adaptation(scales, sds, sds[:, None] / scales, 1e-3 * jnp.outer(spread, spread))
        sizes = _Own(self.invariant_sizes(model), sizes, np.inf, np.inf)  # type: ignore[arg-type, assignment]
        return integrate(
            slope, model, internal, sizes, signal, self.dt, lambda now, t: self.state(model, now, signal.at(t), t)
        )

    def invariant_sizes(self, model: Model) -> jax.Array:
        sizes = tuning.state_sizes(model)
        return (
            jnp.abs(jax.jacfwd(lambda x: self.plan(model).reconstruction.of_state(self.nominal(model), x))(sizes))
            @ sizes
        )

    def sampled(self, model: Model, internal: PyTree, signal: Signal, knot: Knot) -> PyTree:
        if self.chosen_law(model) != "recursive":
            return internal
        plan, scope = self.plan(model), self.scope(model, internal, signal.after, knot.time)[0]
        measured = vector(scope, plan.values) * self.weights(model)
        adaptation = laws.recursive_update(internal.adaptation, measured, internal.elapsed, self.tuning(model, scope))
        due = knot.mask[np.array([row.column for row in plan.rows])].any() & (internal.elapsed > 0)
        return select(due, internal._replace(adaptation=adaptation, elapsed=0 * internal.elapsed), internal)

    def state(self, model: Model, internal: PyTree, signal: jax.Array, time: Time) -> jax.Array:
        return self.scope(model, internal, signal, time)[1]

    def summary(self, model: Model, internal: PyTree, signal: jax.Array, time: Time) -> Summary:
        plan, (scope, state) = self.plan(model), self.scope(model, internal, signal, time)
        named = dict(zip(model.states, state, strict=True))
        named |= {label: internal.adaptation.parameters[index] for label, index in plan.regression.combinations.items()}
        return point_summary([named[title] if title in named else scope[title] for title in plan.reported])

    def jump(self, model: Model, internal: PyTree, knot: Knot, signals: tuple) -> PyTree:
        plan, (scope, state) = self.plan(model), self.scope(model, internal, signals[0], knot.time)
        bound = plan.regression.recovered(self.nominal(model), internal.adaptation.parameters)
        before, after = (plan.reconstruction.of_state(bound, x) for x in (state, after_event(model, state, knot)))
        change = vector(self.scope(model, internal, signals[1], knot.time)[0], plan.values) - vector(scope, plan.values)
        return self.shifted(internal, change * self.weights(model))._replace(
            invariants=internal.invariants + after - before
        )

    def shifted(self, internal: PyTree, change: jax.Array) -> PyTree:
        return internal._replace(
            adaptation=internal.adaptation._replace(prediction=internal.adaptation.prediction + change)
        )

    def cautions(self, result: Estimate) -> list[str]:
        model, plan = result.model, self.plan(result.model)
        messages = super().cautions(result)
        messages += laws.unexcited(
            np.asarray(result.state.own.information),
            [spelled(parameter) for parameter in plan.regression.parameters],
            plan.regression.rank == len(plan.regression.parameters),
        )
        if lost := [title for title in self.wanted.unknown if title not in plan.reported]:
            also = f" They fix only {', '.join(plan.regression.combinations)}." * bool(plan.regression.combinations)
            messages.append(f"These sensors cannot determine {', '.join(lost)}.{also}")
        read = model.structure.reads(
            [*plan.regression.known, *(entry for row in plan.regression.regressors for entry in row)]
        )
        dilution = model.structure.dilution
        still = dilution is None or (
            not result.experiment.schedules
            and not dilution.names & model.structure.timed
            and at_start(model)(dilution) == 0
        )
        hidden = [
            title
            for title, formula in plan.reconstruction.states.items()
            if title in model.structure.declaration["species"]
            and any(name.startswith("invariant.") and name in read for name in formula.names)
        ]
        if still and hidden:
            messages.append(
                f"There is no dilution, so any error in the initial {', '.join(hidden)} stays in the estimates. "
                "Measure those."
            )
        return messages


def rates(
    *,
    per: Mapping[str, str | float] | None = None,
    free: Iterable[str] = (),
    law: str | None = None,
    speed: float | str | None = None,
    forgetting: float | None = None,
    gain: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    start: Mapping[str, float] | None = None,
    sensors: Iterable[str] | None = None,
    dt: float | None = None,
) -> RateEstimator:
    """Reaction and growth rates without their kinetics, with any unknown yields and transfer coefficients.

    Species that are not measured come from the invariants of the scheme, and are reported where they can be found.

    Parameters
    ----------
    per : {reaction: formula}
        These rates are an unknown times the formula: "X" gives a specific rate, 1 the rate itself. The unknown keeps
        its name if the rate is written as `mu * X`, and is otherwise REACTION_per_X or REACTION_rate. Other reactions
        keep their kinetics. By default every rate that reads no `free` name is estimated per its biomass.
    free
        Parameters or expressions to estimate. The balances must be linear in them, or in products of them.
    law
        "observer" follows fastest, and is the default where the readings of one moment fix all unknowns. Otherwise it
        is "least-squares". "recursive" is least squares with an update at each sample.
    speed
        The corner of the estimator's filter, in 1/time, or a formula for it. The observer-based law lags a steady
        change by 4 / speed. By default it balances lag against the sensors' noise.
    forgetting
        For least squares, the rate at which old readings fade: by default speed / 4, or zero if the run must vary.
    gain, covariance
        The published gains, for unweighted rows, in place of the defaults: one for each row of the observer-based law,
        and the initial covariance of least squares.
    start : {unknown: value}
        By default, what the model says at its initial state.
    sensors, dt
        As for `asymptotic`.
    """
    if law not in (None, *laws.LAWS):
        raise InputError(f"unknown law '{law}'. Choose from: {', '.join(laws.LAWS)}.")
    speeds = (None, as_expression(speed)) if is_formula(speed) else (optional_positive("speed", speed), None)
    shared: tuple = (*common_settings(sensors, dt), wish(per, free), checked_start(start), law, *speeds)
    return RateEstimator(*shared, *checked_gains(forgetting=forgetting, gain=gain, covariance=covariance))


def checked_gains(**gains: ArrayLike | None) -> list[jax.Array | np.ndarray | None]:
    arrays = {label: optional_array(value) for label, value in gains.items()}
    for label, value in arrays.items():
        if isinstance(value, np.ndarray) and not (
            np.isfinite(value).all() and ((np.diag(value) if value.ndim == 2 else value) >= 0).all()
        ):
            raise InputError(f"{label} must be finite and not negative, got {value}.")
    return list(arrays.values())
