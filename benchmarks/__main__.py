"""python -m benchmarks [WORKLOAD ...] [--write]"""

import argparse
import json

from benchmarks import harness, tables, waiting
from benchmarks.workloads import COMPARED, ENLARGED

WORKLOADS = COMPARED | ENLARGED
NAMES = [*WORKLOADS, "waiting"]
SAVED = harness.ROOT / "results" / "benchmarks.json"

parser = argparse.ArgumentParser(description="Time the workloads against their peers, in float64.")
parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(NAMES)} (default: all)")
parser.add_argument("--write", action="store_true", help="put the latest measurement of each in the docs")
options = parser.parse_args()
if unknown := set(options.workloads) - set(NAMES):
    parser.error(f"unknown workload {', '.join(unknown)}")

results = json.loads(SAVED.read_text()) if SAVED.exists() else {}
SAVED.parent.mkdir(exist_ok=True)
for name in options.workloads or NAMES:
    results[name] = harness.measure(WORKLOADS[name]) if name in WORKLOADS else waiting.measure()
    SAVED.write_text(json.dumps(results, indent=1))
    table = tables.compared if name in COMPARED else tables.enlarged if name in ENLARGED else tables.waiting
    print(table({name: results[name]}), end="\n\n", flush=True)
if options.write:
    if missing := [name for name in NAMES if name not in results]:
        parser.error(f"the page needs every workload, and these were never run: {' '.join(missing)}")
    tables.write_page(results, tables.PAGE)
    tables.fill_in(harness.ROOT / "README.md", {"headline": tables.headline(results)})
