"""Resume a long ensemble simulation where it was interrupted."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics.trees import real_type
from bioreactor_jax.simulation.paths import Paths
from bioreactor_jax.storage import archive


class EnsembleCheckpoint:
    """A file of the outputs so far and of the carry. The same call, made again, resumes from the last saved time.

    It may resume on other devices or machines. A file from any other simulation is refused, and left as it is.
    """

    def __init__(self, path: str | os.PathLike) -> None:
        self.path = Path(path)
        self._identity: dict[str, str] = {}

    def load(self, paths: Paths, model: Model, knots: Knot) -> tuple[list[np.ndarray], Iterator[np.ndarray]] | None:
        self._identity = archive.fingerprints(
            {
                "precision": real_type().name,
                "model": model,
                "method or step": paths.stepper,
                "number of paths": paths.count,
                "seed": (paths.stream, paths.draw),
                "origin": list((paths.given or {}).items()),
                "set of times, inputs or events": knots,
                "choice of quantiles or kept paths": (paths.levels, paths.keep),
            }
        )
        if not self.path.exists():
            return None
        leaves = self._leaves()
        return list(itertools.islice(leaves, int(next(leaves)))), leaves

    def _leaves(self) -> Iterator[np.ndarray]:
        """Yield the number of outputs, and then the leaves one at a time, so that memory need not hold them twice."""
        with archive.opened(self.path, self._identity) as (header, arrays):
            yield header["outputs"]
            yield from (arrays[f"leaf {number}"] for number in range(len(arrays) - 1))

    def save(self, outputs: list[np.ndarray], carry: Iterable[np.ndarray]) -> None:
        leaves = ((f"leaf {number}", leaf) for number, leaf in enumerate(itertools.chain(outputs, carry)))
        archive.write(self.path, self._identity | {"outputs": len(outputs)}, leaves)
