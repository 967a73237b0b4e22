"""Sample the posterior: by NUTS on an exact likelihood, or by particle marginal Metropolis-Hastings."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.errors import InputError, optional_module
from bioreactor_jax.filters.contract import Estimator
from bioreactor_jax.identification.chains import Posterior
from bioreactor_jax.identification.priors import Prior
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.identification.readers import FilterReader, OdeReader
from bioreactor_jax.identification.result import Fit, check_pooled
from bioreactor_jax.model.sensors import check_noise_levels
from bioreactor_jax.numerics.blocks import over_items
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.trees import PyTree, record
from bioreactor_jax.results.base import by_name
from bioreactor_jax.simulation.steppers.methods import checked_count


@record
class _Target:
    """The posterior, in coordinates in which the fit expects it to be standard normal."""

    problem: Problem
    prior: Prior
    centre: jax.Array | np.ndarray
    root: jax.Array | np.ndarray

    def point(self, position: jax.Array) -> jax.Array:
        return self.prior.point(self.centre + position @ self.root.T)

    def log_density(self, position: jax.Array, call_number: jax.Array | int = 0) -> jax.Array:
        prior = self.prior.log_density(self.centre + self.root @ position)
        total = prior + _log_likelihood(self.problem, self.point(position), call_number)
        return jnp.where(jnp.isnan(total), -np.inf, total)


@jax.custom_jvp
def _log_likelihood(problem: Problem, point: jax.Array, call_number: jax.Array | int) -> jax.Array:
    return problem.scores(point[None], call_number)[1][0]


@_log_likelihood.defjvp
def _with_score(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    misfit = primals[0](primals[1][None], primals[2])
    return misfit.log_likelihood[0], jnp.nan_to_num(misfit.score[0]) @ tangents[1]


def _nuts(target: _Target, key: jax.Array, start: jax.Array, chain: jax.Array, warmup: int, draws: int) -> tuple:
    blackjax = optional_module("blackjax", "bayes", "NUTS")
    first, second = jax.random.split(key)
    (state, tuning), _ = blackjax.window_adaptation(blackjax.nuts, target.log_density).run(
        first, start, num_steps=warmup
    )
    kernel = blackjax.nuts(target.log_density, **tuning)

    def step(state: PyTree, key: jax.Array) -> tuple:
        state, info = kernel.step(key, state)
        return state, (state.position, info.acceptance_rate, info.is_divergent)

    return lax.scan(step, state, jax.random.split(second, draws))[1]


def _metropolis(target: _Target, key: jax.Array, start: jax.Array, chain: jax.Array, warmup: int, draws: int) -> tuple:
    """Run one Metropolis chain. The current point's likelihood estimate is reused, which makes the chain exact."""

    def step(carry: tuple, item: tuple) -> tuple:
        (position, density, log_size), (number, key) = carry, item
        first, second = jax.random.split(key)
        proposal = position + (number > 0) * jnp.exp(log_size) * jax.random.normal(
            first, position.shape, position.dtype
        )
        proposed = target.log_density(proposal, chain.astype(np.int32) * (warmup + draws) + number)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(proposed - density, 0)))
        accepted = jax.random.uniform(second, dtype=position.dtype) < chance
        # Noise in the likelihood also lowers the acceptance, so the step may shrink only so far.
        tuned = jnp.clip(log_size + (chance - 0.2) / jnp.sqrt(number + 10.0), np.log(0.5 / len(start) ** 0.5), 3)
        carry = (
            jnp.where(accepted, proposal, position),
            jnp.where(accepted, proposed, density),
            jnp.where(number < warmup, tuned, log_size),
        )
        return carry, (carry[0], chance, False)

    first = (start, jnp.full((), -np.inf, start.dtype), jnp.full((), np.log(2.38 / len(start) ** 0.5), start.dtype))
    outputs: Any = lax.scan(
        step, first, (np.arange(warmup + draws, dtype=np.int32), jax.random.split(key, warmup + draws))
    )[1]
    return jax.tree.map(lambda leaf: leaf[warmup:], outputs)


@functools.partial(outermost_jit, static_argnums=(2, 3, 4))
def _sample(target: _Target, stream: Stream, chains: int, warmup: int, draws: int) -> tuple:
    def one_chain(target: _Target, key: jax.Array, chain: jax.Array | int) -> tuple:
        first, second = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"))
        sampler = _metropolis if target.problem.random else _nuts
        start = jax.random.normal(first, target.centre.shape, target.centre.dtype)
        positions, acceptance, divergent = sampler(target, second, start, jnp.asarray(chain), warmup, draws)
        return target.problem.unknowns.values(target.point(positions)), acceptance, divergent

    return over_items(one_chain, target, jax.random.key_data(jax.random.split(stream.jax_key(), chains)))


def posterior(
    fit: Fit, *, key: Key, estimator: Estimator | None = None, chains: int = 4, draws: int = 1000, warmup: int = 500
) -> Posterior:
    """Sample the posterior of a fit's values under the model's priors. The chains start near the fit, as one batch.

    The likelihood is the fit's own, or that of `estimator`. A particle filter's is sampled by particle marginal
    Metropolis-Hastings, which mixes well if the sd of its log-likelihood is below about one. Any other is sampled
    by NUTS, which needs the extra `bayes`.
    """
    check_pooled(fit, "a posterior")
    problem = dataclasses.replace(fit.problem, by_likelihood=True, prior=None)  # The target adds the priors itself.
    stream = Stream.for_purpose(Purpose.POSTERIOR, key)
    if estimator is not None or isinstance(problem.reader, FilterReader):
        estimator = estimator or problem.reader.estimator  # type: ignore[union-attr]
        problem = dataclasses.replace(problem, reader=FilterReader(estimator, stream.fork(Purpose.LIKELIHOOD)))
    if fit.rescaled or (isinstance(problem.reader, OdeReader) and problem.reader.loss != "squared"):
        raise InputError(
            "a posterior needs the sensors' own likelihood. Declare or free their noise; do not rescale or use a loss."
        )
    for run in fit.experiments:
        check_noise_levels(run.applied_to(fit.model), run.measured)
    prior = Prior.of(fit.model, problem.unknowns)
    centre = prior.free(fit.point)
    slopes = np.asarray(jax.jit(jax.jacfwd(Prior.point, 1))(prior, centre))
    root = fit.misfit._replace(prior_root=None).root_information @ slopes
    curvature = np.abs(np.diag(jax.jit(jax.hessian(Prior.log_density, 1))(prior, centre)))
    target = _Target(
        problem, prior, centre, np.linalg.cholesky(np.linalg.inv(root.T @ root + np.diag(curvature + 0.25)))
    )
    counts = checked_count("chains", chains), checked_count("warmup", warmup), checked_count("draws", draws, 4)
    values, acceptance, divergent = jax.device_get(_sample(target, stream, *counts))
    result = Posterior(by_name(fit.values, np.moveaxis(values, -1, 0)), acceptance, divergent)
    result.announce()
    return result
