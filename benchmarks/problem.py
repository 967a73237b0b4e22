"""The digester that all workloads share, and its data."""

import jax
import jax.numpy as jnp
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


def _drift(state: jax.Array) -> jax.Array:
    x1, s1, x2, s2 = state
    first, second = 1.2 * s1 / (7.1 + s1) * x1, 0.74 * s2 / (9.28 + s2 + s2 * s2 / 256) * x2
    return jnp.array(
        [
            first - 0.2 * x1,
            0.4 * (10 - s1) - 42.14 * first,
            second - 0.2 * x2,
            0.4 * (80 - s2) + 116.5 * first - 268 * second,
        ]
    )


def _runge_kutta(state: jax.Array) -> jax.Array:
    first = _drift(state)
    second = _drift(state + 0.05 * first)
    third = _drift(state + 0.05 * second)
    return state + 0.1 / 6 * (first + 2 * (second + third) + _drift(state + 0.1 * third))


def discrete_digester() -> bj.filters.StateSpace:
    return bj.filters.StateSpace(
        mean=np.array(START),
        covariance=np.diag([1e-3, 0.1, 1e-3, 0.1]),
        transition=_runge_kutta,
        process_covariance=np.diag([1e-6, 1e-3, 1e-6, 2e-2]),
        observation=lambda state: state[1::2],
        sensor_covariance=np.diag(np.square(SENSOR_SD)),
    )


def observations(count: int) -> bj.Experiment:
    path = bj.simulate(digester(), 0.1 * np.arange(1, count + 1), method="sde", paths=1, dt=STEP, key=0)
    return bj.measure(path, key=1)


def readings(run: bj.Experiment) -> np.ndarray:
    return np.column_stack([run.samples["S1"], run.samples["S2"]])
