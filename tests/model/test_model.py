import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.model import dynamics
from tests.models import monod


def coefficients(model):
    """The drift and the covariance rate at the initial state."""
    scope = dynamics.evaluate(model, dynamics.initial_state(model, xp=np), 0.0, np)
    variances, directions = dynamics.noise_sources(model, scope)
    return np.array(dynamics.drift_in(model, scope)), (directions.scaled(variances) @ directions.T).dense()


def test_chemostat_coefficients():
    drift, covariance = coefficients(bj.load_model("chemostat"))
    np.testing.assert_allclose(drift, [0.3028571, -2.4685714], rtol=1e-6)
    np.testing.assert_allclose(covariance, np.diag([0.03**2 * 4] * 2))


def test_am2_split_coefficients():
    drift, covariance = coefficients(bj.load_model("am2_split"))
    np.testing.assert_allclose(drift, [0.3707317, -22.8682927, -0.6542538, 256.0229547], rtol=1e-6)
    np.testing.assert_allclose(1e4 * covariance, np.diag([1.9707317, 38.8682927, 0.9457462, 337.3428989]), rtol=1e-6)


def test_a_catalyst_neither_moves_nor_adds_noise():
    reactions = {"conversion": {"equation": "X + 2 S -> X", "rate": "3", "size": 10}}
    drift, covariance = coefficients(monod(reactions=reactions))
    np.testing.assert_allclose(drift, [0, -6])
    np.testing.assert_allclose(covariance, [[0, 0], [0, 1.2]])


def test_numbers_are_leaves_and_formulas_are_structure():
    model = monod()
    changed = model.set({"X.initial": 2, "S.sd": 0.3, "sensors.S.sd": 1}, mu_max=1, D=0.1)
    assert jax.tree.structure(changed) == jax.tree.structure(monod())
    assert (model["mu_max"], changed["mu_max"], changed["sensors.S.sd"], changed["S.sd"]) == (0.4, 1, 1, 0.3)
    assert jax.tree.structure(model.set(Ks="mu_max + 1")) != jax.tree.structure(model)
    assert pickle.loads(pickle.dumps(changed))["X.initial"] == 2


def test_initial_values_may_be_formulas_of_each_other():
    model = monod().set({"X.initial": "Y * S / 50", "S.initial": "4 * Ks"})
    np.testing.assert_allclose(dynamics.initial_state(model, xp=np), [0.02, 2])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"reactions": {"r": {"equation": "S -> X", "rate": "mu_mx * X"}}},
            "unknown name 'mu_mx'. Did you mean 'mu_max'",
        ),
        ({"reactions": {"r": {"equation": "S -> P", "rate": 1}}}, "unknown species 'P'"),
        ({"reactions": {"r": {"equation": "S = X", "rate": 1}}}, "'->'"),
        ({"reactions": {"r": {"equation": "S -> X"}}}, "'rate' is missing"),
        ({"expressions": {"a": "b + 1", "b": "2 * a"}}, "circular formula: (a -> b -> a|b -> a -> b)"),
        ({"species": {"X": "S", "S": "X"}}, "circular"),
        ({"species": {"X": {"intial": 1}}}, "unknown key 'intial'. Did you mean 'initial'"),
        ({"inputs": {"D": 0, "X": 1}}, r"X: that name is already in \[species\]"),
        ({"inputs": {"D": 0, "t": 1}}, "already the time"),
        ({"inputs": {"D": float("nan")}}, "D must be finite"),
        ({"inputs": {"D": True}}, "D must be a number"),
        ({"reactor": {}}, "S has a feed"),
        ({"reactor": {"inflow": "D"}}, "volume"),
        ({"sensors": {"OD": {"sd": 1}}}, "unknown name 'OD'"),
        ({"noise": {"channels": "splitt"}}, "Did you mean 'split'"),
        ({"derivatives": {"Z": "1"}}, "unknown species 'Z'"),
    ],
)
def test_a_faulty_model_is_named(tables, message):
    with pytest.raises(bj.InputError, match=message):
        monod(**tables)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X.initial": -1}, "X.initial must be zero or more"),
        ({"X.sd": -1}, "X.sd must be zero or more"),
        ({"D": -0.1}, "dilution = D must be zero or more"),
        ({"Ks": -1}, "Ks of monod"),
        ({"Y": 0}, "not finite at the start, where Y = 0"),
        ({"noise.size": 0}, "noise.size must be above zero"),
        ({"X": 1}, "X.initial"),
        ({"mumax": 1}, "Did you mean 'mu_max'"),
        ({"Ks": [1, 2], "Y": [1, 2, 3]}, "Ks has 2, Y has 3"),
    ],
)
def test_an_impossible_value_is_named(changes, message):
    with pytest.raises(bj.InputError, match=message):
        bj.simulate(monod().set(changes), [1.0])


def test_importing_has_no_side_effects():
    code = (
        "import sys, jax; before = dict(jax.config.values); import bioreactor_jax, bioreactor_jax.cli;"
        "assert before == dict(jax.config.values);"
        "assert not {'matplotlib', 'pandas', 'rich', 'jinja2', 'optax', 'diffrax'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("name", "size", "drift", "upper"),
    [
        ("chemostat_jumps", 100, [0.3028571, -2.4685714], [0.3828571, 0, 4.4685714]),
        (
            "am2_coupled",
            1e3,
            [0.3707317, -22.8682927, -0.6542538, 256.0229547],
            [
                1.9707317,
                -27.6682927,
                0.8,
                294.2829268,
                814.9073171,
                1.6,
                -7273.8731707,
                0.9457462,
                -37.4599721,
                83662.0042317,
            ],
        ),
        (
            "am2b_split",
            1e5,
            [-0.1, 3, -0.0278802, -3.5236866, 1.1405991],
            np.diag([2.5, 27, 1.2721198, 18.4836866, 12.1805991])[np.triu_indices(5)],
        ),
        (
            "am2b_coupled",
            1e5,
            [-0.1, 3, -0.0278802, -3.5236866, 1.1405991],
            np.r_[
                [2.5, -10, 0, 6.48, -1.7],
                [267, 0, -150, -70],
                [1.2721198, -10.0036866, 2.8605991],
                [253.1472811, -10.4184332],
                57.4229954,
            ],
        ),
    ],
)
def test_reference_coefficients(name, size, drift, upper):
    found, covariance = coefficients(bj.load_model(name))
    np.testing.assert_allclose(found, drift, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(size * covariance[np.triu_indices(len(found))], upper, rtol=1e-6, atol=1e-7)


def test_each_channel_may_have_its_own_size():
    tables = (
        bj.load_model("chemostat_jumps")
        .set({"S.inflow_size": 3, "X.outflow_size": 4, "S.outflow_size": 5})
        .declaration()
    )
    tables["reactions"]["growth"]["sizes"] = {"X": 1, "S": 2}
    growth = 0.3 * 4 / 14 * 4
    expected = np.diag([growth + 0.04 / 4, 10 * growth / 2 + 1 / 3 + 0.04 / 5])
    np.testing.assert_allclose(coefficients(bj.Model(**tables))[1], expected)
