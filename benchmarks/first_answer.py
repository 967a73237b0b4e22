"""python -m benchmarks.first_answer [PART ...] [--write]: what an edit costs, and an answer from nothing."""

import itertools

import numpy as np

from benchmarks import harness
from benchmarks.tables import markdown, ratio, rounded, run_parts
from benchmarks.waiting import scratch_project
from benchmarks.workloads import Peer, Workload

ROUNDS = 3
COMMANDS = {
    "fit": "fit model.toml run.csv --free mu1_max,mu2_max",
    "simulate": "simulate model.toml --until 10",
    "estimate": "estimate model.toml run.csv --method ukf",
}
LAW = "monod(S1, mu1_max, Ks1)"
# No variant comes twice, so none can be found in a cache.
LAWS = (f"haldane(S1, mu1_max, Ks1, {level}) * inhibition(S2, 900)^{level}" for level in itertools.count(2))


def edits() -> str:
    original = (harness.ROOT / "bioreactor_jax" / "catalog" / "am2.toml").read_text("utf-8")
    assert LAW in original
    with scratch_project() as (folder, timed):

        def seconds(command: str, model: str = original, rows: int = 20) -> float:
            (folder / "model.toml").write_text(model, "utf-8")
            return timed("-m", "bioreactor_jax", *command.split(), "--no-report", rows=rows)

        def one_round(command: str, number: int) -> list[float]:
            decay = f'[reactions]\ndecay = {{ equation = "X1 -> {number + 2} S1", rate = "1e-3 * X1" }}'
            variants = original, original.replace(LAW, next(LAWS)), original.replace("[reactions]", decay)
            longer = [seconds(command, rows=27 + 7 * number)] if "run.csv" in command else []
            return [*(seconds(command, model) for model in variants), *longer]

        rows = []
        for title, command in COMMANDS.items():
            first = seconds(command)
            unchanged, *changed = np.transpose([one_round(command, number) for number in range(ROUNDS)])
            rows.append(
                [
                    f"`{title}`",
                    rounded(first),
                    rounded(np.median(unchanged)),
                    *(ratio(part, unchanged, 1.3) for part in changed),
                    *["reads no data"] * (len(changed) < 3),
                ]
            )
    return markdown(
        "Command | Empty cache (s) | Unchanged (s) | Another rate law | One more reaction | More rows", rows
    )


def from_nothing() -> str:
    cases = [
        (Workload("A fit from one start", "fit", {"starts": 1}, (Peer("libroadrunner"),), ROUNDS), 4),
        (Workload("96 wells, one by one", "plate", {"wells": 96}, (Peer("SciPy"),), ROUNDS), 0.5),
    ]
    rows = []
    for workload, limit in cases:
        ours, theirs = harness.whole_processes(workload)
        seconds = (rounded(np.median(part)) for part in (ours, theirs))
        rows.append([workload.title, workload.peers[0].name, *seconds, ratio(ours, theirs, limit), f"{limit:g}"])
    return markdown("Work | Peer | Ours (s) | The peer (s) | Ours over the peer | Target", rows)


if __name__ == "__main__":
    run_parts(__doc__, edits, from_nothing)
