"""A function is known by what it computes, and not by its name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.model.transcription import transcribed
from tests.models import final, one_reaction


def test_a_checkpoint_sees_a_closure(tmp_path):
    def run(k):
        decay = one_reaction("X ->", lambda X: k * X, {"X": 1}, noise={"size": 1e4})
        return bj.simulate(
            decay, [1.0], method="sde", dt=0.01, paths=4, key=0, quantiles=(), checkpoint=tmp_path / "c.npz"
        )

    assert final(run(0.1), "X") == final(run(0.1), "X")
    with pytest.raises(bj.InputError, match="another Python function"):
        run(2.0)


def test_compiled_code_sees_a_change_to_what_a_function_reads():
    constants = {"k": 0.1}
    decay = one_reaction("X ->", lambda X: constants["k"] * X, {"X": 1})
    assert final(bj.simulate(decay, [1.0]), "X") == pytest.approx(np.exp(-0.1))
    constants["k"] = 2.0
    assert final(bj.simulate(decay, [1.0]), "X") == pytest.approx(np.exp(-2))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: jnp.where((x % 1.5 > 1) & ~(y <= 0), jnp.clip(x, -1, 1) ** 2, y // 0.7),
        lambda x, y: jnp.sign(x) + jnp.heaviside(y, 0.5) + jax.nn.sigmoid(x) + jnp.round(y) + jax.nn.relu(x - y),
        lambda x, y: jnp.round(jnp.floor(4 * x) + 0.5) + jnp.round(jnp.floor(4 * y) - 0.5),
        lambda x, y: jnp.sum(jnp.array([1.0, 2]) * (x > jnp.array([0.3, 1.4]))) + jnp.fmod(x, y) + x.astype(int),
        lambda x, y: jax.lax.cond(x > y, lambda: jnp.sin(x), lambda: jnp.min(jnp.stack([x, y * y, -y]))),
    ],
)
def test_a_function_read_as_a_formula_computes_the_same(function):
    x, y = np.random.default_rng(0).uniform(-3, 3, (2, 200))
    formula = transcribed(as_expression(function).value)
    np.testing.assert_allclose(
        Scope({}, {"x": x, "y": y}, xp=np)(formula), jax.jit(jax.vmap(function))(x, y), atol=1e-12
    )


def test_a_function_that_cannot_be_traced_is_refused():
    with pytest.raises(bj.InputError, match=r"jnp\.where"):
        one_reaction("X ->", lambda X: X if X > 0 else 0, {"X": 1})
