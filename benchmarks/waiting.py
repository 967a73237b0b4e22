"""What a user waits for first: the import, and the first and second run of a command."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import ROOT, compile_bytecode
from benchmarks.problem import readings

COMMANDS = {
    "simulate am2 --until 10 --method sde --paths 10000 --dt 0.01": (),
    "estimate am2 run.csv --method ukf": (),
    "fit am2 run.csv --free mu1_max,mu2_max": ("--no-report",),
}


@contextlib.contextmanager
def scratch_project() -> Iterator[tuple[Path, Callable[..., float]]]:
    """A folder with an empty cache, and what times Python there, with so many `rows` in run.csv."""
    compile_bytecode()
    with tempfile.TemporaryDirectory() as folder:
        search = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache", "PYTHONPATH": search}

        def seconds(*arguments: str, rows: int = 20) -> float:
            table = np.column_stack([0.1 * np.arange(1, rows + 1), readings(rows)])
            np.savetxt(Path(folder, "run.csv"), table, "%.5g", ",", header="time,S1,S2", comments="")
            start = time.perf_counter()
            subprocess.run([sys.executable, *arguments], cwd=folder, env=settings, capture_output=True, check=True)
            return time.perf_counter() - start

        yield Path(folder), seconds


def measure() -> dict[str, tuple[float | None, float]]:
    """The seconds of the first run, with nothing in the cache, and the median of three later ones."""
    with scratch_project() as (_, seconds):

        def again(*arguments: str) -> float:
            return float(np.median([seconds(*arguments) for _ in range(3)]))

        waits: dict = {f"import {name}": (None, again("-c", f"import {name}")) for name in ("jax", "bioreactor_jax")}
        for command, variants in COMMANDS.items():
            arguments = ["-m", "bioreactor_jax", *command.split()]
            waits[f"bioreactor {command}"] = (seconds(*arguments), again(*arguments))
            waits |= {f"bioreactor {command} {flag}": (None, again(*arguments, flag)) for flag in variants}
        return waits
