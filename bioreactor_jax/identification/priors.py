"""Priors of the unknowns, and coordinates without bounds in which to sample them."""

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.identification.unknowns import Unknowns
from bioreactor_jax.model.bounds import declared_prior
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import record


@record
class Prior:
    """Each density is exp(-precision (g(value) - centre)^2 / 2) g'(value), where g is a logarithm or nothing."""

    unknowns: Unknowns
    logarithmic: jax.Array | np.ndarray
    centre: jax.Array | np.ndarray
    precision: jax.Array | np.ndarray

    @classmethod
    def of(cls, model: Model, unknowns: Unknowns) -> "Prior":
        rows = []
        for label, low, high in zip(unknowns.labels, unknowns.lower, unknowns.upper, strict=True):
            prior = declared_prior(model, label.partition("[")[0], low, high)
            logarithmic = prior["law"].startswith("log-")
            centre = np.log(prior["median"]) if "median" in prior else prior.get("mean", 0.0)
            rows.append((logarithmic, centre, prior.get("sd", np.inf) ** -2.0))
        return cls(unknowns, *map(np.array, zip(*rows, strict=True)))

    def point(self, free: jax.Array) -> jax.Array:
        """From coordinates without bounds to the optimiser's."""
        low, high = self.unknowns.box()
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        low, high, gap = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0), jax.nn.softplus(free)
        one_sided = jnp.where(has_low, low + gap, jnp.where(has_high, high - jax.nn.softplus(-free), free))
        return jnp.where(has_low & has_high, low + (high - low) * jax.nn.sigmoid(free), one_sided)

    def free(self, point: np.ndarray) -> np.ndarray:
        """The inverse of `point`, from a little inside the bounds."""
        low, high = self.unknowns.box()
        above, below = np.maximum(point - low, 1e-3), np.maximum(high - point, 1e-3)
        with np.errstate(all="ignore"):
            inverse = [gap + np.log(-np.expm1(-gap)) for gap in (above, below)]
            one_sided = np.where(np.isfinite(low), inverse[0], np.where(np.isfinite(high), -inverse[1], point))
            return np.where(np.isfinite(high - low), np.log(above / below), one_sided)

    def log_density(self, free: jax.Array) -> jax.Array:
        def scaled(free: jax.Array) -> jax.Array:
            values = self.unknowns.values(self.point(free))
            return jnp.where(self.logarithmic, jnp.log(jnp.where(self.logarithmic, values, 1)), values)

        values, slopes = jax.jvp(scaled, (free,), (jnp.ones_like(free),))
        return jnp.sum(jnp.log(jnp.abs(slopes)) - 0.5 * self.precision * (values - self.centre) ** 2, -1)
