"""python -m benchmarks.decisions [--write]: the best feed, predictive control and Sobol indices, against peers."""

import numpy as np

from benchmarks import harness
from benchmarks.tables import markdown, ratio, rounded, run_parts
from benchmarks.workloads import Peer, Workload

CASADI, DO_MPC = (Peer("CasADi", 3),), (Peer("do-mpc", 10),)
WORKLOADS = [
    Workload("Secreted protein, 32 starts", "best_feed", {"name": "protein", "starts": 32, "steps": 20}, CASADI),
    Workload("Induced protein, 32 starts", "best_feed", {"name": "induced", "starts": 32, "steps": 5}, CASADI),
    Workload("100 control steps", "predictive", {"periods": 100, "scenarios": False}, DO_MPC),
    Workload("The same over 9 scenarios", "predictive", {"periods": 100, "scenarios": True}, DO_MPC),
    Workload("Sobol indices of the digester, 65,536 runs", "sobol", {"samples": 8192}, (Peer("SALib", 20),)),
]


def decisions() -> str:
    rows = []
    for workload in WORKLOADS:
        [peer], measured = workload.peers, harness.measure(workload)
        ours, theirs = (measured[name]["seconds"] for name in (harness.OURS, peer.name))
        speed = ratio(theirs, ours) + ", **missed**" * bool(np.median(np.divide(theirs, ours)) < peer.target)
        seconds = [*map(np.median, (ours, theirs)), *harness.whole_processes(workload._replace(rounds=1))[:, 0]]
        rows.append([workload.title, peer.name, speed, f"{peer.target:g}", *map(rounded, seconds)])
    heads = "Work | Peer | Times as fast | Target | Ours (s) | The peer (s)"
    return markdown(f"{heads} | Ours from nothing (s) | The peer from nothing (s)", rows)


if __name__ == "__main__":
    run_parts(__doc__, decisions)
