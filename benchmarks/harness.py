"""Time contenders in turns, each in a process of its own, so that a change in the machine's load falls on all."""

import compileall
import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.workloads import Peer, Workload

ROOT = Path(__file__).parents[1]
OURS = "bioreactor_jax"


def _started(workload: Workload, peer: Peer) -> subprocess.Popen:
    module, task, python = f"peers.{peer.name.lower().replace('-', '_')}_peer", workload.task, Path(sys.executable)
    if peer.name == OURS or peer.source or peer.changes or peer.python:
        module, python = "ours", Path(peer.python or python)
    elif peer.name != "C":
        python = ROOT / ".peers" / peer.name.lower() / "bin" / "python"
        if not python.exists():
            raise SystemExit(f"{peer.name} is not installed. Run: make peers")
    arguments = json.dumps(workload.arguments | (peer.changes or {}) | ({"paths": peer.paths} if peer.paths else {}))
    # On a GPU, the first worker would otherwise take most of its memory.
    settings = os.environ | {"JAX_ENABLE_X64": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    settings["BENCHMARK_SOURCE"] = peer.source or ""
    if workload.task == "best_feed" and peer.name != OURS:  # SLSQP's threads would slow the peer's processes fivefold.
        settings["OPENBLAS_NUM_THREADS"] = "1"
    settings.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [str(python), "-m", "benchmarks.worker", module, task, arguments]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=ROOT, env=settings)


def _run_once(name: str, worker: Any) -> dict[str, Any]:
    print(file=worker.stdin, flush=True)
    if not (line := worker.stdout.readline()):
        raise SystemExit(f"{name} failed; its own message is above.")
    return json.loads(line)


def _tolerance(workload: Workload, peer: Peer, ours: np.ndarray) -> Any:
    if workload.task != "ode" and (paths := workload.arguments.get("paths")):
        # 4.5 standard errors of the difference of two means, which also covers that of two standard deviations.
        return 4.5 * np.tile(ours[len(ours) // 2 :], 2) * np.sqrt(1 / paths + 1 / (peer.paths or paths))
    if particles := workload.arguments.get("particles"):
        return 6 * np.sqrt(workload.arguments["readings"] / particles)
    if workload.task == "published":
        return 10 * workload.arguments["error"] * np.linalg.norm(ours)
    if workload.task == "training":  # Whether the loss was reached.
        return 0 if ours.all() else -1
    if workload.task in ("best_feed", "predictive"):
        return 1e-4 if workload.task == "best_feed" else 1e-3 * ours
    return {"unscented": 1e-3, "fit": 1e-2, "plate": 1e-2, "ode": 1e-5, "network": 1e-4, "sobol": 3e-3}[workload.task]


def check_agreement(workload: Workload, peer: Peer, ours: Any, theirs: Any) -> None:
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    if peer.name == "libroadrunner":  # Its finite differences may stall at a start. Each of ours must reach its best.
        theirs = np.full_like(theirs, theirs.min())
    if ours.shape != theirs.shape or not np.all(np.abs(theirs - ours) <= _tolerance(workload, peer, ours)):
        raise SystemExit(f"{workload.title}: {peer.name} gives {theirs}, but {OURS} gives {ours}.")


def compile_bytecode() -> None:
    """As pip has done for every peer. An editable install has none where Python may not write it."""
    compileall.compile_dir(ROOT / OURS, quiet=1)


def whole_processes(workload: Workload) -> np.ndarray:
    """The seconds from the start of a process to its first answer, (contenders, rounds). Ours comes first."""

    def once(peer: Peer) -> tuple[float, Any]:
        start = time.perf_counter()
        with _started(workload, peer) as worker:
            statistics = _run_once(peer.name, worker)["statistics"]
            return time.perf_counter() - start, statistics

    compile_bytecode()
    rounds = [list(map(once, (Peer(OURS), *workload.peers))) for _ in range(workload.rounds)]
    for peer, (_, statistics) in zip(workload.peers, rounds[0][1:], strict=True):
        check_agreement(workload, peer, rounds[0][0][1], statistics)
    return np.transpose([[seconds for seconds, _ in calls] for calls in rounds])


def measure(workload: Workload) -> dict[str, dict[str, Any]]:
    """For each contender: the seconds of its first call and of each round, its cores, and its peak memory."""
    contenders, workers, calls = (Peer(OURS), *workload.peers), {}, {}
    with ExitStack() as stack:
        for peer in contenders:
            workers[peer.name] = stack.enter_context(_started(workload, peer))
            calls[peer.name] = [_run_once(peer.name, workers[peer.name])]
        for _ in range(workload.rounds):
            for name, worker in workers.items():
                calls[name].append(_run_once(name, worker))
    ours = calls[OURS][0]["statistics"]
    if not np.isfinite(ours).all():
        raise SystemExit(f"{workload.title}: {OURS} gives {ours}.")
    for peer in workload.peers:
        check_agreement(workload, peer, ours, calls[peer.name][0]["statistics"])
    return {
        name: {
            "first": own[0]["seconds"],
            "seconds": [call["seconds"] for call in own[1:]],
            "cores": float(np.median([call["cores"] for call in own[1:] or own])),
            "bytes": own[-1]["bytes"],
        }
        for name, own in calls.items()
    }
