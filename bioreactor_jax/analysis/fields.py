"""Exact and high-precision arithmetic, in which the rank of a matrix is unambiguous."""

import random
from fractions import Fraction
from typing import Any

import numpy as np


class Modular:
    """Exact arithmetic modulo a prime. A random point gives a wrong rank with a probability of about degree / 2^61."""

    name = "exact, modulo a prime"
    PRIME = 2**61 - 1

    def number(self, value: float) -> Any:
        ratio = Fraction(repr(float(value)))
        return ratio.numerator * self.inverse(ratio.denominator) % self.PRIME

    def near(self, value: float, generator: random.Random) -> Any:
        return generator.randrange(1, self.PRIME)

    def tidy(self, values: Any) -> Any:
        return values % self.PRIME

    def inverse(self, value: Any) -> Any:
        if value % self.PRIME == 0:
            raise ZeroDivisionError
        return pow(value, -1, self.PRIME)

    def size(self, value: Any) -> Any:
        return int(value % self.PRIME != 0)

    def fraction(self, value: Any) -> Fraction | None:
        """Return the simple fraction that `value` represents, or None if there is none."""
        for denominator in range(1, 25):
            numerator = (value * denominator + 1000) % self.PRIME - 1000
            if numerator <= 1000:
                return Fraction(numerator, denominator)
        return None


class ManyDigits(Modular):
    """300-digit arithmetic, for rate laws that are not rational. A pivot is then far above 1e-150 or far below."""

    name = "300-digit floating point"

    def __init__(self) -> None:
        import mpmath

        self.context = mpmath.mp.clone()
        self.context.dps = 300

    def number(self, value: float) -> Any:
        return self.context.mpf(repr(float(value)))

    def near(self, value: float, generator: random.Random) -> Any:
        return self.number((value or 0.5) * generator.uniform(0.9, 1.1))

    def tidy(self, values: Any) -> Any:
        return values

    def inverse(self, value: Any) -> Any:
        return 1 / self.context.mpf(value)

    def size(self, value: Any) -> Any:
        return abs(value) if abs(value) > 1e-150 else 0

    def fraction(self, value: Any) -> Fraction | None:
        ratio = Fraction(float(value)).limit_denominator(24)
        return None if self.size(value * ratio.denominator - ratio.numerator) else ratio


def null_space(field: Modular, matrix: np.ndarray) -> np.ndarray:
    """Return rows that span the null space, from the reduced echelon form. Each has a 1 in a column of its own."""
    rows = field.tidy(matrix.copy())
    pivots: list[int] = []
    for column in range(rows.shape[1]):
        done = len(pivots)
        sizes = [field.size(value) for value in rows[done:, column]]
        if any(sizes):
            best = done + sizes.index(max(sizes))
            rows[[done, best]] = rows[[best, done]]
            pivot = field.tidy(rows[done] * field.inverse(rows[done, column]))
            rows = field.tidy(rows - np.outer(rows[:, column], pivot))
            rows[done] = pivot
            pivots.append(column)
    loose = [column for column in range(rows.shape[1]) if column not in pivots]
    basis = np.eye(rows.shape[1], dtype=int).astype(object)[loose]
    basis[:, pivots] = field.tidy(-rows[: len(pivots), loose].T)
    return basis
