"""Check whether a design's standard errors still hold if the model's values are slightly wrong."""

import contextlib

import numpy as np

from bioreactor_jax.errors import InputError, NumericalError, collected_warnings
from bioreactor_jax.model.model import Model
from bioreactor_jax.planning import criteria
from bioreactor_jax.planning.result import Design
from bioreactor_jax.planning.sensitivity import information, values_and_scales

ERROR, TRIALS, MOST_LOSS = 0.01, 6, 2.0


def fragility(
    design: Design, model: Model, before: np.ndarray, factor: float, random: np.random.Generator
) -> list[str]:
    """Return a warning if small errors in the values would spoil the design.

    The search likes to sample where a curve is steepest, even if a tiny error moves that point to another time.
    """
    titles, found = tuple(design.values), []
    values, scales = values_and_scales(model, titles)
    for signs in random.choice([-1, 1], (TRIALS, len(titles))):
        with contextlib.suppress(InputError, NumericalError), collected_warnings():
            moved = model.set(dict(zip(titles, values * (1 + ERROR * signs), strict=True)))
            gained = information(moved, design.experiment, titles) * np.outer(scales, scales) / factor
            found.append(scales * np.sqrt(criteria.variances(before + gained)))
    promised = np.array(list(design.sd_after.values()))
    if not found or not np.isfinite(promised).all():
        return []
    losses = np.median(found, 0) / promised
    return [
        f"This design is fragile: if the values are off by {ERROR:.0%}, the standard error of "
        f"{titles[losses.argmax()]} is {losses.max():.2g} times the one promised. Use `draws` for a robust design."
    ] * bool(losses.max() > MOST_LOSS)
