"""Loops of unknown length, against JAX's own derivatives of the same loop with a known one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bioreactor_jax.numerics import loops, store

# So many numbers that the store holds its fewest states.
POINT = np.linspace(0.3, 0.7, 2000)


def result(point, count, kind):
    def step(number, values):
        return values + jnp.sin(point * values + number) / (count + 1)

    def numbered(now, later=None):
        return now[0] + 1, step(*now)

    if kind == "known":
        return jax.lax.fori_loop(0, count, step, point).sum()
    if kind == "counted":
        return loops.fori_loop(0, jnp.int32(count), step, point).sum()
    if kind == "while":
        return loops.while_loop(lambda now: now[0] < count, numbered, (0, point))[1].sum()
    return loops.adaptive_loop(lambda: (0, point), lambda now: now[0] < count, numbered, probed=True)[1].sum()


gradient = jax.jit(jax.grad(result), static_argnums=2)


def by_recursion(count):
    values, slopes = POINT, 1
    for number in range(count):
        phase = POINT * values + number
        values, slopes = (
            values + np.sin(phase) / (count + 1),
            slopes + np.cos(phase) * (values + POINT * slopes) / (count + 1),
        )
    return slopes


@pytest.mark.parametrize("kind", ["counted", "while", "adaptive"])
def test_the_gradient_for_fewer_steps_than_the_store_holds_and_for_far_more(kind):
    for count in (*range(40), 300, 2000):
        np.testing.assert_allclose(gradient(POINT, count, kind), by_recursion(count), rtol=1e-12)


def test_the_second_derivative_of_a_twin_within_a_scan():
    def power(base):
        def visit(value, _):
            def twice():
                return loops.fori_loop(0, jnp.int32(2), lambda _, own: own * base, value)

            later = loops.with_slopes_of(twice(), twice)
            return later, later**2

        return jax.lax.scan(visit, jnp.ones(()), length=2)[1].sum()

    assert jax.jit(jax.hessian(power))(1.0) == 4 * 3 + 8 * 7


def test_memory_is_that_of_a_few_states():
    needed = gradient.lower(POINT, 10**9, "counted").compile().memory_analysis().temp_size_in_bytes
    assert needed < 3 * store.FEWEST_KEPT * POINT.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_every_order(outer, inner):
    found = jax.jit(outer(inner(lambda point: result(point, 50, "adaptive"))))(POINT[:2])
    np.testing.assert_allclose(found, jax.hessian(result)(POINT[:2], 50, "known"), rtol=1e-10)


@pytest.mark.slow
def test_derivatives_of_a_compiled_batch_in_which_a_part_of_the_result_is_shared():
    def pair(shared, own):
        return sum(loops.fori_loop(0, jnp.int32(3), lambda _, now: (now[0] * shared, now[1] * own), (1.0, 1.0)))

    batch = jax.jit(jax.vmap(jax.jit(pair), (None, 0)))
    np.testing.assert_allclose(
        jax.hessian(lambda x: batch(x[0], x[1:]).sum())(np.array([2.0, 3, 5])), np.diag([24, 18, 30])
    )


@pytest.mark.slow
def test_a_batch_of_loops_of_different_lengths():
    found = jax.grad(lambda point: jax.vmap(lambda count: result(point, count, "adaptive"))(np.array([3, 70])).sum())(
        POINT
    )
    np.testing.assert_allclose(found, by_recursion(3) + by_recursion(70), rtol=1e-12)
