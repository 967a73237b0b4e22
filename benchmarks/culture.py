"""Simulated fed-batches of a cell culture, with the rate laws of DataHow's public course. Time is in hours."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

SENSORS = {"X": 0.1, "G": 1.0, "L": 2.0, "P": 25.0}  # Cells, glucose, lactate and product, with their sd.
TIMES = 48.0 * np.arange(1, 8)


class Run(NamedTuple):
    start: np.ndarray
    feed: float
    feed_on: float
    feed_off: float
    truth: np.ndarray  # (times, sensors)
    readings: np.ndarray


def _slopes(_: float, state: np.ndarray, feed: float) -> list[float]:
    cells, glucose, lactate, _ = np.maximum(state, 0)
    growth = glucose / (1 + glucose) * 30 / (30 + lactate)
    death = 0.025 * (1 + 1 / (1 + np.exp(7.5 - 0.1 * glucose))) * lactate / (50 + lactate)
    making = glucose / (1 + glucose) * (1 - growth) ** 2
    return [
        (0.05 * growth - death) * cells,
        feed - 0.04 * glucose / (0.05 + glucose) * cells,
        0.06 * cells,
        making * cells,
    ]


def solved(start: np.ndarray, feed: float, feed_on: float, feed_off: float) -> np.ndarray:
    state, found = start, []
    for first, last, flow in ((0, feed_on, 0), (feed_on, feed_off, feed), (feed_off, TIMES[-1], 0)):
        path = solve_ivp(_slopes, (first, last), state, "LSODA", args=(flow,), rtol=1e-9, atol=1e-11, dense_output=True)
        state = path.y[:, -1]
        found += [path.sol(time) for time in TIMES if first < time <= last]
    return np.array(found)


def runs(count: int, seed: int) -> list[Run]:
    random, found = np.random.default_rng(seed), []
    for _ in range(count):
        cells, glucose, daily, day_on, day_off = random.uniform([0.5, 30, 10, 1, 8], [1, 70, 20, 3, 11])
        design = (np.array([cells, glucose, 0, 0]), daily / 24, 24 * day_on, 24 * day_off)
        truth = solved(*design)
        found.append(Run(*design, truth, truth + list(SENSORS.values()) * random.normal(size=truth.shape)))
    return found


def hybrid(hidden: int = 8):
    """The balances are known, and all four specific rates are not."""
    import bioreactor_jax as bj  # A peer reads this file too, and has no such package.

    return bj.Model(
        species={"X": 0.75, "G": 50, "L": 0, "P": 0},
        inputs={"F": 0},
        networks={"net": {"inputs": ["X", "G", "L"], "outputs": ["mu", "q_G", "q_L", "q_P"], "hidden": [hidden]}},
        derivatives={"X": "mu * X", "G": "F - q_G * X", "L": "q_L * X", "P": "q_P * X"},
        sensors={name: {"sd": sd} for name, sd in SENSORS.items()},
    )


def experiments(simulated: list[Run], label: str = "run") -> list:
    import bioreactor_jax as bj

    return [
        bj.Experiment(
            TIMES,
            dict(zip(SENSORS, run.readings.T, strict=True)),
            inputs={"F": [[0, 0], [run.feed_on, run.feed], [run.feed_off, 0]]},
            set={"X.initial": run.start[0], "G.initial": run.start[1]},
            name=f"{label} {number}",
        )
        for number, run in enumerate(simulated, 1)
    ]
