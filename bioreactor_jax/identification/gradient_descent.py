"""Drive any optax optimiser over a least-squares problem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from bioreactor_jax.identification.levenberg_marquardt import Search
from bioreactor_jax.identification.output_error import Misfit, OutputError
from bioreactor_jax.numerics.trees import select, take


def begin(optimiser: Any, search: Search) -> tuple:
    """The best so far, the current points, the optimiser's state, and how much of each update is taken."""
    return search, search.point, jax.vmap(optimiser.init)(search.point), jnp.ones_like(search.damping)


def _misfit(problem: OutputError, point: jax.Array) -> Misfit:
    return take(problem(point[None]), 0)


def _cost(misfit: Misfit, sd: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.sum((misfit.difference / sd) ** 2), 2 * (misfit.difference / sd**2) @ misfit.jacobian


@jax.jit(static_argnums=0)
def iterate(optimiser: Any, problem: OutputError, carry: tuple, steps: Any) -> tuple:
    import optax

    optimiser = optax.with_extra_args_support(optimiser)
    low, high = problem.unknowns.box()

    @jax.custom_jvp
    def cost(point: jax.Array, sd: jax.Array) -> jax.Array:
        return _cost(_misfit(problem, jnp.clip(point, low, high)), sd)[0]

    @cost.defjvp
    def cost_and_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        inside = jnp.clip(primals[0], low, high)
        value, gradient = _cost(_misfit(problem, inside), primals[1])
        return value, jnp.where(inside == primals[0], gradient, 0) @ tangents[0]

    def step(_: Any, carry: tuple) -> tuple:
        best, point, state, share = carry
        misfit = _misfit(problem, point)
        first = best.iterations == 0
        better = first | (misfit.usable & (misfit.gain_over(best.misfit) > 0))
        best = select(better, best._replace(point=point, misfit=misfit), best)
        best = best._replace(iterations=best.iterations + 1, failed=best.failed | (first & ~misfit.usable))
        # After a trial that cannot be solved, go back to the best point and take shorter steps.
        point, misfit, share = select(misfit.usable, (point, misfit, share), (best.point, best.misfit, share / 2))
        value, gradient = _cost(misfit, misfit.sd)
        gradient = jnp.where(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)), 0, gradient)
        update, state = optimiser.update(
            gradient, state, point, value=value, grad=gradient, value_fn=lambda trial: cost(trial, misfit.sd)
        )
        return best, jnp.clip(point + share * update, low, high), state, share

    return jax.vmap(lambda carry: lax.fori_loop(0, steps, step, carry))(carry)
