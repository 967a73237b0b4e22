"""Choose the experiment that will say most."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.analysis.sensor_forms import chosen_sensors
from bioreactor_jax.analysis.stoichiometry import at_start
from bioreactor_jax.errors import InputError, NumericalError, collected_warnings, one_or_many, unknown
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model, Table
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.sensors import check_noise_levels
from bioreactor_jax.model.timeline import build_timeline
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.trees import take
from bioreactor_jax.planning import criteria
from bioreactor_jax.planning.earlier import known_from_fit, plausible_values
from bioreactor_jax.planning.plan import Plan, margin
from bioreactor_jax.planning.result import Design
from bioreactor_jax.planning.search import CANDIDATES_PER_START, SLACK, Trial, search
from bioreactor_jax.planning.sensitivity import Sensing, free_titles, information, sense, values_and_scales
from bioreactor_jax.results.base import by_name
from bioreactor_jax.results.diagnosis import causes, step_warnings
from bioreactor_jax.results.simulation import Simulation
from bioreactor_jax.simulation.ensemble import simulate
from bioreactor_jax.simulation.steppers.methods import checked_count, checked_positive, choose_stepper

CHECKS = 50
MOST_SETS = 5000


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
    earlier: Experiment | Sequence[Experiment] = (),
    draws: int | None = None,
    starts: int = 8,
    key: Key | None = None,
    progress: bool = False,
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
        The least time between two chosen samples. Without it, the best times are often replicates.
    constraints
        Comparisons such as "S < 30". They are imposed at the samples, at the events and at 50 equal steps.
    criterion
        "D", "A", "modified A", "E", "modified E" or "variance:NAME", all for relative errors. See `planning.criterion`.
    earlier
        Experiments whose information this one adds to.
    draws
        Average the logarithm of the criterion over this many values from the earlier uncertainty, and keep the
        constraints for all of them.
    starts, key
        How many searches to run, and the key or seed that scatters them.
    """
    fit, model = (model, model.model) if isinstance(model, Fit) else (None, model)
    titles = free_titles(model, free or ([title for title in fit.values if title in model.values] if fit else ()))
    plan, sensors = Plan(times, inputs or {}, events, set or {}), chosen_sensors(model.structure, sensors)
    criterion, constraints = criteria.checked_criterion(criterion, titles), list(one_or_many(constraints))
    applied = _checked_model(model, plan, sensors, titles, constraints)
    values, scales = values_and_scales(applied, titles)
    runs = [earlier] if isinstance(earlier, Experiment) else earlier
    with collected_warnings() as cautions:
        before = sum((information(model, run, titles) for run in runs), known_from_fit(fit, titles))
    before = before * np.outer(scales, scales)
    random = np.random.default_rng(np.asarray(Stream.for_purpose(Purpose.DESIGN, 0 if key is None else key).key))
    drawn = np.vstack(
        [
            values,
            *([] if draws is None else plausible_values(model, titles, before, checked_count("draws", draws), random)),
        ]
    )
    task = Sensing(
        choose_stepper("ode", max_steps=20_000).suited_to(applied),
        drawn,
        scales,
        titles,
        tuple(map(margin, constraints)),
    )
    sets, factor = _sensor_sets(model, sensors, choose), fit.noise_factor if fit else 1.0
    sizes = np.array(
        [
            max(abs(float(at_start(applied)(side))) for side in as_expression(constraint).arguments) or 1.0
            for constraint in constraints
        ]
    )
    checks = np.linspace(0, plan.horizon, CHECKS + 1) if constraints else ()
    gap = None if spacing is None else checked_positive("spacing", spacing)

    def judged(point: jax.Array) -> tuple:
        run = plan.experiment(point, sensors, checks)
        applied_model = run.applied_to(model)
        sensed = sense(task, applied_model, build_timeline(applied_model, run).knots)
        gained = jnp.einsum("cs,dsij->cdij", sets, sensed.information) / factor
        losses = jax.vmap(jax.vmap(lambda matrix: criteria.loss(before + matrix, criterion, titles)))(gained).mean(1)
        best, margins = jnp.argmin(losses), (sensed.margins / sizes).T.ravel()
        if gap is not None:
            margins = jnp.append(margins, jnp.diff(plan.values(point)[: plan.free_times]) / gap - 1)
        return (losses[best], margins), (best, gained[best, 0], sensed.health, sensed.margins.min(0))

    count = checked_count("starts", starts) * CANDIDATES_PER_START
    candidates = (
        random.random((count, len(plan.labels))).argsort(0) + random.random((count, len(plan.labels)))
    ) / count
    candidates[:, : plan.free_times].sort(1)
    ends = search(judged, candidates, starts if plan.labels else 1, progress)
    _check_feasible(ends[0], constraints, sizes)
    chosen, gained, health = ends[0].extra[:3]
    if draws is not None:  # At the model's own values, the prediction tells.
        cautions += step_warnings(take(health, slice(1, None)), "the design under the drawn values")
    read = tuple(title for title, used in zip(model.sensors, sets[chosen], strict=True) if used)
    result = _conclude(model, plan, ends, read, criterion, titles, before, gained, constraints, cautions)
    result.announce()
    return result


def _checked_model(
    model: Model, plan: Plan, sensors: tuple[str, ...], titles: tuple[str, ...], constraints: list[str]
) -> Model:
    """Known numbers can be checked, so both corners of the ranges are."""
    for corner in (0.0, 1.0, 0.5):
        run = plan.experiment(np.full(len(plan.labels), corner), sensors)
        applied = run.applied_to(model)
        build_timeline(applied, run)
    check_noise_levels(applied, sensors)
    for title in {*map(model.resolve, [*run.numbers, *run.formulas, *run.schedules])}.intersection(titles):
        raise InputError(f"the plan sets {title}, so it cannot also be free. Give its value in the model.")
    known = (*model.states, *model.structure.declaration["expressions"], *model.structure.sources, "t")
    for title in {title for constraint in constraints for title in margin(constraint).names}.difference(known):
        raise unknown("name in a constraint", title, known)
    return applied


def _sensor_sets(model: Model, sensors: tuple[str, ...], choose: int | None) -> np.ndarray:
    size = len(sensors) if choose is None else checked_count("choose", choose)
    if not 0 < math.comb(len(sensors), size) <= MOST_SETS:
        raise InputError(f"cannot choose {size} of the {len(sensors)} sensor(s): there must be 1 to {MOST_SETS} ways.")
    return np.array([np.isin(model.sensors, subset) for subset in itertools.combinations(sensors, size)], float)


def _check_feasible(best: Trial, constraints: list[str], sizes: np.ndarray) -> None:
    health, margins = best.extra[2:]
    if health.status.any():
        raise NumericalError(f"no design within the ranges could be simulated: {causes(health.status)}.")
    if best.violation > SLACK:
        broken = [
            f"'{text}' by {-room:.3g}"
            for text, room, size in zip(constraints, margins, sizes, strict=True)
            if room < -SLACK * size
        ]
        raise InputError(
            "the design is infeasible: the nearest one found breaks "
            f"{' and '.join(broken) or 'the spacing of samples'}. "
            "Widen the ranges, relax the constraint, or try more starts."
        )


def _conclude(
    model: Model,
    plan: Plan,
    ends: list[Trial],
    sensors: tuple[str, ...],
    criterion: str,
    titles: tuple[str, ...],
    before: np.ndarray,
    gained: np.ndarray,
    constraints: list[str],
    earlier_cautions: list[str],
) -> Design:
    run = plan.experiment(ends[0].point, sensors)
    run = run.replace(times=np.sort(run.times), samples=dict.fromkeys(sensors, np.full(len(run.times), np.nan)))
    values, scales = values_and_scales(model, titles)
    sd_before, sd_after = (scales * np.sqrt(criteria.variances(matrix)) for matrix in (before, before + gained))
    value, cautions = criteria.criterion(before + gained, criterion, titles), list(earlier_cautions)
    if blind := [title for title, sd in zip(titles, sd_after, strict=True) if np.isinf(sd)]:
        message = f"{', '.join(blind)} cannot be determined here. Free fewer, add a sensor, or open more of the plan."
        if not 0 < value < np.inf:
            raise InputError(f"the design is infeasible: {message}")
        cautions.append(message)
    jumps = np.array([event.time for event in run.events], float) + 1e-9 * plan.horizon
    grid = np.unique(np.r_[np.linspace(0, plan.horizon, 401), run.times, jumps])
    with collected_warnings():  # The design issues them as its own.
        prediction = simulate(model, grid, experiment=run)
    cautions += _cautions(prediction, run, constraints)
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
        np.array([end.loss if end.violation <= SLACK else np.inf for end in ends]),
        prediction,
        tuple(cautions),
    )


def _cautions(prediction: Simulation, run: Experiment, constraints: list[str]) -> list[str]:
    model, messages = prediction.model, []
    knots, rows = build_timeline(model, prediction.experiment)
    state = [prediction.mean.get(title, np.zeros(len(rows))) for title in model.states]
    with np.errstate(all="ignore"):
        scope = dynamics.evaluate(take(knots, rows).at(model), state, prediction.times, np)
        for text in constraints:
            size = max(np.max(np.abs(scope(side))) for side in as_expression(text).arguments)
            if (worst := -np.min(scope(margin(text)))) > 0.01 * size:
                messages.append(
                    f"Between the times at which it is imposed, '{text}' is broken by {worst:.3g}. Tighten it."
                )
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
