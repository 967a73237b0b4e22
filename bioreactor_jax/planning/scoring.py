"""Score a finished plan against other plans, and find the shadow prices of its limits."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.planning.limits import Course
from bioreactor_jax.planning.optimum import Gain, Limit, Score
from bioreactor_jax.planning.outcome import Outcome
from bioreactor_jax.planning.replay import Replay, Replayed
from bioreactor_jax.planning.robust import SCORING_DRAWS, Hedging
from bioreactor_jax.planning.search import Trial, multipliers
from bioreactor_jax.results import answers
from bioreactor_jax.results.base import BANDS, Named
from bioreactor_jax.results.simulation import Simulation

_BINDING = 1e-4


class Compared(NamedTuple):
    scores: Named
    gains: Named
    prediction: Simulation  # Of the first plan.
    cautions: list[str]


def compared(
    runs: Mapping[str, Experiment], replay: Replay, sign: int, hedging: Hedging | None, random: np.random.Generator
) -> Compared:
    """Score each run up to its last time. All use the same draws of the values, but independent process noise."""
    found, cautions, (first, *others) = {}, [], runs
    count, key = SCORING_DRAWS, int(random.integers(2**62))
    count = min(count, hedging.law.size or hedging.outcomes or count) if hedging else count
    values = hedging.law.draws(count, random, fresh=True) if hedging else {}
    for number, (name, run) in enumerate(runs.items()):
        end, fixed = float(run.times.max()), _set_by(run, replay.model)
        if hedging is None:
            found[name] = replay(run, replay.grid(run, end))
        else:
            own = {title: drawn for title, drawn in values.items() if title not in fixed}
            settings = {"paths": count, "key": key + number * hedging.noisy, **hedging.settings}
            found[name] = replay(run, replay.grid(run, end), own, BANDS if name == first else (), **settings)
        cautions += [
            f"Under the {name} plan: {message}" for message in found[name].prediction.warnings if name == "present"
        ]
    scores = Named((name, _score(own, runs[name], replay, sign, hedging)) for name, own in found.items())
    differences = {name: _finite(found[first].gains - found[name].gains) for name in others}
    gains = Named(
        (name, Gain(sign * (scores[first].objective.value - scores[name].objective.value), _mean(own), _band(own)))
        for name, own in differences.items()
    )
    if undefined := np.count_nonzero(~np.isfinite(found[first].gains) & (found[first].prediction.health.status == 0)):
        cautions.append(f"The objective is undefined in {undefined} draw(s), which are left out of its score.")
    return Compared(scores, gains, found[first].prediction, cautions + _missed(scores[first], hedging))


def _set_by(run: Experiment, model: Model) -> set[str]:
    return set(map(model.resolve, [*run.numbers, *run.formulas]))


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)] if np.isfinite(values).any() else values[:1] * np.nan


def _mean(values: np.ndarray) -> answers.Answer:
    return answers.mean(values) if len(values) > 1 else answers.Answer(float(values[0]), 0.0)


def _band(values: np.ndarray) -> tuple[float, float]:
    return float(np.quantile(values, 0.05)), float(np.quantile(values, 0.95))


def _share(flags: np.ndarray) -> answers.Answer:
    return answers.Answer(*map(float, answers.share(flags.sum(), len(flags)))) if len(flags) > 1 else _mean(flags)


def _score(found: Replayed, run: Experiment, replay: Replay, sign: int, hedging: Hedging | None) -> Score:
    gains, kept = _finite(found.gains), replay.limits.kept(found.margins)
    value, error = answers.quantile(gains, hedging.quantile) if hedging and hedging.quantile else _mean(gains)
    all_kept = np.all([np.isfinite(found.gains), *kept.values()], 0)
    shares = Named((label, _share(flags)) for label, flags in kept.items())
    return Score(answers.Answer(sign * value, error), _band(sign * gains), shares, _share(all_kept), run)


def _missed(score: Score, hedging: Hedging | None) -> list[str]:
    if hedging and score.kept and 0 < hedging.law.size * (1 - hedging.probability) < 5:
        return [f"{2 * hedging.law.size} draws are too few to hold a limit at {hedging.probability:.1%}. Give more."]
    if hedging and score.kept and 0 < hedging.outcomes < 1 / (1 - hedging.probability) - 1:
        return [f"A network's {hedging.outcomes} members are too few to hold a limit at {hedging.probability:.1%}."]
    return [
        f"On fresh draws '{label}' holds in only {kept.value:.1%}, where {hedging.probability:.1%} was asked for. "
        "Use more draws, or tighten the limit."
        for label, kept in score.kept.items()
        if hedging and kept.value < hedging.probability - 4 * kept.error
    ]


def priced(problem: Outcome, best: Trial, course: Course) -> tuple[Named, Named]:
    """Return the state of each limit, and the prices of the ranges that bind. A profile's steps are priced together."""
    limits, plan = problem.limits, problem.plan
    of_margins, of_choices = multipliers(best, _BINDING)
    count = len(best.extras().times)
    parts = (limits.by_constraint(row, count) for row in (of_margins, best.margins))
    found = Named()
    for constraint, size, margins, prices, imposed in zip(
        limits.constraints, limits.sizes, course.margins, *parts, strict=True
    ):
        own = Limit(
            float(margins.min()),
            float(course.times[margins.argmin()]),
            bool(imposed.min() <= _BINDING),
            float(prices.sum() / size),
        )
        other = found.get(constraint.label, own)  # An equality consists of two constraints.
        found[constraint.label] = own._replace(margin=min(own.margin, other.margin), price=max(own.price, other.price))
    stepped, ranges = {index for members in plan.profiles for index in members}, Named()
    for index in np.flatnonzero(of_choices > 0):
        title = plan.labels[index].rsplit(" ", 2)[0] if index in stepped else plan.labels[index]
        label = f"{title} {'upper' if best.point[index] > 0.5 else 'lower'}"
        ranges[label] = ranges.get(label, 0.0) + float(of_choices[index] / np.ptp(plan.ranges[index]))
    return found, ranges
