"""Time contenders in turns, so that a change in the machine's load falls on all of them."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

OURS = "bioreactor_jax"


class Workload(NamedTuple):
    """Each contender returns the same statistics, which must agree to within `tolerance`."""

    title: str
    work: float
    unit: str
    contenders: dict[str, Callable[[], Any]]
    tolerance: Any


def _timed(contender: Callable[[], Any]) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    statistics = np.asarray(jax.block_until_ready(contender()))
    return time.perf_counter() - start, statistics


def compare(workload: Workload, rounds: int) -> None:
    first = {name: _timed(contender) for name, contender in workload.contenders.items()}
    for name, (_, statistics) in first.items():
        if not np.all(np.abs(statistics - first[OURS][1]) <= workload.tolerance):
            raise SystemExit(f"{workload.title}: {name} gives {statistics}, but {OURS} gives {first[OURS][1]}.")
    seconds = np.array([[_timed(contender)[0] for contender in workload.contenders.values()] for _ in range(rounds)])
    print(f"\n{workload.title}\n  statistics: {np.round(first[OURS][1].ravel()[:8], 4)}")
    for name, own in zip(workload.contenders, seconds.T, strict=True):
        ratios = own / seconds[:, 0]
        speed = f"{workload.work / np.median(own):10.3g} {workload.unit}/s"
        ratio = f"   ours is {np.median(ratios):.2f} times as fast ({ratios.min():.2f} to {ratios.max():.2f})"
        print(
            f"  {name:24}{np.median(own):8.4f} s {speed}   first call {first[name][0]:5.1f} s{ratio * (name != OURS)}"
        )
