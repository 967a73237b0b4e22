"""python -m benchmarks.scaling [PART ...] [--write]: what large models, gradients and a loop of one's own cost."""

import numpy as np

from benchmarks import harness
from benchmarks.harness import OURS
from benchmarks.tables import markdown, ratio, rounded, run_parts
from benchmarks.workloads import COMPARED, Peer, Workload

METHODS = {
    "ODE": "ode",
    "Euler-Maruyama": "sde 0.01",
    "Adaptive diffusion": "sde",
    "Tau-leap": "tau-leap 0.01",
    "Adaptive tau-leap": "tau-leap",
    "Unscented filter": "ukf",
}
WEIGHTS = (50, 1000, 10_000)
GRADIENT = Peer("gradient", changes={"gradient": True})


def _seconds(own: dict) -> str:
    return rounded(np.median(own["seconds"]))


def building() -> str:
    def first_call(species: int, method: str) -> float:
        return harness.measure(Workload("", "building", {"species": species, "method": method}, rounds=0))[OURS][
            "first"
        ]

    rows = []
    for title, method in METHODS.items():
        small, large = np.transpose([[first_call(species, method) for species in (10, 100)] for _ in range(2)])
        seconds = [np.median(small), np.median(large), first_call(500, method)]
        rows.append([title, *map(rounded, seconds), ratio(large, small, 3)])
    return markdown(
        "Method | 10 species (s) | 100 species (s) | 500 species (s) | 100 over 10 (target: at most 3)", rows
    )


def gradients() -> str:
    cases = [(f"ODE, {count:,} weights", "network", {"weights": count}, 41, 8) for count in WEIGHTS]
    particles = {"particles": 10_000, "readings": 100}
    cases.append(("Particle filter, 6 parameters", "particle_filter", particles, 9, 5))
    cases.append(
        ("Particle filter, 600 weights", "particle_filter", particles | {"weights": 600, "readings": 20}, 5, 5)
    )
    rows = []
    for title, task, arguments, rounds, limit in cases:
        run, gradient = harness.measure(Workload(title, task, arguments, (GRADIENT,), rounds)).values()
        costs = [_seconds(run), _seconds(gradient), rounded(gradient["first"]), f"{gradient['bytes'] / 1e6:.0f}"]
        rows.append([title, *costs, ratio(gradient["seconds"], run["seconds"], limit), str(limit)])
    return markdown("Likelihood | Run (s) | Gradient (s) | Its first call (s) | Memory (MB) | Runs | Target", rows)


def diffrax() -> str:
    rows = []
    for count in WEIGHTS:
        arguments = {"weights": count, "gradient": True, "error": 1e-7}
        ours, theirs = harness.measure(Workload("", "network", arguments, (Peer("diffrax"),), 41)).values()
        rows.append([f"{count:,}", _seconds(ours), _seconds(theirs), ratio(ours["seconds"], theirs["seconds"], 1)])
    return markdown("Weights | Ours (s) | diffrax (s) | Ours over diffrax (target: at most 1)", rows)


def own_loop() -> str:
    workload = COMPARED["diffusion"]._replace(peers=(Peer("scan", changes={"own_scan": True}),), rounds=7)
    ours, scan = harness.measure(workload).values()
    row = [_seconds(ours), _seconds(scan), ratio(scan["seconds"], ours["seconds"], 2)]
    return markdown("`simulate` (s) | A `lax.scan` (s) | The scan over `simulate` (target: at most 2)", [row])


run_parts(__doc__, building, gradients, diffrax, own_loop)
