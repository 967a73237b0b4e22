"""The extended Kalman observer, whose gain comes from a Riccati equation."""

from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import record
from bioreactor_jax.observers import tuning
from bioreactor_jax.observers.extended import Extended, corrected, optional_array, square
from bioreactor_jax.observers.integration import integrate
from bioreactor_jax.observers.kinetics import checked_start, wish
from bioreactor_jax.observers.observer import common_settings, optional_positive
from bioreactor_jax.observers.signals import Signal
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.gaussian.moment_flows import covariance_rate


@record
class Kalman(Extended):
    covariance: jax.Array | np.ndarray | None
    drift: jax.Array | np.ndarray | None
    noise: jax.Array | np.ndarray | None

    def check(self, model: Model) -> None:
        super().check(model)
        unknowns = len(self.kinetics(model).unknown)
        shapes = ((len(model.states) + unknowns,) * 2, (unknowns,) * 2, (len(self.used(model)),))
        self.check_shapes(
            model,
            {
                label: (getattr(self, label), shape)
                for label, shape in zip(("covariance", "drift", "noise"), shapes, strict=True)
            },
        )

    def start(self, model: Model, state: jax.Array, signal: jax.Array, read: jax.Array) -> tuple:
        scope, sizes = dynamics.evaluate(model, tuple(state), 0.0), self.sizes(model)
        sds = jnp.maximum(
            sizes.at[: len(state)].set(jnp.asarray([scope[f"{title}.sd"] for title in model.states], sizes.dtype)),
            sizes / 2,
        )
        default = jnp.where(np.isin(np.arange(len(sds)), corrected(model.structure, self.wanted)), sds**2, 0)
        return self.joint(model, state), square(default if self.covariance is None else self.covariance, len(sizes))

    def usual_speed(self, model: Model) -> jax.Array | float:
        return tuning.tracking_speed(model, list(self.columns(model))) if self.speed is None else self.speed

    def growth(self, model: Model, spread: jax.Array, state: jax.Array, time: Time) -> jax.Array:
        """Return the term of the Riccati equation that keeps its matrix, and so the gain, from decaying to zero."""
        sizes = self.sizes(model)[len(state) :]
        usual = sizes**2 * self.usual_speed(model) * tuning.ASSUMED_NOISE / 4
        drift = square(usual if self.drift is None else self.drift, len(sizes))
        return jax.scipy.linalg.block_diag(covariance_rate(model, tuple(state), time), drift)[
            : len(spread), : len(spread)
        ]

    def cross(self, model: Model, internal: tuple, signal: Signal) -> tuple[tuple, Health]:
        sizes, count, columns = self.sizes(model), len(model.states), self.columns(model)
        noise = tuning.sensor_sds(model)[columns] ** 2 / self.usual_speed(model) if self.noise is None else self.noise

        def slope(inside: Model, tree: tuple, time: Time) -> tuple:
            (joint, spread), (slopes, outputs) = tree, self.linearised(inside, tree[0], time)
            change, error = self.slope_and_error(inside, joint, signal, time)
            gain = spread @ outputs.T * signal.fresh[columns] / noise
            half = slopes @ spread + (self.growth(inside, spread, joint[:count], time) - gain @ outputs @ spread) / 2
            return change + gain @ error, half + half.T

        return integrate(
            slope,
            model,
            internal,
            (sizes, 1e-4 * jnp.outer(sizes, sizes)),
            signal,
            self.dt,
            lambda tree, _: tree[0][:count],
        )

    def cautions(self, result: Estimate) -> list[str]:
        shortfall = self.shortfall(result.model)
        return super().cautions(result) + [f"At the start, {shortfall}. The rest only follow the model."] * bool(
            shortfall
        )


def kalman(
    *,
    speed: float | None = None,
    free: Iterable[str] = (),
    per: Mapping[str, str | float] | None = None,
    start: Mapping[str, float] | None = None,
    covariance: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    sensors: Iterable[str] | None = None,
    dt: float | None = None,
) -> Kalman:
    """The extended Kalman observer, in continuous time. Its matrix only sets the gain: for bands, use `filters.ekf`.

    Parameters
    ----------
    speed
        How fast to follow, in 1/time. It sets the defaults of `drift` and `noise`.
    free, per, start
        What to estimate along with the states, as for `rates`. By default the kinetics are trusted.
    covariance, drift : a number, a diagonal or a matrix
        The Riccati matrix at the start, over the states and then the unknowns; and its growth, over the unknowns.
    noise : a number or array (sensors,)
        The spectral density of the sensors' noise.
    sensors, dt
        As for `asymptotic`.
    """
    shared: tuple = (
        *common_settings(sensors, dt),
        wish(per or {}, free),
        checked_start(start),
        optional_positive("speed", speed),
    )
    return Kalman(*shared, *map(optional_array, (covariance, drift, noise)))
