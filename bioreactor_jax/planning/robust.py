"""Tune a plan to many draws, so that each limit is kept at a stated probability."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError, NumericalError
from bioreactor_jax.model.constraints import TOLERATED
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.planning.extremes import CERTAIN
from bioreactor_jax.planning.limits import Course, Limits
from bioreactor_jax.planning.nominal import ROUGH, Solved, distinct, loss_scale, no_effect, with_accuracy
from bioreactor_jax.planning.outcome import Details, Outcome, Risk, quantile_weights
from bioreactor_jax.planning.replay import Replayed
from bioreactor_jax.planning.search import Accuracy, Trial, improved, tried
from bioreactor_jax.planning.uncertainty import Law
from bioreactor_jax.results.diagnosis import causes
from bioreactor_jax.simulation.steppers.methods import choose_stepper

SCORING_DRAWS = 4000
MOST_ROUNDS, EXPLORING_ROUNDS, STARTS = 14, 3, 4
# An infeasible search ends after `IDLE_ROUNDS` rounds that gain less than `LEAST_GAIN` standard deviations.
IDLE_ROUNDS, LEAST_GAIN = 3, 0.05
CLOSE = Accuracy(1e-7, 1e-5, 100)
FEWEST_STEPS, MOST_STEPS = 400, 50_000


class Hedging(NamedTuple):
    law: Law
    draws: int
    probability: float
    quantile: float | None  # The quantile of the gain to maximise, or None for the mean.
    settings: Mapping[str, Any]  # The method and its step, for `simulate`.

    @property
    def noisy(self) -> bool:
        return self.settings["method"] != "ode"

    @property
    def outcomes(self) -> int:
        """The number of distinct runs if only network members differ, and otherwise zero."""
        return 0 if self.noisy else self.law.outcomes


def hedged(
    nominal: Solved, hedging: Hedging, candidates: np.ndarray, random: np.random.Generator
) -> tuple[Outcome, Trial]:
    problem, plan, replay = _over_draws(nominal, hedging, random), nominal.problem.plan, nominal.replay
    others = sorted(tried(problem, candidates[:16]), key=lambda trial: trial.rank(ROUGH.slack))
    scale = nominal.scale or loss_scale(problem, [trial for trial in others if np.isfinite(trial.loss)] or others)
    if not scale:
        raise no_effect(others[0].loss)
    known = [end.point for end in distinct([nominal.best, *nominal.ends], scale, 2)]
    best = improved(problem, [*known, *(trial.point for trial in others)][:STARTS], scale, ROUGH)[0]
    if not np.isfinite(best.loss):
        reason = causes(best.extras().health.status, problem.model) or "the objective or a limit is undefined"
        raise NumericalError(f"no plan that was tried could be simulated for all draws: {reason}.")
    values, key = hedging.law.draws(SCORING_DRAWS, random), int(random.integers(2**62))
    earlier: dict[int, tuple[float, float]] = {}
    shortfalls: list[float] = []
    for number in range(MOST_ROUNDS):
        best = improved(problem, [best.point], scale, CLOSE)[0]
        if not problem.limits.constraints:
            return problem, best
        run, details = plan.experiment(best.point), best.extras()
        sample = replay(
            run, replay.grid(run, float(plan.end(best.point))), values, paths=SCORING_DRAWS, key=key, **hedging.settings
        )
        room = _room(problem.limits, sample, hedging.probability)
        shortfalls = [*shortfalls, -room.min()] if best.violation > TOLERATED and room.min() < 0 else []
        if number >= EXPLORING_ROUNDS and _is_stuck(shortfalls):
            break
        exploring = number == 0 or (number < EXPLORING_ROUNDS and room.min() < -1)
        limits = problem.limits.moved_to(_weak_moments(problem.limits, details, sample, exploring), details.margins)
        risk = None if limits and exploring else _calibrated(problem, details, room, hedging, earlier)
        if not (limits or risk) or number == MOST_ROUNDS - 1:
            break
        problem = dataclasses.replace(problem, limits=limits or problem.limits, risk=risk or problem.risk)
    if best.violation > TOLERATED and room.min() < 0:
        raise _unmet(problem.limits, sample, hedging.probability)
    return problem, best


def _is_stuck(shortfalls: list[float]) -> bool:
    earlier, recent = shortfalls[:-IDLE_ROUNDS], shortfalls[-IDLE_ROUNDS:]
    return bool(earlier) and min(recent) > max(min(earlier) - LEAST_GAIN, LEAST_GAIN)


def _over_draws(nominal: Solved, hedging: Hedging, random: np.random.Generator) -> Outcome:
    from scipy.special import ndtri

    count, problem = hedging.draws, with_accuracy(nominal.problem, False)
    level = float(np.clip(1 - hedging.probability, min(3 / count, 0.5), 0.9))
    risk = Risk(
        hedging.law.draws(count, random),
        Stream.from_key(int(random.integers(2**62))),
        np.full(count, 1 / count) if hedging.quantile is None else quantile_weights(hedging.quantile, count),
        quantile_weights(level, count),
        np.full(len(problem.limits.constraints), ndtri(level) - ndtri(1 - hedging.probability)),
    )
    if count == hedging.outcomes:  # A new run is equally likely to take any rank among these, so no backoff is needed.
        rank = max(int((count + 1) * (1 - hedging.probability)), 1)
        risk = dataclasses.replace(risk, margin_weights=np.eye(count)[rank - 1], backoff=0 * risk.backoff)
    problem = dataclasses.replace(problem, risk=risk)
    if not hedging.noisy:
        return problem
    # Fixed-step SDE paths vary smoothly with the plan. Those of the other methods do not.
    longest = float(problem.plan.end(np.ones(len(problem.plan.labels))))
    step = hedging.settings["dt"] or longest / FEWEST_STEPS
    while True:
        problem = dataclasses.replace(problem, stepper=choose_stepper("sde", step).suited_to(problem.model))
        excess = float(np.nan_to_num(tried(problem, [nominal.best.point])[0].extras().health.coarseness))
        if hedging.settings["dt"] or excess <= 1:
            return problem
        if longest / (step := step / min(1.5 * excess, 8)) > MOST_STEPS:
            raise InputError("this model is too stiff to tune a plan on paths of the diffusion. Leave out the method.")


def _room(limits: Limits, sample: Replayed, probability: float) -> np.ndarray:
    """Return by how much each limit's probability of holding exceeds the target, on the standard normal scale."""
    from scipy.special import ndtri

    kept = limits.kept(sample.margins)
    shares = np.array([(kept[constraint.label].sum() + 0.5) / (SCORING_DRAWS + 1) for constraint in limits.constraints])
    return ndtri(shares) - ndtri(probability)


def _varying(limits: Limits, details: Details) -> np.ndarray:
    return (details.spreads > CERTAIN * limits.sizes[:, None]) & np.isfinite(limits.applying(details.margins))


def _weak_moments(limits: Limits, details: Details, sample: Replayed, exploring: bool) -> np.ndarray:
    """Return where to add checks, as fractions of the duration.

    These are the violations of limits that are certain and, while `exploring`, the low points of the worst draws.
    """
    certain = np.where(_varying(limits, details).any(1, keepdims=True), np.inf, sample.margins[:, 0])
    found = [limits.breaches(Course(sample.times, certain))]
    for margins, moments in zip(sample.margins[limits.throughout], sample.lows, strict=True) if exploring else ():
        worst = moments[np.argsort(np.nan_to_num(margins.min(1), nan=np.inf))[: len(moments) // 10]]
        found.append(np.quantile(worst, [0.1, 0.3, 0.5, 0.7, 0.9], method="lower") / sample.times[-1])
    return np.concatenate(found)


def _calibrated(
    problem: Outcome, details: Details, room: np.ndarray, hedging: Hedging, earlier: dict[int, tuple[float, float]]
) -> Risk | None:
    """Return the risk with backoffs adjusted to the `room` found in the large sample, or None if none must change.

    `earlier` holds, for each limit, the previous margin before backoff (in standard deviations) and the previous room.
    """
    from scipy.stats import norm

    assert problem.risk is not None
    backoff, probability = np.array(problem.risk.backoff), hedging.probability
    close = 0.5 * np.sqrt(probability * (1 - probability) / SCORING_DRAWS) / norm.pdf(norm.ppf(probability))
    for number, seen in enumerate(_varying(problem.limits, details)):
        level = np.min(details.margins[number, seen] / details.spreads[number, seen], initial=np.inf)
        wasteful = room[number] > close and level - backoff[number] < close and hedging.draws != hedging.outcomes
        if not seen.any() or not (room[number] < -close or wasteful):
            continue
        moved, gained = np.subtract((level, room[number]), earlier.get(number, (level, 0)))
        slope = np.clip(gained / moved, 0.5, 5) if abs(moved) > 1e-6 else 1.0
        earlier[number], backoff[number] = (level, room[number]), level - np.clip(room[number] / slope, -2, 2)
    return None if np.array_equal(backoff, problem.risk.backoff) else dataclasses.replace(problem.risk, backoff=backoff)


def _unmet(limits: Limits, sample: Replayed, probability: float) -> InputError:
    kept = [
        f"'{text}' in {np.floor(1000 * np.mean(own)) / 1000:.1%}"
        for text, own in limits.kept(sample.margins).items()
        if np.mean(own) < probability
    ]
    return InputError(
        f"the plan seems infeasible at a probability of {probability:g}: the nearest one found keeps "
        f"{' and '.join(kept) or 'its limits in too few'} of the draws. Lower the probability, widen the ranges, "
        "reduce the uncertainty, or try more starts."
    )
