"""Drive any optax optimiser over a problem."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from bioreactor_jax.identification.levenberg_marquardt import Search, free_system
from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.numerics.blocks import over_items
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.trees import record, select, static, take

if TYPE_CHECKING:
    import optax


def begin(optimiser: "optax.GradientTransformation", search: Search) -> tuple:
    """Return the initial carry: the best so far, the current points, the optimiser's state, and a step multiplier."""
    return search, search.point, jax.vmap(optimiser.init)(search.point), jnp.ones_like(search.damping)


def _cost(misfit: Misfit, sd: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the cost and its gradient, with the least-squares weights held at `sd`."""
    held = misfit._replace(sd=sd)
    return held.chi2 if misfit.score is None else held.cost, 2 * held.gradient


@record
class _Descent:
    optimiser: "optax.GradientTransformation" = static()
    problem: Problem
    steps: jax.Array | int


def iterate(optimiser: "optax.GradientTransformation", problem: Problem, carry: tuple, steps: jax.Array | int) -> tuple:
    return _iterate(_Descent(optimiser, problem, steps), carry)


@outermost_jit
def _iterate(descent: _Descent, carry: tuple) -> tuple:
    return over_items(_one_start, descent, carry)


def _one_start(descent: _Descent, carry: tuple, _: object) -> tuple:
    import optax

    optimiser, problem = optax.with_extra_args_support(descent.optimiser), descent.problem

    def step(_: object, carry: tuple) -> tuple:
        best, point, state, share = carry

        def misfit_at(point: jax.Array, call_number: jax.Array | int) -> Misfit:
            return take(problem(point[None], call_number), 0)

        @jax.custom_jvp
        def cost(point: jax.Array, sd: jax.Array, box: tuple, call_number: jax.Array | int) -> jax.Array:
            return _cost(misfit_at(jnp.clip(point, *box), call_number), sd)[0]

        @cost.defjvp
        def cost_and_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
            point, sd, box, call_number = primals
            value, gradient = _cost(misfit_at(jnp.clip(point, *box), call_number), sd)
            return value, jnp.where(jnp.clip(point, *box) == point, gradient, 0) @ tangents[0]

        call_number, box = best.iterations, (best.low, best.high)
        misfit = misfit_at(point, call_number)
        # The lowest of many noisy costs is only the luckiest, so with a noisy likelihood the latest point is kept.
        better = (call_number == 0) | (misfit.usable & (problem.random | (misfit.gain_over(best.misfit) > 0)))
        best = select(better, best._replace(point=point, misfit=misfit), best)
        best = best._replace(iterations=call_number + 1, failed=best.failed | ((call_number == 0) & ~misfit.usable))
        # After a trial that cannot be solved, go back to the best point and take shorter steps.
        point, misfit, share = select(misfit.usable, (point, misfit, share), (best.point, best.misfit, share / 2))
        value, gradient = _cost(misfit, misfit.sd)[0], 2 * free_system(point, misfit, *box)[0]
        update, state = optimiser.update(
            gradient,
            state,
            point,
            value=value,
            grad=gradient,
            value_fn=lambda trial: cost(trial, misfit.sd, box, call_number),
        )
        return best, jnp.clip(point + share * update, *box), state, share

    return lax.fori_loop(0, descent.steps, step, carry)
