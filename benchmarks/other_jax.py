"""python -m benchmarks.other_jax PYTHON: time the README's workloads in an environment with another JAX."""

import argparse
import os
import subprocess
import sys

from benchmarks import harness, tables
from benchmarks.workloads import COMPARED, Peer

ROUNDS = 7
VERSIONS = "import jax, platform; print(f'JAX {jax.__version__} (Python {platform.python_version()})')"


def table(python: str) -> str:
    other, own = (
        subprocess.check_output([path, "-c", VERSIONS], text=True).strip() for path in (python, sys.executable)
    )
    rows = []
    for name, title in tables.HEADLINES.items():
        workload = COMPARED[name]._replace(peers=(Peer(other, python=python),), rounds=ROUNDS)
        found = harness.measure(workload)
        first = found[other]["first"] / found[harness.OURS]["first"]
        rows.append(
            [title, tables.ratio(found[other]["seconds"], found[harness.OURS]["seconds"]), tables.rounded(first)]
        )
    return tables.markdown(f"Work | Time with {other}, over that with {own} | The same for the first call", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=os.path.abspath, help="the interpreter of an environment that has this package")
    parser.add_argument("--write", action="store_true", help="put the table in docs/performance.md")
    options = parser.parse_args()
    print(text := table(options.python))
    if options.write:
        tables.fill_in(tables.PAGE, {"other_jax": text})
