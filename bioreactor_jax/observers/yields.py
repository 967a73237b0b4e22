"""Estimate yields without kinetics: net of transport, each sensor's change is a fixed linear sum of the others'."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from bioreactor_jax.analysis.sensor_forms import sensor_forms
from bioreactor_jax.analysis.stoichiometry import check_constant_yields
from bioreactor_jax.errors import InputError
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics import ranks
from bioreactor_jax.numerics.trees import record, select
from bioreactor_jax.observers import laws
from bioreactor_jax.observers.balances import Balances, vector
from bioreactor_jax.observers.integration import integrate
from bioreactor_jax.observers.kinetics import Wish, kinetics_of, wish
from bioreactor_jax.observers.observer import common_settings
from bioreactor_jax.observers.rates import Plan, RateEstimator, checked_gains, plan_from
from bioreactor_jax.observers.regression import regression
from bioreactor_jax.observers.signals import Signal
from bioreactor_jax.results.health import Health


@functools.lru_cache(maxsize=256)
def _plan(structure: Structure, names: tuple[str, ...], sensors: tuple[str, ...] | None) -> Plan:
    """Return the plan for estimating yields. Its rows start with those that the regression explains."""
    check_constant_yields(structure, "this estimator")
    read = structure.reads(amount for reaction in structure.reactions for amount in reaction.net.values())
    names = names or tuple(title for title in structure.declaration["parameters"] if title in read)
    # Every rate law is discarded, even one that reads a yield.
    kinetics = kinetics_of(structure, wish({reaction.name: 1 for reaction in structure.reactions}, names))
    forms = sensor_forms(structure, sensors)
    balances = Balances(structure, kinetics, forms)
    algebra = balances.algebra
    rows = [row._replace(transport=balances.measurable(row.transport)) for row in balances.rows]
    rows = [row for row in rows if row.transport is not None and not algebra.reads(row.transport) & balances.unknown]
    rows.sort(key=lambda row: len(algebra.reads(row.yields) & balances.unknown))
    matrix = algebra.sympy.Matrix.vstack(balances.yields[:0, :], *(row.yields for row in rows))
    leading = ranks.independent_rows(algebra.numbers(matrix))
    others = [index for index in range(len(rows)) if index not in leading and any(matrix[index, :])]
    terms = []
    if leading and others:
        columns = ranks.independent_rows(algebra.numbers(matrix)[leading].T)
        changes = algebra.sympy.Matrix(
            [algebra.symbol(f"change.{len(others) + index}") for index in range(len(leading))]
        )
        terms = list(matrix[others, columns] * matrix[leading, columns].LUsolve(changes))
    found = regression(balances, terms)
    if not found.parameters:
        raise InputError(
            f"there are too few sensors: {', '.join(form.name for form in forms)} say nothing of the yields "
            f"({', '.join(names) or 'none is a parameter'}). That needs more sensors than the reactions that they see."
        )
    rows = [rows[index] for index in (*others, *leading)]
    return plan_from(balances, kinetics, forms, found, rows, [balances.formula(row.transport) for row in rows])


class _Own(NamedTuple):
    invariants: jax.Array
    adaptation: laws.Adaptation
    information: jax.Array
    elapsed: jax.Array
    carried: jax.Array  # What each row would read by now if there were no reactions.


@record
class YieldEstimator(RateEstimator):
    def plan(self, model: Model) -> Plan:
        return _plan(model.structure, self.wanted.unknown, self.sensors)

    def start(self, model: Model, state: jax.Array, signal: jax.Array, read: jax.Array) -> _Own:
        invariants, first, information, elapsed = super().start(model, state, signal, read)
        explained = first.prediction[: len(self.plan(model).regression.known)]
        adaptation = laws.Adaptation.begin(first.parameters, explained, first.covariance)
        return _Own(invariants, adaptation, information[: len(explained)], elapsed, first.prediction)

    def cross(self, model: Model, internal: _Own, signal: Signal) -> tuple[_Own, Health]:
        plan, weights = self.plan(model), self.weights(model)

        def slope(inside: Model, tree: tuple, time: Time) -> tuple:
            scope = self.scope(inside, internal._replace(invariants=tree[0]), signal.at(time), time)[0]
            return vector(scope, plan.reconstruction.slopes), vector(scope, plan.transport) * weights

        def states(tree: tuple, time: Time) -> jax.Array:
            return self.state(model, internal._replace(invariants=tree[0]), signal.at(time), time)

        later, health = integrate(
            slope,
            model,
            (internal.invariants, internal.carried),
            (self.invariant_sizes(model), 1.0),
            signal,
            self.dt,
            states,
        )
        return internal._replace(
            invariants=later[0], carried=later[1], elapsed=internal.elapsed + signal.end - signal.start
        ), health

    def sampled(self, model: Model, internal: _Own, signal: Signal, knot: Knot) -> _Own:
        plan, weights, count = self.plan(model), self.weights(model), len(internal.adaptation.prediction)
        changes = (
            vector(self.scope(model, internal, signal.after, knot.time)[0], plan.values) - internal.carried / weights
        )
        scope = self.scope(
            model.bind({f"change.{index}": x for index, x in enumerate(changes)}), internal, signal.after, knot.time
        )[0]
        columns = np.array([row.column for row in plan.rows])
        weights = weights[:count] * knot.mask[columns[:count]] * signal.fresh[columns[count:]].all()
        regressors, known = plan.regression.at(scope)
        now = internal.adaptation._replace(prediction=known * weights, filtered=regressors * weights[:, None])
        adaptation = laws.recursive_update(now, changes[:count] * weights, internal.elapsed, self.tuning(model, scope))
        later = internal._replace(
            adaptation=adaptation,
            information=internal.information + laws.squares(now.filtered),
            elapsed=0 * internal.elapsed,
        )
        return select(weights.any(), later, internal)

    def shifted(self, internal: _Own, change: jax.Array) -> _Own:
        return internal._replace(carried=internal.carried + change)

    def cautions(self, result: Estimate) -> list[str]:
        messages, plan = super().cautions(result), self.plan(result.model)
        if plan.regression.combinations and not self.wanted.unknown:
            messages.append(f"Of some yields, these sensors fix only {', '.join(plan.regression.combinations)}.")
        return messages


def yields(
    *,
    free: Iterable[str] = (),
    forgetting: float = 0.0,
    sensors: Iterable[str] | None = None,
    dt: float | None = None,
) -> YieldEstimator:
    """Yields, with no kinetics, from more sensors than there are independent reactions.

    Its last row is the least-squares answer for the whole run. Where the sensors fix only a product or a ratio of
    yields, that is reported under its formula. An error in the first readings biases all later ones.

    Parameters
    ----------
    free
        By default, every parameter in the coefficients of the scheme.
    forgetting
        The rate at which old readings fade, in 1/time.
    sensors, dt
        As for `asymptotic`.
    """
    shared: tuple = (*common_settings(sensors, dt), Wish((), wish(None, free).unknown), {}, "recursive", None, None)
    return YieldEstimator(*shared, *checked_gains(forgetting=forgetting), None, None)  # type: ignore[call-arg]
