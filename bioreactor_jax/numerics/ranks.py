"""Ranks of small matrices whose rows and columns have units of their own."""

from collections.abc import Iterable

import numpy as np

TOLERANCE = 1e-9


def _without_units(matrix: np.ndarray) -> np.ndarray:
    """Scale rows and columns to bring the logarithms of the entries nearest to zero (Curtis and Reid).

    Unlike scaling by the largest entries, the result does not depend on how rows and columns were scaled before.
    """
    present = np.isfinite(matrix) & (matrix != 0)
    logarithms = np.log(np.abs(np.where(present, matrix, 1)))
    shares = present / np.maximum(present.sum(1, keepdims=True), 1)
    logarithms -= present * (shares * logarithms).sum(1, keepdims=True)
    columns = np.linalg.lstsq(np.diag(present.sum(0)) - shares.T @ present, logarithms.sum(0), rcond=1e-10)[0]
    return np.where(present, np.sign(matrix) * np.exp(logarithms - columns + (shares @ columns)[:, None]), matrix)


def equilibrated(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix with rows and columns scaled until the largest entry of each is near one."""
    scaled = _without_units(np.asarray(matrix, float))
    for axis in (1, 0) * 4:
        largest = np.abs(scaled).max(axis, keepdims=True, initial=0)
        scaled /= np.sqrt(np.where(largest == 0, 1, largest))
    return scaled


def independent_rows(matrix: np.ndarray, order: Iterable[int] | None = None) -> list[int]:
    """Return the indices of the rows, taken in `order`, that are not linear combinations of earlier ones."""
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
    """Return left @ right, with exact zeros where a sum cancels to rounding error, which scaling would magnify."""
    return np.where(np.abs(left @ right) > 1e-12 * (np.abs(left) @ np.abs(right)), left @ right, 0)


def observability_indices(slopes: np.ndarray, outputs: np.ndarray) -> list[int]:
    """For each row c of `outputs`, how many of c, cA, cA², ... add to the rank. Their sum is the rank."""
    powers = [outputs]
    for _ in slopes[1:]:
        powers.append(product(powers[-1], slopes))
    chosen = independent_rows(np.vstack(powers))
    return [sum(row % len(outputs) == index for row in chosen) for index in range(len(outputs))]
