"""Evaluate a small fit run by run in a standard form, so that one compiled program serves many models and data sets."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.problem import Group, Problem
from bioreactor_jax.identification.readers import OdeReader
from bioreactor_jax.identification.unknowns import Unknowns
from bioreactor_jax.model.outline import interpreter
from bioreactor_jax.model.timeline import padded
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.tape import doubled
from bioreactor_jax.numerics.trees import is_compiling, is_traced, take
from bioreactor_jax.results.health import Health

# Above this product of starts and knots, it is faster to compile the formulas than to interpret them.
MOST_INTERPRETED = 2048
MOST_STARTS = 4
FEWEST_KNOTS = 128
# Interpreting this many operations times solver steps takes about as long as compiling, which is then much faster.
MOST_WORK = 3e6

_scores = outermost_jit(Problem.scores)
_evaluated = outermost_jit(Problem.__call__, quickly=True)


class _Run(NamedTuple):
    problem: Problem
    placing: np.ndarray  # (the run's unknowns, the fit's unknowns): True where they are the same unknown.
    readings: slice  # The real readings. The rest are padding.
    operations: int = 0  # The number of operations in the run's drift.


@dataclasses.dataclass(frozen=True)
class InterpretedMisfit:
    """A problem's misfit as a NumPy function, with the model's formulas interpreted instead of compiled."""

    problem: Problem
    runs: list[_Run]
    work: list[float]  # One number, shared by problems of this form: the operations interpreted so far.

    @classmethod
    def of(cls, problem: Problem, points: jax.Array | np.ndarray) -> "InterpretedMisfit | None":
        """Return the interpreted misfit for this number of points, or None if the problem is better compiled."""
        if is_traced(points) or (runs := _standard_runs(problem, len(points))) is None:
            return None
        leaves, tree = jax.tree.flatten(problem)
        return cls(problem, runs, _work_for(tree, len(points), *map(np.shape, leaves)))

    @property
    def pays(self) -> bool:
        return self.work[0] < MOST_WORK

    def __call__(self, points: np.ndarray) -> Misfit:
        runs = self.runs
        pending = [_evaluated(run.problem, points @ run.placing.T) for run in runs]
        by_field = zip(*jax.tree.map(np.asarray, pending), strict=True)
        difference, sd, jacobian, health, log_likelihood, score, sd_jacobian, *_ = by_field
        self.work[0] += sum(run.operations * float(own.steps.max()) for run, own in zip(runs, health, strict=True))

        def placed(slopes: Sequence[np.ndarray]) -> list[np.ndarray]:
            return [part @ run.placing for part, run in zip(slopes, runs, strict=True)]

        by_likelihood = runs[0].problem.by_likelihood
        misfit = Misfit(
            _joined(runs, difference),
            _joined(runs, sd),
            _joined(runs, placed(jacobian)),
            _overall(health),
            sum(log_likelihood),
            *((sum(placed(score)), _joined(runs, placed(sd_jacobian))) if by_likelihood else ()),
        )
        return self.problem.completed(misfit, points)


@functools.lru_cache(maxsize=64)
def _work_for(*form: Hashable) -> list[float]:
    return [0.0]


def scores_as_it_stands(problem: Problem) -> tuple[np.ndarray, np.ndarray, Health]:
    """Return `Problem.scores` for a problem with no unknowns."""
    runs = _standard_runs(problem, 1) or [_Run(problem, np.zeros((0, 0)), slice(None))]
    residuals, densities, health = zip(
        *jax.device_get([_scores(run.problem, np.zeros((1, 0))) for run in runs]), strict=True
    )
    return _joined(runs, residuals), np.sum(densities, 0), _overall(health)


def _joined(runs: Sequence[_Run], parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([part[:, run.readings] for part, run in zip(parts, runs, strict=True)], 1)


def _overall(health: Sequence[Health]) -> Health:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *health).overall(0)


def _standard_runs(problem: Problem, starts: int) -> list[_Run] | None:
    if type(problem) is not Problem or not isinstance(problem.reader, OdeReader):
        return None
    knots = sum(group.knots.time.size for group in problem.groups)
    if starts > MOST_STARTS or starts * knots > MOST_INTERPRETED or is_traced(problem) or is_compiling():
        return None
    unknowns, reader, runs = problem.unknowns, dataclasses.replace(problem.reader, padded=True), []
    for group in jax.device_get(problem.groups):
        if (found := interpreter(take(group.model, 0), unknowns.titles, group.knots.inputs, noisy=False)) is None:
            return None
        for run in (take(group, index) for index in range(len(group.number))):
            by_title = dict(zip(unknowns.titles, run.positions, strict=True))
            positions = np.array([by_title.get(title, -1) for title, _ in found.varying], int)
            standard = Group(
                found.stand_in(run.model, run.knots.inputs),
                padded(run.knots, doubled(FEWEST_KNOTS, len(run.knots.time))),
                np.arange(len(positions), dtype=np.int32),
                run.number,
            )
            own = _standard_unknowns(unknowns, positions, tuple(title for _, title in found.varying))
            alone = Problem(own, (jax.tree.map(lambda leaf: leaf[None], standard),), reader, (), problem.by_likelihood)
            placing = positions[:, None] == np.arange(len(unknowns.labels))
            runs.append(_Run(alone, placing, slice(run.knots.mask.size), found.operations))
    return runs


def _standard_unknowns(unknowns: Unknowns, positions: np.ndarray, titles: tuple[str, ...]) -> Unknowns:
    """Return the unknowns at `positions`. A position of -1 gives a spare one, which stays at zero and is never read."""
    nameless = dataclasses.replace(unknowns, labels=("",) * len(titles), titles=titles, positions=(), preset=None)
    return jax.tree.map(lambda field: np.append(field, np.zeros(1, field.dtype))[positions], nameless)
