"""The models and the data of the workloads, in NumPy alone, so that every contender can import them."""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

STEP, SIZE, LEAP = 0.01, 1e4, 0.002
# The filters read the digester's two substrates after every tenth step.
STEPS_PER_READING, SENSOR_SD = 10, (0.1, 0.3)
PRIOR_VARIANCE, PROCESS_VARIANCE = (1e-3, 0.1, 1e-3, 0.1), (1e-6, 1e-3, 1e-6, 2e-2)
FREE = {"mu1_max": 1.2, "Ks1": 7.1, "mu2_max": 0.74, "Ks2": 9.28, "k1": 42.14, "k3": 268.0}
FIT_SD = 0.02
SOBOL_BOUNDS, SOBOL_UNTIL = {name: (0.7 * value, 1.3 * value) for name, value in FREE.items()}, 20.0


class Scheme(NamedTuple):
    """The start, and each channel's rate for each unit of size with its jump. Frequent channels come first."""

    start: dict[str, float]
    channels: dict[str, dict[str, float]]


def _digester(k1: float, k2: float) -> Scheme:
    channels = {
        "32.0": {"S2": 1},
        "4.0": {"S1": 1},
        "0.4 * S2": {"S2": -1},
        "0.4 * S1": {"S1": -1},
        "0.2 * X2": {"X2": -1},
        "0.2 * X1": {"X1": -1},
        "0.74 * S2 / (9.28 + S2 + S2 * S2 / 256) * X2": {"X2": 1, "S2": -268},
        "1.2 * S1 / (7.1 + S1) * X1": {"X1": 1, "S1": -k1, "S2": k2},
    }
    return Scheme({"X1": 0.3, "S1": 2.0, "X2": 0.5, "S2": 5.0}, channels)


SCHEMES = {
    "digester": _digester(42.14, 116.5),
    "whole yields": _digester(42, 116),
    "food chain": Scheme(
        {"P": 5.0, "S": 2.0, "V": 2.0, "A": 3.0, "X1": 1.0, "X2": 0.5, "X3": 0.8},
        {
            "4.0": {"P": 1},
            "0.5 * P": {"P": -1, "S": 2},
            "1.0": {"S": 1},
            "0.2 * P": {"P": -1},
            "1.5 * S / (4.0 + S) * X1": {"S": -10, "X1": 1, "V": 3, "A": 4},
            "0.2 * A": {"A": -1},
            "0.2 * S": {"S": -1},
            "0.2 * V": {"V": -1},
            "0.6 * A / (5.0 + A + A * A / 50) * X3": {"A": -25, "X3": 1},
            "0.1 * X1": {"X1": -1},
            "0.1 * X3": {"X3": -1},
            "0.5 * V / (3.0 + V) * 20 / (20 + A) * X2": {"V": -20, "X2": 1, "A": 12},
            "0.1 * X2": {"X2": -1},
            "0.02 * X1": {"X1": -1, "P": 1},
            "0.02 * X3": {"X3": -1, "P": 1},
            "0.02 * X2": {"X2": -1, "P": 1},
        },
    ),
}
DIGESTER = SCHEMES["digester"]
START = tuple(DIGESTER.start.values())

_digester_rates = eval(f"lambda {', '.join(DIGESTER.start)}: ({', '.join(DIGESTER.channels)})")


def rates(state: Sequence[Any], xp: Any = np) -> tuple:
    """Of the digester's eight channels."""
    return _digester_rates(*(xp.maximum(value, 0) for value in state))


def change(firings: Sequence[Any]) -> list:
    """What so many firings of each channel add to the digester's state."""
    pairs = list(zip(firings, DIGESTER.channels.values(), strict=True))
    terms = [[n if jump[name] == 1 else jump[name] * n for n, jump in pairs if name in jump] for name in DIGESTER.start]
    return [sum(own[1:], own[0]) for own in terms]


def euler_maruyama(state: Sequence[Any], normals: Any, xp: Any = np) -> list:
    pairs = zip(rates(state, xp), normals, strict=True)
    firings = [rate * STEP + xp.sqrt(rate * (STEP / SIZE)) * normal for rate, normal in pairs]
    return [value + gain for value, gain in zip(state, change(firings), strict=True)]


def log_weight(reading: Any, state: Sequence[Any]) -> Any:
    squares = ((reading[0] - state[1]) / SENSOR_SD[0]) ** 2 + ((reading[1] - state[3]) / SENSOR_SD[1]) ** 2
    return -0.5 * squares - np.log(2 * np.pi * SENSOR_SD[0] * SENSOR_SD[1])


def drift(state: Sequence[Any], values: Sequence[float] = tuple(FREE.values())) -> tuple:
    (x1, s1, x2, s2), (mu1, half1, mu2, half2, k1, k3) = state, values
    first, second = mu1 * s1 / (half1 + s1) * x1, mu2 * s2 / (half2 + s2 + s2 * s2 / 256) * x2
    return (
        first - 0.2 * x1,
        0.4 * (10 - s1) - k1 * first,
        second - 0.2 * x2,
        0.4 * (80 - s2) + 116.5 * first - k3 * second,
    )


def runge_kutta(state: Any, slope: Callable) -> Any:
    """From one reading to the next."""
    first = slope(state)
    second = slope(state + 0.05 * first)
    third = slope(state + 0.05 * second)
    return state + 0.1 / 6 * (first + 2 * (second + third) + slope(state + 0.1 * third))


@functools.cache
def readings(count: int, runs: int | None = None) -> np.ndarray:
    """Of the shape (count, 2), or (runs, count, 2)."""
    # The legacy generator gives the same numbers under every version of NumPy.
    generator, state, rows = np.random.RandomState(0), START, []
    for _ in range(count):
        for _ in range(STEPS_PER_READING):
            state = euler_maruyama(state, generator.standard_normal(8))
        rows.append(state[1::2] + SENSOR_SD * generator.standard_normal(2))
    return np.array(rows) if runs is None else np.array(rows) + 0.1 / runs * np.arange(runs)[:, None, None]


def fit_data(starts: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """50 times, the four states at those with log-normal noise, and the starts."""
    generator, states = np.random.RandomState(0), [np.array(START)]
    for _ in range(100):
        states.append(runge_kutta(states[-1], lambda state: np.array(drift(state))))
    noisy = np.array(states[2::2]).T * np.exp(FIT_SD * generator.standard_normal((4, 50)))
    return 0.2 * np.arange(1, 51), noisy, list(FREE.values()) * np.exp(0.3 * generator.standard_normal((starts, 6)))


def moments(states: Any) -> np.ndarray:
    """The means and then the standard deviations, from the shape (paths, states)."""
    return np.concatenate([np.mean(states, 0), np.std(states, 0)])


NETWORK_TIMES, NETWORK_START, NETWORK_SD = np.linspace(0.5, 10, 20), (0.2, 10.0), 0.1


def network_weights(count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """About so many, for two inputs, two hidden layers of equal width and one output."""
    width, generator = round((count + 8) ** 0.5 - 3), np.random.RandomState(0)
    shapes = [(width, 2), (width, width), (1, width)]
    return [(generator.standard_normal(own) / own[1] ** 0.5, 0.1 * generator.standard_normal(own[0])) for own in shapes]


def network_output(substrate: Any, biomass: Any, layers: Sequence[tuple], xp: Any) -> Any:
    values = xp.stack([substrate / 5, biomass / 2])
    for weight, bias in layers:
        values = xp.tanh(weight @ values + bias)
    return values[0]


def network_growth(substrate: Any, biomass: Any, layers: Sequence[tuple], xp: Any) -> Any:
    """A Monod rate, which the network changes by up to a half."""
    return 0.5 * substrate / (2 + substrate) * biomass * (1 + network_output(substrate, biomass, layers, xp) / 2)


def _loosest(gradient: Callable[[float], np.ndarray], error: float, finest: int) -> float:
    """Of a ladder of tolerances from 10^finest up, the last up to which the gradient is off by at most `error`."""
    exact, chosen = gradient(10.0 ** (finest - 1)), 10.0**finest
    for rtol in 10 ** np.arange(finest, -2, 0.25):
        if not np.linalg.norm(gradient(rtol) - exact) <= error * np.linalg.norm(exact):
            break
        chosen = rtol
    return chosen


def at_accuracy(gradient: Callable[[float], Sequence[tuple]], error: float) -> Callable:
    """For the gradient in the layers of a network."""

    def flat(rtol: float) -> np.ndarray:
        return np.concatenate([np.ravel(part) for layer in gradient(rtol) for part in layer])

    chosen, size = _loosest(flat, error, -12), np.linalg.norm(flat(1e-13))
    return lambda: flat(chosen)[:50] / size


def scored_within(scored: Callable[[float], np.ndarray], error: float) -> Callable:
    """For a likelihood that is followed by its gradient."""
    chosen = _loosest(lambda rtol: scored(rtol)[1:], error, -9)
    return lambda: scored(chosen)


def network_readings() -> np.ndarray:
    """Of the biomass."""
    return 5.2 / (1 + 25 * np.exp(-0.45 * NETWORK_TIMES))


PLATE_TIMES, PLATE_SD, PLATE_START = np.linspace(0, 24, 97), 0.01, {"rate": 0.4, "capacity": 1.0, "X.initial": 0.05}


def plate_readings(wells: int) -> np.ndarray:
    """Logistic growth with other values in each well, (wells, times)."""
    generator = np.random.RandomState(0)
    rate, capacity, start = (list(PLATE_START.values()) * np.exp(0.3 * generator.standard_normal((wells, 3)))).T[
        ..., None
    ]
    exact = capacity / (1 + (capacity / start - 1) * np.exp(-rate * PLATE_TIMES))
    return exact + PLATE_SD * generator.standard_normal(exact.shape)


def petab_file(name: str) -> Path:
    data = Path(os.environ.get("BIOREACTOR_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (path := data / "petab_benchmarks" / name / f"{name}.yaml").exists():
        raise SystemExit(f"{path} is missing. Set BIOREACTOR_DATA to the folder of the published data sets.")
    return path


def displaced(values: np.ndarray) -> np.ndarray:
    """Logarithms near those of the best fit, at which the gradient would vanish."""
    return np.log(values) + 0.1 * np.cos(np.arange(len(values)))
