"""Fit three real yeast fed-batches, and find the feed for the most biomass that keeps ethanol low."""

from pathlib import Path

from experiments.common import RESULTS, bioreactor, experiment_file
from experiments.yeast_fedbatch.runs import RUNS, describe

FREE = "qs_max,q_crit,Y_ox,Y_red,Y_es,k_e"
LIMIT = "E <= 1"


def study(out: Path, *flags: str) -> dict[str, dict]:
    runs = [describe(run, "offline.csv", out) for run in RUNS]
    bioreactor("fit", "yeast_overflow", *runs, "--free", FREE, "--rescale", *flags, out=out / "fit")
    _, biomass, glucose, _, hours = RUNS["F8"]
    plan = experiment_file(
        out / "plan.toml",
        until=hours,
        constraints=[LIMIT],
        set={"X.initial": biomass, "S.initial": glucose},
        inputs={"F": {"between": [0, 0.03], "count": 8}},
    )
    arguments = ["--maximise", "X * V", "--fit", out / "fit", "--present", runs[-1], *flags]
    return bioreactor("optimise", out / "fit" / "model.toml", plan, *arguments, out=out / "plan")["plans"]


if __name__ == "__main__":
    plans = study(RESULTS / "yeast_feeding")
    print(f"\n{'plan':10}{'biomass (g)':>12}{'breaks ' + LIMIT:>16}")
    for name, score in plans.items():
        print(f"{name:10}{score['objective']['value']:12.2f}{1 - score['kept'][LIMIT]['value']:16.1%}")
