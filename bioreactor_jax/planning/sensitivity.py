"""The Fisher information of an experiment, from the sensitivities of its readings along the ODE."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.analysis.sensor_forms import chosen_sensors
from bioreactor_jax.errors import InputError, NumericalError, one_or_many, warn_of
from bioreactor_jax.model import dynamics, sensors
from bioreactor_jax.model.checks import check_single
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.members import uncertain_networks
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot, apply_event, build_timeline
from bioreactor_jax.model.variation import ignored_spreads
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.derivatives import along_directions, in_best_mode
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import is_traced, namespace, on_host, real_type, record, static
from bioreactor_jax.results.diagnosis import causes, step_warnings
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.driver import walk
from bioreactor_jax.simulation.paths import cross_to
from bioreactor_jax.simulation.start import starting_state
from bioreactor_jax.simulation.steppers.methods import choose_stepper
from bioreactor_jax.simulation.steppers.stepper import Stepper


class Sensed(NamedTuple):
    information: jax.Array  # (draws, sensors, unknowns, unknowns), for changes in units of the `scales`.
    margins: jax.Array  # (knots, constraints): the minimum over the draws.
    health: Health  # Of each draw.


@record
class Sensing:
    """A task that predicts the readings and their weights. `values` has a row for each draw of the unknowns."""

    stepper: Stepper
    values: jax.Array | np.ndarray
    scales: jax.Array | np.ndarray
    titles: tuple[str, ...] = static()
    constraints: tuple[Expression, ...] = static(default=())

    def begin(self, model: Model, first: Knot) -> tuple[State, Health]:
        return starting_state(first.before(model), (len(self.values),)), Health.fresh((len(self.values),))

    def visit(self, model: Model, carry: tuple[State, Health], knot: Knot) -> tuple[tuple, tuple]:
        state, later = cross_to(knot, self.stepper, model, carry[0], Stream.from_key(0))
        laws, after = sensors.predict(knot.at(model), state, knot.time), apply_event(model, state, knot)
        values = jnp.stack([law.scaled(law.value) for law in laws], 1)
        weights = jnp.stack([dynamics.like(_weight(law), state[0]) for law in laws], 1) * knot.mask
        scope = dynamics.evaluate(knot.at(model), state, knot.time)
        margins = [jnp.min(scope(constraint)) for constraint in self.constraints]
        return (after, carry[1].then(later)), (values, weights, jnp.asarray(margins, real_type()))

    def finish(self, model: Model, carry: tuple, outputs: tuple, knots: Knot) -> tuple:
        return outputs[0], (*outputs[1:], carry[1])


def _weight(law: sensors.Prediction) -> jax.Array:
    """Return a reading's Fisher information about its own mean. It is zero if the mean is beyond a sensor's limit."""
    variance = law.sd_at(law.value) ** 2
    seen = (variance > 0) & ~jnp.asarray(law.censored(law.value))
    return jnp.where(seen, 1 if law.freedom is None else (law.freedom + 1) / (law.freedom + 3), 0) / jnp.where(
        seen, variance, 1
    )


def sense(task: Sensing, model: Model, knots: Knot) -> Sensed:
    def readings(shift: jax.Array) -> tuple:
        values = dict(zip(task.titles, (task.values + task.scales * shift).T, strict=True))
        return walk(task, model.bind(values), knots)

    _, slopes, (weights, margins, health) = along_directions(readings, jnp.zeros(len(task.titles), real_type()))
    slopes = jnp.where(weights == 0, 0, slopes)
    return Sensed(jnp.einsum("ikds,jkds,kds->dsij", slopes, slopes, weights), margins, health)


_compiled = outermost_jit(in_best_mode(sense))


def free_titles(model: Model, free: str | Iterable[str]) -> tuple[str, ...]:
    check_single(model, "experiment design")
    titles = tuple(dict.fromkeys(map(model.resolve, one_or_many(free))))
    if not titles:
        raise InputError("name what the experiment is to determine, as in free=['mu_max', 'Ks'].")
    for title in set(titles).difference(model.values):
        raise InputError(f"{title} is a formula or is not set, so it cannot be free. Give it a number.")
    return titles


def values_and_scales(model: Model, titles: tuple[str, ...]) -> tuple[jax.Array | np.ndarray, jax.Array | np.ndarray]:
    xp = namespace(model)
    values = xp.stack([model.values[title] for title in titles])
    return values, xp.where(values == 0, 1, xp.abs(values))


def information(model: Model, experiment: Experiment, free: str | Iterable[str], *, relative: bool = False) -> Any:
    """The Fisher information about the `free` names, an array (free, free), at the model's values.

    It counts the readings that the experiment has or, if it has none yet, its sensors (by default all) at each of its
    times. With `relative` it is for relative changes, that is for the logarithms. It is differentiable in the
    experiment's times and numbers.
    """
    experiment = _with_readings(model, experiment)
    model = experiment.applied_to(model)
    titles = free_titles(model, free)
    sensors.check_noise_levels(model, experiment.measured)
    values, scales = values_and_scales(model, titles)
    task = Sensing(choose_stepper("ode").suited_to(model), values[None], scales, titles)
    sensed = on_host(_compiled(task, model, build_timeline(model, experiment).knots))
    if not is_traced(sensed):
        if reason := causes(sensed.health.status, model):
            raise NumericalError(f"the experiment '{experiment.name}' cannot be simulated: {reason}.")
        warn_of([*step_warnings(sensed.health, f"the experiment '{experiment.name}'"), *taken_as_exact(model)])
    total = sensed.information[0].sum(0)
    return total if relative else total / scales / scales[:, None]


def _with_readings(model: Model, experiment: Experiment) -> Experiment:
    if experiment.measured:
        return experiment
    planned = experiment.samples or chosen_sensors(model.structure, None)
    return experiment.replace(samples=dict.fromkeys(planned, np.ones(len(experiment.times))))


def taken_as_exact(model: Model) -> list[str]:
    """Return a warning for each uncertainty that the model declares, and the Fisher information leaves out."""
    return ignored_spreads([model], "the information ignores, so standard errors may be too small") + [
        f"The information takes the network '{title}' as exact, so standard errors may be too small."
        for title in uncertain_networks(model)
    ]


def cost_of_errors(model: Model, experiment: Experiment, titles: tuple[str, ...], probes: np.ndarray) -> np.ndarray:
    """Return the chi2 of each row of values, against readings that are exactly as the model predicts."""
    experiment = _with_readings(model, experiment)
    model = experiment.applied_to(model)
    values, scales = values_and_scales(model, titles)
    task = Sensing(choose_stepper("ode").suited_to(model), np.vstack([values, probes]), scales, titles)
    readings, (weights, _, health) = on_host(_predicted(task, model, build_timeline(model, experiment).knots))
    errors = np.where(weights[:, :1] > 0, readings[:, 1:] - readings[:, :1], 0)
    costs = np.sum(weights[:, :1] * errors**2, (0, 2))
    return np.where(np.isfinite(costs) & (health.status[1:] == 0), costs, np.inf)


@outermost_jit
def _predicted(task: Sensing, model: Model, knots: Knot) -> tuple:
    return walk(task, model.bind(dict(zip(task.titles, task.values.T, strict=True))), knots)
