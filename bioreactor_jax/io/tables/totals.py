"""Turn the log of a totaliser or a balance into a rate."""

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.schedules import Schedule

_FEWEST_FOR_NOISE = 20  # Fewer rows say nothing of their own noise.
_FEWEST_THINNED = 200
_NEARBY = 10  # Rows.


def rate_from_total(
    times: np.ndarray, totals: np.ndarray, direction: str | bool, tolerance: float | None
) -> tuple[Schedule, str]:
    """A rate that is never negative and ends with the log, and a sentence on how it was found. `times` are sorted."""
    last = np.append(np.diff(times) > 0, True)
    times, totals = times[last], totals[last]
    if len(times) < 2:
        raise InputError("a cumulative column needs values at two times or more.")
    noise = _noise(totals)
    threshold = min(3 * noise, 0.1 * np.ptp(totals)) if len(times) >= _FEWEST_FOR_NOISE else 0.05 * np.ptp(totals)
    rising = _rises(totals, threshold) if direction is True else direction == "rising"
    steps = np.diff(totals) * (1 if rising else -1)
    broken = _broken(steps, threshold)
    if broken.all():
        raise InputError(f"the column never {'rises' if rising else 'falls'}, though `cumulative` says so.")
    steps = np.where(broken, _bridged(times, steps, broken), steps)
    if rising and totals.min() + threshold >= 0 and totals.min() <= 0.05 * totals.max():  # It counts from zero again.
        restarted = broken & (np.diff(totals) < 0) & (totals[1:] > threshold) & (totals[1:] < totals[:-1] / 2)
        steps = np.where(restarted & (len(times) < _FEWEST_THINNED), totals[1:], steps)
    curve = raw = np.append(0, np.cumsum(steps))
    if (steps < 0).any():
        from scipy.optimize import isotonic_regression

        curve = isotonic_regression(raw).x
    total = curve[-1] - curve[0]
    if tolerance is None:
        # With no step back, what looks like noise may be the pulses of a pump.
        most = 1e-3 if curve is raw else 1e-2
        tolerance = np.clip(noise, 1e-6 * total, most * total) if len(times) >= _FEWEST_THINNED else 0
    kept = _corners(times, curve, tolerance) if tolerance > 0 else np.ones(len(times), bool)
    rates = np.maximum(np.diff(curve[kept]), 0) / np.diff(times[kept])
    told = [f"it {'rises' if rising else 'falls'} by {total:.6g} in all"]
    if broken.any():
        moments = ", ".join(f"{time:.6g}" for time in times[1:][broken][:5]) + ", ..." * bool(broken.sum() > 5)
        told.append(f"its jumps at t = {moments} count as {'resets' if rising else 'refills'}, with the flow going on")
    told += ["small steps back count as noise"] * (curve is not raw)
    told += [f"{kept.sum() - 1} straight pieces follow it within {tolerance:.2g}"] * (not kept.all())
    return Schedule(times[kept], np.append(rates, 0)), "; ".join(told)


def _noise(totals: np.ndarray) -> float:
    """Three standard deviations of a reading, and its last digit."""
    steps = np.abs(np.diff(totals))
    scatter = 1.48 * np.median(np.abs(np.diff(totals, 2))) / np.sqrt(6) if len(totals) > 2 else 0
    digit = steps[steps > 0].min(initial=np.inf)
    rounded = digit < 0.01 * np.ptp(totals) and np.abs(steps / digit - np.round(steps / digit)).max() < 1e-3
    return 3 * scatter + (digit if rounded else 0)


def _rises(totals: np.ndarray, threshold: float) -> bool:
    """The way that it goes most of the time, over the fewest rows in which it mostly moves by more than its noise."""
    counts = []
    for lag in 2 ** np.arange(max(1, int(np.log2(len(totals))))):
        steps = totals[lag:] - totals[:-lag]
        counts.append((np.sum(steps > threshold), np.sum(steps < -threshold)))
        if sum(counts[-1]) >= len(steps) / 4:
            break
    up, down = counts[-1]
    if min(up, down) > max(up, down) / 2:
        raise InputError('it both rises and falls. Say which is the flow, with cumulative = "rising" or "falling".')
    return bool(up >= down)


def _broken(steps: np.ndarray, threshold: float) -> np.ndarray:
    """The steps back, and near them any leap forward, as when a bottle is lifted off the balance and put back."""
    broken = steps < -threshold
    usual = max(np.median(np.abs(steps)), threshold / 10)
    for row in np.flatnonzero(broken).tolist() if len(steps) >= _FEWEST_FOR_NOISE else ():
        near = slice(max(row - _NEARBY, 0), row + _NEARBY + 1)
        for leap in (np.flatnonzero(steps[near] > max(20 * usual, -0.1 * steps[row])) + near.start).tolist():
            broken[min(leap, row) : max(leap, row) + 1] = True
    return broken


def _bridged(times: np.ndarray, steps: np.ndarray, broken: np.ndarray) -> np.ndarray:
    """For each broken step, what the rate around it would have brought."""
    spans, sound, bridged = np.diff(times), np.flatnonzero(~broken), np.zeros(len(steps))
    reach = _NEARBY if len(steps) >= _FEWEST_THINNED else 1
    for row, place in zip(np.flatnonzero(broken), np.searchsorted(sound, np.flatnonzero(broken)), strict=True):
        near = sound[max(place - reach, 0) : place + reach]
        bridged[row] = max(np.median(steps[near] / spans[near]), 0) * spans[row]
    return bridged


def _corners(times: np.ndarray, curve: np.ndarray, tolerance: float) -> np.ndarray:
    """Few points through which straight lines stay that near to the curve (Ramer, Douglas and Peucker)."""
    kept = np.zeros(len(times), bool)
    kept[[0, -1]] = True
    while (errors := np.abs(curve - np.interp(times, times[kept], curve[kept]))).max() > tolerance:
        worst = np.maximum.reduceat(errors, np.flatnonzero(kept))[np.cumsum(kept) - 1]
        kept |= (errors == worst) & (errors > tolerance)
    return kept
