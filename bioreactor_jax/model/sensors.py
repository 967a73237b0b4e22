"""What the sensors would read, and how likely a reading is."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jax.typing import ArrayLike

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.dynamics import State, Time, evaluate, initial_state, like
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.structure import Sensor
from bioreactor_jax.numerics import rows, safe
from bioreactor_jax.numerics.rows import total
from bioreactor_jax.numerics.trees import is_traced, record, static

HALF_LOG_TWO_PI = 0.5 * float(np.log(2 * np.pi))


@record
class Prediction:
    """The distribution of a sensor's reading, given the state: value + sd * noise, or value * exp(sd * noise).

    The noise is Student's t if `freedom` is set, and otherwise Laplace or standard normal. Readings at or below
    `limit`, or at or above `ceiling`, are censored: they say only that the limit was reached.
    """

    value: jax.Array
    absolute: Any
    relative: Any
    freedom: Any
    limit: Any
    ceiling: Any
    logarithmic: bool = static()
    laplace: bool = static(default=False)

    def sd_at(self, value: ArrayLike) -> jax.Array:
        """Return the standard deviation of the noise at `value`, or 1 if the sensor declares no noise level."""
        if self.logarithmic:
            return jnp.abs(self.relative)
        parts = [] if self.absolute is None else [self.absolute]
        parts += [] if self.relative is None else [self.relative * value]
        sd = safe.sqrt(total([part**2 for part in parts])) if len(parts) == 2 else jnp.abs(total(parts or [1.0]))
        return jnp.asarray(sd, self.value.dtype)

    def spread(self, reading: ArrayLike) -> jax.Array:
        """Return the standard deviation, kept above zero where purely relative noise meets a prediction of zero."""
        sd = self.sd_at(self.value)
        return jnp.where(sd == 0, jnp.maximum(1e-7 * jnp.abs(reading), jnp.finfo(sd.dtype).tiny ** 0.25), sd)

    def scaled(self, value: Any) -> Any:
        """Return the value on the scale on which the noise is additive: its logarithm, for logarithmic noise."""
        return jnp.log(jnp.maximum(value, jnp.finfo(self.value.dtype).tiny)) if self.logarithmic else value

    @property
    def has_limits(self) -> bool:
        return self.limit is not None or self.ceiling is not None

    def too_high(self, reading: ArrayLike) -> Any:
        return False if self.ceiling is None else reading >= self.ceiling

    def censored(self, reading: ArrayLike) -> Any:
        return (False if self.limit is None else reading <= self.limit) | self.too_high(reading)

    def outward(self, reading: ArrayLike) -> Any:
        """Return -1 for a reading at or above the ceiling and 1 otherwise, so that both tails are treated as lower."""
        return 1.0 if self.ceiling is None else jnp.where(self.too_high(reading), -1.0, 1.0)

    def within_limits(self, reading: Any) -> Any:
        reading = reading if self.limit is None else jnp.maximum(reading, self.limit)
        return reading if self.ceiling is None else jnp.minimum(reading, self.ceiling)

    def _score(self, reading: ArrayLike) -> jax.Array:
        reading = self.within_limits(reading)
        return (self.scaled(reading) - self.scaled(self.value)) / self.spread(reading)

    def _log_below(self, score: jax.Array) -> jax.Array:
        if self.laplace:
            return jnp.where(score < 0, score - np.log(2), jnp.log1p(-0.5 * jnp.exp(-jnp.abs(score))))
        if self.freedom is None:
            return special.log_ndtr(score)
        score = jnp.where(jnp.abs(score) < 1e-3, jnp.where(score < 0, -1e-3, 1e-3), score)
        tail = 0.5 * special.betainc(self.freedom / 2, 0.5, self.freedom / (self.freedom + score**2))
        return jnp.log(jnp.where(score < 0, tail, 1 - tail))

    def _standard_log_density(self, score: jax.Array) -> jax.Array:
        if self.laplace:
            return -jnp.sign(score) * score - np.log(2)
        return -0.5 * score**2 - HALF_LOG_TWO_PI if self.freedom is None else stats.t.logpdf(score, self.freedom)

    def log_density(self, reading: ArrayLike) -> jax.Array:
        score = self._score(reading)
        density = (
            self._standard_log_density(score)
            - jnp.log(self.spread(reading))
            - (self.scaled(reading) if self.logarithmic else 0)
        )
        # A certain reading, such as zero from purely relative noise on zero, adds nothing to the log-likelihood.
        density = jnp.where((self.sd_at(self.value) == 0) & (reading == self.value), 0, density)
        if not self.has_limits:
            return density
        return jnp.where(self.censored(reading), self._log_below(self.outward(reading) * score), density)

    def misfit(self, reading: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """Return a residual and a standard deviation, for least squares.

        For a given sd, their squared ratio is -2 log-likelihood up to a constant. This does not hold for Laplace noise.
        """
        sd = self.spread(reading)
        if self.freedom is None and not self.has_limits:
            return self.scaled(self.value) - self.scaled(reading), sd
        score = self._score(reading)
        deviate = -score
        if self.freedom is not None:
            ratio = jnp.maximum(score**2 / self.freedom, 1e-12)
            deviate = deviate * jnp.sqrt((1 + 1 / self.freedom) * jnp.log1p(ratio) / ratio)
        if self.has_limits:
            sign = self.outward(reading)
            deviate = jnp.where(self.censored(reading), sign * safe.sqrt(-2 * self._log_below(sign * score)), deviate)
        return deviate * sd, sd

    def moments(self) -> tuple[jax.Array, jax.Array]:
        """Return the mean and variance of the reading. For Student's t, the variance is capped at 10 times scale^2."""
        variance = self.sd_at(self.value) ** 2
        if self.logarithmic and self.laplace:
            first, second = (1 / jnp.maximum(1 - order**2 * variance, 0.1**order) for order in (1, 2))
            return self.value * first, self.value**2 * jnp.maximum(second - first**2, 2 * variance)
        if self.logarithmic:
            return self.value * jnp.exp(variance / 2), self.value**2 * jnp.exp(variance) * jnp.expm1(variance)
        return self.value, variance * self.variance_factor

    @property
    def variance_factor(self) -> Any:
        return variance_factor(self.freedom, self.laplace)

    def draw(self, key: jax.Array, factor: jax.Array | float = 1.0) -> jax.Array:
        shape, dtype = self.value.shape, self.value.dtype
        noise = (
            (jax.random.laplace if self.laplace else jax.random.normal)(key, shape, dtype)
            if self.freedom is None
            else jax.random.t(key, self.freedom, shape, dtype)
        )
        noise = factor * noise * self.sd_at(self.value)
        return self.within_limits(self.value * jnp.exp(noise) if self.logarithmic else self.value + noise)


def _formulas(sensor: Sensor) -> tuple[Expression | None, ...]:
    return sensor.measures, *sensor.levels


def _law(sensor: Sensor, scope: Scope, state: State) -> Prediction:
    value, *levels = (None if formula is None else scope(formula) for formula in _formulas(sensor))
    return Prediction(like(value, jnp.asarray(state[0])), *levels, sensor.logarithmic, sensor.laplace)  # type: ignore[arg-type, call-arg]


def predict(model: Model, state: State, time: Time) -> list[Prediction]:
    scope = evaluate(model, state, time)
    return [_law(sensor, scope, state) for sensor in model.structure.sensors]


def predict_alike(model: Model, state: State, time: Time) -> Iterator[tuple[list[int], Prediction]]:
    """Yield the indices of each group of sensors with the same form of noise, and their stacked predictions.

    The sensors are on the first axis, so that each group is compiled once.
    """
    scope, template, alike = evaluate(model, state, time), jnp.asarray(state[0]), defaultdict(list)
    for number, sensor in enumerate(model.structure.sensors):
        alike[sensor.logarithmic, sensor.laplace, *(formula is None for formula in _formulas(sensor))].append(number)
    for (logarithmic, laplace, *_), numbers in alike.items():
        columns = zip(*(_formulas(model.structure.sensors[number]) for number in numbers), strict=True)
        parts = (column[0] and rows.like(rows.stacked(scope.rows(column)), template) for column in columns)
        yield numbers, Prediction(*parts, logarithmic, laplace)  # type: ignore[arg-type, call-arg]


def joint_log_density(laws: Sequence[Prediction], readings: jax.Array, present: jax.Array) -> jax.Array:
    """Return the log-likelihood summed over the sensors, which are on the first axis.

    A missing reading is replaced by a dummy value, which keeps the derivatives finite.
    """
    parts = zip(laws, readings, present, strict=True)
    return total([jnp.where(known, law.log_density(jnp.where(known, reading, 1)), 0) for law, reading, known in parts])


def alike(model: Model) -> list[range]:
    """Return ranges of consecutive sensors with one form of noise, to loop over. A small model has one per sensor."""
    kinds = [
        (sensor.logarithmic, sensor.laplace, *(part is None for part in _formulas(sensor)))
        for sensor in model.structure.sensors
    ]
    firsts = [n for n, kind in enumerate(kinds) if not (n and model.structure.large and kind == kinds[n - 1])]
    return [range(*ends) for ends in itertools.pairwise([*firsts, len(kinds)])]


def predict_one_of(model: Model, numbers: range, place: jax.Array, state: State, time: Time) -> Prediction:
    """Return the prediction for the sensor at position `place` within one of the ranges from `alike`."""
    scope, sensors = evaluate(model, state, time), [model.structure.sensors[number] for number in numbers]
    if len(sensors) == 1:
        return _law(sensors[0], scope, state)
    columns = zip(*map(_formulas, sensors), strict=True)
    value, *levels = (None if column[0] is None else jnp.asarray(scope.rows(column))[place] for column in columns)
    return Prediction(like(value, state[0]), *levels, sensors[0].logarithmic, sensors[0].laplace)  # type: ignore[arg-type, call-arg]


def variance_factor(freedom: Any, laplace: bool) -> Any:
    """Return the variance of the noise over its squared scale. For Student's t, which may have none, it is capped."""
    if freedom is None:
        return 2.0 if laplace else 1.0
    return freedom / jnp.maximum(freedom - 2, freedom / 10)


def has_noise_level(sensor: Sensor) -> bool:
    return sensor.sd is not None or sensor.relative_sd is not None


def check_noise_levels(model: Model, used: Iterable[str]) -> None:
    """Refuse a sensor in `used` that has no noise level above zero."""
    for sensor in model.structure.sensors:
        given = [str(level.value) for level in (sensor.sd, sensor.relative_sd) if level is not None]
        levels = [model.values.get(title, 1.0) for title in given]
        if sensor.name in used and not is_traced(levels) and not any(np.any(level) for level in levels):
            raise InputError(f"the sensor '{sensor.name}' needs a noise level: give it `sd` or `relative_sd` above 0.")


def check_first_readings(model: Model, times: jax.Array | np.ndarray, samples: Mapping[str, Any]) -> None:
    """Refuse a non-zero reading at t = 0 from a sensor that predicts zero and has only relative noise.

    This applies to the ODE, whose initial state is exact.
    """
    if is_traced(model, times, samples) or model.structure.declaration["start"]:
        return
    with np.errstate(all="ignore"):
        scope = evaluate(model, initial_state(model, xp=np), 0.0, np)
        for sensor in model.structure.sensors:
            if sensor.sd is None and sensor.relative_sd is not None and sensor.limit is None and sensor.name in samples:
                value = scope(sensor.measures)
                if not is_traced(value) and value == 0 and np.nan_to_num(samples[sensor.name][times == 0]).any():
                    raise InputError(
                        f"'{sensor.name}' starts at zero and has only relative noise, so its reading at t = 0 is "
                        "impossible. Give the sensor an `sd` too, or start above zero."
                    )


def limits_of_readings(model: Model, run: Experiment, sensor: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a sensor's lower and upper limit for each row of a run. A limit that is a formula is ignored.

    The run must already have been applied to `model`.
    """

    def for_each_row(key: str, default: float) -> np.ndarray:
        title = f"sensors.{sensor}.{key}"
        own = np.asarray(run.per_sample.get(title, np.full(len(run.times), np.nan)))
        shared = model.values.get(title, default)
        return np.where(np.isnan(own), default if is_traced(shared) else shared, own)

    return for_each_row("detection_limit", -np.inf), for_each_row("upper_limit", np.inf)


def exact_readings(model: Model, run: Experiment, sensor: str) -> np.ndarray:
    """Return a sensor's readings, with NaN for those that are censored."""
    readings, (low, high) = np.asarray(run.samples[sensor]), limits_of_readings(model, run, sensor)
    return np.where((readings > low) & (readings < high), readings, np.nan)


def check_readings(model: Model, run: Experiment) -> None:
    for sensor in model.structure.sensors:
        if (
            not sensor.logarithmic
            or sensor.name not in run.samples
            or is_traced(run.times, run.samples, run.per_sample)
        ):
            continue
        limit = model.values.get(f"sensors.{sensor.name}.detection_limit")
        if sensor.limit is not None and (limit is None or is_traced(limit)):
            continue
        if (
            impossible := np.maximum(run.samples[sensor.name], limits_of_readings(model, run, sensor.name)[0]) <= 0
        ).any():
            raise InputError(
                f"the {'log-laplace' if sensor.laplace else 'log-normal'} sensor '{sensor.name}' "
                f"reads zero or less at t = {run.times[impossible.argmax()]:g}. "
                "Give it a detection_limit, or normal noise."
            )
