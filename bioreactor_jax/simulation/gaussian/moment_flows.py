"""The mean and covariance of a Gaussian belief as a flow: in explicit steps, or for a stiff model in implicit ones."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.dynamics import State, lower_limits
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import matrices, rows
from bioreactor_jax.numerics.gaussian import LINEARISATION, Belief, Rule, Transform
from bioreactor_jax.numerics.trees import nan_where, real_type, select
from bioreactor_jax.simulation.gaussian.saltation import Saltation
from bioreactor_jax.simulation.solving.flow import Crossing, Flow, Move, follow
from bioreactor_jax.simulation.solving.runge_kutta import dormand_prince, error_ratio
from bioreactor_jax.simulation.solving.tolerances import LOOSENING, Absolute
from bioreactor_jax.simulation.steppers.ode import StiffPath, held_drift

DOUBLINGS = 50
# Two estimates of an implicit step's noise may differ by this fraction of the covariance, at the default `rtol`.
NOISE_TOLERANCE = 1e-3


def covariance_rate(model: Model, state: State, time: ArrayLike) -> Array:
    entries = dynamics.covariance_entries(model, dynamics.evaluate(model, state, time))
    return jnp.asarray(rows.stacked(entries), real_type()).reshape(len(model.states), -1)


class Packed(NamedTuple):
    """A belief's moments as arrays.

    `link` is empty unless it is to be smoothed, and `event` unless it records its last event.
    """

    mean: Array
    covariance: Array
    link: Array
    event: Array

    @classmethod
    def of(cls, belief: Belief) -> "Packed":
        link = belief.root[:, :0] if belief.link is None else belief.link
        return cls(
            belief.mean[:, 0],
            matrices.gram(belief.root),
            link,
            belief.mean[:0, 0] if belief.extra is None else belief.extra,
        )

    def belief(self) -> Belief:
        optional = (part if part.size else None for part in (self.link, self.event))
        return Belief(self.mean[:, None], matrices.cholesky(self.covariance), *optional)

    def flat(self) -> Array:
        return jnp.concatenate([part.ravel() for part in self])


@dataclasses.dataclass(frozen=True)
class Moments(Flow):
    """The moment equations m' = E f and P' = F P + P F' + Q. F is the regression of f on the state under the rule."""

    rule: Rule
    form: Packed  # Only its shapes count.
    noises: int
    max_steps: ArrayLike
    rtol: ArrayLike
    atol: Absolute = None

    @property
    def count(self) -> int:
        return len(self.form.mean)

    def parts(self, values: Array) -> Packed:
        parts = jnp.split(values, np.cumsum([part.size for part in self.form[:-1]]))
        return Packed(*(part.reshape(template.shape) for part, template in zip(parts, self.form, strict=True)))

    def states(self, values: Array, time: Array) -> State:
        return values[: self.count]

    def sizes(self, values: Array) -> Array:
        mean, covariance, *_ = self.parts(lax.stop_gradient(values))
        return jnp.abs(mean) + jnp.sqrt(jnp.abs(jnp.diag(covariance)))

    def bounded(self, model: Model, values: Array) -> Array:
        mean = values[: self.count]
        return jnp.concatenate([jnp.where(mean < lower_limits(model, mean), 0, mean), values[self.count :]])

    def slope(self, model: Model, values: Array, time: Array) -> Array:
        return self._slope_and_holding(model, values, time)[0]

    def _slope_and_holding(self, model: Model, values: Array, time: Array) -> tuple[Array, Array]:
        mean, covariance, link, event = self.parts(values)

        def drift(state: State) -> State:
            return dynamics.drift(model, state, time)

        linear = Transform(LINEARISATION, drift, Belief(mean[:, None], jnp.eye(self.count, dtype=mean.dtype)))
        transform, spread, linked = linear, linear.slope @ covariance, linear.slope @ link
        if self.rule.kind != "linearisation":
            # A Runge-Kutta stage may hold a covariance with a state that has no variance yet, which no root can
            # express. So the points supply only what the linear part misses.
            root = matrices.cholesky(covariance)
            transform = Transform(self.rule, drift, Belief(mean[:, None], root), self.noises)
            missed = transform.slope - linear.slope @ root
            spread = spread + missed @ root.T
            linked = linked + missed @ matrices.solve_lower(root, link) if link.size else link
        change, empty = spread + spread.T + covariance_rate(model, mean, time), mean <= lower_limits(model, mean)
        trend = jnp.where(empty & (transform.mean[:, 0] < 0), 0, transform.mean[:, 0])
        return Packed(trend, change, linked, jnp.zeros_like(event)).flat(), (empty & (linear.mean[:, 0] < 0)).any()

    def move(self, model: Model, values: Array, slope: Array, time: Array, length: Array, floor: Array) -> Move:
        step = dormand_prince(
            lambda point, t: self._slope_and_holding(model, point, t), values, slope, time, length, False
        )
        return Move(step.state, step.slope, step.error, step.increment, step.flags)

    def _floors(self, values: Array, floor: Array) -> Array:
        mean, covariance, link, event = self.parts(lax.stop_gradient(values))
        sd = jnp.sqrt(jnp.abs(jnp.diag(covariance))) + self.rtol**0.5 * 0.01 * jnp.abs(mean)
        # An sd gets the mean's absolute tolerance; where that is relative to the mean, the same relative tolerance.
        slack = jnp.minimum(floor, LOOSENING * sd) + jnp.maximum(floor - (LOOSENING + 1) * self.sizes(values), 0)
        spread = jnp.outer(sd, sd + slack) / 2 + self.rtol * jnp.outer(slack, slack) / 2
        linked = jnp.broadcast_to((sd + slack)[:, None], link.shape)
        floors = Packed(floor + 0.01 * sd, spread + spread.T, linked, jnp.ones_like(event)).flat()
        return floors + 1e3 * jnp.finfo(floors.dtype).tiny / self.rtol

    def error(self, old: Array, move: Move, floor: Array) -> Array:
        return error_ratio(move.error, old, move.values, self._floors(move.values, floor), self.rtol)

    def react(self, model: Model, crossing: Crossing, values: Array, time: Array) -> tuple[Array, ArrayLike]:
        mean, covariance, link, event = self.parts(values)
        step = Saltation.of(model, crossing, mean, time, covariance)
        fired = Packed(step.fired, step.matrix @ covariance @ step.matrix.T, step.matrix @ link, step.replacing(event))
        return fired.flat(), dynamics.any_negative(model, fired.mean)


class StiffMoments(Moments):
    """The moments of a stiff model, found by moving the rule's points with the implicit solver.

    The noise of a step comes from the model linearised at its start, middle and end. The step size is controlled by
    comparing that with the estimate from the two ends alone.
    """

    order = 3
    needs_slope = False

    def move(self, model: Model, values: Array, slope: Array, time: Array, length: Array, floor: Array) -> Move:
        path = StiffPath(10 * self.rtol, self.atol, watches=False)

        def half(belief: Belief, start: Array) -> tuple[Belief, Array]:
            def carried(state: State) -> State:
                point = rows.stacked(state)
                inside = path.bounded(model, point)
                later, health = follow(path, model, inside, start, start + length / 2, self.max_steps, np.inf)
                return nan_where(health.status != 0, later + (point - inside))

            moved = Transform(self.rule, carried, belief, self.noises, motion=True).moved()
            return moved, moved.mean[:, 0]

        first = self.parts(values)
        belief, means = lax.scan(half, first.belief(), jnp.stack([time, time + length / 2]))
        new, error = Packed.of(belief), jnp.zeros_like(values)
        if self.noises:
            points, times = (
                jnp.concatenate([first.mean[None], means]),
                time + length * np.array([0, 0.5, 1], time.dtype),
            )
            early, middle, late = jax.vmap(lambda mean, t: _Passage.of(model, mean, t, length / 6))(
                points, times
            ).each()
            fine = early.then(middle.twice().twice()).then(late).noise
            rough = early.twice().then(early).then(late.twice().then(late)).noise
            new = new._replace(covariance=new.covariance + fine)
            error = Packed(0 * new.mean, fine - rough, 0 * new.link, 0 * new.event).flat()
        moved, later = new.flat(), time + length
        slope = self.slope(model, moved, later) if model.structure.switches.thresholds else slope
        # A failure of the points is no reason for shorter steps.
        error = select(jnp.isfinite(moved).all(), error, jnp.zeros_like(error))
        return Move(moved, slope, error, moved - values, held_drift(model, new.mean, later)[1].any())

    def error(self, old: Array, move: Move, floor: Array) -> Array:
        tolerance = NOISE_TOLERANCE * jnp.minimum(self.rtol / 1e-7, 10) ** 0.5
        # This tolerance is wide already, so it is not loosened for a state that has fallen.
        ratios = jnp.abs(move.error) / self._floors(move.values, jnp.zeros_like(floor))
        return lax.stop_gradient(jnp.where(move.error == 0, 0, ratios).max() / tolerance)


class _Passage(NamedTuple):
    """The transition of dx = J x dt + noise over some time: x gains `change` @ x, and noise with covariance `noise`.

    `change` is the transition matrix minus the identity, since adding the identity would lose its digits.
    """

    change: Array
    noise: Array

    @classmethod
    def of(cls, model: Model, mean: Array, time: Array, length: Array) -> "_Passage":
        """Compute the transition by repeatedly doubling a step that is much shorter than the fastest mode."""
        slopes = jax.jacfwd(lambda state: rows.stacked(dynamics.drift(model, state, time)))(mean)
        share = length / 2.0**DOUBLINGS
        first = cls(slopes * share, covariance_rate(model, mean, time) * share)
        return lax.fori_loop(0, DOUBLINGS, lambda _, passage: passage.twice(), first)

    def then(self, later: "_Passage") -> "_Passage":
        moved = self.noise + later.change @ self.noise
        return _Passage(
            self.change + later.change + later.change @ self.change, later.noise + moved + moved @ later.change.T
        )

    def twice(self) -> "_Passage":
        return self.then(self)

    def each(self) -> list["_Passage"]:
        return list(map(_Passage, *self))
