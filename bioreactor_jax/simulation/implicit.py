"""An implicit step for stiff models, by diffrax's Kvaerno 5(4). diffrax is imported here alone, and when needed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def kvaerno(slope_at: Callable, context: Any, state: jax.Array, size: jax.Array, time: Any, length: Any) -> tuple:
    """The new state of one path and its error, which is NaN if Newton's method fails.

    `slope_at(context, state, time)` is the drift. The step works in units of `size`, so that one tolerance suits all.
    """
    import diffrax

    newton = diffrax.VeryChord(rtol=0.0, atol=1e-9 if state.dtype == "float64" else 1e-5)
    # The default loop over the stages has no forward-mode derivative.
    solver = diffrax.Kvaerno5(scan_kind="lax", root_finder=newton)
    # Time runs from 0 to 1 within the step, which keeps a short step exact late in a long run.
    term = diffrax.ODETerm(
        lambda share, scaled, _: slope_at(context, scaled * size, time + share * length) * length / size
    )
    ends = jnp.zeros((), state.dtype), jnp.ones((), state.dtype)
    memory = solver.init(term, *ends, state / size, None)
    new, error, _, _, outcome = solver.step(term, *ends, state / size, None, memory, False)
    return new * size, jnp.where(outcome == diffrax.RESULTS.successful, error * size, jnp.nan)
