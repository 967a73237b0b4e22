"""The PEtab test suite and three benchmark problems, scored at their nominal values against the reference likelihoods.

Suite and benchmarks: the PEtab developers (Schmiester et al. 2021), and the authors named below.
"""

from pathlib import Path

import yaml

from experiments.common import RESULTS, bioreactor, data_set

SUITE = ("0001", "0002", "0003", "0005", "0007", "0008", "0009", "0011", "0012", "0014", "0015", "0017", "0019")
BENCHMARKS = {
    "Boehm_JProteomeRes2014": -138.22200,
    "Bruno_JExpBot2016": 46.68818,
    "Crauste_CellSystems2017": -190.96522,
}


def errors(case: str, out: Path) -> dict[str, float]:
    """Ours less the reference."""
    if case in BENCHMARKS:
        problem, reference = data_set("petab_benchmarks") / case / f"{case}.yaml", {"log_likelihood": BENCHMARKS[case]}
    else:
        problem = data_set("petab_suite") / case / f"_{case}.yaml"
        solution = yaml.safe_load(problem.with_stem(f"_{case}_solution").read_text())
        reference = {"log_likelihood": solution["llh"], "chi2": solution["chi2"]}
    result = bioreactor("fit", problem, "--evaluate", "--no-report", out=out / case)
    return {key: result[key] - value for key, value in reference.items()}


if __name__ == "__main__":
    table = {case: errors(case, RESULTS / "petab") for case in (*SUITE, *BENCHMARKS)}
    print()
    for case, row in table.items():
        print(f"{case:25}" + "".join(f"{key} off by {value:8.1e}   " for key, value in row.items()))
