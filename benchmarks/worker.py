"""python -m benchmarks.worker MODULE TASK ARGUMENTS: one contender, which runs once for each line that it reads."""

import importlib
import json
import os
import resource
import sys
import time

import numpy as np

answers = os.fdopen(os.dup(1), "w", buffering=1)
os.dup2(2, 1)  # What a peer prints must not pass for an answer.

module, task, arguments = sys.argv[1:]
if source := os.environ.get("BENCHMARK_SOURCE"):
    sys.path.insert(0, source)
if module == "ours":
    importlib.import_module("bioreactor_jax").configure(cache=False)
run = getattr(importlib.import_module(f"benchmarks.{module}"), task)(**json.loads(arguments))
for _ in sys.stdin:
    wall, processor = time.perf_counter(), time.process_time()
    statistics = np.asarray(run())
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    answer = {"seconds": wall, "cores": processor / wall, "bytes": peak, "statistics": statistics.ravel().tolist()}
    print(json.dumps(answer), file=answers)
