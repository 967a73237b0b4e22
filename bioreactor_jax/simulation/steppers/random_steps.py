"""What limits the step of a random path, whose noise is drawn only after the step is chosen."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics, jacobians, modes
from bioreactor_jax.model.dynamics import Noise, State, Time
from bioreactor_jax.model.expression import ZERO
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scheme import Channel
from bioreactor_jax.model.sizes import jump_sizes, moved_by, typical_sizes
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.refusals import limit_derivatives
from bioreactor_jax.numerics.rows import each
from bioreactor_jax.simulation.solving.tolerances import DEEPEST

# Allowed gap between an Euler step and a midpoint step, relative to the state.
DRIFT_TOLERANCE = 1e-3
# Allowed sd of one step's noise, relative to the state, where the noise depends on the state or meets zero.
NOISE_STEP = 0.1
# Noise asks for ever shorter steps near a limit. The minimum step is this fraction of the interval's end time.
FINEST = 1e-4
# The same for a drift that approaches a threshold, unless the path keeps returning to it.
FINEST_APPROACH = 1e-8


class Scales(NamedTuple):
    sizes: State
    floors: State  # Below these, the error of the drift is held in absolute terms.

    @classmethod
    def of(cls, model: Model, state: State, start: Time, end: Time) -> "Scales":
        """Return the scales for an interval.

        A state that starts at zero is no larger than its drift can make it by `end`.
        """
        model, state, start, end = lax.stop_gradient((model, state, start, end))
        structure, ends = model.structure, jnp.stack([dynamics.like(time, state[0]) for time in (start, end)])
        slopes = lax.map(lambda time: dynamics.drift(model, state, time), ends)
        jumps, initial, typical = (
            jump_sizes(model, structure.noisy_channels),
            dynamics.initial_state(model),
            typical_sizes(model),
        )

        def size_of(value: Array, slope: Array, jump: Array, initial: Array, typical: Array) -> Array:
            reach = jnp.maximum(jnp.abs(value) + slope * (end - start), jump)
            return jnp.where((initial == 0) & (reach > 0), jnp.minimum(typical, reach), typical)

        fastest = jax.tree.map(lambda slope: jnp.abs(slope).max(0), slopes)
        sizes = each(size_of, state, fastest, jumps, initial, typical)
        floors = each(lambda size: 1e-3 * size, sizes)
        # A species keeps its relative accuracy down to where its own noise dominates.
        deepest = each(
            lambda floor, first, size: jnp.where(first == 0, floor, DEEPEST * size), floors, initial, typical
        )
        deepest = rows.where(moved_by(model, structure.noisy_channels), jumps, deepest)
        lowered = each(lambda floor, depth: jnp.where(depth > 0, jnp.minimum(floor, depth), floor), floors, deepest)
        followed = [
            not signed and level == ZERO for signed, level in zip(structure.signed, structure.diffusion, strict=True)
        ]
        return cls(sizes, rows.where(followed, lowered, floors))

    def bend(self, slopes: Sequence[State], old: State, new: State, length: Array) -> Array:
        """Return an Euler step's error divided by its tolerance, from the slopes at its start, middle and end."""

        def relative(first: Array, middle: Array, final: Array, old: Array, new: Array, floor: Array) -> Array:
            bend = jnp.maximum(jnp.abs(middle - first), jnp.abs(final - first) / 2)
            return bend / (jnp.maximum(jnp.abs(old), jnp.abs(new)) + floor)

        return (
            lax.stop_gradient(length * rows.largest(each(relative, *slopes, old, new, self.floors))) / DRIFT_TOLERANCE
        )


def noise_limit(model: Model, noise: Noise, state: State, scales: Scales, end: Time) -> Array:
    """Return the longest step that the noise allows, which is at most `end` / 8."""
    structure = model.structure

    def matters(index: int) -> bool:
        is_species = model.states[index] in structure.declaration["species"]
        return (
            is_species
            or not structure.signed[index]
            or structure.depends_on([structure.diffusion[index]], model.states)
        )

    def allowed(value: Array, size: Array, variance: Array) -> Array:
        return jnp.fmin(np.inf, (NOISE_STEP * (jnp.abs(value) + 0.1 * size)) ** 2 / variance)

    noisy = list(filter(matters, sorted(set(noise.directions.row_numbers))))
    limits = each(
        allowed, *(rows.picked(vector, noisy) for vector in (state, scales.sizes, noise.along(noise.directions)))
    )
    return lax.stop_gradient(jnp.clip(rows.folded(jnp.minimum, limits) if noisy else np.inf, FINEST * end, end / 8))


def first_approach(model: Model, state: State) -> Array | None:
    return jnp.full_like(state[0], FINEST_APPROACH) if model.structure.switches.thresholds else None


def threshold_limit(
    model: Model, state: State, time: Array, end: Time, finest: Array | None, channels: Sequence[Channel] | None = None
) -> tuple[ArrayLike, Array | None]:
    """Return the longest step that stops short of every threshold, and the updated `finest`.

    The drift must reach no threshold, and four sd of the noise no threshold of an event. The step ends where a delayed
    event is due. `finest` is the minimum step as a fraction of `end`, and grows while it is what limits the step. The
    noise is that of the `channels`, which are by default those that have a size.
    """
    thresholds = model.structure.switches.thresholds
    if finest is None:
        return np.inf, None
    model, state, time, end = lax.stop_gradient((model, state, time, end))

    scope, tangents = dynamics.evaluate(model, state, time), (dynamics.drift(model, state, time), jnp.ones_like(time))
    gauge = modes.Gauge.of(
        thresholds, *jax.jvp(lambda x, t: modes.gaps(model, thresholds, x, t), (state, time), tangents)
    )
    by_drift = 0.75 * gauge.horizon().min(0)
    limit = jnp.maximum(by_drift, finest * end)
    if model.structure.switching.event_thresholds:
        noise, slopes = (
            dynamics.noise_sources(model, scope, channels),
            jacobians.slopes(model, [switch.gap for switch in thresholds], state, time),
        )
        variance = rows.like(rows.stacked(noise.along(slopes @ noise.directions)), time)
        distance = jnp.minimum(gauge.high - gauge.gap, gauge.gap - gauge.low)
        of_events = modes.marked(
            thresholds, lambda switch: switch.jumps and switch in model.structure.switching.event_thresholds, variance
        )
        by_noise = jnp.where(of_events & (variance > 0), distance**2 / (16 * variance), np.inf).min(0)
        limit = jnp.fmin(limit, jnp.maximum(by_noise, FINEST * end))
    for due in (scope[title] for title in model.structure.due_times):
        limit = jnp.where(due > time, jnp.minimum(limit, due - time), limit)
    return limit, jnp.clip(jnp.where(by_drift < finest * end, 3 * finest, finest / 1.2), FINEST_APPROACH, FINEST)


def without_threshold_derivatives(model: Model, state: State, method: str, remedy: str) -> tuple[Model, State]:
    """Make derivatives raise an error if a state can set off an event or a jump of a rate.

    This is for a method whose derivatives would miss the shift in the time at which the threshold is crossed.
    """
    structure = model.structure
    if not (structure.switching.jumping_rates or structure.switching.acting_thresholds):
        return model, state
    reason = f"{method} has no derivative through an event or a jump of a rate that a state sets off. {remedy}"
    formulas = [*structure.motion(), *(part for trigger in structure.triggers for part in trigger.formulas)]
    read = {title: model.values[title] for title in structure.reads(formulas) & model.values.keys()}
    read, state = limit_derivatives((read, state), reason)
    return model.bind(read), state
