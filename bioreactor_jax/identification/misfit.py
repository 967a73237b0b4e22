"""The residuals at a point, with the derivatives that an optimiser needs there."""

from typing import Any, NamedTuple

import jax
import numpy as np

from bioreactor_jax.numerics.trees import namespace


class Misfit(NamedTuple):
    """The residuals, the likelihood and their derivatives. Any leading axes run over points.

    A missing reading has a difference of zero and an sd of one. With a `score`, the objective is maximum likelihood.
    Without one, it is least squares.
    """

    difference: Any  # (readings,): prediction minus reading.
    sd: Any
    jacobian: jax.Array | np.ndarray  # (readings, unknowns), of the difference.
    health: Any
    log_likelihood: Any
    score: Any = None  # (unknowns,): the gradient of the log-likelihood.
    sd_jacobian: Any = None
    corrected_root: jax.Array | None = None  # Replaces `root_information` where the Jacobians are noisy.
    bias: jax.Array | None = None  # Roughly how many standard errors such noise moves the optimum by.
    log_prior: Any = None  # Its gradient is in the score.
    prior_root: Any = None  # (unknowns,): the square root of each prior's information.
    sharpness: Any = None  # A search's weight for each row of `root_information`. It is largest at a Laplace kink.

    @property
    def chi2(self) -> Any:
        return ((self.difference / self.sd) ** 2).sum(-1)

    @property
    def cost(self) -> Any:
        """-2 times the log-likelihood, or the log-posterior if there are priors, up to a constant."""
        if self.log_prior is not None:
            return -2 * (self.log_likelihood + self.log_prior)
        return self.chi2 + 2 * namespace(self).log(self.sd).sum(-1) if self.score is None else -2 * self.log_likelihood

    @property
    def gradient(self) -> Any:
        """Half the gradient of the cost. Least squares holds its weights fixed."""
        if self.score is not None:
            return -self.score
        return ((self.difference / self.sd**2)[..., None] * self.jacobian).sum(-2)

    @property
    def root_information(self) -> Any:
        """R such that R'R is the Fisher information, taking each reading as Gaussian."""
        if self.corrected_root is not None:
            return self.corrected_root
        parts = [self.jacobian] + ([] if self.score is None else [2**0.5 * self.sd_jacobian])
        parts = [part / self.sd[..., None] for part in parts]
        if self.prior_root is not None:
            parts.append(self.prior_root[..., None] * np.eye(self.prior_root.shape[-1], dtype=self.prior_root.dtype))
        return namespace(self).concatenate(parts, -2)

    @property
    def usable(self) -> jax.Array | np.ndarray:
        xp = namespace(self)
        finite = xp.isfinite(self.root_information).all((-2, -1)) & xp.isfinite(self.gradient).all(-1)
        return (self.health.status == 0) & xp.isfinite(self.cost) & finite

    def rescaled_likelihood(self, readings: Any) -> Any:
        """Return the log-likelihood with all variances multiplied by the common factor that maximises it."""
        return self.log_likelihood + 0.5 * (self.chi2 - readings * (1 + namespace(self).log(self.chi2 / readings)))

    def gain_over(self, other: "Misfit") -> Any:
        """Return how much lower the cost is here than at `other`. Least squares uses the same weights for both.

        Weights that follow the prediction would reward a model for predicting too much, which biases the fit.
        """
        if self.score is not None:
            return other.cost - self.cost
        return ((other.difference**2 - self.difference**2) / (self.sd * other.sd)).sum(-1)
