"""Networks in place of rate laws: three and five campaigns of two simulated processes, and three real fed-batches."""

import numpy as np

import bioreactor_jax as bj
from experiments.common import RESULTS
from experiments.hybrid_models import cell_culture, protein, yeast

SEEDS = range(5)

if __name__ == "__main__":
    bj.configure()
    out = RESULTS / "hybrid_models"
    plans = [protein.study(out / f"protein_{seed}", seed) for seed in SEEDS[:3]]
    cultures = [cell_culture.study(seed) for seed in SEEDS]
    errors = yeast.study(out / "yeast")
    print("\nSimulated protein")
    for share, expected in plans:
        low, high = np.divide(expected["band"], protein.PROTEIN.best)
        print(f"  the plan gives {share:.1%} of the true optimum; its 90% band was {low:.1%} to {high:.1%}")
    print("Simulated cell culture: X, G, L, P")
    for key in cultures[0]:
        table = np.array([own[key] for own in cultures])
        print(f"  {key}: mean {table.mean(0).round(4)}, least {table.min(0).round(4)}")
    print("Yeast, each run held out: RMSE in g/L")
    for label, runs in errors.items():
        for run, own in runs.items():
            print(f"  {label} {run}:", *(f"{sensor} {rmse:.2f}" for sensor, rmse in own.items()))
