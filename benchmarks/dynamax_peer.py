"""The unscented filter of dynamax."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

from bioreactor_jax.filters import StateSpace


def unscented(system: StateSpace, batched: bool) -> Callable:
    parameters = ParamsNLGSSM(
        jnp.asarray(system.mean),
        jnp.asarray(system.covariance),
        system.transition,
        jnp.asarray(system.process_covariance),
        system.observation,
        jnp.asarray(system.sensor_covariance),
    )

    def one_run(readings: jax.Array) -> jax.Array:
        result = unscented_kalman_filter(parameters, readings, UKFHyperParams(alpha=1.0, beta=2.0, kappa=1.0))
        return jnp.append(result.filtered_means[-1], result.marginal_loglik)

    return jax.jit(jax.vmap(one_run) if batched else one_run)
