"""The loop in diffusion.c, built for this very processor."""

import ctypes
import functools
import platform
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.problem import moments


def diffusion(model: str, paths: int, steps: int) -> Callable:
    def built() -> ctypes.CDLL:
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
        flags += ["-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(["gcc", *flags, "-c", Path(__file__).with_name("diffusion.c")], cwd=folder, check=True)
            subprocess.run(
                ["gcc", "-shared", "-fopenmp", "-o", "loop.so", "diffusion.o", "-lm"], cwd=folder, check=True
            )
            return ctypes.CDLL(f"{folder}/loop.so")

    library = functools.cache(built)

    def run() -> np.ndarray:
        final = np.empty((4, paths))
        library().run(ctypes.c_void_p(final.ctypes.data), paths, steps)
        return moments(final.T)

    return run
