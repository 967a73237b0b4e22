"""The digester that all workloads share, and its data."""

import numpy as np

import bioreactor_jax as bj

START = (0.3, 2.0, 0.5, 5.0)
STEP, SIZE = 0.01, 1e4
SENSOR_SD = (0.1, 0.3)


def digester() -> bj.Model:
    """AM2 from a fixed start, with both substrates measured and nothing reported but the four states."""
    tables = bj.load_model("am2").set({f"{name}.sd": 0 for name in ("X1", "S1", "X2", "S2")}).declaration()
    tables["reactions"]["methanogenesis"]["rate"] = "haldane(S2, mu2_max, Ks2, Ki2) * X2"
    tables["expressions"] = {}
    tables["sensors"] = {"S1": {"sd": SENSOR_SD[0]}, "S2": {"sd": SENSOR_SD[1]}}
    return bj.Model(**tables)


def observations(count: int) -> bj.Experiment:
    path = bj.simulate(digester(), 0.1 * np.arange(1, count + 1), method="sde", paths=1, dt=STEP, key=0)
    return bj.measure(path, key=1)


def readings(run: bj.Experiment) -> np.ndarray:
    return np.column_stack([run.samples["S1"], run.samples["S2"]])
