"""Twelve simulated cell cultures of seven samples each, with all rates unknown, and twenty others to predict."""

import warnings

import numpy as np

import bioreactor_jax as bj
from benchmarks import culture


def study(seed: int = 0) -> dict[str, np.ndarray]:
    """For each sensor: R2 of the other runs' readings, and how often the 90% bands hold the truth and the readings."""
    others = culture.runs(20, 1000 + seed)
    with warnings.catch_warnings(action="ignore", category=bj.BioreactorWarning):
        fitted = bj.fit(culture.hybrid(), culture.experiments(culture.runs(12, seed)), "net")
        runs = culture.experiments(others, "other")
        found = {"R2": np.array(list(bj.identification.assess(fitted, runs).r2.values()))}
        for key, noise in (("truth", False), ("readings", True)):
            bands = [bj.identification.predict(fitted, None, run, noise=noise).sensors.quantiles for run in runs]
            low, high = (np.array([list(own[level].values()) for own in bands]) for level in (0.05, 0.95))
            values = np.array([getattr(run, key).T for run in others])
            found[f"{key} in the band"] = np.mean((low <= values) & (values <= high), (0, 2))
    return found
