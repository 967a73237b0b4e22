"""From a simulated CHO workbook to a validated fit, with one experiment file and one command.

The workbook has nine runs, two rows of headings, a heading that repeats, and daily boluses and samples.
"""

import shutil
from pathlib import Path

from experiments.cho_workbook.workbook import TRUTH, write_workbook
from experiments.common import RESULTS, bioreactor


def study(out: Path, *flags: str) -> dict:
    write_workbook(out / "simulated_runs.xlsx")
    runs = shutil.copy(Path(__file__).with_name("runs.toml"), out)
    free = ",".join([*TRUTH, "X.initial"])
    result = bioreactor("fit", "cho_fed_batch", runs, "--free", free, "--validate", *flags, out=out / "fit")
    bioreactor("rates", "cho_fed_batch", runs, *flags, out=out / "rates")
    return result


if __name__ == "__main__":
    fitted = study(RESULTS / "cho_workbook")["parameters"]
    print(f"\n{'':10}{'truth':>10}{'fitted':>10}{'sd':>10}")
    for name, true in TRUTH.items():
        print(f"{name:10}{true:10.4g}{fitted[name]['value']:10.4g}{fitted[name]['sd']:10.2g}")
