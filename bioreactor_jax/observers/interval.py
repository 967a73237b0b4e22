"""The interval observer: bounds on every species, from bounds on the initial values, the feed and the noise.

Its centre is the asymptotic observer. If z' = A z + B u, the radius obeys r' = M r + |B| r_u, where M is A with
absolute values off the diagonal. This encloses the truth for any A, and is tight if no off-diagonal entry is negative.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.analysis.algebra import Algebra
from bioreactor_jax.analysis.stoichiometry import at_start, table_of
from bioreactor_jax.errors import InputError, checked_table, located, one_or_many, unknown
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.model import dynamics, sensors
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.experiment import FEED, Experiment
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.model import Model, checked_number
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.numerics.trees import as_real, is_traced, record, static
from bioreactor_jax.observers.asymptotic import Asymptotic, Gains
from bioreactor_jax.observers.observer import Observer, after_event, common_settings, detection_limits

DEVIATIONS = 3.0


@record
class Interval(Asymptotic):
    """The interval observer. It stores the centre, and the radius of the hidden coordinates."""

    initial: dict[str, Any]
    inputs: tuple[tuple[str, tuple[Expression, Expression]], ...] = static()
    noise: dict[str, Any]

    levels = (0.0, 1.0)  # type: ignore[assignment]

    def reported(self, model: Model) -> tuple[str, ...]:
        return tuple(title for title in super().reported(model) if title in model.states)

    def check(self, model: Model) -> None:
        super().check(model)
        structure, plan, uncertain = model.structure, self.plan(model), [title for title, _ in self.inputs]
        named = [title for _, ends in self.inputs for end in ends for title in end.names]
        for kind, given, known in (
            ("state", self.initial, model.states),
            ("sensor", self.noise, model.sensors),
            ("input", [*uncertain, *named], (*structure.sources, "t")),
        ):
            for title in set(given).difference(known):
                raise unknown(kind, title, known)
        fixed = [amount for reaction in structure.reactions for amount in reaction.net.values()]
        fixed += [part for form in (*plan.forms, *plan.of_transfers) for part in (*form.weights, form.offset)]
        fixed += (
            [structure.extra_drift[model.states.index(VOLUME)]] if "volume" in structure.declaration["reactor"] else []
        )
        algebra = Algebra(structure, uncertain)
        exact = [VOLUME] * ("volume" in structure.declaration["reactor"])
        loose = {*uncertain, *model.states, *(f"reading.{form.column}" for form in plan.of_transfers)}.difference(exact)
        products = [
            product for index in plan.involved for product in algebra.grouped(algebra(plan.transport[index]), loose)
        ]
        bent = [
            product
            for product in products
            if product != 1 and (not product.is_Symbol or algebra.reads(product, hidden=True))
        ]
        if culprits := (structure.reads(fixed) & set(uncertain)) | (set().union(*map(algebra.reads, bent)) & loose):
            raise InputError(
                "bounds need exact yields and flows, and transport that is linear in what is uncertain, which "
                "fails for "
                f"{', '.join(sorted(culprits))}. Bound the feed's concentrations, and measure any such transfer."
            )
        for title, (low, high) in self.inputs if not is_traced(model) else ():
            if not at_start(model)(high - low) >= 0:
                raise InputError(f"the lower bound of {title} lies above the upper.")

    def prepared(self, model: Model, run: Experiment, knots: Knot) -> Observer:
        ready = super().prepared(model, run, knots)
        for title in ready.used(model):
            if any(key.startswith(f"sensors.{title}.") for key in run.per_sample):
                raise InputError(f"bounds need one noise level and limit for '{title}', not one for each sample.")
            if not is_traced(run) and np.any(run.samples[title] >= sensors.limits_of_readings(model, run, title)[1]):
                raise InputError(f"'{title}' has readings above its upper_limit, which bound nothing from above.")
        dosed = [
            own for feed, own in model.structure.feed_contents.items() if FEED + feed in knots.event.get("dose", ())
        ]
        for title in model.structure.reads(part for own in dosed for part in own.values()) & dict(self.inputs).keys():
            raise InputError(f"bounds need exact doses, but the feed that they are taken from depends on {title}.")
        return ready

    def _noise(self, model: Model, signal: jax.Array) -> jax.Array:
        laws = sensors.predict(model, dynamics.initial_state(model), 0.0)
        bounds = [
            self.noise.get(
                sensor.name, DEVIATIONS * law.sd_at(y) * (y if law.logarithmic else 1) * sensors.has_noise_level(sensor)
            )
            for sensor, law, y in zip(model.structure.sensors, laws, signal, strict=True)
        ]
        limits = detection_limits(model)
        return jnp.abs(jnp.asarray(bounds, signal.dtype)) + jnp.where(signal <= limits, limits / 2, 0)

    def _direct_noise(self, model: Model, signal: jax.Array) -> jax.Array:
        return self._noise(model, signal)[np.array([form.column for form in self.plan(model).direct], int)]

    def start(self, model: Model, state: jax.Array, signal: jax.Array, read: jax.Array) -> tuple:
        scope, plan = dynamics.evaluate(model, tuple(state), 0.0), self.plan(model)
        reach = [DEVIATIONS * scope[f"{title}.sd"] for title in model.states]
        ends = [
            self.initial.get(title, (x - margin, x + margin))
            for title, x, margin in zip(model.states, state, reach, strict=True)
        ]
        low, high = jnp.asarray([[pair[0], pair[1]] for pair in ends], state.dtype).T
        centre, radius = (high + low) / 2, (high - low) / 2
        gains, columns = self.gains(model, centre, 0.0), np.array([form.column for form in plan.direct], int)
        signal = signal.at[columns].add(jnp.where(read[columns], 0, gains.readout @ (centre - state)))
        of_readings = jnp.where(read[columns], self._direct_noise(model, signal), jnp.abs(gains.readout) @ radius)
        return super().start(model, centre, signal, read)[0], (radius + jnp.abs(gains.direct) @ of_readings)[
            plan.hidden
        ]

    def slopes(
        self, model: Model, gains: Gains, coordinates: jax.Array, errors: jax.Array, signal: jax.Array, time: Time
    ) -> tuple:
        scope = dynamics.evaluate(model, dynamics.initial_state(model), time)
        low, high = table_of(scope, [ends for _, ends in self.inputs], 2).T

        def slope(coordinates: jax.Array, signal: jax.Array, inputs: jax.Array) -> tuple:
            moved = model.bind({title: value for (title, _), value in zip(self.inputs, inputs, strict=True)})
            return (self.slope(moved, gains, coordinates, signal, time),) * 2

        (by_coordinate, by_signal, by_input), centre = jax.jacfwd(slope, (0, 1, 2), has_aux=True)(
            coordinates, signal, (low + high) / 2
        )
        growth = jnp.where(np.eye(len(by_coordinate), dtype=bool), by_coordinate, jnp.abs(by_coordinate)) @ errors
        return centre, growth + jnp.abs(by_signal) @ self._noise(model, signal) + jnp.abs(by_input) @ jnp.abs(
            high - low
        ) / 2

    def summary(self, model: Model, internal: tuple, signal: jax.Array, time: Time) -> Summary:
        gains, rows = (
            self.gains(model, internal[0], time),
            np.array([model.states.index(title) for title in self.reported(model)]),
        )
        radius = jnp.abs(gains.basis) @ internal[1] + jnp.abs(gains.direct) @ self._direct_noise(model, signal)
        lowest = np.where(model.structure.signed, -np.inf, 0).astype(radius.dtype)
        ends = jnp.maximum(jnp.stack([internal[0] - radius, internal[0] + radius], 1), lowest[:, None])[rows]
        return Summary(internal[0][rows], radius[rows], ends)

    def jump(self, model: Model, internal: tuple, knot: Knot, signals: tuple) -> tuple:
        gains = self.gains(model, internal[0], knot.time)
        mapping = gains.projection @ jax.jacfwd(lambda state: after_event(model, state, knot))(internal[0])
        radius = jnp.abs(mapping @ gains.basis) @ internal[1] + jnp.abs(mapping @ gains.direct) @ self._direct_noise(
            model, signals[0]
        )
        return after_event(model, internal[0], knot), radius

    def cautions(self, result: Estimate) -> list[str]:
        messages, model = super().cautions(result), result.model
        names = [model.states[index] for index in self.plan(model).hidden if model.states[index] in result.mean]
        species = [title for title in names if title in model.structure.declaration["species"]]
        if exact := [
            title for title in species if title not in self.initial and not at_start(model)[f"{title}.sd"] > 0
        ]:
            messages.append(f"The bounds take the initial {', '.join(exact)} as exact. Give bounds or an sd if not.")
        run = result.experiment
        unread = {
            title: np.setdiff1d(run.times, run.times[~np.isnan(run.samples[title])]) for title in self.used(model)
        }
        if rows := len(np.unique(np.concatenate(list(unread.values())))):
            messages.append(
                f"The bounds are not guaranteed at {rows} of {len(result.times)} times, which lack a reading of "
                f"{' or '.join(title for title, gaps in unread.items() if len(gaps))}: they do not cover how it "
                "varied there."
            )
        return messages


def _pair(title: str, ends: object) -> tuple:
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"the bounds of {title} must be (lower, upper), got {ends!r}.")
    return tuple(ends)


def interval(
    *,
    initial: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    noise: Mapping[str, Any] | None = None,
    species: Iterable[str] | None = None,
    sensors: Iterable[str] | None = None,
    dt: float | None = None,
) -> Interval:
    """Bounds on every species, with no kinetics. They are the result's quantiles 0 and 1; its `sd` is half their width.

    They hold while the yields and flows are exact, the bounds below are kept, and the signals are straight between
    readings.

    Parameters
    ----------
    initial : {state: (lower, upper)}
        By default 3 sd to either side of the initial value.
    inputs : {input: (lower, upper)}
        Numbers or formulas, as in `{"S_in": ("0.9 * S_in", "1.1 * S_in")}`. Other inputs are exact.
    noise : {sensor: largest error}
        By default 3 sd, which Gaussian noise exceeds once in 370 readings.
    species, sensors, dt
        As for `asymptotic`.
    """
    starts = {title: as_real(_pair(title, ends)) for title, ends in checked_table(initial or {}).items()}
    for title, ends in starts.items():
        if not is_traced(ends) and not -np.inf < ends[0] <= ends[1] < np.inf:
            raise InputError(f"the bounds of {title} must be finite, with the lower first; got {ends}.")
    with located("inputs"):
        formulas = tuple(
            (title, tuple(map(as_expression, _pair(title, ends))))
            for title, ends in checked_table(inputs or {}).items()
        )
    errors = {title: checked_number(title, value) for title, value in checked_table(noise or {}).items()}
    return Interval(*common_settings(sensors, dt), (), one_or_many(species or ()), starts, formulas, errors)  # type: ignore[call-arg]
