"""The unscented filter of dynamax."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

from benchmarks import problem


def unscented(runs: int | None, readings: int) -> Callable:
    parameters = ParamsNLGSSM(
        jnp.array(problem.START),
        jnp.diag(jnp.array(problem.PRIOR_VARIANCE)),
        lambda state: problem.runge_kutta(state, lambda x: jnp.array(problem.drift(x))),
        jnp.diag(jnp.array(problem.PROCESS_VARIANCE)),
        lambda state: state[1::2],
        jnp.diag(jnp.array(problem.SENSOR_SD) ** 2),
    )

    def one_run(data: jax.Array) -> jax.Array:
        result = unscented_kalman_filter(parameters, data, UKFHyperParams(alpha=1.0, beta=2.0, kappa=1.0))
        return jnp.append(result.filtered_means[-1], result.marginal_loglik)

    run, data = jax.jit(one_run if runs is None else jax.vmap(one_run)), jnp.asarray(problem.readings(readings, runs))
    return lambda: run(data)
