"""Find the best plan for one set of values: a rough search from every start, then a fine one from the best results."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError, NumericalError
from bioreactor_jax.model.constraints import TOLERATED
from bioreactor_jax.numerics.trees import as_real, real_type
from bioreactor_jax.planning.limits import Course
from bioreactor_jax.planning.outcome import Outcome, integrals
from bioreactor_jax.planning.replay import Replay, tightened
from bioreactor_jax.planning.search import BATCH, Accuracy, Trial, improved, screened, tried
from bioreactor_jax.planning.starts import neighbours
from bioreactor_jax.results.diagnosis import causes
from bioreactor_jax.results.health import Status
from bioreactor_jax.simulation.steppers.ode import OdeSolver

ROUGH, FINE = Accuracy(1e-5, 1e-4, 100), Accuracy(1e-9, 1e-6, 200)
_RTOL = {"float64": (1e-5, 1e-8), "float32": (1e-5, 1e-6)}
MOST_HOPS, FINALISTS = 6, 3
# More explicit steps than this, in a rough run, cost more than compiling the stiff solver.
MANY_STEPS = 1500


class Solved(NamedTuple):
    problem: Outcome  # With the check times that this plan needed.
    best: Trial
    course: Course
    ends: list[Trial]  # Where the rough search from each start ended.
    scale: float  # A typical change in the loss. It is zero if no choice affects the objective.
    cautions: list[str]
    replay: Replay


def with_accuracy(problem: Outcome, fine: bool) -> Outcome:
    """Set the solver's accuracy. The rough search allows few steps, since it can do without a very costly plan."""
    return _with_solver(
        problem, rtol=as_real(_RTOL[real_type().name][fine]), max_steps=np.int32(200_000 if fine else 10_000)
    )


def _with_solver(problem: Outcome, **changes: object) -> Outcome:
    stepper = dataclasses.replace(problem.stepper, **changes)  # type: ignore[type-var]
    return dataclasses.replace(problem, stepper=stepper.suited_to(problem.model))


def _negligible(problem: Outcome, trials: list[Trial]) -> dict[str, np.ndarray]:
    """Return an absolute tolerance for each integral. The best plan may reduce one to mere rounding error."""
    if not (titles := integrals(problem.model)):
        return {}
    sizes = (
        np.median([np.abs(trial.extras().totals) for trial in trials[:BATCH]], 0) if trials else np.zeros(len(titles))
    )
    share = 1e-5 * _RTOL[real_type().name][True]
    return {title: as_real(share * size or np.nan) for title, size in zip(titles, sizes, strict=True)}


def _with_a_suitable_solver(problem: Outcome, candidates: np.ndarray) -> Outcome:
    """Switch to the stiff solver if many candidates are costly. A feed that starves a culture often makes it stiff."""
    health = [trial.extras().health for trial in tried(problem, candidates[:BATCH])]
    costly = [
        own.status == Status.TOO_MANY_STEPS or own.steps > MANY_STEPS + 5 * len(problem.limits.checks) for own in health
    ]
    return _with_solver(problem, solver="stiff") if np.mean(costly) > 0.25 else problem


def solved(
    problem: Outcome, candidates: np.ndarray, starts: int, open_solver: bool, final: bool, done: Callable[[int], None]
) -> Solved:
    """Find the best plan. Only if `final` is it an error that nothing affects the objective, or a limit is violated."""
    problem = _with_solver(with_accuracy(problem, False), atol=_negligible(problem, []))
    problem, trials = screened(_with_a_suitable_solver(problem, candidates) if open_solver else problem, candidates)
    if not (working := [trial for trial in trials if np.isfinite(trial.loss)]):
        reason = (
            causes(np.array([trial.extras().health.status for trial in trials]), problem.model)
            or "the objective or a limit is undefined"
        )
        raise NumericalError(f"no plan within the ranges could be simulated: {reason}.")
    problem = _with_solver(problem, atol=_negligible(problem, sorted(working, key=lambda trial: trial.loss)))
    if not (variation := loss_scale(problem, working)) and final:
        raise no_effect(working[0].loss)
    scale, cautions = variation or 1.0, _idle_choices(problem, working) if variation else []
    ends = improved(problem, [first.point for first in _promising(working, starts)], scale, ROUGH, done)
    best = ends[0]
    found = list(ends)
    for _ in range(MOST_HOPS if starts > 1 else 0):
        found += improved(problem, list(neighbours(problem.plan, best.point)), scale, ROUGH)
        best, earlier = min(found, key=lambda end: end.rank(ROUGH.slack)), best
        if (best.rank(ROUGH.slack)[0], best.loss + 3 * ROUGH.gain * scale) >= earlier.rank(ROUGH.slack):
            break
    problem = with_accuracy(problem, True)
    replay = Replay(problem.model, problem.limits, problem.gain, problem.stepper)

    def course_at(point: np.ndarray) -> Course:
        return replay.course(problem.plan.experiment(point), float(problem.plan.end(point)))

    closer = improved(problem, [end.point for end in distinct(found, scale, FINALISTS)], scale, FINE)
    results: list[tuple[Outcome, Trial, Course]] = []
    for end in closer:  # More checks can only make a result worse.
        if np.isfinite(end.loss) and all(end.rank(TOLERATED) < other[1].rank(TOLERATED) for other in results):
            results.append(tightened(problem, end, course_at, scale, FINE))
    if not results:
        raise NumericalError(
            f"the best plans could not be simulated closely: {causes(closer[0].extras().health.status, problem.model)}."
        )
    problem, best, course = min(results, key=lambda result: result[1].rank(TOLERATED))
    if best.violation > TOLERATED and final:
        raise problem.limits.infeasible("plan", course.margins, course.times)
    return Solved(problem, best, course, ends, variation, cautions, replay)


def distinct(ends: list[Trial], scale: float, count: int) -> list[Trial]:
    """Return up to `count` of the best results whose losses differ."""
    kept: list[Trial] = []
    for end in sorted(ends, key=lambda end: end.rank(ROUGH.slack)):
        if np.isfinite(end.loss) and all(abs(end.loss - other.loss) > 10 * ROUGH.gain * scale for other in kept):
            kept.append(end)
    return kept[:count]


def _promising(trials: list[Trial], count: int) -> list[Trial]:
    """Choose `count` starts: three quarters by rank, and the rest in their given order, as the best are often alike."""
    best = sorted(range(len(trials)), key=lambda index: trials[index].rank(ROUGH.slack))[: count - count // 4]
    return [trials[index] for index in list(dict.fromkeys([*best, *range(len(trials))]))[:count]]


def loss_scale(problem: Outcome, trials: list[Trial]) -> float:
    """Return a typical change in the loss, or zero if it is constant. The worse half is ignored, as it is unbounded."""
    losses = np.array([trial.loss for trial in trials])
    if not problem.plan.labels or not np.isfinite(losses).all():
        return 1.0
    if np.ptp(losses) <= 1e-3 * np.abs(losses).max():
        closer = with_accuracy(problem, True) if isinstance(problem.stepper, OdeSolver) else problem
        closely = tried(closer, [trial.point for trial in trials[:BATCH]])
        noise = 30 * _RTOL[real_type().name][True] * np.abs(losses).max()
        if max(np.ptp([own.loss for own in closely]), *(np.abs(own.gradient).max() for own in closely)) <= noise:
            return 0.0
    best = trials[int(losses.argmin())]
    return float((np.median(losses) - best.loss) / 2 or np.ptp(losses) or np.abs(best.gradient).max() or 1.0)


def no_effect(loss: float) -> InputError:
    return InputError(
        f"no choice affects the objective: its size is {abs(loss):.6g} for every plan that was tried. "
        "Leave open something on which it depends, or check that the model uses the inputs."
    )


def _idle_choices(problem: Outcome, trials: list[Trial]) -> list[str]:
    acting = np.any([(trial.gradient != 0) | trial.slopes.any(0) for trial in trials], 0)
    if not (idle := [label for label, acts in zip(problem.plan.labels, acting, strict=True) if not acts]):
        return []
    return [
        f"A small change of {', '.join(idle[:6])}{' and others' * (len(idle) > 6)} moves neither the objective nor a "
        "limit, so the search could not tune that. Its value is the one that the best start happened to have."
    ]
