"""Gillespie's method against the Discrete Stochastic Model Test Suite, from its SBML files, by its own criteria.

Suite: Evans, Gillespie and Wilkinson (2008). At each time the mean must lie within 3 standard errors and the
variance within 5. A correct simulator misses now and then: one miss in a case passes, and more call for a rerun.
"""

from pathlib import Path

import numpy as np
import pandas

from experiments.common import RESULTS, bioreactor, data_set

PATHS, RUNS_ALLOWED = 10_000, 3


def cases() -> list[str]:
    return sorted(folder.name for folder in data_set("dsmts").iterdir() if folder.is_dir())


def misses(case: str, out: Path, seed: int) -> int:
    """The most for any one species and statistic."""
    folder = data_set("dsmts") / case
    options = ["--method", "ssa", "--paths", PATHS, "--until", 50, "--every", 1, "--seed", seed, "--no-report"]
    bioreactor("simulate", folder / f"{case}-sbml-l3v1.xml", *options, out=out / case)
    found, exact = pandas.read_csv(out / case / "states.csv"), pandas.read_csv(folder / f"{case}-results.csv")
    counts = []
    for name in (column.removesuffix("-mean") for column in exact if column.endswith("-mean")):
        mean, sd, certain = exact[f"{name}-mean"], exact[f"{name}-sd"], exact[f"{name}-sd"] == 0
        if not (np.allclose(found[name][certain], mean[certain]) and np.allclose(found[f"{name}_sd"][certain], 0)):
            return len(exact)
        z = np.sqrt(PATHS) * (found[name] - mean)[~certain] / sd[~certain]
        y = np.sqrt(PATHS / 2) * (found[f"{name}_sd"][~certain] ** 2 / sd[~certain] ** 2 - 1)
        counts += [np.sum(~(z.abs() < 3)), np.sum(~(y.abs() < 5))]
    return int(max(counts))


def attempts(case: str, out: Path) -> list[int]:
    """The misses of each run, with seeds 0, 1 and 2, up to the first that passes."""
    found: list[int] = []
    while len(found) < RUNS_ALLOWED and (not found or found[-1] > 1):
        found.append(misses(case, out, seed=len(found)))
    return found


if __name__ == "__main__":
    table = {case: attempts(case, RESULTS / "dsmts") for case in cases()}
    print("\ncase   misses in each run")
    for case, found in table.items():
        print(f"{case}  {found}  {'pass' if found[-1] <= 1 else 'FAIL'}")
