"""Gaussian filtering near an event that a state triggers, where the filter cannot know whether it has fired.

The belief follows its mean: it describes the state either before the event or after it. The part of that Gaussian
beyond the threshold stands for states on the other side of the event. The readings weight the two parts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from bioreactor_jax.filters.evidence import below_limit
from bioreactor_jax.model import dynamics, modes, triggers
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.switches import ROUNDINGS
from bioreactor_jax.numerics.gaussian import Belief, condition
from bioreactor_jax.numerics.matrices import cholesky, gram
from bioreactor_jax.numerics.trees import select, take
from bioreactor_jax.simulation.gaussian.saltation import SURE, Saltation
from bioreactor_jax.simulation.solving.flow import Crossing
from bioreactor_jax.simulation.steppers.ode import held_drift


class Side(NamedTuple):
    """One side of an event: a half-space, and an affine map to the actual state.

    Where `lead + normal @ (x - anchor)` is at most zero, x stands for `image + matrix @ (x - anchor)`.
    """

    anchor: Array
    image: Array
    matrix: Array
    lead: Array
    normal: Array

    def actual(self, states: Array) -> Array:
        """Map states to the actual ones that they stand for. The first axis runs over the state variables."""
        return (self.image + (states.T - self.anchor) @ self.matrix.T).T

    def margin(self, states: Array) -> Array:
        return self.lead + (states.T - self.anchor) @ self.normal

    def score(self, belief: Belief) -> Array:
        """Return by how many standard deviations the belief lies outside this side."""
        margin, sd = self.margin(belief.mean[:, 0]), jnp.linalg.norm(self.normal @ belief.root)
        return lax.stop_gradient(jnp.where(sd > 0, margin / sd, np.inf))

    def truncated(self, belief: Belief) -> tuple[Belief, Array]:
        """Return the part of the belief on this side, and the logarithm of its probability."""
        slope, margin = self.normal[None] @ belief.root, self.margin(belief.mean[:, 0])
        variance = jnp.sum(slope**2)
        inside, empty = margin <= 0, ~(margin**2 < (4 * SURE) ** 2 * variance)
        evidence = below_limit(jnp.where(empty, 0, -margin), jnp.where(empty, 1, variance), 0.0)
        part = select(empty, belief, condition(belief, slope, evidence))
        return part, jnp.where(empty, jnp.where(inside, 0, -np.inf), evidence.log_density)


def _ahead(model: Model, belief: Belief, time: Array) -> Side:
    """Return the side beyond the threshold that the belief is likeliest to have reached."""
    thresholds, mean = model.structure.switches.thresholds, belief.mean[:, 0]
    slope = held_drift(model, mean, time)[0]

    def gaps(state: Array, time: Array) -> Array:
        return modes.gaps(model, thresholds, tuple(state), time)

    gauge = modes.Gauge.of(thresholds, *jax.jvp(gaps, (mean, time), (slope, jnp.ones_like(time))))
    fixed = lax.stop_gradient(gauge)
    spread = jnp.linalg.norm(lax.stop_gradient(jax.jacfwd(gaps)(mean, time) @ belief.root), axis=1)
    scores = fixed.horizon() * jnp.abs(fixed.speed) / spread
    near = modes.marked(
        thresholds, lambda switch: switch.jumps and switch in model.structure.switching.event_thresholds, scores
    )
    near = near & (scores < SURE)
    chosen = near & (jnp.arange(len(thresholds)) == jnp.argmin(jnp.where(near, scores, np.inf)))
    distance = jnp.where(chosen, jnp.where(fixed.speed > 0, fixed.high, fixed.low), gauge.gap) - gauge.gap
    wait = jnp.sum(distance / jnp.where(chosen, gauge.speed, 1))
    by_one = modes.marked(thresholds, lambda switch: switch.kind in (*ROUNDINGS, *modes.EQUALITIES), scores)
    beyond = fixed.mode + chosen * jnp.sign(fixed.speed) * jnp.where(by_one, 1, 2)
    before, after = (model.bind(modes.held(thresholds, mode)) for mode in (fixed.mode, beyond))
    arrived, moment = mean + slope * wait, time + wait
    event = Saltation.of(after, Crossing(before, tuple(arrived), moment, chosen), arrived, moment, gram(belief.root))
    return Side(mean, event.fired - event.later * wait, event.matrix, jnp.where(chosen.any(), wait, 1), -event.normal)


def _behind(belief: Belief, time: Array) -> Side:
    """Return the side before the last event that the mean has triggered."""
    event = Saltation.from_flat(belief.extra, len(belief.mean))
    scale = lax.stop_gradient(jnp.abs(event.arrived) + jnp.abs(event.fired) + jnp.linalg.norm(belief.root, axis=1))
    scale = jnp.where(scale > 0, scale, 1)
    inverse = jnp.linalg.pinv(event.matrix * scale / scale[:, None], rtol=1e-6) * scale[:, None] / scale
    doubted = time < event.doubted_until
    since = jnp.where(doubted, time - event.time, 1)
    anchor, image = event.fired + event.later * since, event.arrived + event.earlier * since
    return Side(anchor, image, inverse, since, doubted * event.normal @ inverse)


def sides(model: Model, belief: Belief, time: Array) -> Side:
    """Return the side that the mean is on and the other side, stacked on a first axis."""
    time, mean = dynamics.like(time, belief.mean[0, 0]), belief.mean[:, 0]
    ahead, behind = _ahead(model, belief, time), _behind(belief, time)
    other = select(behind.score(belief) <= ahead.score(belief), behind, ahead)
    this_side = Side(mean, mean, jnp.eye(len(mean), dtype=mean.dtype), -other.margin(mean), -other.normal)
    # A side that is all but impossible gets the identity map, so that no meaningless states are evaluated.
    other = select(
        other.score(belief) < 4 * SURE, other, this_side._replace(lead=-this_side.lead, normal=-this_side.normal)
    )
    return jax.tree.map(lambda *pair: jnp.stack(pair), this_side, other)


def after_readings(belief: Belief, time: Array, other_share: Array, disturbed: Array) -> Belief:
    """Update the belief's record of its last event, since the readings may have moved that event to a later time."""
    event, side = Saltation.from_flat(belief.extra, len(belief.mean)), _behind(belief, time)
    until = time - side.margin(belief.mean[:, 0]) + SURE * jnp.linalg.norm(lax.stop_gradient(side.normal @ belief.root))
    until, other_share = lax.stop_gradient((jnp.where(disturbed, 0, until), jnp.where(disturbed, -1, other_share)))
    return belief._replace(extra=event._replace(doubted_until=until, other_share=other_share).flat())


def actual_draws(model: Model, belief: Belief, time: Array, drawn: Array) -> Array:
    """Map draws from the belief to actual states. Each side gets the probability that the last readings gave it."""
    both = sides(model, belief, time)
    other = take(both, 1)
    slope, score = other.normal @ belief.root, other.score(belief)
    sd, tail = jnp.linalg.norm(slope), ndtr(-score)
    share = Saltation.from_flat(belief.extra, len(belief.mean)).other_share
    # One Gaussian cannot represent both parts, so the draws' margins are remapped by quantile.
    standard = other.margin(drawn) / sd - score
    rank = ndtr(standard)
    moved = ndtri(jnp.where(rank < share, rank / share * tail, 1 - (1 - rank) / (1 - share) * (1 - tail)))
    shift = jnp.where((share >= 0) & jnp.isfinite(moved), (moved - standard) / sd, 0)
    drawn = drawn + jnp.outer(belief.root @ slope, shift)
    across = other.margin(drawn) < 0
    centres = jax.vmap(Side.actual)(both, parted(both, belief)[0].mean)
    centre, actual = jnp.where(across, centres[1], centres[0]), jnp.where(across, other.actual(drawn), drawn)
    # A side is a single plane, so a draw may still lie beyond a threshold whose event has not fired for it.
    return jnp.stack(triggers.after_step(model, tuple(centre), time, tuple(actual), time))


def merged(parts: Belief, weights: Array) -> Belief:
    """Return the Gaussian with the moments of a mixture, whose components lie on a first axis."""
    used = (weights > 0)[:, None, None]
    means, roots = jnp.where(used, parts.mean, 0), jnp.where(used, parts.root, 0)
    first = lax.stop_gradient(means[jnp.argmax(weights)])
    mean = first + jnp.tensordot(weights, means - first, 1)
    spreads = jax.vmap(gram)(jnp.concatenate([roots, means - mean], 2))
    return Belief(mean, cholesky(jnp.tensordot(weights, spreads, 1)))


def as_seen(both: Side, parts: Belief, weights: Array) -> Belief:
    """Return the distribution of the actual state, from the parts of a belief on both sides."""
    return merged(Belief(jax.vmap(Side.actual)(both, parts.mean), both.matrix @ parts.root), weights)


def parted(both: Side, belief: Belief) -> tuple[Belief, Array]:
    """Return the parts of a belief on both sides, and their weights."""
    parts, shares = jax.vmap(Side.truncated, (0, None))(both, Belief(belief.mean, belief.root))
    return parts, jax.nn.softmax(shares)
