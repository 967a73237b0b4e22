"""Train networks: several seeds choose the regularisation on held-out runs, and a bootstrap gives the members."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError, NumericalError
from bioreactor_jax.identification.levenberg_marquardt import Search
from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.network_problem import NetworkProblem
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.identification.regularised import Regularised
from bioreactor_jax.model.networks import Network
from bioreactor_jax.numerics.trees import take
from bioreactor_jax.results.diagnosis import causes

SEEDS, MEMBERS, ITERATIONS = 8, 32, 10
# The penalty starts at this fraction of the chi2 with constant outputs, and is divided by `EASING` at each stage.
FIRST_PENALTY, EASING, MOST_STAGES = 0.01, 10**0.5, 14
# It stops falling once `PATIENCE` stages have failed to lower the held-out error by the fraction `LEAST_GAIN`.
PATIENCE, LEAST_GAIN = 3, 0.01
# The prior sd of an ordinary value, in the optimiser's coordinates. It only keeps an undetermined one from wandering.
ORDINARY_SD = 2.0
# The solver's rtol for the seeds and members, and for the final refinement of the best seed.
ROUGH, FINE = 3e-4, 1e-6
_NEARLY_THERE = 1e-6  # The initial damping of a search that starts near its optimum.


class Stages(NamedTuple):
    """For each stage, the penalty and the RMS of the scaled residuals, as a geometric mean over the runs."""

    penalty: np.ndarray
    fitted: np.ndarray
    held_out: np.ndarray
    chosen: int


class Trained(NamedTuple):
    stages: Stages
    seeds: Search  # On all the data.
    misfit: Misfit  # The misfit of the best seed.
    freedom: float  # The effective number of fitted values.
    members: np.ndarray  # The best point, and then the bootstrap's.
    converged: bool  # Whether the final refinement gained less than noise could explain.


class Trainer:
    """Trains networks from several seeds. `start` gives constant outputs, and `frozen` weights keep their start."""

    def __init__(
        self,
        problem: NetworkProblem,
        networks: Mapping[str, Network],
        start: np.ndarray,
        frozen: np.ndarray,
        seeds: int,
        random: np.random.Generator,
    ) -> None:
        self.problem, self.frozen, self.seeds, self.random = problem.with_rtol(ROUGH), frozen, seeds, random
        self.ordinary = np.arange(len(start)) < min(places.start for places in problem.slices.values())
        hidden = np.zeros(len(start), bool)
        for title, network in networks.items():
            hidden[problem.slices[title]][network.gains.stop : network.layers[-1][0].min()] = True
        # The prior pulls hidden layers towards their random start, not towards zero, where their units would die.
        self.starts = start + (hidden & ~frozen) * random.standard_normal((seeds, len(start)))
        self.anchors = np.where(self.ordinary, problem.unknowns.point(problem.unknowns.start), self.starts)

    def precision(self, penalty: float, variance: float) -> np.ndarray:
        return np.where(self.frozen, np.inf, np.where(self.ordinary, variance / ORDINARY_SD**2, penalty))

    def trained(self, chi2: float, held_out: np.ndarray, iterations: int, done: Callable[[int], None]) -> Trained:
        from scipy.special import ndtri, stdtrit

        stages, points, precision = self.stages(chi2, held_out, iterations, done)
        task = Regularised(self.problem, self.anchors, precision)
        _check_some(seeds := task.solved(points, 3 * iterations, _NEARLY_THERE), self.problem)
        best = int(np.where(seeds.failed, np.inf, seeds.misfit.cost).argmin())
        alone = np.where((np.arange(self.seeds) == best)[:, None], seeds.point, np.nan)
        polished = task._replace(problem=self.problem.with_rtol(FINE)).solved(alone, iterations, _NEARLY_THERE)
        last = seeds if polished.failed[best] else polished
        point, misfit = last.point[best], take(task.of_readings(last.misfit), best)
        strengths = np.linalg.svd(misfit.root_information / np.sqrt(precision), compute_uv=False)
        count, freedom = self.problem.mask.sum(), float(np.sum(strengths**2 / (1 + strengths**2)))
        done(1)

        # The errors of the bootstrap are as large as those of runs that were held out.
        surprise = (stages.held_out / stages.fitted)[stages.chosen]
        variance = max(surprise**2 * misfit.chi2 / count, misfit.chi2 / max(count - freedom, 1))
        # That variance is estimated from only a few runs, which Student's t allows for.
        variance *= (stdtrit(max(len(self.problem.places) - 1, 2), 0.95) / ndtri(0.95)) ** 2
        # Assume that undetermined weights are as far from their prior means as the determined ones.
        moved = (point - self.anchors[best])[~self.ordinary]
        prior_sd = np.where(self.ordinary, ORDINARY_SD, min(np.sqrt(moved @ moved / max(freedom, 1)), 1))
        converged = bool(seeds.misfit.cost[best] - last.misfit.cost[best] < max(variance, 0.01) * np.sqrt(2 * count))
        reached = task.of_readings(seeds.misfit).chi2
        rivals = np.flatnonzero(~seeds.failed & (reached <= reached[best] + variance * np.sqrt(2 * count)))
        members = [point[None]]
        for first in range(0, MEMBERS, self.seeds):
            parents = rivals[np.arange(first, first + self.seeds) % len(rivals)]
            anchors = self.anchors[parents] + self.random.standard_normal(self.anchors.shape) * prior_sd
            resampled = task._replace(anchors=anchors, shifts=self._errors(misfit, variance))
            members.append(resampled.solved(seeds.point[parents], 2 * iterations, _NEARLY_THERE).point)
            done(1)
        return Trained(
            stages,
            seeds._replace(misfit=task.of_readings(seeds.misfit)),
            misfit,
            freedom,
            np.concatenate(members)[: 1 + MEMBERS],
            converged,
        )

    def stages(
        self, chi2: float, held_out: np.ndarray, iterations: int, done: Callable[[int], None]
    ) -> tuple[Stages, np.ndarray, np.ndarray]:
        """Lower the penalty in stages. Return the stages, and the points and prior precision at the chosen one."""
        points, damping, variance = self.starts, np.array(1e-3), chi2 / float(self.problem.mask.sum())
        penalties, differences, kept = FIRST_PENALTY * chi2 / EASING ** np.arange(MOST_STAGES), [], []
        for stage, penalty in enumerate(penalties):
            task = Regularised(self.problem, self.anchors, self.precision(penalty, variance), held_out)
            _check_some(search := task.solved(points, iterations, damping), self.problem)
            points, damping, misfit = search.point, np.asarray(search.damping), task.of_readings(search.misfit)
            used = np.asarray(self.problem.mask) & ~np.asarray(search.failed)[:, None]
            variance = float(np.mean((misfit.difference / misfit.sd)[used & ~held_out] ** 2))
            differences.append(misfit.difference)
            kept.append((points, self.precision(penalty, variance)))
            # All stages are weighted by the latest sd. An sd that follows each prediction would reward high ones.
            fitted, unseen = (
                np.array([self._error(own / misfit.sd, used & part) for own in differences])
                for part in (~held_out, held_out)
            )
            chosen = int(np.argmax(unseen <= unseen.min() * (1 + LEAST_GAIN)))
            done(1)
            if stage - chosen >= PATIENCE:
                break
        done(MOST_STAGES - len(kept))
        return Stages(penalties[: len(kept)], fitted, unseen, chosen), *kept[chosen]

    def _error(self, residuals: np.ndarray, used: np.ndarray) -> float:
        """Return the geometric mean of the runs' RMS residuals, so that one unpredictable run does not dominate."""
        parts = (
            row[place][flags[place]]
            for row, flags in zip(residuals, used, strict=True)
            for place in self.problem.places
        )
        logarithms = [np.log(np.mean(part**2) + 1e-300) for part in parts if part.size]
        return float(np.exp(np.mean(logarithms) / 2)) if logarithms else np.inf

    def _errors(self, best: Misfit, variance: float) -> np.ndarray:
        """Draw bootstrap errors for each seed. `variance` is relative to the sensors' variance.

        All of a sensor's residuals in one run are multiplied by the same normal number, so that a persistent error
        counts in full. Independent noise is added to make up for the small number of runs.
        """
        places, mask, normal = self.problem.places, self.problem.mask, self.random.standard_normal
        residuals = best.difference * np.sqrt(variance * mask.sum() / max(best.chi2, 1e-30))
        shifts = normal((self.seeds, mask.size)) * mask * best.sd * np.sqrt(variance / len(places))
        for place in places:
            shifts[:, place] += normal((self.seeds, 1, place.shape[1])) * residuals[place]
        return shifts


def folds(problem: Problem, seeds: int, times: Sequence[np.ndarray]) -> np.ndarray:
    """Return which readings each seed holds out, (seeds, readings): whole runs, or every nth sample of a single run.

    If runs have values of their own, each sensor's first reading is never held out, so that those can be fitted.
    """
    held_out, mask, first_kept = np.zeros((seeds, problem.mask.size), bool), problem.mask, []
    places = [place[np.argsort(own, kind="stable")] for place, own in zip(problem.places, times, strict=True)]
    if len(places) == 1:
        places = list(places[0][mask[places[0]].any(1)])
    elif len(set(problem.unknowns.positions)) > 1:
        first_kept = [place[mask[place].argmax(0), np.arange(place.shape[1])] for place in places]
    count = min(seeds, len(places))
    for number, place in enumerate(places):
        held_out[number % count :: count, place] = True
    for place in first_kept:
        held_out[:, place] = False
    if not (held_out & mask).any() or count < 2:
        raise InputError("there are too few samples to hold any out, which the training of a network needs.")
    return held_out & mask


def _check_some(search: Search, problem: Problem) -> None:
    if search.failed.all():
        reason = (
            causes(search.misfit.health.status, problem.groups[0].model)
            or "a prediction or its derivative is not finite"
        )
        raise NumericalError(f"the model could not be solved for any seed: {reason}.")
