"""A small fit in a standard form, whose program serves other formulas, more rows, more runs and other unknowns."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.problem import Group, Problem
from bioreactor_jax.identification.readers import OdeReader
from bioreactor_jax.identification.unknowns import Unknowns
from bioreactor_jax.model.outline import FEWEST, interpreter
from bioreactor_jax.model.timeline import padded
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.tape import doubled
from bioreactor_jax.numerics.trees import is_compiling, is_traced, take
from bioreactor_jax.results.health import Health

# Beyond so many starts times knots, compiling the formulas pays.
MOST_INTERPRETED = 2048
MOST_STARTS = 4
FEWEST_RUNS, FEWEST_KNOTS = 4, 64


def interpreted_misfit(problem: Problem, points: jax.Array | np.ndarray) -> Callable[[np.ndarray], Misfit] | None:
    """`problem` as a function on the host, for as many points. None if it is better compiled as it is."""
    if is_traced(points) or (standard := _standard(problem, len(points))) is None:
        return None
    return functools.partial(_misfit_at, *standard)


def scores_as_it_stands(problem: Problem) -> tuple[np.ndarray, np.ndarray, Health]:
    """`Problem.scores`, where nothing is unknown."""
    problem, readings = _standard(problem, 1) or (problem, slice(None))
    residuals, *others = jax.device_get(_scores(problem, np.zeros((1, len(problem.unknowns.labels)))))
    return residuals[:, readings], *others


_scores = outermost_jit(Problem.scores)


def _standard(problem: Problem, starts: int) -> tuple[Problem, np.ndarray] | None:
    """And the places of the real readings among its own."""
    if type(problem) is not Problem or not isinstance(problem.reader, OdeReader):
        return None
    knots = sum(group.knots.time.size for group in problem.groups)
    if starts > MOST_STARTS or starts * knots > MOST_INTERPRETED or is_traced(problem) or is_compiling():
        return None
    groups, places, offset, titles = [], [], 0, set()
    for group in jax.device_get(problem.groups):
        if (found := _standard_group(group, problem.unknowns)) is None:
            return None
        standard, (runs, length, _) = found[0], group.knots.mask.shape
        numbers = offset + np.arange(standard.knots.mask.size).reshape(standard.knots.mask.shape)
        groups.append(standard)
        places.append(numbers[:runs, :length].ravel())
        offset += numbers.size
        titles.add(found[1])
    if len(titles) > 1:
        return None
    standard_problem = Problem(
        _standard_unknowns(problem.unknowns, *titles),
        tuple(groups),
        dataclasses.replace(problem.reader, padded=True),
        (),
        problem.by_likelihood,
        tuple(np.array(len(group.number), np.int32) for group in problem.groups),
    )
    return jax.device_put(standard_problem), np.concatenate(places)


def _misfit_at(problem: Problem, readings: np.ndarray, points: np.ndarray) -> Misfit:
    """For the real unknowns, and at the places of the real `readings`."""
    count, wide = points.shape[1], np.zeros((len(points), len(problem.unknowns.labels)), points.dtype)
    wide[:, :count] = points
    found = jax.tree.map(np.asarray, _evaluated(problem, wide))
    difference, sd = found.difference[:, readings], found.sd[:, readings]
    slopes = jax.tree.map(lambda part: part[:, readings, :count], (found.jacobian, found.sd_jacobian))
    score = None if found.score is None else found.score[:, :count]
    return found._replace(difference=difference, sd=sd, jacobian=slopes[0], sd_jacobian=slopes[1], score=score)


@functools.partial(outermost_jit, quickly=True)
def _evaluated(problem: Problem, points: jax.Array) -> Misfit:
    return problem(points)


def _standard_group(group: Group, unknowns: Unknowns) -> tuple[Group, tuple[str, ...]] | None:
    """And the names that its model gives to the fitted values."""
    count, length = group.knots.time.shape
    runs = [take(group, index) for index in range(count)]
    if (found := interpreter(runs[0].model, unknowns.titles, group.knots.inputs, noisy=False)) is None:
        return None

    def standard(run: Group) -> Group:
        by_title = dict(zip(unknowns.titles, run.positions, strict=True))
        positions = np.array([by_title.get(title, -1) for title, _ in found.varying], np.int32)
        knots = padded(run.knots, doubled(FEWEST_KNOTS, length))
        return Group(found.stand_in(run.model, run.knots.inputs), knots, positions, run.number)

    runs = list(map(standard, runs))
    idle = runs[0]._replace(knots=runs[0].knots._replace(mask=np.zeros_like(runs[0].knots.mask)))
    runs += [idle] * (doubled(FEWEST_RUNS, count) - count)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *runs), tuple(title for _, title in found.varying)


def _standard_unknowns(unknowns: Unknowns, titles: tuple[str, ...]) -> Unknowns:
    """The spare ones stay at zero, and nothing reads them."""
    count = doubled(FEWEST, len(unknowns.labels))
    nameless = dataclasses.replace(unknowns, labels=("",) * count, titles=titles, positions=(), preset=None)
    return jax.tree.map(lambda field: np.pad(field, (0, count - len(field))), nameless)
