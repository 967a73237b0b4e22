"""The misfit as a function of a network's weights, together with any ordinary unknowns."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import numpy as np

from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.problem import Group, Problem
from bioreactor_jax.identification.unknowns import Unknowns
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.networks import Learnt
from bioreactor_jax.numerics.blocks import mapped, over_items
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.shared import Shared
from bioreactor_jax.numerics.trees import PyTree, as_real, record, static, take


@record
class NetworkProblem(Problem):
    """A problem whose points hold the ordinary unknowns, then each network's weights. It takes one point at a time."""

    learnt: dict[str, Learnt]
    titles: tuple[str, ...] = static()

    @classmethod
    def of(cls, problem: Problem, learnt: Mapping[str, Learnt]) -> "NetworkProblem":
        unknowns, count = problem.unknowns, sum(own.weights.shape[1] for own in learnt.values())
        first = len(unknowns.labels)

        def longer(field: str, filler: float) -> np.ndarray:
            own = np.asarray(getattr(unknowns, field))
            return np.concatenate([own, np.full(count, filler, own.dtype)])

        fillers = {"start": 0, "lower": -np.inf, "upper": np.inf, "scale": 1, "logarithmic": False}
        fields = {field: longer(field, filler) for field, filler in fillers.items()}
        places = np.arange(first, first + count, dtype=np.int32)
        groups = tuple(
            group._replace(positions=np.c_[group.positions, np.tile(places, (len(group.number), 1))])
            for group in problem.groups
        )
        whole = Unknowns(**fields, labels=("",) * (first + count), titles=unknowns.titles, positions=())
        return cls(whole, groups, problem.reader, problem.places, False, {}, tuple(learnt)).scaled(learnt)

    def scaled(self, learnt: Mapping[str, Learnt]) -> "NetworkProblem":
        """Return the problem with these input and output scales. This needs no new compilation."""
        return dataclasses.replace(self, learnt=jax.tree.map(as_real, dict(learnt)))

    @property
    def slices(self) -> dict[str, slice]:
        """The slice of a point that holds each network's weights."""
        sizes = [self.learnt[title].weights.shape[1] for title in self.titles]
        ends = np.cumsum([len(self.unknowns.labels) - sum(sizes), *sizes]).tolist()
        return dict(zip(self.titles, map(slice, ends, ends[1:]), strict=True))

    def model_at(self, group: Group, points: jax.Array) -> Model:
        values = self.unknowns.values(points)[0, group.positions]
        networks = {
            title: Shared.of(self.learnt[title]._replace(weights=points[:, places]))
            for title, places in self.slices.items()
        }
        return group.model.bind(dict(zip(self.unknowns.titles, values, strict=False)) | networks)

    def _over_runs(self, function: Callable[[Group], PyTree], group: Group) -> PyTree:
        """Solve the runs in turn. The many derivatives fill the vector registers, and lockstep is ten times slower."""
        return mapped(function, group)

    def misfits(self, points: np.ndarray) -> Misfit:
        """Return the misfit at each point, as NumPy arrays. A point that is NaN takes no time."""
        return jax.tree.map(np.asarray, _misfits(self.nameless(), as_real(points)))


@outermost_jit
def _misfits(problem: NetworkProblem, points: jax.Array) -> Misfit:
    return over_items(lambda shared, point, _: take(shared(point[None]), 0), problem, points)
