"""How far the ODE's predictions lie from the readings, over several experiments and for many points at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.identification.unknowns import Unknowns
from bioreactor_jax.model import dynamics, sensors, triggers
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.derivatives import along_directions
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import namespace, record, static, take
from bioreactor_jax.simulation.driver import walk
from bioreactor_jax.simulation.paths import cross_to
from bioreactor_jax.simulation.stepper import Stepper
from bioreactor_jax.simulation.timeline import Knot, Timeline, apply_event, padded


class Misfit(NamedTuple):
    """At each of several points. A missing reading has a difference of zero and an sd of one."""

    difference: Any  # (points, readings): prediction less reading.
    sd: Any
    jacobian: Any  # (points, readings, unknowns), of the difference.
    status: Any  # (points,)
    log_likelihood: Any

    @property
    def chi2(self) -> jax.Array:
        return ((self.difference / self.sd) ** 2).sum(-1)

    @property
    def usable(self) -> jax.Array:
        xp = namespace(self)
        return (self.status == 0) & xp.isfinite(self.chi2) & xp.isfinite(self.jacobian).all((-2, -1))

    def gain_over(self, other: "Misfit") -> jax.Array:
        """How much smaller the sum of squares is here, with both points judged by the same weights.

        Weights that follow the prediction would reward a model for predicting too much, which biases the fit.
        """
        return ((other.difference**2 - self.difference**2) / (self.sd * other.sd)).sum(-1)


class Group(NamedTuple):
    """Experiments of one form, stacked, so that they are compiled once."""

    model: Model
    knots: Knot
    positions: Any


@record
class _Readings:
    stepper: Stepper
    count: int = static()

    def begin(self, model: Model, first: Knot) -> State:
        return triggers.starting_state(first.before(model), (self.count,))

    def visit(self, model: Model, state: State, knot: Knot) -> tuple[State, tuple]:
        state, health = cross_to(knot, self.stepper, model, state, Stream.from_key(0))
        predictions = sensors.predict(knot.at(model), state, knot.time)
        # A stand-in for a missing reading keeps the derivatives of every kind of noise finite.
        pairs = list(zip(predictions, jnp.where(knot.mask, knot.readings, 1), strict=True))
        rows = [(*law.misfit(reading), law.log_density(reading)) for law, reading in pairs]
        difference, sd, density = (
            jnp.stack([dynamics.like(part, state[0]) for part in own]) for own in zip(*rows, strict=True)
        )
        mask = knot.mask[:, None]
        output = (jnp.where(mask, difference, 0), jnp.where(mask, sd, 1), health.status, jnp.where(mask, density, 0))
        return apply_event(model, state, knot), output

    def finish(self, model: Model, state: State, outputs: tuple, knots: Knot) -> tuple:
        difference, sd, status, density = outputs
        return difference.reshape(-1, self.count).T, (sd.reshape(-1, self.count).T, status.max(0), density.sum((0, 1)))


@record
class OutputError:
    unknowns: Unknowns
    groups: tuple[Group, ...]
    stepper: Stepper
    # For each experiment, where its (samples, sensors) stand among the readings.
    places: tuple[Any, ...]

    @property
    def mask(self) -> Any:
        masks = [group.knots.mask.ravel() for group in self.groups]
        return namespace(masks).concatenate(masks)

    def __call__(self, points: jax.Array) -> Misfit:
        """`points` has the shape (points, unknowns)."""

        def of_one(group: Group) -> Misfit:
            def moved(shift: jax.Array) -> tuple:
                values = self.unknowns.values(points + shift @ placing)[:, group.positions]
                model = group.model.bind(dict(zip(self.unknowns.titles, values.T, strict=True)), forward_only=True)
                return walk(_Readings(self.stepper, len(points)), model, group.knots)

            placing = jax.nn.one_hot(group.positions, points.shape[1], dtype=points.dtype)
            difference, columns, (sd, status, density) = along_directions(moved, jnp.zeros(len(placing), points.dtype))
            return Misfit(
                difference, sd, jnp.einsum("kpr,ku->pru", columns, placing), status[:, None], density[:, None]
            )

        parts = []
        for group in self.groups:
            if len(group.positions) == 1:
                parts.append(of_one(take(group, 0)))
            else:
                parts.append(jax.tree.map(lambda leaf: jnp.concatenate(leaf, 1), jax.vmap(of_one)(group)))
        joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, 1), *parts)
        return joined._replace(status=joined.status.max(1), log_likelihood=joined.log_likelihood.sum(1))


def output_error(
    unknowns: Unknowns, models: Sequence[Model], timelines: Sequence[Timeline], stepper: Stepper
) -> OutputError:
    alike: dict[Any, list[int]] = {}
    for index, (model, timeline) in enumerate(zip(models, timelines, strict=True)):
        alike.setdefault(jax.tree.structure((model, timeline.knots)), []).append(index)
    width = len(models[0].sensors)
    groups, places, offset = [], {}, 0
    for members in alike.values():
        length = max(len(timelines[index].knots.time) for index in members)
        alone = [Group(models[i], padded(timelines[i].knots, length), np.array(unknowns.positions[i])) for i in members]
        groups.append(jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *alone))
        for index in members:
            places[index] = (offset + timelines[index].rows[:, None]) * width + np.arange(width)
            offset += length
    return OutputError(unknowns, tuple(groups), stepper, tuple(places[index] for index in range(len(models))))
