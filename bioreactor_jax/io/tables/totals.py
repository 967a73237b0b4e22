"""Turn the log of a totaliser or a balance into a rate."""

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.schedules import Schedule

_FEWEST_FOR_NOISE = 20  # Fewer rows are too few to estimate the noise from.
_FEWEST_THINNED = 200
_NEARBY = 10  # In rows.


def rate_from_total(
    times: np.ndarray, totals: np.ndarray, direction: str | bool, tolerance: float | None
) -> tuple[Schedule, str]:
    """Return the rate of a cumulative column, and a sentence on how it was found.

    The rate is never negative, and is zero after the last row. `times` must be sorted.
    """
    if np.ptp(times) == 0:
        raise InputError("a cumulative column needs values at two times or more.")
    noise, extent, told = _noise(totals), np.ptp(totals), list[str]()
    threshold = 3 * noise if extent < 4 * noise else min(3 * noise, 0.1 * extent)
    threshold = threshold if len(times) >= _FEWEST_FOR_NOISE else 0.05 * extent
    if len(times) >= _FEWEST_FOR_NOISE and extent < 3 * noise and abs(totals[-1] - totals[0]) < 2 * noise:
        return Schedule(times[[0, -1]], np.zeros(2)), "it does not move beyond its noise"
    rising = _rises(totals, threshold) if direction is True else direction == "rising"
    lost, leaps = _dropouts(totals, rising, threshold)
    if lost.any():
        told.append(f"its {lost.sum()} row(s) of zero from t = {times[lost][0]:.6g} on count as missing")
        times, totals, leaps = times[~lost], totals[~lost], leaps[~lost]
    steps, broken = _flowing(times, totals, rising, threshold, leaps[1:])
    if broken.any():
        moments = ", ".join(f"{time:.6g}" for time in times[1:][broken][:5]) + ", ..." * bool(broken.sum() > 5)
        told.append(f"its jumps at t = {moments} count as {'resets' if rising else 'refills'}, with the flow going on")
    if ((steps > threshold) & (np.diff(times) == 0)).any():
        told.append("a step within one time is spread over the interval before it, and may be better read as a dose")
    if len(steps) >= _FEWEST_FOR_NOISE and steps.max() > max(steps.sum() / 3, threshold):
        told.append(f"{steps.max():.3g} of it comes in one step, at t = {times[steps.argmax() + 1]:.6g}")
    curve, last = np.append(0, np.cumsum(steps)), np.append(True, np.append(np.diff(times)[1:] > 0, True))
    last[1:] &= times[1:] > times[0]
    times, curve = times[last], curve[last]
    if noisy := bool((np.diff(curve) < 0).any()):
        from scipy.optimize import isotonic_regression

        curve = isotonic_regression(curve).x
        told.append("small steps back count as noise")
    total = curve[-1] - curve[0]
    if tolerance is None:
        # If the total never steps back, what looks like noise may be the pulses of a pump.
        tolerance = np.clip(noise, 1e-6 * total, (1e-2 if noisy else 1e-3) * total) * (len(times) >= _FEWEST_THINNED)
    kept = _corners(times, curve, tolerance) if tolerance > 0 else np.ones(len(times), bool)
    told += [f"{kept.sum() - 1} straight pieces follow it within {tolerance:.2g}"] * (not kept.all())
    rates = np.maximum(np.diff(curve[kept]), 0) / np.diff(times[kept])
    whole = f"it {'rises' if rising else 'falls'} by {total:.6g} in all"
    return Schedule(times[kept], np.append(rates, 0)), "; ".join([whole, *told])


def _noise(totals: np.ndarray) -> float:
    """Estimate the noise of a reading: three standard deviations, plus the resolution if readings are rounded."""
    steps = np.diff(totals)
    scatter = 1.48 * np.median(np.abs(np.diff(steps))) / np.sqrt(6) if len(totals) > 2 else 0
    if len(totals) < _FEWEST_THINNED:  # With few rows, boluses can look like scatter, so use the smallest steps.
        scatter = min(scatter, np.quantile(np.abs(steps), 0.25) / 0.45)
    digit = np.abs(steps[steps != 0]).min(initial=np.inf)
    digits = steps / digit
    flickers = min(np.sum(np.abs(digits - side) < 1e-3) for side in (-1, 1)) >= 5
    rounded = (flickers or digit < 0.01 * np.ptp(totals)) and np.abs(digits - np.round(digits)).max() < 1e-3
    return 3 * scatter + (digit if rounded else 0)


def _rises(totals: np.ndarray, threshold: float) -> bool:
    """Return whether the total mostly rises, judged at the shortest lag at which its changes often exceed the noise."""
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


def _dropouts(totals: np.ndarray, rising: bool, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Return two masks: rows at zero because the bottle was lifted or the signal lost, and rows just after a tare.

    A jump to or from zero counts only if it is far larger than any step of the flow.
    """
    lost, tared = np.zeros((2, len(totals)), bool)
    zero, steps = np.abs(totals) <= threshold, np.diff(totals) * (1 if rising else -1)
    largest = 3 * max(steps[zero[1:] == zero[:-1]].max(initial=0), threshold)
    edges = np.flatnonzero(np.diff(zero, prepend=False, append=False)).reshape(-1, 2)
    for first, end in edges if len(totals) >= _FEWEST_FOR_NOISE else ():
        if rising:
            returns = first > 0 and end < len(totals) and totals[end] >= totals[first - 1] - threshold
            lost[first:end] = end < len(totals) and steps[end - 1] > largest and (returns or end <= 2)
        elif first > 0 and steps[first - 1] > largest:
            tared[first] = end < len(totals) and totals[end] < 0
            lost[first:end] = not tared[first]
    return lost & (np.sum(~lost) > 1), tared


def _flowing(
    times: np.ndarray, totals: np.ndarray, rising: bool, threshold: float, tared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the amount that flowed between successive rows, and a mask of the steps where it had to be estimated."""
    steps, few = np.diff(totals) * (1 if rising else -1), len(times) < _FEWEST_THINNED
    counts = rising and totals.min() + threshold >= 0 and totals.min() <= 0.05 * totals.max()
    again = (totals[1:] < totals[:-1] / 2) & counts
    broken = (steps < -threshold) | tared | (again & (len(times) < _FEWEST_FOR_NOISE))
    for row in np.flatnonzero(broken).tolist() if len(times) >= _FEWEST_FOR_NOISE else ():
        # A jump that is undone within a few rows is a disturbance, such as a hand on the balance.
        for other in range(max(row - _NEARBY, 0), min(row + _NEARBY + 1, len(steps))):
            if abs(steps[other] + steps[row]) < -0.1 * steps[row] and not few:
                broken[min(other, row) : max(other, row) + 1] = True
    spans = np.diff(times)
    sound = np.flatnonzero(~broken & (spans > 0))
    if not len(sound) or (broken.sum() > 1 and steps[sound].sum() <= 0):
        raise InputError(f"the column never {'rises' if rising else 'falls'}, though `cumulative` says so.")
    flowed, reach = steps.copy(), 1 if len(times) < _FEWEST_FOR_NOISE else 2 if few else _NEARBY
    for row in np.flatnonzero(broken).tolist():
        place = np.searchsorted(sound, row)
        near = sound[max(place - reach, 0) : place + reach]
        going_on = max(np.median(steps[near] / spans[near]), 0) * spans[row]
        counted = max(totals[row + 1], 0) * again[row]
        # A counter that is read by hand is reset at the reading. A logged one is reset between two rows.
        flowed[row] = counted if counted and len(times) < _FEWEST_FOR_NOISE else max(going_on, counted * few)
    return flowed, broken


def _corners(times: np.ndarray, curve: np.ndarray, tolerance: float) -> np.ndarray:
    """Return a mask of a few points whose polyline stays within `tolerance` of the curve (Ramer-Douglas-Peucker)."""
    kept = np.zeros(len(times), bool)
    kept[[0, -1]] = True
    while (errors := np.abs(curve - np.interp(times, times[kept], curve[kept]))).max() > tolerance:
        worst = np.maximum.reduceat(errors, np.flatnonzero(kept))[np.cumsum(kept) - 1]
        kept |= (errors == worst) & (errors > tolerance)
    return kept
