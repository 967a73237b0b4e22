"""What limits the step of a random path, whose noise is drawn only after the step is chosen."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics, modes
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.expression import ZERO
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sizes import jump_sizes, typical_sizes
from bioreactor_jax.numerics.refusals import limit_derivatives
from bioreactor_jax.simulation.stepper import largest
from bioreactor_jax.simulation.tolerances import DEEPEST

# Allowed gap between an Euler step and a midpoint step, relative to the state.
DRIFT_TOLERANCE = 1e-3
# Allowed sd of one step's noise, relative to the state, where the noise depends on the state or meets zero.
NOISE_STEP = 0.1
# Noise asks for ever shorter steps near a limit; this share of the time run so far is the least.
FINEST = 1e-4
# The same for a drift that approaches a threshold, unless the path keeps returning to it.
FINEST_APPROACH = 1e-8

Sources = Sequence[tuple[Any, dict[int, Any]]]


class Scales(NamedTuple):
    sizes: State
    floors: State  # Below these, the error of the drift is held in absolute terms.

    @classmethod
    def of(cls, model: Model, state: State, start: Time, end: Time) -> "Scales":
        """A state that starts at zero counts as no larger than its drift can make it by `end`."""
        model, state, start, end = lax.stop_gradient((model, state, start, end))
        structure, ends = model.structure, jnp.stack([dynamics.like(time, state[0]) for time in (start, end)])
        slopes = lax.map(lambda time: dynamics.drift(model, state, time), ends)
        jumps, sizes, floors = jump_sizes(model, structure.noisy_channels), [], []
        for index, (size, initial) in enumerate(zip(typical_sizes(model), dynamics.initial_state(model), strict=True)):
            reach = jnp.abs(state[index]) + jnp.abs(slopes[index]).max(0) * (end - start)
            jump = jumps[index]
            reach = reach if jump is None else jnp.maximum(reach, jump)
            sizes.append(jnp.where((initial == 0) & (reach > 0), jnp.minimum(size, reach), size))
            floor = 1e-3 * sizes[-1]
            if not structure.signed[index] and structure.diffusion[index] == ZERO:
                # It is followed down to where its own noise takes over.
                deepest = jnp.where(initial == 0, floor, DEEPEST * size) if jump is None else jump
                floor = jnp.where(deepest > 0, jnp.minimum(floor, deepest), floor)
            floors.append(floor)
        return cls(tuple(sizes), tuple(floors))

    def bend(self, slopes: Sequence[State], old: State, new: State, length: Array) -> Array:
        """The error of an Euler step over its tolerance, from the slopes at its start, its middle and its end."""

        def relative(first: Array, middle: Array, final: Array, old: Array, new: Array, floor: Array) -> Array:
            bend = jnp.maximum(jnp.abs(middle - first), jnp.abs(final - first) / 2)
            return bend / (jnp.maximum(jnp.abs(old), jnp.abs(new)) + floor)

        return lax.stop_gradient(length * largest(map(relative, *slopes, old, new, self.floors))) / DRIFT_TOLERANCE


def noise_limit(model: Model, sources: Sources, state: State, scales: Scales, end: Time) -> Array:
    """The longest step that the noise allows. It is at most an eighth of the time run by `end`."""
    structure = model.structure
    limit: ArrayLike = np.inf
    for index, size in enumerate(scales.sizes):
        variance = [rate * direction[index] ** 2 for rate, direction in sources if index in direction]
        is_species = model.states[index] in structure.declaration["species"]
        if variance and (
            is_species
            or not structure.signed[index]
            or structure.depends_on([structure.diffusion[index]], model.states)
        ):
            limit = jnp.fmin(limit, (NOISE_STEP * (jnp.abs(state[index]) + 0.1 * size)) ** 2 / dynamics.total(variance))
    return lax.stop_gradient(jnp.clip(limit, FINEST * end, end / 8))


def first_approach(model: Model, state: State) -> Array | None:
    return jnp.full_like(state[0], FINEST_APPROACH) if model.structure.switches.thresholds else None


def threshold_limit(
    model: Model, state: State, time: Array, end: Time, finest: Array | None
) -> tuple[ArrayLike, Array | None]:
    """A step within which the drift reaches no threshold, nor the noise one of an event, short of four sd.

    `finest` is the least step, as a share of `end`. It is returned too, and grows while it is what limits the step.
    """
    thresholds = model.structure.switches.thresholds
    if finest is None:
        return np.inf, None
    model, state, time, end = lax.stop_gradient((model, state, time, end))

    def along(direction: Sequence[ArrayLike], pace: float) -> tuple[Array, Array]:
        tangents = (tuple(dynamics.like(part, time) for part in direction), dynamics.like(pace, time))
        return jax.jvp(lambda x, t: modes.gaps(model, thresholds, x, t), (state, time), tangents)

    scope = dynamics.evaluate(model, state, time)
    gauge = modes.Gauge.of(thresholds, *along(dynamics.drift_in(model, scope), 1.0))
    by_drift = 0.75 * gauge.horizon().min(0)
    limit = jnp.maximum(by_drift, finest * end)
    if model.structure.switching.event_thresholds:
        variance = jnp.zeros_like(gauge.gap)
        for rate, direction in dynamics.noise_sources(model, scope):
            variance = variance + rate * along([direction.get(index, 0.0) for index in range(len(state))], 0.0)[1] ** 2
        distance = jnp.minimum(gauge.high - gauge.gap, gauge.gap - gauge.low)
        of_events = modes.marked(
            thresholds, lambda own: own.jumps and own in model.structure.switching.event_thresholds, variance
        )
        by_noise = jnp.where(of_events & (variance > 0), distance**2 / (16 * variance), np.inf).min(0)
        limit = jnp.fmin(limit, jnp.maximum(by_noise, FINEST * end))
    return limit, jnp.clip(jnp.where(by_drift < finest * end, 3 * finest, finest / 1.2), FINEST_APPROACH, FINEST)


def without_threshold_derivatives(model: Model, state: State, method: str, remedy: str) -> tuple[Model, State]:
    """For a method whose derivatives would miss the shift of the moment at which a state passes a threshold."""
    structure = model.structure
    if not (structure.switching.jumping_rates or structure.switching.acting_thresholds):
        return model, state
    reason = f"{method} has no derivative through an event or a jump of a rate that a state sets off. {remedy}"
    formulas = [*structure.motion(), *(own.when for own in structure.triggers)]
    formulas += [new for own in structure.triggers for _, new in own.assignments]
    read = {title: model.values[title] for title in structure.reads(formulas) & model.values.keys()}
    read, state = limit_derivatives((read, state), reason)
    return model.bind(read), state
