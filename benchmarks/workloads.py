"""What is timed, against whom, and how many times as fast we mean to be."""

from typing import Any, NamedTuple


class Peer(NamedTuple):
    name: str
    target: float | None = None
    paths: int | None = None  # A slow peer runs only so many, and its time is scaled up.
    source: str | None = None  # The folder of another version of this package.
    changes: dict[str, Any] | None = None  # This package itself, with these arguments changed.
    python: str | None = None  # This package itself, under the interpreter of another environment.


class Workload(NamedTuple):
    """`task` names a function of `ours` and of each peer's module, which takes the `arguments`."""

    title: str
    task: str
    arguments: dict[str, Any]
    peers: tuple[Peer, ...] = ()
    rounds: int = 3


def _diffusion(model: str, paths: int, steps: int) -> tuple[str, dict]:
    return "diffusion", {"model": model, "paths": paths, "steps": steps}


def _leaps(model: str, paths: int, size: float) -> tuple[str, dict]:
    return "tau_leap", {"model": model, "paths": paths, "steps": 200, "size": size}


def _events(model: str, paths: int) -> tuple[str, dict]:
    return "gillespie", {"model": model, "paths": paths, "size": 1e3}


def _filter(particles: int, readings: int, task: str = "particle_filter") -> tuple[str, dict]:
    return task, {"particles": particles, "readings": readings}


def _unscented(runs: int | None) -> tuple[str, dict]:
    return "unscented", {"runs": runs, "readings": 1000}


def _published(title: str, name: str) -> Workload:
    arguments = {"name": name, "error": 1e-6}
    return Workload(f"Likelihood and gradient: {title}", "published", arguments, (Peer("AMICI", 1),), 7)


_NUMBA = (Peer("Numba"),)

COMPARED = {
    "diffusion": Workload(
        "Diffusion: 1e5 paths, 1000 steps",
        *_diffusion("digester", 100_000, 1000),
        (Peer("C", 1), Peer("Numba", 2.5), Peer("diffrax", 10, paths=10_000)),
    ),
    "tau-leap-low": Workload(
        "Tau-leap, size 1e3: 1e4 paths, 200 leaps", *_leaps("whole yields", 10_000, 1e3), (Peer("Numba", 4),), 5
    ),
    "tau-leap-high": Workload(
        "Tau-leap, size 1.5e5: 1e4 paths, 200 leaps", *_leaps("whole yields", 10_000, 1.5e5), (Peer("Numba", 4),), 5
    ),
    "gillespie": Workload(
        "Gillespie: 4000 paths, 39,400 events",
        *_events("whole yields", 4000),
        (Peer("Numba", 1.5), Peer("rebop", 20, paths=200)),
    ),
    "filter": Workload("Particle filter: 1e5 particles, 100 readings", *_filter(100_000, 100), (Peer("Numba", 2),)),
    "filter-libraries": Workload(
        "Particle filter: 1e5 particles, 10 readings",
        *_filter(100_000, 10),
        (Peer("particles", 6), Peer("pypomp", 8), Peer("cuthbert", 8)),
    ),
    "small-filter": Workload(
        "Particle filter: 1000 particles, 100 readings", *_filter(1000, 100), (Peer("Numba", 1),), 21
    ),
    "unscented": Workload(
        "Unscented filter: 1000 readings", *_unscented(None), (Peer("dynamax", 1), Peer("FilterPy", 50)), 9
    ),
    "unscented-batch": Workload("Unscented filter: 1000 such runs", *_unscented(1000), (Peer("dynamax", 8),)),
    "fit": Workload(
        "Fit: 6 parameters, 200 readings, 32 starts",
        "fit",
        {"starts": 32},
        (Peer("libroadrunner", 5), Peer("CasADi", 5), Peer("SciPy", 25)),
    ),
    "boehm": _published("Boehm, 8 states, 9 parameters", "Boehm_JProteomeRes2014"),
    "fiedler": _published("Fiedler, 6 states, 22 parameters", "Fiedler_BMCSystBiol2016"),
    "brannmark": _published("Brannmark, 9 states, 22 parameters", "Brannmark_JBC2010"),
    "salazar-cavazos": _published("Salazar-Cavazos, 75 states, 6 parameters", "SalazarCavazos_MBoC2020"),
    "small-diffusion": Workload(
        "Diffusion: 100 paths, 100 steps", *_diffusion("digester", 100, 100), (Peer("C"), Peer("Numba", 1)), 21
    ),
    "small-gillespie": Workload("Gillespie: 16 paths", *_events("whole yields", 16), (Peer("Numba", 1),), 9),
    "chain-diffusion": Workload(
        "Food chain, diffusion: 1e5 paths, 200 steps", *_diffusion("food chain", 100_000, 200), _NUMBA
    ),
    "chain-tau-leap": Workload(
        "Food chain, tau-leap, size 1e4: 1e4 paths, 200 leaps", *_leaps("food chain", 10_000, 1e4), _NUMBA
    ),
    "chain-gillespie": Workload("Food chain, Gillespie, size 1e3: 8000 paths", *_events("food chain", 8000), _NUMBA),
}

# Each of these runs once, so its time includes compilation.
ENLARGED = {
    "large-diffusion": Workload("Diffusion: 1e6 paths, 1000 steps", *_diffusion("digester", 10**6, 1000), rounds=0),
    "large-tau-leap": Workload("Tau-leap, size 1e3: 1e5 paths", *_leaps("whole yields", 10**5, 1e3), rounds=0),
    "large-gillespie": Workload("Gillespie: 40,000 paths", *_events("whole yields", 40_000), rounds=0),
    "large-filter": Workload(
        "Particle filter with bands: 1e6 particles, 100 readings", *_filter(10**6, 100, "tracking"), rounds=0
    ),
    "large-unscented": Workload("Unscented filter: 10,000 runs", *_unscented(10_000), rounds=0),
    "large-fit": Workload("Fit: 320 starts", "fit", {"starts": 320}, rounds=0),
    "bands": Workload(
        "Diffusion with bands: 1e7 paths, 50 steps, 5 times", "bands", {"paths": 10**7, "rows": 5}, rounds=0
    ),
}
