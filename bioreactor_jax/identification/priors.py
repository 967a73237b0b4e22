"""Priors of the unknowns, and coordinates without bounds in which to sample them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.identification.unknowns import Unknowns
from bioreactor_jax.model.bounds import declared_prior, written_prior
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import namespace, record


def _row(prior: dict, low: float, high: float) -> tuple:
    logarithmic, laplace = prior["law"].startswith("log-"), "scale" in prior
    centre = np.log(prior["median"]) if "median" in prior else prior.get("mean", 0.0)
    width, density = prior.get("sd", prior.get("scale", np.inf)), prior.get("density_of", "log")
    with np.errstate(all="ignore"):
        span = np.log(high) - np.log(low) if logarithmic else high - low
    total = width * (2 if laplace else np.sqrt(2 * np.pi)) if width < np.inf else span if span < np.inf else 1
    total /= np.log(10) if density == "log10" else 1
    return logarithmic, laplace, centre, 1 / width, density == "value", -np.log(total)


class Penalty(NamedTuple):
    """The log prior density at each point, with its gradient and the square root of each unknown's information."""

    log_density: Any
    slopes: Any
    root: Any
    deviates: Any


@record
class Prior:
    """Independent priors: each value, or its logarithm, has a normal or Laplace distribution about `centre`.

    `steepness` is the reciprocal of the width, and is zero for a uniform prior.
    """

    unknowns: Unknowns
    logarithmic: jax.Array | np.ndarray
    laplace: jax.Array | np.ndarray
    centre: jax.Array | np.ndarray
    steepness: jax.Array | np.ndarray
    # For a prior on the logarithm: whether to maximise the density of the value itself.
    of_value: jax.Array | np.ndarray
    constant: jax.Array | np.ndarray

    @classmethod
    def of(cls, model: Model, unknowns: Unknowns) -> "Prior":
        """Return the priors for sampling, where every value needs a proper distribution."""
        ends = zip(unknowns.labels, unknowns.lower, unknowns.upper, strict=True)
        rows = [_row(declared_prior(model, label.partition("[")[0], low, high), low, high) for label, low, high in ends]
        return cls(unknowns, *map(np.array, zip(*rows, strict=True)))

    @classmethod
    def as_written(cls, model: Model, unknowns: Unknowns) -> "Prior":
        """Return the priors for a maximum a posteriori fit, where a value with no prior adds nothing."""
        priors = [written_prior(model, label.partition("[")[0]) for label in unknowns.labels]
        if not any(priors):
            raise InputError(f"`priors` needs a `prior` in the model for one of {', '.join(unknowns.labels)}.")
        ends = jax.device_get((unknowns.lower, unknowns.upper))
        rows = [
            _row(prior, low, high) if prior else _row({"law": "uniform"}, -np.inf, np.inf)
            for prior, low, high in zip(priors, *ends, strict=True)
        ]
        for label, row, high in zip(unknowns.labels, rows, ends[1], strict=True):
            if row[0] and high <= 0:
                raise InputError(f"{label} is negative, and so cannot have a prior of its logarithm.")
        return cls(unknowns, *map(np.array, zip(*rows, strict=True)))

    def _scaled(self, point: Any) -> Any:
        xp, values = namespace(self, point), self.unknowns.values(point)
        return xp.where(self.logarithmic, xp.log(xp.where(self.logarithmic, values, 1)), values)

    def _standard(self, deviates: Any) -> Any:
        return -namespace(self, deviates).where(self.laplace, abs(deviates), 0.5 * deviates**2)

    def penalty(self, points: Any) -> Penalty:
        """Evaluate the priors at points in the optimiser's coordinates."""
        xp, scaled = namespace(self, points), self._scaled(points)
        deviates = self.steepness * (scaled - self.centre)
        stretch = self.unknowns.slopes(points) / xp.where(self.logarithmic, self.unknowns.values(points), 1)
        pull = self.steepness * xp.where(self.laplace, xp.sign(deviates), deviates) + self.of_value
        density = self._standard(deviates) + self.constant - xp.where(self.of_value, scaled, 0)
        parts = density.sum(-1), -pull * stretch, self.steepness * stretch, deviates
        return Penalty(*(part.astype(points.dtype) for part in parts))

    def point(self, free: jax.Array) -> jax.Array:
        """Map unbounded coordinates to the optimiser's."""
        low, high = self.unknowns.box()
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        low, high, gap = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0), jax.nn.softplus(free)
        one_sided = jnp.where(has_low, low + gap, jnp.where(has_high, high - jax.nn.softplus(-free), free))
        return jnp.where(has_low & has_high, low + (high - low) * jax.nn.sigmoid(free), one_sided)

    def free(self, point: np.ndarray) -> np.ndarray:
        """Map the optimiser's coordinates to unbounded ones. A point on a bound is first moved a little inside."""
        low, high = self.unknowns.box()
        above, below = np.maximum(point - low, 1e-3), np.maximum(high - point, 1e-3)
        with np.errstate(all="ignore"):
            inverse = [gap + np.log(-np.expm1(-gap)) for gap in (above, below)]
            one_sided = np.where(np.isfinite(low), inverse[0], np.where(np.isfinite(high), -inverse[1], point))
            return np.where(np.isfinite(high - low), np.log(above / below), one_sided)

    def log_density(self, free: jax.Array) -> jax.Array:
        values, slopes = jax.jvp(lambda free: self._scaled(self.point(free)), (free,), (jnp.ones_like(free),))
        return jnp.sum(jnp.log(jnp.abs(slopes)) + self._standard(self.steepness * (values - self.centre)), -1)
