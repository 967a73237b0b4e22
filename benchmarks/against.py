"""python -m benchmarks.against REVISION [WORKLOAD ...]: time this checkout against an earlier commit of it."""

import argparse
import io
import subprocess
import tarfile
import tempfile

import numpy as np

from benchmarks import harness
from benchmarks.workloads import COMPARED, Peer, Workload

WORKLOADS = COMPARED | {
    f"ode-{culture}": Workload(f"ODE, {culture}: 4096 paths", "ode", {"culture": culture, "paths": 4096})
    for culture in ("digester", "batch", "turbidostat")
}
WORKLOADS["gradient"] = Workload(
    "Gradient of a particle filter", "particle_filter", {"particles": 10_000, "readings": 100, "gradient": True}
)
FEWEST_ROUNDS = 9

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("revision")
parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)} (default: all)")
options = parser.parse_args()
if unknown := set(options.workloads) - set(WORKLOADS):
    parser.error(f"unknown workload {', '.join(unknown)}")

with tempfile.TemporaryDirectory() as folder:
    packed = subprocess.check_output(["git", "archive", options.revision, "bioreactor_jax"], cwd=harness.ROOT)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    print("| Workload | Time, as a share of the earlier | The same for the first call |\n| --- | --- | --- |")
    for workload in map(WORKLOADS.__getitem__, options.workloads or WORKLOADS):
        earlier = Peer(options.revision, source=folder)
        found = harness.measure(workload._replace(peers=(earlier,), rounds=max(FEWEST_ROUNDS, 3 * workload.rounds)))
        now, before = found[harness.OURS], found[earlier.name]
        low, median, high = np.quantile(np.divide(now["seconds"], before["seconds"]), [0.25, 0.5, 0.75])
        first = now["first"] / before["first"]
        print(f"| {workload.title} | {median:.2f} ({low:.2f} to {high:.2f}) | {first:.2f} |", flush=True)
