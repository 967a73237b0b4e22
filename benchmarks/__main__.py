"""python -m benchmarks [WORKLOAD ...] [--rounds N]"""

import argparse

import jax

import bioreactor_jax as bj
from benchmarks.harness import compare
from benchmarks.workloads import WORKLOADS

parser = argparse.ArgumentParser(description="Time the workloads against their peers, in float64.")
parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)} (default: all)")
parser.add_argument("--rounds", type=int, default=5)
options = parser.parse_args()
if unknown := set(options.workloads) - set(WORKLOADS):
    parser.error(f"unknown workload {', '.join(unknown)}")

bj.configure(cache=False)
print(f"JAX {jax.__version__} on {jax.device_count()} {jax.default_backend()} device(s)")
for name in options.workloads or WORKLOADS:
    compare(WORKLOADS[name](), options.rounds)
