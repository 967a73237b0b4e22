"""What is known before the new experiment."""

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.model.model import Model
from bioreactor_jax.planning import criteria
from bioreactor_jax.planning.sensitivity import values_and_scales


def known_from_fit(fit: Fit | None, titles: tuple[str, ...]) -> np.ndarray:
    """Return a fit's information matrix for these names, with its other values marginalised out."""
    if fit is None:
        return np.zeros((len(titles),) * 2)
    sizes = np.sqrt(np.diag(fit.information))
    sizes = np.where(sizes == 0, 1, sizes)
    known, others = fit.information / np.outer(sizes, sizes), ~np.isin(list(fit.values), titles)
    known = known - known[:, others] @ np.linalg.pinv(known[np.ix_(others, others)]) @ known[others]
    placing = np.array([[title == label for label in fit.values] for title in titles]) * sizes
    return placing @ known @ placing.T


def plausible_values(
    model: Model, titles: tuple[str, ...], before: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Draw values that are log-normal about the model's, in antithetic pairs, and clipped to their bounds."""
    if vague := [title for title, variance in zip(titles, criteria.variances(before), strict=True) if not variance < 4]:
        raise InputError(f"`draws` needs a fit or earlier experiments that know {', '.join(vague)} at least roughly.")
    shifts = random.multivariate_normal(np.zeros(len(titles)), np.linalg.inv(before), -(-count // 2), method="eigh")
    shifts, values = np.vstack([shifts, -shifts])[:count], values_and_scales(model, titles)[0]
    entries = model.structure.declaration["parameters"]
    ends = np.array([entries.get(title, {}).get("bounds", (-np.inf, np.inf)) for title in titles]).T
    return np.clip(np.where(values == 0, shifts, values * np.exp(shifts * np.sign(values))), *ends)
