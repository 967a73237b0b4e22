"""Simulated runs of Park and Ramirez's fed-batch for a secreted protein: learn its three rates, then plan the feed."""

import itertools
import tomllib
from pathlib import Path

import numpy as np
import pandas
from scipy.integrate import solve_ivp

import bioreactor_jax as bj
from benchmarks.feeding import PROTEIN
from experiments.common import bioreactor, experiment_file

SENSORS = {"M": 0.1, "P": 0.1, "X": 0.1, "S": 0.25}
# The feed from 0, 5 and 10 h on: the corners, the centre and the axial points of a central composite design.
FEEDS = [*itertools.product([0.41, 1.59], repeat=3), (1, 1, 1), *(1 + np.eye(3)), *(1 - np.eye(3))]
HYBRID = bj.Model(
    time_unit="h",
    reactor={"volume": 1, "inflow": "F"},
    species={"M": 0, "P": 0, "X": 1, "S": {"initial": 5, "feed": 20}},
    parameters={"k": 5},
    inputs={"F": 1},
    networks={"net": {"inputs": ["S"], "outputs": ["mu", "q", "secretion"], "hidden": [6]}},
    reactions={
        "growth": {"equation": "k S -> X", "rate": "mu * X"},
        "synthesis": {"equation": "-> P", "rate": "q * X"},
        "export": {"equation": "-> M", "rate": "secretion * (P - M)"},
    },
    sensors={name: {"sd": sd} for name, sd in SENSORS.items()},
)


def sheet(seed: int) -> pandas.DataFrame:
    """Hourly readings, which are cut at zero."""
    random, rows = np.random.default_rng(seed), []
    for number, feeds in enumerate(FEEDS, 1):
        state = np.array(list(PROTEIN.initial.values()), float)
        for hour in range(16):
            inputs = {"F": feeds[min(hour // 5, 2)]}
            readings = np.maximum(random.normal(state[:4], list(SENSORS.values())), 0)
            rows.append({"run": f"run {number}", "time": hour, **inputs, **dict(zip(SENSORS, readings, strict=True))})
            settings = {"args": (inputs,), "rtol": 1e-9, "atol": 1e-12}
            state = solve_ivp(_slopes, (0, 1), state, "LSODA", **settings).y[:, -1]
    return pandas.DataFrame(rows)


def _slopes(_: float, state: np.ndarray, inputs: dict) -> list:
    return PROTEIN.drift(PROTEIN.scope(state, inputs))


def study(out: Path, seed: int = 0) -> tuple[float, dict]:
    """The share of the true optimum that the hybrid's feed gives on the true plant, and what the plan expected."""
    runs = experiment_file(out / "runs.toml", data=[{"file": "simulated.csv", "run_column": "run"}])
    plan = experiment_file(out / "plan.toml", until=15, inputs={"F": {"between": [0, 2], "count": 15}})
    sheet(seed).to_csv(out / "simulated.csv", index=False)
    bj.save_model(HYBRID, out / "hybrid.toml")
    bioreactor("fit", out / "hybrid.toml", runs, "--free", "net,k", out=out / "fit")
    planned = bioreactor("optimise", out / "fit" / "model.toml", plan, "--maximise", "M * V", out=out / "plan")
    feed = tomllib.loads((out / "plan" / "experiment.toml").read_text())["inputs"]
    return PROTEIN.judged(bj.Experiment([15], inputs=feed))[0] / PROTEIN.best, planned["plans"]["optimal"]
