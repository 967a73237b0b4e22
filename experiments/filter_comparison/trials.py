"""Score filters over many simulated runs at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bioreactor_jax as bj

LOST = 1e4


def with_prior(model: bj.Model, means: list[float], sds: list[float] | float) -> bj.Model:
    laws = zip(model.states, means, np.broadcast_to(sds, len(means)), strict=True)
    return model.set(
        {f"{name}.{key}": value for name, *law in laws for key, value in zip(("initial", "sd"), law, strict=True)}
    )


class Case(NamedTuple):
    """The truth is drawn from the model's prior unless `truth` is another model."""

    model: bj.Model
    sensors: tuple[str, ...]
    times: np.ndarray
    dt: float
    truth: bj.Model | None = None


def chemostat(sigma: float = 0.2, noise: float = 0.03, period: float = 1, until: float = 100) -> Case:
    model = bj.load_model("chemostat").set({"sensors.S.relative_sd": sigma, "c_X": noise, "c_S": noise})
    return Case(model, ("S",), np.arange(period, until + period / 2, period), 0.1)


def am2() -> Case:
    return Case(
        with_prior(bj.load_model("am2_split"), [0.7, 1, 0.5, 27], [0.05, 0.1, 0.05, 2]),
        ("S1", "S2"),
        np.arange(1.0, 21),
        0.02,
    )


def am2b() -> Case:
    return Case(
        with_prior(bj.load_model("am2b_split"), [2.5, 2.1, 0.86, 0.35, 2.35], 0.04),
        ("S1", "S2"),
        np.arange(1.0, 21),
        0.02,
    )


class Trials(NamedTuple):
    """Arrays of the shape (runs, states, times)."""

    truth: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    median: np.ndarray
    high: np.ndarray

    def score(self, estimate: str = "mean") -> tuple[float, float, int]:
        """The time mean of the RMS error, its bootstrap error, and how many runs diverged and are left out."""
        squares = ((getattr(self, estimate) - self.truth) ** 2).sum(1)
        kept = squares[(squares < LOST**2).all(1)]
        draws = np.random.default_rng(0).integers(len(kept), size=(200, len(kept)))
        return np.sqrt(kept.mean(0)).mean(), np.sqrt(kept[draws].mean(1)).mean(1).std(), len(squares) - len(kept)

    @property
    def coverage(self) -> float:
        return float(np.mean((self.low <= self.truth) & (self.truth <= self.high)))


def simulated(case: Case, runs: int) -> tuple[np.ndarray, dict[str, jax.Array]]:
    """The true states, and the readings of each run."""
    truth, readings = _simulated(case.truth or case.model, case.times, case.dt, runs, case.sensors)
    return np.asarray(truth), readings


@jax.jit(static_argnums=(3, 4))
def _simulated(model: bj.Model, times: np.ndarray, dt: float, runs: int, sensors: tuple[str, ...]) -> tuple:
    paths = bj.simulate(model, times, method="sde", paths=runs, dt=dt, key=0, keep_paths=True, quantiles=())
    keys = jax.random.split(jax.random.key(1), runs)
    readings = jax.vmap(lambda key, path: bj.measure(paths, key=key, sensors=sensors, path=path).samples)(
        keys, jnp.arange(runs)
    )
    return jnp.stack([paths.paths[name] for name in model.states], 1), readings


@jax.jit
def estimates(model: bj.Model, times: np.ndarray, readings: dict[str, jax.Array], estimator: object) -> bj.Estimate:
    def one_run(item: tuple) -> bj.Estimate:
        return bj.estimate(model, bj.Experiment(times, item[0]), estimator, key=item[1])

    return jax.lax.map(one_run, (readings, jax.random.split(jax.random.key(2), len(next(iter(readings.values()))))))


def trials(case: Case, estimator: object, runs: int = 100) -> Trials:
    truth, readings = simulated(case, runs)
    result = estimates(case.model, case.times, readings, estimator)
    parts = (result.mean, *result.quantiles.values())
    return Trials(truth, *(np.stack([part[name] for name in case.model.states], 1) for part in parts))


def three_filters(dt: float, particles: int = 500) -> dict[str, object]:
    """As the published comparison sets them up."""
    return {
        "EKF": bj.filters.ekf(dt=dt, log=True),
        "UKF": bj.filters.ukf(dt=dt),
        "PF": bj.filters.particle(particles, dt=dt, threshold=1, resampling="residual"),
    }
