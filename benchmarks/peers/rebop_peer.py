"""Gillespie's method in rebop, through its Python interface. Mass action is used wherever it applies."""

import re
from collections.abc import Callable

import numpy as np
import rebop

from benchmarks.problem import SCHEMES, moments


def gillespie(model: str, paths: int, size: float) -> Callable:
    scheme, network = SCHEMES[model], rebop.Gillespie()
    for formula, jump in scheme.channels.items():
        used, made = ([name for name, step in jump.items() for _ in range(sign * step)] for sign in (-1, 1))
        if match := re.fullmatch(r"([\d.]+)( \* \w+)?", formula):
            network.add_reaction(float(match[1]) * (1 if match[2] else size), used, made)
        else:
            network.add_reaction(_in_counts(formula, size), used, made)
    start = {name: round(value * size) for name, value in scheme.start.items()}

    def run() -> np.ndarray:
        results = [network.run(start, 1.0, 1, rng=path) for path in range(paths)]
        return moments([[result[name].values[-1] / size for name in start] for result in results])

    return run


def _in_counts(formula: str, size: float) -> str:
    """A Monod or Haldane rate keeps its form if the constants of its denominator are counts too."""
    return re.sub(r"(?<=\()[\d.]+|(?<=/ )[\d.]+", lambda constant: str(float(constant[0]) * size), formula)
