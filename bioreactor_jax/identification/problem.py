"""The misfit over several experiments, as a function of the unknowns, for many points at once."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.filters.particles import ParticleFilter
from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.priors import Prior
from bioreactor_jax.identification.readers import FilterReader, OdeReader
from bioreactor_jax.identification.unknowns import Unknowns
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot, Timeline, padded
from bioreactor_jax.numerics.derivatives import along_directions
from bioreactor_jax.numerics.trees import PyTree, as_real, namespace, real_type, record, static, take
from bioreactor_jax.results.health import Health

T = TypeVar("T")


class Group(NamedTuple):
    """Experiments with the same structure, stacked so that they are compiled once."""

    model: Model
    knots: Knot
    positions: jax.Array | np.ndarray
    number: jax.Array | np.ndarray


@record
class Problem:
    unknowns: Unknowns
    groups: tuple[Group, ...]
    reader: OdeReader | FilterReader
    # For each experiment, an array (samples, sensors) of indices into the readings.
    places: tuple[jax.Array | np.ndarray, ...]
    by_likelihood: bool = static()
    prior: Prior | None = dataclasses.field(default=None, kw_only=True)
    # For each reading, whether it has Laplace noise.
    peaked: jax.Array | np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    @property
    def mask(self) -> jax.Array | np.ndarray:
        masks = [group.knots.mask.ravel() for group in self.groups]
        return namespace(masks).concatenate(masks)

    @property
    def random(self) -> bool:
        """Whether the likelihood is itself an estimate, which differs from call to call."""
        return isinstance(self.reader, FilterReader) and isinstance(self.reader.estimator, ParticleFilter)

    @property
    def in_lockstep(self) -> bool:
        """Whether points are solved together. On a CPU, a filter takes them one after the other."""
        return isinstance(self.reader, OdeReader)

    def with_rtol(self, rtol: float) -> Self:
        if not isinstance(self.reader, OdeReader) or self.reader.keeps_rtol:
            return self
        stepper = dataclasses.replace(self.reader.stepper, rtol=as_real(rtol))  # type: ignore[type-var]
        return dataclasses.replace(self, reader=dataclasses.replace(self.reader, stepper=stepper))

    def nameless(self) -> "Problem":
        """Return the problem without what only the result needs, so that similar runs share its compiled program."""
        unknowns = dataclasses.replace(self.unknowns, labels=("",) * len(self.unknowns.labels))
        prior = self.prior and dataclasses.replace(self.prior, unknowns=unknowns)
        return dataclasses.replace(self, unknowns=unknowns, prior=prior, places=(np.zeros(0, int),) * len(self.places))

    def blank(self, count: int) -> Misfit:
        """Return a placeholder misfit of the right shape for `count` points."""
        readings, unknowns, real = self.mask.size, len(self.unknowns.labels), real_type()
        slopes = np.zeros((count, readings, unknowns), real)
        extra = (np.zeros((count, unknowns), real), slopes) if self.by_likelihood else (None, None)
        health = Health.fresh((count,), np)
        blank = Misfit(slopes[..., 0], slopes[..., 0] + 1, slopes, health, slopes[:, 0, 0], *extra)
        # With no gradient, the first step of a search stays at its start.
        return self.completed(blank, np.ones((count, unknowns), real))._replace(score=blank.score)

    def completed(self, misfit: Misfit, points: jax.Array | np.ndarray) -> Misfit:
        """Add the priors to the misfit, and the weights that a search needs at the kinks of Laplace densities."""
        if self.prior is None and self.peaked is None:
            return misfit
        xp, weights = namespace(self, misfit, points), [misfit.sd * 0 + 1] * 2

        def reweighted(peaked: Any, deviates: Any) -> Any:
            # The parabola that touches |deviate| from above has this curvature (iteratively reweighted least squares).
            return xp.where(peaked, xp.maximum(abs(deviates), np.finfo(real_type()).eps ** 0.5) ** -0.5, 1)

        if self.peaked is not None:
            weights[0] = reweighted(self.peaked, misfit.difference / misfit.sd)
            # A Laplace reading carries half as much information about its scale as a Gaussian one.
            misfit = misfit._replace(
                sd_jacobian=xp.where(self.peaked[:, None], misfit.sd_jacobian / 2**0.5, misfit.sd_jacobian)
            )
        if self.prior is not None:
            with np.errstate(all="ignore"):
                penalty = self.prior.penalty(points)
            weights.append(reweighted(self.prior.laplace, penalty.deviates))
            misfit = misfit._replace(
                score=misfit.score + penalty.slopes, log_prior=penalty.log_density, prior_root=penalty.root
            )
        return misfit._replace(sharpness=xp.concatenate(weights, -1))

    def model_at(self, group: Group, points: jax.Array) -> Model:
        values = self.unknowns.values(points)[..., group.positions]
        return group.model.bind(dict(zip(self.unknowns.titles, values.T, strict=True)))

    def _read(self, group: Group, points: jax.Array, call_number: jax.Array | int) -> tuple:
        return self.reader(
            self.model_at(group, points), group.knots, len(points), call_number * len(self.places) + group.number
        )

    def _each(self, function: Callable[[Group], PyTree]) -> PyTree:
        """Join what `function` gives for each experiment along the axis after the points."""
        parts = []
        for group in self.groups:
            if len(group.positions) == 1:
                parts.append(function(take(group, 0)))
            else:
                parts.append(jax.tree.map(lambda leaf: jnp.concatenate(leaf, 1), self._over_runs(function, group)))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, 1), *parts)

    def _over_runs(self, function: Callable[[Group], PyTree], group: Group) -> PyTree:
        return jax.vmap(function)(group)

    def scores(self, points: jax.Array, call_number: jax.Array | int = 0) -> tuple[jax.Array, jax.Array, Health]:
        """Return the weighted residuals, the log-likelihood and the health, without derivatives."""

        def of_one(group: Group) -> tuple:
            readings, health = self._read(group, points, call_number)
            health = jax.tree.map(lambda leaf: leaf[:, None], health)
            return -readings.difference / readings.sd, readings.log_likelihood[:, None], health

        residuals, densities, health = self._each(of_one)
        return jnp.where(self.mask, residuals, 0), densities.sum(1), health.overall(1)

    def __call__(self, points: jax.Array, call_number: jax.Array | int = 0) -> Misfit:
        """Return the misfit at `points`, (points, unknowns). Each run is differentiated for its own unknowns only."""

        def of_one(group: Group) -> Misfit:
            placing = jax.nn.one_hot(group.positions, points.shape[1], dtype=points.dtype)
            shift = jnp.zeros(len(placing), points.dtype)
            value, columns, health = along_directions(
                lambda by: self._read(group, points + by @ placing, call_number), shift
            )
            slopes = jax.tree.map(lambda column: jnp.einsum("k...,ku->...u", column, placing), columns)
            extra = (slopes.log_likelihood[:, None], slopes.sd) if self.by_likelihood else (None, None)
            return Misfit(
                value.difference,
                value.sd,
                slopes.difference,
                jax.tree.map(lambda leaf: leaf[:, None], health),
                value.log_likelihood[:, None],
                *extra,
            )

        joined = self._each(of_one)
        score = joined.score.sum(1) if self.by_likelihood else None
        joined = joined._replace(
            health=joined.health.overall(1), log_likelihood=joined.log_likelihood.sum(1), score=score
        )
        return self.completed(joined, points)


def stacked_runs(trees: Sequence[T], knots: Sequence[Knot]) -> Iterator[tuple[list[int], T, Knot]]:
    """Yield, for each set of runs with the same structure, their indices and their stacked `trees` and padded knots."""
    alike: dict[jax.tree_util.PyTreeDef, list[int]] = {}
    for index, run in enumerate(zip(trees, knots, strict=True)):
        alike.setdefault(jax.tree.structure(run), []).append(index)
    for members in alike.values():
        length = max(len(knots[index].time) for index in members)
        alone = [(trees[index], padded(knots[index], length)) for index in members]
        tree, stacked = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *alone)
        yield members, tree, stacked


def build_problem(
    unknowns: Unknowns,
    models: Sequence[Model],
    timelines: Sequence[Timeline],
    reader: OdeReader | FilterReader,
    by_likelihood: bool,
) -> Problem:
    width = len(models[0].sensors)
    groups, places, offset = [], {}, 0
    placed = [(model, np.array(at, np.int32)) for model, at in zip(models, unknowns.positions, strict=True)]
    for members, (model, positions), knots in stacked_runs(placed, [timeline.knots for timeline in timelines]):
        groups.append(Group(model, knots, positions, np.array(members, np.int32)))
        for index in members:
            places[index] = (offset + timelines[index].rows[:, None]) * width + np.arange(width)
            offset += knots.time.shape[1]
    laplace = [sensor.laplace for sensor in models[0].structure.sensors]
    peaked = np.tile(laplace, offset) if by_likelihood and any(laplace) and isinstance(reader, OdeReader) else None
    in_order = tuple(places[index] for index in range(len(models)))
    return Problem(unknowns, tuple(groups), reader, in_order, by_likelihood, peaked=peaked)
