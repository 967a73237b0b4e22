"""The base of all observers, which follow the signals from knot to knot and have the interface of the filters."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.analysis.observability import readings_at
from bioreactor_jax.analysis.sensor_forms import chosen_sensors, sensor_forms
from bioreactor_jax.errors import InputError, one_or_many
from bioreactor_jax.filters.contract import Estimator, StepInfo
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.model import dynamics
from bioreactor_jax.model import sensors as sensor_laws
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot, dosed, padded
from bioreactor_jax.numerics.random import Key, Stream
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.numerics.tape import doubled
from bioreactor_jax.numerics.trees import PyTree, on_host, real_type, record, select, static, take
from bioreactor_jax.observers.signals import Signal, filled
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.start import starting_state
from bioreactor_jax.simulation.steppers.methods import check_step_count, checked_positive


class Memory(NamedTuple):
    own: PyTree  # The state of the observer's own equations.
    signal: jax.Array  # The last value of each sensor.
    anchored: jax.Array  # Whether that came from a reading or from the initial state, and not from the kinetics.


@record
class Observer(Estimator):
    """The base class of observers. A subclass defines `check`, `start`, `cross`, `state`, `summary` and `jump`.

    `cross` integrates over the interval between two knots, and `jump` applies an event.
    """

    sensors: tuple[str, ...] | None = static()
    dt: jax.Array | float | None

    levels = ()
    probabilistic = False

    def check(self, model: Model) -> None:
        """Raise InputError if the observer's conditions fail."""
        raise NotImplementedError

    def used(self, model: Model) -> Sequence[str]:
        return chosen_sensors(model.structure, self.sensors)

    def start(self, model: Model, state: jax.Array, signal: jax.Array, read: jax.Array) -> PyTree:
        """Return the internal state at the start. `signal` holds readings where `read`, and predictions elsewhere."""
        raise NotImplementedError

    def cross(self, model: Model, internal: PyTree, signal: Signal) -> tuple[PyTree, Health]:
        raise NotImplementedError

    def sampled(self, model: Model, internal: PyTree, signal: Signal, knot: Knot) -> PyTree:
        """Return `internal` after any discrete update at the time of the readings."""
        return internal

    def state(self, model: Model, internal: PyTree, signal: jax.Array, time: Time) -> jax.Array:
        raise NotImplementedError

    def summary(self, model: Model, internal: PyTree, signal: jax.Array, time: Time) -> Summary:
        raise NotImplementedError

    def jump(self, model: Model, internal: PyTree, knot: Knot, signals: tuple[jax.Array, jax.Array]) -> PyTree:
        """Return `internal` after the knot's event. `signals` holds the signals before and after the event."""
        raise NotImplementedError

    def prepared(self, model: Model, run: Experiment, knots: Knot) -> "Observer":
        for title in set(self.sensors or ()).intersection(model.sensors).difference(run.measured):
            raise InputError(f"the observer is to use the sensor '{title}', which has no readings.")
        ready = dataclasses.replace(self, sensors=chosen_sensors(model.structure, self.sensors or run.measured))
        check_step_count(self.dt, knots.time)
        for title in run.per_sample.keys() & model.structure.sources:
            raise InputError(
                f"an observer follows a signal between readings, so {title} cannot differ from sample to sample. "
                "Correct the readings for it, or use a filter."
            )
        ready._checked(take(knots, 0).before(model))
        return ready

    def _checked(self, model: Model) -> None:
        if model.structure.triggers:
            raise InputError("an observer cannot follow the model's own [events]. Put them in the experiment.")
        self.check(model)

    def along(self, model: Model, knots: Knot) -> Knot:
        anchors = _anchors(take(knots, 0).before(model), tuple(self._of_states(model)))
        count = len(knots.time)  # Padding lets logs of many lengths share a few compiled programs.
        signals = on_host(filled(_uncensored(model, padded(knots, doubled(64, count))), anchors))
        return knots._replace(signals=signals[:count])

    def _of_states(self, model: Model) -> np.ndarray:
        direct = [form.name for form in sensor_forms(model.structure, self.sensors) if form.kind == "states"]
        return np.isin(model.sensors, direct)

    def init(self, model: Model, key: Key | Stream | None = None) -> Memory:
        self._checked(model)
        state = jnp.stack(starting_state(model, ()))
        signal = jnp.nan_to_num(readings_at(model, state, 0.0))
        return Memory(
            self.start(model, state, signal, jnp.zeros(len(signal), bool)), signal, jnp.asarray(self._of_states(model))
        )

    def step(self, model: Model, state: Memory, knot: Knot) -> tuple[Memory, StepInfo]:
        knot = _uncensored(model, knot)
        given = jnp.where(knot.mask, knot.readings, jnp.nan) if knot.signals is None else knot.signals
        fresh, now = ~jnp.isnan(given) & np.isin(model.sensors, self.used(model)), knot.at(model)
        after = jnp.where(fresh, given, state.signal)
        # A reading at time zero replaces the initial value of what it measures.
        first = (knot.time == 0) & knot.mask.any()
        internal = select(first, self.start(now, jnp.stack(starting_state(now, ())), after, fresh), state.own)
        signal = Signal(knot.start, knot.time, jnp.where(state.anchored & ~first, state.signal, after), after, fresh)
        internal, health = self.cross(knot.before(model), internal, signal)
        internal = self.sampled(now, internal, signal, knot)
        summary = jax.tree.map(
            lambda part: jnp.where(health.status == 0, part, jnp.nan), self.summary(now, internal, after, knot.time)
        )
        none, zero = jnp.full(len(after), jnp.nan, real_type()), jnp.zeros((), real_type())
        info = StepInfo(summary, zero + jnp.nan, none, none, jnp.zeros(len(after), bool), zero + jnp.inf, zero, health)
        anchored = state.anchored | fresh
        if knot.event:
            estimate = self.state(now, internal, after, knot.time)
            change = readings_at(now, after_event(now, estimate, knot), knot.time) - readings_at(
                now, estimate, knot.time
            )
            later = after + jnp.where(self._of_states(model), change, 0)
            internal, after = self.jump(now, internal, knot, (after, later)), later
            anchored &= self._of_states(model) | (change == 0)  # Only the kinetics could say how far a rate jumps.
        return Memory(internal, after, anchored), info

    def cautions(self, result: Estimate) -> list[str]:
        run, model, messages = result.experiment, result.model, []
        used = self.used(model)
        forms = sensor_forms(model.structure, self.sensors)
        if bent := [form.name for form in forms if form.kind == "other" and form.name not in used]:
            messages.append(
                f"These sensors are not used, as each has a lag or is no sum of states or rates: {', '.join(bent)}."
            )
        for title in used:
            limit, ceiling = sensor_laws.limits_of_readings(model, run, title)
            if censored := np.count_nonzero(run.samples[title] >= ceiling):
                messages.append(f"{censored} reading(s) of '{title}' are above its range, and count as they stand.")
            if censored := np.count_nonzero(run.samples[title] <= limit):
                messages.append(f"{censored} reading(s) of '{title}' are below detection, and count as half the limit.")
            last = np.max(np.asarray(run.times)[~np.isnan(run.samples[title])])
            if last < np.max(run.times):
                messages.append(
                    f"'{title}' has no reading after t = {last:g}, so it does not correct the later estimates."
                )
        signed = dict(zip(model.states, model.structure.signed, strict=True))
        means = {title: np.asarray(mean) for title, mean in result.mean.items() if not signed.get(title, True)}
        if low := [
            title for title, mean in means.items() if mean.min() < -0.05 * np.abs(mean).max() and title not in used
        ]:
            messages.append(
                f"Estimated well below zero: {', '.join(low)}. Check the model and the start, and that the observer "
                "is not tuned too fast."
            )
        return messages


def _uncensored(model: Model, knots: Knot) -> Knot:
    """Replace each reading at or below a detection limit by half of that limit."""
    if all(sensor.limit is None for sensor in model.structure.sensors):
        return knots
    own = [knots.inputs.get(f"sensors.{title}.detection_limit", knots.time * np.nan) for title in model.sensors]
    limits = jnp.where(jnp.isnan(jnp.stack(own, -1)), detection_limits(model), jnp.stack(own, -1))
    return knots._replace(readings=jnp.where(knots.mask & (knots.readings <= limits), limits / 2, knots.readings))


def detection_limits(model: Model) -> jax.Array:
    laws = sensor_laws.predict(model, dynamics.initial_state(model), 0.0)
    return jnp.asarray([-np.inf if law.limit is None else law.limit for law in laws], real_type())


def after_event(model: Model, state: jax.Array, knot: Knot) -> jax.Array:
    return jnp.stack(dosed(model, tuple(state), knot))


def point_summary(values: Sequence[ArrayLike]) -> Summary:
    mean = jnp.stack([jnp.asarray(value, real_type()) for value in values])
    return Summary(mean, jnp.zeros_like(mean), jnp.zeros((len(mean), 0), mean.dtype))


def common_settings(sensors: Iterable[str] | None, dt: jax.Array | float | None) -> tuple:
    names = None if sensors is None else one_or_many(sensors)
    return names, optional_positive("dt", dt)


def optional_positive(label: str, value: object) -> jax.Array | float | None:
    return None if value is None else checked_positive(label, value)


@jax.jit(static_argnums=1)
def _anchors(model: Model, direct: tuple[bool, ...]) -> jax.Array:
    return jnp.where(np.array(direct), readings_at(model, jnp.stack(starting_state(model, ())), 0.0), jnp.nan)
