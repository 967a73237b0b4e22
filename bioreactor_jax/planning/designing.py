"""Choose the most informative experiment."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.analysis.sensor_forms import chosen_sensors
from bioreactor_jax.errors import InputError, NumericalError, collected_warnings
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.constraints import TOLERATED
from bioreactor_jax.model.experiment import Experiment, with_more_times
from bioreactor_jax.model.model import Model, Table
from bioreactor_jax.model.sensors import check_noise_levels
from bioreactor_jax.model.timeline import build_timeline
from bioreactor_jax.numerics.random import Key, Purpose, host_generator
from bioreactor_jax.numerics.trees import as_real, record, static, take
from bioreactor_jax.planning import criteria
from bioreactor_jax.planning.earlier import Earlier, Evidence
from bioreactor_jax.planning.fragility import fragility
from bioreactor_jax.planning.limits import Limits
from bioreactor_jax.planning.plan import Plan, Point
from bioreactor_jax.planning.replay import Replay, breaches, tightened
from bioreactor_jax.planning.result import Design
from bioreactor_jax.planning.search import CANDIDATES_PER_START, Accuracy, Trial, improved, screened
from bioreactor_jax.planning.sensitivity import Sensing, free_titles, sense, taken_as_exact, values_and_scales
from bioreactor_jax.planning.starts import scattered
from bioreactor_jax.progress import progress_bar
from bioreactor_jax.results.base import by_name
from bioreactor_jax.results.diagnosis import causes, step_warnings
from bioreactor_jax.results.health import Health
from bioreactor_jax.results.simulation import Simulation
from bioreactor_jax.simulation.steppers.methods import checked_count, checked_positive, choose_stepper

MOST_SETS = 5000
ACCURACY = Accuracy(gain=1e-7, slack=1e-6, iterations=100)


class _Details(NamedTuple):
    times: Point
    margins: Point  # (constraints, times)
    sensors: Point  # The index of the best set of sensors.
    gained: Point
    health: Health


@record
class _Informing:
    """The design problem. Its loss is the logarithm of the criterion, for the best of the `sets` of sensors."""

    model: Model
    plan: Plan
    limits: Limits
    task: Sensing
    sets: Point
    before: np.ndarray
    noise_factor: Point
    spacing: Point | None
    sensors: tuple[str, ...] = static()
    criterion: str = static()

    def __call__(self, point: jax.Array) -> tuple[tuple[jax.Array, Point], _Details]:
        run = self.plan.experiment(point, self.sensors)
        checks = self.limits.times(self.model, run, self.plan.end(point))
        model = self.limits.noting(run.applied_to(self.model))
        knots, rows = build_timeline(model, with_more_times(run, checks))
        sensed = sense(self.task, model, knots)
        gained = jnp.einsum("cs,dsij->cdij", self.sets, sensed.information) / self.noise_factor

        def loss(matrix: jax.Array) -> jax.Array:
            return criteria.loss(self.before + matrix, self.criterion, self.task.titles)

        losses, margins = (
            jax.vmap(jax.vmap(loss))(gained).mean(1),
            self.limits.read(sensed.margins[rows[-len(checks) :]].T),
        )
        best, imposed = jnp.argmin(losses), self.limits.imposed(margins)
        if self.spacing is not None:
            imposed = jnp.append(imposed, jnp.diff(self.plan.values(point)[: self.plan.free_times]) / self.spacing - 1)
        return (losses[best], imposed), _Details(checks, margins, best, gained[best, 0], sensed.health)


def design(
    model: Model | Fit,
    free: str | Iterable[str] = (),
    *,
    times: Any,
    inputs: Table = None,
    events: Sequence[Mapping[str, object]] = (),
    set: Table = None,
    sensors: Iterable[str] | None = None,
    choose: int | None = None,
    spacing: float | None = None,
    constraints: Iterable[str] = (),
    criterion: str = "D",
    earlier: Experiment | Sequence[Experiment] | Evidence = (),
    draws: int | None = None,
    starts: int = 8,
    key: Key | None = None,
    progress: bool = False,
    until: float | None = None,
    final_constraints: Iterable[str] = (),
) -> Design:
    """Find the experiment that best determines the `free` names.

    Write it as an `Experiment`, with `{"between": (lower, upper)}` in place of each number that is to be chosen.

    Parameters
    ----------
    model
        A model, or a fit: that brings its values, its information and, by default, its free names.
    times
        A list; `{"every": 0.5, "until": 20}`; or `{"between": (0, 20), "count": 8}` to choose that many.
    inputs, events, set
        An input `{"between": (0, 1), "count": 5}` is a profile of five equal steps.
    sensors, choose
        Which can be read, by default all; and how many of those to pick.
    spacing
        The minimum time between two chosen samples. Without it, the best times are often replicates.
    constraints, final_constraints
        Comparisons such as "S < 30", which must hold throughout the run, or at its end.
    until
        When the run ends; by default, at the latest time that a sample can have.
    criterion
        "D", "A", "modified A", "E", "modified E" or "variance:NAME", all for relative errors. See `planning.criterion`.
    earlier
        Experiments whose information this one adds to. One that sets a free name has a value of its own for it.
    draws
        Average the logarithm of the criterion over this many values from the earlier uncertainty, and keep the
        constraints for all of them.
    starts, key
        How many searches to run, and the key or seed that scatters them.
    """
    fit, runs = (earlier, ()) if isinstance(earlier, Evidence) else (None, earlier)
    fit, model = (Evidence.of(model), model.model) if isinstance(model, Fit) else (fit, model)
    plan, sensors = Plan.of(times, inputs, events, set, until), chosen_sensors(model.structure, sensors)
    planned = plan.settings(model)
    fitted = [title for title in (fit.summary.values if fit else ()) if title in model.values and title not in planned]
    titles = free_titles(model, free or fitted)
    criterion, applied = criteria.checked_criterion(criterion, titles), _checked_model(model, plan, sensors, titles)
    limits = Limits.of(applied, plan, constraints, final_constraints)
    values, scales = values_and_scales(applied, titles)
    known = Earlier(model, titles, fit, [runs] if isinstance(runs, Experiment) else list(runs))
    noise_factor, random = known.noise_factor, host_generator(Purpose.DESIGN, key)
    with collected_warnings() as cautions:
        before = known.information()
        plausible = () if draws is None else known.plausible_values(before, checked_count("draws", draws), random)
    cautions = list(dict.fromkeys([*cautions, *taken_as_exact(applied)]))
    cautions += fit.cautions_for(applied, titles, planned) if fit else []
    before, drawn = before * np.outer(scales, scales), np.vstack([values, *plausible])
    task = Sensing(
        choose_stepper("ode", max_steps=20_000).suited_to(applied), drawn, scales, titles, limits.formulas(model)
    )
    sets, factor = _sensor_sets(model, sensors, choose), as_real(noise_factor)
    gap = None if spacing is None else checked_positive("spacing", spacing)
    problem = _Informing(model.up_to_date(), plan, limits, task, sets, before, factor, gap, sensors, criterion)
    count = checked_count("starts", starts) if plan.labels else 1
    with progress_bar("Designing", count + 1, progress) as done:
        problem, trials = screened(problem, scattered(plan, count * CANDIDATES_PER_START, random))
        firsts = sorted(trials, key=lambda trial: trial.rank(ACCURACY.slack))[:count]
        done(1)
        ends = improved(problem, [first.point for first in firsts], 1.0, ACCURACY, done)
    _check_feasible(ends[0], problem.model, problem.limits)
    replay, end = Replay(model, problem.limits), float(plan.end(ends[0].point))
    if limits.constraints:
        problem, ends[0], course = tightened(
            problem, ends[0], lambda point: replay.course(plan.experiment(point), end), 1.0, ACCURACY
        )
        _check_feasible(ends[0], problem.model, problem.limits)
        cautions += breaches(problem.limits, course)
    if draws is not None:  # The prediction gives the warnings at the model's own values.
        cautions += step_warnings(take(ends[0].extras().health, slice(1, None)), "the design under the drawn values")
    result = _conclude(problem, replay, ends, cautions)
    if draws is None:
        result = dataclasses.replace(
            result, cautions=(*result.cautions, *fragility(result, model, before, noise_factor, random))
        )
    result.announce()
    return result


def _checked_model(model: Model, plan: Plan, sensors: tuple[str, ...], titles: tuple[str, ...]) -> Model:
    latest = np.ones(len(plan.labels))
    if plan.has_open_end:
        raise InputError("a design cannot choose `until`, since a longer run never says less. Give it a number.")
    if not 0 < plan.experiment(latest).times.max(initial=0) <= plan.end(latest):
        raise InputError("a design needs sample times, and none may lie after `until`.")
    applied = plan.checked_model(model, sensors)
    check_noise_levels(applied, sensors)
    for title in plan.settings(model).intersection(titles):
        raise InputError(f"the plan sets {title}, so it cannot also be free. Give its value in the model.")
    return applied


def _sensor_sets(model: Model, sensors: tuple[str, ...], choose: int | None) -> np.ndarray:
    size = len(sensors) if choose is None else checked_count("choose", choose)
    if not 0 < math.comb(len(sensors), size) <= MOST_SETS:
        raise InputError(f"cannot choose {size} of the {len(sensors)} sensor(s): there must be 1 to {MOST_SETS} ways.")
    return np.array([np.isin(model.sensors, subset) for subset in itertools.combinations(sensors, size)], float)


def _check_feasible(best: Trial, model: Model, limits: Limits) -> None:
    details = best.extras()
    if details.health.status.any():
        raise NumericalError(f"no design within the ranges could be simulated: {causes(details.health.status, model)}.")
    if best.violation > TOLERATED:
        raise limits.infeasible("design", details.margins, details.times, "the spacing of samples")


def _conclude(problem: _Informing, replay: Replay, ends: list[Trial], earlier_cautions: list[str]) -> Design:
    model, plan, titles, before, criterion = (
        problem.model,
        problem.plan,
        problem.task.titles,
        problem.before,
        problem.criterion,
    )
    details = ends[0].extras()
    sensors = tuple(itertools.compress(model.sensors, problem.sets[details.sensors]))
    run, gained = plan.experiment(ends[0].point, sensors), details.gained
    run = run.replace(times=np.sort(run.times), samples=dict.fromkeys(sensors, np.full(len(run.times), np.nan)))
    values, scales = values_and_scales(model, titles)
    sd_before, sd_after = (scales * np.sqrt(criteria.variances(matrix)) for matrix in (before, before + gained))
    value, cautions = criteria.criterion(before + gained, criterion, titles), list(earlier_cautions)
    if blind := [title for title, sd in zip(titles, sd_after, strict=True) if np.isinf(sd)]:
        message = f"{', '.join(blind)} cannot be determined here. Free fewer, add a sensor, or open more of the plan."
        if not 0 < value < np.inf:
            raise InputError(f"the design is infeasible: {message}")
        cautions.append(message)
    prediction = replay(run, np.unique(replay.grid(run, float(plan.end(ends[0].point)), 400))).prediction
    cautions += _cautions(prediction, run)
    return Design(
        run,
        by_name(
            plan.labels,
            np.r_[
                np.sort(plan.values(ends[0].point)[: plan.free_times]), plan.values(ends[0].point)[plan.free_times :]
            ].tolist(),
        ),
        criterion,
        value,
        by_name(titles, values.tolist()),
        by_name(titles, sd_before.tolist()),
        by_name(titles, sd_after.tolist()),
        gained / np.outer(scales, scales),
        np.array([end.loss if end.violation <= TOLERATED else np.inf for end in ends]),
        prediction,
        tuple(cautions),
    )


def _cautions(prediction: Simulation, run: Experiment) -> list[str]:
    model, messages = prediction.model, []
    knots, rows = build_timeline(model, prediction.experiment)
    state = [prediction.mean.get(title, np.zeros(len(rows))) for title in model.states]
    with np.errstate(all="ignore"):
        scope = dynamics.evaluate(take(knots, rows).at(model), state, prediction.times, np)
        for sensor in (
            candidate for candidate in model.structure.sensors if candidate.name in run.samples and candidate.sd is None
        ):
            curve = np.abs(np.broadcast_to(scope(sensor.measures), len(rows)))
            if sensor.limit is None and np.interp(run.times, prediction.times, curve).min() < 1e-3 * curve.max():
                messages.append(
                    f"'{sensor.name}' has only relative noise, so its readings near zero count as nearly exact, and "
                    "the "
                    "design is too hopeful. Give the sensor an `sd` too."
                )
    return messages
