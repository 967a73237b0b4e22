import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bioreactor_jax.numerics.vectorising import for_each_path


def layer(x, y, weight, bias, table):
    hidden = jnp.tanh(weight @ jnp.stack([x, y]) + bias)
    return hidden @ table + jnp.interp(x, jnp.arange(3.0), table) + (bias + y)[1]


@pytest.mark.parametrize("shapes", [((), ()), ((3,), ()), ((4, 1), (3,))])
def test_values_and_slopes_are_those_of_each_path_alone(shapes):
    generator = np.random.default_rng(0)
    inputs = [jnp.asarray(generator.uniform(size=shape)) for shape in (*shapes, (3, 2), (3,), (3,))]
    program = jax.make_jaxpr(layer)(0.0, 0.0, *inputs[2:])

    def results(function):
        return jax.jit(lambda given: (function(given), jax.grad(lambda given: function(given).sum())(given)))(inputs)

    found = results(lambda given: for_each_path(program, given))
    expected = results(lambda given: jnp.vectorize(layer, excluded={2, 3, 4})(*given))
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, strict=True)
