"""Ranks of small matrices whose rows and columns have units of their own."""

from collections.abc import Iterable

import numpy as np

TOLERANCE = 1e-9


def _without_units(matrix: np.ndarray) -> np.ndarray:
    """The scaling of Curtis and Reid, which brings the logarithms of the entries nearest to zero. Its result is the
    same however rows and columns were scaled before, which that of scaling by the largest entries is not."""
    present = np.isfinite(matrix) & (matrix != 0)
    logarithms = np.log(np.abs(np.where(present, matrix, 1)))
    shares = present / np.maximum(present.sum(1, keepdims=True), 1)
    logarithms -= present * (shares * logarithms).sum(1, keepdims=True)
    columns = np.linalg.lstsq(np.diag(present.sum(0)) - shares.T @ present, logarithms.sum(0), rcond=1e-10)[0]
    return np.where(present, np.sign(matrix) * np.exp(logarithms - columns + (shares @ columns)[:, None]), matrix)


def equilibrated(matrix: np.ndarray) -> np.ndarray:
    """With rows and columns scaled until the largest entry of each is near one."""
    scaled = _without_units(np.asarray(matrix, float))
    for axis in (1, 0) * 4:
        largest = np.abs(scaled).max(axis, keepdims=True, initial=0)
        scaled /= np.sqrt(np.where(largest == 0, 1, largest))
    return scaled


def independent_rows(matrix: np.ndarray, order: Iterable[int] | None = None) -> list[int]:
    """The rows, taken in `order`, that are no combination of earlier ones."""
    scaled, chosen = equilibrated(matrix), []
    basis = np.zeros((0, scaled.shape[1]))
    for index in range(len(scaled)) if order is None else order:
        rest = scaled[index] - scaled[index] @ basis.T @ basis
        rest = rest - rest @ basis.T @ basis
        if np.linalg.norm(rest) > TOLERANCE * np.linalg.norm(scaled[index]):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            chosen.append(index)
    return chosen


def rank(matrix: np.ndarray) -> int:
    return len(independent_rows(matrix))


def spanned(rows: np.ndarray, others: np.ndarray) -> list[bool]:
    """For each of `others`, whether it is a combination of `rows`."""
    return [len(rows) not in independent_rows(np.vstack([rows, other])) for other in others]


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right, with an exact zero where only rounding is left of a sum. Scaling would make that look real."""
    return np.where(np.abs(left @ right) > 1e-12 * (np.abs(left) @ np.abs(right)), left @ right, 0)


def observability_indices(slopes: np.ndarray, outputs: np.ndarray) -> list[int]:
    """For each row c of `outputs`, how many of c, cA, cA², ... add to the rank. Their sum is the rank."""
    powers = [outputs]
    for _ in slopes[1:]:
        powers.append(product(powers[-1], slopes))
    chosen = independent_rows(np.vstack(powers))
    return [sum(row % len(outputs) == index for row in chosen) for index in range(len(outputs))]
