"""Put the health of paths into words."""

import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.results.health import Health, Status

_CAUSES = {
    Status.NOT_FINITE: (
        "a value became infinite or undefined. Look for a division by zero, the root or logarithm of a negative "
        "number, growth without limit, an emptied tank, or a steady start that is never reached"
    ),
    Status.TOO_MANY_STEPS: (
        "the solver ran out of steps. The model is probably stiff there, or chatters at a "
        "switch: for an ODE use solver='stiff' (--solver stiff), or else raise max_steps"
    ),
}


def causes(status: ArrayLike) -> str:
    return "; ".join(text for code, text in _CAUSES.items() if np.any(np.asarray(status) == code))


def step_warnings(health: Health, what: str) -> list[str]:
    """Warnings about clipping and about a step that is too long. `what` names the paths."""
    messages = []
    if (worst := float(np.max(health.coarseness))) > 1:
        messages.append(
            f"dt is too large for this model: the results are inaccurate or unstable. Divide it by at least "
            f"{np.ceil(min(worst, 1e12) * 10) / 10:g}, or leave it out and the step is chosen for you."
        )
    if clipped := int(np.sum(health.clipped, dtype=np.int64)):
        messages.append(
            f"A species would have gone below zero at {clipped} step(s) of {what}, and was held at zero. "
            "If that is frequent, the balances no longer close: check that rates vanish with their substrates, "
            "shorten the step, or mark the species `signed = true`."
        )
    return messages
