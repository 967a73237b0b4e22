"""Three real yeast fed-batches, each predicted from the other two: by learnt rates, and by the overflow model.

Data: the data set `yeast_fedbatch`, published by Paul Senck with the biomoni package. Only the first day is used.
"""

from pathlib import Path

import bioreactor_jax as bj
from experiments.common import bioreactor
from experiments.yeast_fedbatch.runs import RUNS
from experiments.yeast_validated import __main__ as overflow

NETWORK = {
    "inputs": ["S", "E"],
    "outputs": ["mu", "uptake", "formation", "reuse"],
    "hidden": [4],
    "positive": True,
    "vanishing": {"uptake": "S", "formation": "S", "reuse": "E"},
}
RATES = {"-> X": "mu", "S ->": "uptake", "-> E": "formation", "E ->": "reuse"}


def study(out: Path) -> dict[str, dict]:
    """{model: {run: {sensor: RMSE in g/L}}}"""
    tables = bj.load_model(overflow.model_file(out)).declaration()
    reactions = {rate: {"equation": equation, "rate": f"{rate} * X"} for equation, rate in RATES.items()}
    kept = {key: tables[key] for key in ("time_unit", "reactor", "feeds", "species", "inputs", "sensors")}
    bj.save_model(bj.Model(**kept, networks={"net": NETWORK}, reactions=reactions), out / "hybrid.toml")
    runs, flags = [overflow.describe(run, out) for run in RUNS], ["--free", "net", "--rescale", "--validate"]
    results = {"hybrid": bioreactor("fit", out / "hybrid.toml", *runs, *flags, out=out / "hybrid")}
    results["overflow"] = overflow.study(out)
    return {
        label: {run: own["rmse"] for run, own in result["validation"]["runs"].items()}
        for label, result in results.items()
    }
