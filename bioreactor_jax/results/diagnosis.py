"""Turn the health records of paths into error and warning messages."""

from collections.abc import Iterator, Sequence

import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.model.delays import QUEUE
from bioreactor_jax.model.model import Model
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


def causes(status: ArrayLike, model: Model) -> str:
    suspects = {Status.NOT_FINITE: "".join(f"{text}; or else " for text in _suspects(model))}
    found = (code for code in _CAUSES if np.any(np.asarray(status) == code))
    return "; ".join(suspects.get(code, "") + _CAUSES[code] for code in found)


def no_single_root(model: Model, titles: Sequence[str]) -> str:
    entries = model.structure.declaration["algebraic"]
    named = (f"{title} within [{', '.join(map(str, entries[title]['bounds']))}]" for title in titles[:5])
    return f"there was no root, or there were several, for the algebraic variable {' or '.join(named)}"


def _suspects(model: Model) -> Iterator[str]:
    """Yield a message for each feature of the model that can deliberately fail a path."""
    structure = model.structure
    if structure.algebraic:
        yield no_single_root(model, structure.algebraic)
    events = structure.declaration["events"]
    if waiting := [title for title, entry in events.items() if "delay" in entry]:
        yield (
            f"the delay of the event {' or '.join(map(repr, waiting[:5]))} was negative, or more firings waited "
            f"than its `queue` holds ({QUEUE} by default; with persistent = false, one at most can wait)"
        )
    if any("priority" in entry for entry in events.values()):
        yield "events set one another off too often at one moment"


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
