"""How large the error of a step may be, whatever the units of a state and however far it falls."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bioreactor_jax.model import dynamics, terms
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sizes import typical_sizes
from bioreactor_jax.numerics import rows

# A state far below its typical size keeps a relative error of this many times `rtol`.
LOOSENING = 100
# That holds down to this fraction of its typical size, or without limit for a state that can regrow from a trace.
DEEPEST = 1e-25
# The factor by which the true size of a state that starts at zero may fall below its guessed size.
MISJUDGED = 1e-15

# An absolute tolerance: one for all states, or by name for some.
Absolute = Array | dict[str, Array] | None
GivenAbsolute = float | Mapping[str, float] | None


def floor_share() -> float:
    """Return the usual floor as a fraction of a state's typical size. Above the floor, `rtol` applies in full."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.4


def by_state(flags: tuple[bool, ...], template: Array) -> np.ndarray:
    return np.array(flags).reshape(-1, *[1] * (template.ndim - 1))


class Floors(NamedTuple):
    """The error of a state may be `rtol` times its size plus its floor. Each array has the states on a first axis.

    A state that is `rising` from zero has no relative accuracy at first. Its floor is a guess, which `revised` checks.
    """

    usual: Array
    guessed: Array
    deepest: Array
    rising: Array
    given: Array | None  # From an absolute tolerance; NaN where there is none.

    @classmethod
    def of(cls, model: Model, start: Array, rtol: ArrayLike, atol: Absolute) -> "Floors":
        def stacked(values: State) -> Array:
            return rows.like(rows.stacked(values), start[0])

        model, start = lax.stop_gradient((model, start))
        sizes, initial = stacked(typical_sizes(model)), stacked(dynamics.initial_state(model))
        deepest = jnp.where(by_state(terms.regrowing(model.structure), start), 0, sizes * DEEPEST)
        smallest = 1e3 * jnp.finfo(start.dtype).tiny / rtol
        deepest = jnp.maximum(jnp.where(initial == 0, MISJUDGED * deepest, deepest), smallest)
        if atol is not None:
            atol = stacked([atol.get(title, np.nan) if isinstance(atol, dict) else atol for title in model.states])
        usual = floor_share() * sizes
        return cls(usual, usual, deepest, start == 0, None if atol is None else atol / rtol)

    def at(self, size: Array, peak: Array, rounding: ArrayLike = 0.0) -> Array:
        """Return the floors.

        `peak` is the largest size in this interval, and `rounding` the floor that rounding needs.
        """
        usual = jnp.maximum(self.usual, floor_share() * peak)
        floor = jnp.where(self.rising & (peak < self.usual), usual, jnp.minimum(usual, LOOSENING * size))
        floor = jnp.maximum(floor + LOOSENING * self.deepest, jnp.fmin(rounding, jnp.maximum(self.guessed, usual)))
        return floor if self.given is None else jnp.where(jnp.isnan(self.given), floor, self.given)

    def revised(self, peak: Array) -> tuple["Floors", Array]:
        """Return floors for a second try, and which paths need one.

        A path needs one if a state rose from zero but stayed far below its floor.
        """
        overrated = self.rising & (peak > 0) & (LOOSENING * (peak + self.deepest) < self.usual)
        overrated = overrated if self.given is None else overrated & jnp.isnan(self.given)
        return self._replace(usual=jnp.where(overrated, floor_share() * peak, self.usual)), overrated.any(0)


def rounding_of_drift(model: Model, state: State, time: ArrayLike) -> ArrayLike:
    """Return the size of the terms that cancel in each state's drift. No step can resolve their rounding error."""
    if not (model.structure.findings or any(terms.cancelling(model.structure))):
        return 0.0
    gross = terms.gross_drift(model, dynamics.evaluate(*lax.stop_gradient((model, state, time))))
    return jnp.nan_to_num(rows.stacked(rows.like(gross, state[0])), posinf=0)
