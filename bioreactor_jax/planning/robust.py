"""Tune a plan to many draws, so that each limit is kept at a stated probability."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError, NumericalError
from bioreactor_jax.model.constraints import TOLERATED
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import as_real
from bioreactor_jax.planning.limits import Course, Limits
from bioreactor_jax.planning.nominal import ROUGH, Solved, distinct, with_accuracy
from bioreactor_jax.planning.outcome import Details, Outcome, Risk, quantile_weights
from bioreactor_jax.planning.replay import Replayed
from bioreactor_jax.planning.search import Accuracy, Trial, improved, tried
from bioreactor_jax.planning.uncertainty import Law
from bioreactor_jax.results.diagnosis import causes
from bioreactor_jax.simulation.steppers.methods import choose_stepper

SCORING_DRAWS = 4000
MOST_ROUNDS, STARTS = 10, 4
CLOSE = Accuracy(1e-7, 1e-5, 100)
FEWEST_STEPS, MOST_STEPS = 400, 50_000
# A margin that varies by less than this share of its size is taken for certain.
_CERTAIN = 1e-5


class Hedging(NamedTuple):
    law: Law
    draws: int
    probability: float
    quantile: float | None  # Of the gain, which is to be large.
    settings: Mapping[str, Any]  # The method and its step, for `simulate`.

    @property
    def noisy(self) -> bool:
        return self.settings["method"] != "ode"


def hedged(
    nominal: Solved, hedging: Hedging, candidates: np.ndarray, random: np.random.Generator
) -> tuple[Outcome, Trial]:
    problem, plan, scale = _over_draws(nominal, hedging, random), nominal.problem.plan, nominal.scale
    known = [end.point for end in distinct([nominal.best, *nominal.ends], scale, 2)]
    others = sorted(tried(problem, candidates[:16]), key=lambda trial: trial.rank(ROUGH.slack))
    best = improved(problem, [*known, *(trial.point for trial in others)][:STARTS], scale, ROUGH)[0]
    if not np.isfinite(best.loss):
        reason = causes(best.extras().health.status) or "the objective or a limit is undefined"
        raise NumericalError(f"no plan that was tried could be simulated for all draws: {reason}.")
    values, key = hedging.law.draws(SCORING_DRAWS, random), int(random.integers(2**62))
    for _ in range(MOST_ROUNDS):
        best = improved(problem, [best.point], scale, CLOSE)[0]
        if not problem.limits.constraints:
            break
        run = plan.experiment(best.point)
        times = nominal.replay.grid(run, float(plan.end(best.point)))
        sample = nominal.replay(run, times, values, paths=SCORING_DRAWS, key=key, **hedging.settings)
        if (revised := _calibrated(problem, best.extras(), sample, hedging.probability)) is None:
            break
        problem = revised
    if best.violation > TOLERATED:
        raise _unmet(problem.limits, sample, hedging.probability)
    return problem, best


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
    problem = dataclasses.replace(problem, risk=risk)
    if not hedging.noisy:
        return problem
    # Paths in equal steps move smoothly with the plan, which those of the other methods do not.
    longest = float(problem.plan.end(np.ones(len(problem.plan.labels))))
    step = hedging.settings["dt"] or longest / FEWEST_STEPS
    while True:
        problem = dataclasses.replace(problem, stepper=choose_stepper("sde", step).suited_to(problem.model))
        excess = float(np.nan_to_num(tried(problem, [nominal.best.point])[0].extras().health.coarseness))
        if hedging.settings["dt"] or excess <= 1:
            return problem
        if longest / (step := step / min(1.5 * excess, 8)) > MOST_STEPS:
            raise InputError("this model is too stiff to tune a plan on paths of the diffusion. Leave out the method.")


def _calibrated(problem: Outcome, details: Details, sample: Replayed, probability: float) -> Outcome | None:
    """With backoffs at which the search sees what the large sample does; or None, if it does already.

    Both are judged in units of the sd at each time. A limit that is certain gets checks where it is broken.
    """
    assert problem.risk is not None
    limits, backoff = problem.limits, np.array(problem.risk.backoff)
    certain, unsettled = np.full(sample.margins[:, 0].shape, np.inf), False
    low = limits.applying(details.margins)
    for number, (margins, size) in enumerate(zip(sample.margins, limits.sizes, strict=True)):
        lost, applies = np.isnan(margins).any(1), ~np.isinf(margins).all(0)
        spread = np.zeros(len(applies))
        spread[applies] = margins[~lost][:, applies].std(0)
        varies, seen = spread > _CERTAIN * size, (details.spreads[number] > _CERTAIN * size) & np.isfinite(low[number])
        certain[number, ~varies] = margins[~lost][0, ~varies]
        if not (varies.any() and seen.any()):
            continue
        room = np.quantile((margins[~lost][:, varies] / spread[varies]).min(1), 1 - probability)
        believed = np.min(low[number, seen] / details.spreads[number, seen]) - backoff[number]
        if min(room, believed) < 0.01 < abs(room - believed):
            backoff[number], unsettled = backoff[number] + np.clip(believed - room, -2, 2), True
    moved = limits.moved_to(Course(sample.times, certain), details.margins)
    if not (unsettled or moved):
        return None
    return dataclasses.replace(
        problem, limits=moved or limits, risk=dataclasses.replace(problem.risk, backoff=as_real(backoff))
    )


def _unmet(limits: Limits, sample: Replayed, probability: float) -> InputError:
    kept = [
        f"'{text}' in {np.mean(own):.0%}"
        for text, own in limits.kept(sample.margins).items()
        if np.mean(own) < probability
    ]
    return InputError(
        f"the plan is infeasible, since its limits cannot be met at a probability of {probability:g}: the nearest one "
        f"found keeps {' and '.join(kept) or 'them in too few'} of the draws. Lower the probability, widen the ranges, "
        "or reduce the uncertainty."
    )
