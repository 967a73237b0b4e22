"""python -m benchmarks.decisions [--write]: the best feed, control, Sobol indices and training, against peers."""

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


def training() -> str:
    rows = []
    for title, loss, target in (("chi2 of 300, which ours ends just below", 300, 5), ("336, the noise alone", 336, 0)):
        measured = harness.measure(Workload(title, "training", {"loss": loss}, (Peer("diffrax", target),), rounds=2))
        ours, theirs = measured[harness.OURS], measured["diffrax"]
        speed = ratio(theirs["seconds"], ours["seconds"])
        speed += ", **missed**" * bool(np.median(np.divide(theirs["seconds"], ours["seconds"])) < target)
        seconds = [np.median(ours["seconds"]), np.median(theirs["seconds"]), ours["first"], theirs["first"]]
        rows.append([title, speed, f"{target or 'none'}", *map(rounded, seconds)])
    heads = "The peer stops at | Times as fast | Target | Ours (s) | The peer (s)"
    return markdown(f"{heads} | Our first call (s) | The peer's first call (s)", rows)


if __name__ == "__main__":
    run_parts(__doc__, decisions, training)
