"""The mode of each switch (the side of it on which a path lies), and the time until that mode changes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.expression import TIME
from bioreactor_jax.model.functions import COMPARISONS
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.switches import ROUNDINGS, Switch
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.derivatives import derivative_only
from bioreactor_jax.numerics.rows import Rows
from bioreactor_jax.numerics.trees import PyTree

EQUALITIES = ("equal", "not_equal")
# A path this close to a kink or peak, relative to the terms of the gap, does not count as crossing it.
HOVERING = 1e-5


class Lines(NamedTuple):
    """The switches whose gap is linear in time: when each gap is zero (its moment), and its sign afterwards.

    The switches are on the first axis. A constant gap has a negative moment.
    """

    switches: tuple[Switch, ...]
    moments: Array
    signs: Array

    @classmethod
    def of(cls, model: Model, shape: tuple[int, ...] = ()) -> "Lines":
        def gap(switch: Switch, time: ArrayLike) -> Array:
            return dynamics.scope_of(model, {TIME: time})(switch.gap)

        moments, signs = [], []
        for switch in model.structure.switches.moments:
            offset = gap(switch, 0.0)
            # A unit time step loses digits against a large offset, so it only sets the length of a second step.
            rough = gap(switch, 1.0) - offset
            span = lax.stop_gradient(jnp.where(rough == 0, 1e30, jnp.maximum(jnp.abs(offset / _nonzero(rough)), 1)))
            slope = (gap(switch, span) - offset) / span
            moments.append(jnp.where(slope == 0, -1, -offset / _nonzero(slope)))
            signs.append(jnp.sign(jnp.where(slope == 0, offset, slope)))
        return cls(model.structure.switches.moments, _stacked(moments, shape), _stacked(signs, shape))

    def modes(self, sides: Array) -> dict[str, Array]:
        """Return the modes, given `sides` that are -1 before each moment, 0 at it and 1 after it."""
        return held(self.switches, sides * self.signs)

    def modes_at(self, time: ArrayLike) -> dict[str, Array]:
        """Return the modes at `time`, from the computed moments: rounding could make a direct comparison flip twice."""
        return {s.key: jnp.sign(time - moment) * sign for s, moment, sign in zip(*self, strict=True) if s.node}

    @property
    def flip_later(self) -> Array:
        """Whether each comparison keeps its earlier value at its moment, as `t > 3` does and `t >= 3` does not."""
        later = [
            getattr(jnp, switch.kind)(-sign, 0) == getattr(np, switch.kind)(0, 0) if switch.jumps else False
            for switch, sign in zip(self.switches, self.signs, strict=True)
        ]
        return _stacked(later, self.signs.shape[1:]) != 0


def _nonzero(value: Array) -> Array:
    return jnp.where(value == 0, 1, value)


def _stacked(values: Rows, shape: tuple[int, ...]) -> Array:
    if not len(values):
        return jnp.zeros((0, *shape))
    array = rows.stacked(values)
    return rows.like(array, jnp.zeros(jnp.broadcast_shapes(shape, array.shape[1:])))


def held(switches: Sequence[Switch], modes: Array) -> dict[str, Array]:
    """Return the values to bind to a model to hold its switches in these modes."""
    modes = lax.stop_gradient(modes)
    return {switch.key: modes[number] for number, switch in enumerate(switches) if switch.node}


def marked(switches: Sequence[Switch], test: Callable[[Switch], bool], template: Array) -> np.ndarray:
    """Return `test` of each switch, as an array that broadcasts against `template`."""
    return np.array(list(map(test, switches)), bool).reshape(-1, *[1] * (template.ndim - 1))


def gaps(model: Model, switches: Sequence[Switch], state: State | None, time: Array) -> Array:
    """Return the gaps, with shape (switches, *paths). `time` has a value per path. Switches in time need no state."""
    scope = dynamics.scope_of(model, {TIME: time}) if state is None else dynamics.evaluate(model, state, time)

    def gap(switch: Switch) -> Array:
        value = jnp.asarray(scope(switch.gap), jnp.result_type(time))
        if switch.node is None or switch.kind not in COMPARISONS:
            return value
        # A fused multiply-add can leave a non-zero gap where the comparison finds its two sides equal.
        left, right = map(scope, switch.node.arguments)
        return jnp.where(left == right, derivative_only(value), value)

    if model.structure.large and not any(switch.kind in COMPARISONS for switch in switches):
        return _stacked(scope.rows([switch.gap for switch in switches]), jnp.shape(time))
    return _stacked(list(map(gap, switches)), jnp.shape(time))


def modes_of(switches: Sequence[Switch], gap: Array) -> Array:
    def mode(kind: str, gap: Array) -> Array:
        if kind in (*ROUNDINGS, "phase"):
            return jnp.ceil(gap) if kind == "ceil" else jnp.floor(gap)
        if kind in ("greater", "less_equal", "greater_equal", "less"):
            return jnp.where(gap > 0 if kind in ("greater", "less_equal") else gap >= 0, 1, -1).astype(gap.dtype)
        return jnp.sign(gap)

    first, *others = dict.fromkeys(switch.kind for switch in switches)
    found = mode(first, gap)
    for kind in others:
        found = jnp.where(marked(switches, lambda switch, kind=kind: switch.kind == kind, gap), mode(kind, gap), found)  # type: ignore[misc]
    return found


class Gauge(NamedTuple):
    """For each switch, on the first axis: its gap, the gap's rate of change, its mode, and that mode's range of gaps.

    The mode is NaN where it is undefined.
    """

    gap: Array
    speed: Array
    mode: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, switches: Sequence[Switch], gap: Array, speed: Array, idle: ArrayLike = False) -> "Gauge":
        mode = jnp.where(idle, np.nan, modes_of(switches, gap))
        whole = marked(switches, lambda switch: switch.kind in (*ROUNDINGS, "phase"), gap)
        floor = mode - marked(switches, lambda switch: switch.kind == "ceil", gap)
        low = jnp.where(whole, floor, jnp.where(mode >= 0, 0, -np.inf))
        high = jnp.where(whole, floor + 1, jnp.where(mode <= 0, 0, np.inf))
        return cls(gap, speed, mode, low, high)

    def horizon(self, direction: float = 1.0) -> Array:
        """Return the time until each gap leaves its mode at its present speed. A `direction` of -1 looks back."""
        speed = direction * self.speed
        time = (jnp.where(speed > 0, self.high, self.low) - self.gap) / speed
        return jnp.where((speed == 0) | jnp.isnan(time), np.inf, jnp.abs(time))

    def flips(self, later: "Gauge") -> Array:
        return jnp.abs(later.mode - self.mode) > 0


def gauge(
    model: Model,
    states_at: Callable[[PyTree, Array], State],
    point: PyTree,
    slope: PyTree,
    time: Array,
    step: ArrayLike,
) -> Gauge:
    """Return the gauge of the thresholds, for a `point` with time derivative `slope` and time steps of about `step`."""
    thresholds = model.structure.switches.thresholds
    model, point, slope, time, step = lax.stop_gradient((model, point, slope, time, step))

    def measure(point: PyTree, time: Array) -> Array:
        return gaps(model, thresholds, states_at(point, time), time)

    gap, speed = jax.jvp(measure, (point, time), (slope, jnp.ones_like(time)))
    scope = dynamics.evaluate(model, states_at(point, time), time)
    near = HOVERING * _stacked(scope.rows([switch.size for switch in thresholds]), time.shape)
    bends = marked(thresholds, lambda switch: switch.kind in ("kink", "peak"), gap)
    return Gauge.of(thresholds, gap, speed, bends & (jnp.abs(gap) + jnp.abs(speed) * step <= near))


def first_of(flags: Array) -> Array:
    """Keep only the first true flag along the first axis. Of switches that flip together, the first causes the rest."""
    return flags & (jnp.cumsum(flags, 0) == 1)


def at_instant(switches: Sequence[Switch], before: Gauge, after: Gauge, reach: Array) -> Array:
    """Return the modes at the instant of a flip. Both gauges lie within a time `reach` of that instant.

    A gap counts as zero at that instant if it passes through zero, if a jump of `floor` lands it on zero, or if `ceil`
    jumps just as it reaches zero.
    """
    flips = before.flips(after)

    def of_kind(*kinds: str) -> np.ndarray:
        return marked(switches, lambda switch: switch.kind in kinds, flips)

    by_floor, by_ceil = ((flips & of_kind(kind)).any(0) for kind in ("floor", "ceil"))
    passed = of_kind(*EQUALITIES) & first_of(flips) & (before.mode * after.mode < 0)
    # A gap that has yet to reach zero will flip later by itself, unless its comparison already holds.
    holds = jnp.where(after.mode < 0, of_kind("less_equal"), of_kind("greater_equal"))
    landed = (after.horizon(-1) <= reach) | (holds & (after.horizon() <= reach))
    grazed = (by_floor & landed) | (by_ceil & (before.horizon() <= reach))
    return jnp.where(passed | (grazed & of_kind(*COMPARISONS)), 0, jnp.where(by_ceil, before.mode, after.mode))


def delay(gap: Array, speed: Array, chosen: Array) -> Array:
    """Return zero, but with the derivative of the time at which the `chosen` gap leaves its mode."""
    chosen = chosen & (speed != 0)
    return -jnp.sum(jnp.where(chosen, derivative_only(gap) / jnp.where(chosen, speed, 1), 0), 0)
