"""Check every kernel on this machine's GPU against its CPU, and print their speed."""

import argparse
import json
import os
import subprocess
import sys
from typing import Any

import jax
import numpy as np

from bioreactor_jax.cli.kernels import KERNELS
from bioreactor_jax.errors import NumericalError, unknown
from bioreactor_jax.simulation.steppers.methods import checked_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kernels", nargs="*", metavar="KERNEL", help=f"any of {', '.join(KERNELS)} (default: all)")
    parser.add_argument(
        "--paths", type=float, default=100_000, help="the size of the largest ensembles (default: 100000)"
    )


def _measured(name: str, paths: int, settings: dict[str, str]) -> dict[str, Any]:
    """Time a kernel in a separate process, since a process has only one default device."""
    command = [sys.executable, "-m", "bioreactor_jax.cli.kernels", name, str(paths)]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=False)
    if done.returncode:
        raise NumericalError(
            (done.stderr.strip() or f"its process ended with the status {done.returncode}").splitlines()[-1]
        )
    return json.loads(done.stdout.splitlines()[-1])


def run(options: argparse.Namespace) -> None:
    for name in set(options.kernels).difference(KERNELS):
        raise unknown("kernel", name, KERNELS)
    paths, device = checked_count("--paths", options.paths, 1000), jax.devices()[0]
    label = "as for a GPU" if device.platform == "cpu" else device.device_kind
    if device.platform == "cpu":
        print(
            "JAX finds no GPU, so the programs that one would run are run on the CPU. That says nothing of its speed."
        )
    # This process has the GPU open too, so the child process must not preallocate most of its memory.
    sides = (
        {"JAX_PLATFORMS": "cpu", "BIOREACTOR_PLAIN_XLA": "0"},
        {"BIOREACTOR_PLAIN_XLA": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
    )
    heading, failed = f"{label} (s)", []
    print(f"{'kernel':20}{'CPU (s)':>10}  {heading}  times as fast  error / tolerance")
    for name in options.kernels or KERNELS:
        try:
            cpu, other = (_measured(name, paths, settings) for settings in sides)
        except NumericalError as error:
            failed.append(name)
            print(f"{name:20}failed: {error}", flush=True)
            continue
        gap = np.max(np.abs(np.subtract(other["values"], cpu["values"])) / cpu["allowed"])
        failed += [] if gap <= 1 else [name]
        times = (
            f"{cpu['seconds']:10.3g}  {other['seconds']:{len(heading)}.3g}  {cpu['seconds'] / other['seconds']:13.3g}"
        )
        print(f"{name:20}{times}  {gap:18.2g}  {'agrees' if gap <= 1 else 'DIFFERS'}", flush=True)
    if failed:
        raise NumericalError(f"these kernels failed, or differ from the CPU: {', '.join(failed)}.")
