import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bioreactor_jax.numerics.linear_systems import LARGEST_FUSED, LARGEST_INVERTED, inverse, solver_for


@pytest.mark.parametrize("size", [1, 5, LARGEST_FUSED + 1, LARGEST_INVERTED + 1])
def test_solutions_and_their_derivatives_agree_with_numpy(size):
    generator = np.random.default_rng(size)
    matrix, (vector, weights) = generator.normal(size=(size, size)), generator.normal(size=(2, size))
    value, slopes = jax.jit(jax.value_and_grad(lambda a, b: weights @ solver_for(a)(b), (0, 1)))(matrix, vector)
    solution, adjoint = np.linalg.solve(matrix, vector), np.linalg.solve(matrix.T, weights)
    assert value == pytest.approx(weights @ solution, rel=1e-9)
    np.testing.assert_allclose(slopes[0], -np.outer(adjoint, solution), rtol=1e-8)
    np.testing.assert_allclose(slopes[1], adjoint, rtol=1e-8)


def test_the_inverse_pivots():
    matrix = np.array([[1e-20, 0, 1], [1, 0, 1], [0, 3, 0]])
    np.testing.assert_allclose(inverse(jnp.asarray(matrix)), [[-1, 1, 0], [0, 0, 1 / 3], [1, 0, 0]], atol=1e-15)
