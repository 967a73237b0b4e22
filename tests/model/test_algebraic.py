import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import bioreactor_jax as bj

CHARGE = "Z + H - Kw / H - A * Ka / (Ka + H)"


def souring(unit=1.0, zero=CHARGE, **more):
    """A culture that makes the acid which stops it. Concentrations are in `unit` times mol/L."""
    return bj.Model(
        species={"X": 0.1, "A": 0.001 * unit},
        parameters={"Z": 0.01 * unit, "Kw": 1e-14 * unit**2, "Ka": 1.7e-5 * unit, "Ki": 1e-5 * unit, "k": 0.02 * unit},
        algebraic={"H": {"zero": zero, "bounds": [1e-14 * unit, unit], "unit": "mol/L"}},
        expressions={"pH": f"-log10(H / {unit})"},
        reactions={"growth": {"equation": "-> X + k A", "rate": "0.5 * X * Ki / (Ki + H)"}},
        sensors={"pH": {"sd": 0.02}},
        **more,
    )


def protons(acid, ka=1.7e-5):
    return brentq(lambda h: 0.01 + h - 1e-14 / h - acid * ka / (ka + h), 1e-14, 1, xtol=1e-30, rtol=1e-15)


def true_ph(times, ka=1.7e-5):
    def slopes(_, y):
        return 0.5 * y[0] * 1e-5 / (1e-5 + protons(y[1], ka)) * np.array([1, 0.02])

    acid = solve_ivp(slopes, (0, times[-1]), [0.1, 0.001], t_eval=times, rtol=1e-12, atol=1e-15, method="DOP853").y[1]
    return -np.log10([protons(own, ka) for own in acid])


TIMES = np.array([1.0, 3.0, 3.5, 5.0, 9.0])
LOOSE = "Z + H - Kw / H - A * (Ka * H + Ka^2) / (Ka + H)^2"  # The same, in a form that is not plainly monotonic.


@pytest.mark.parametrize(
    ("unit", "zero", "solver"),
    [(1, CHARGE, "explicit"), (1e-12, LOOSE, "explicit"), pytest.param(1e9, CHARGE, "stiff", marks=pytest.mark.slow)],
)
@pytest.mark.long
def test_a_charge_balance_in_any_unit(unit, zero, solver):
    result = bj.simulate(souring(unit, zero), TIMES, solver=solver, rtol=1e-9)
    np.testing.assert_allclose(result.mean["pH"], true_ph(TIMES), rtol=1e-6)
    assert result.model.unit("H") == "mol/L"


@pytest.mark.long
def test_the_derivative_of_a_run():
    slope = jax.grad(lambda ka: bj.simulate(souring().set(Ka=ka), [5.0], rtol=1e-9).mean["pH"][0])(1.7e-5)
    np.testing.assert_allclose(slope, (true_ph([5.0], 1.701e-5) - true_ph([5.0], 1.699e-5)) / 2e-8, rtol=1e-5)


def solved(zero, bounds, **values):
    return bj.Model(
        variables={"p": 2.0}, parameters=values, algebraic={"x": {"zero": zero, "bounds": bounds}}, sensors={"x": {}}
    )


def test_derivatives_of_any_order_in_either_mode():
    model = solved("x^3 - p", [0, np.inf])
    derivative, expected = lambda p: bj.core.observe(model, p[None], 0.0)[0], 1.0
    for order, mode in enumerate([jax.grad, jax.jacfwd, jax.grad]):
        derivative, expected = mode(derivative), expected * (1 / 3 - order)
    points = jnp.array([2.0, 1e-6])
    np.testing.assert_allclose(jax.vmap(derivative)(points), expected * points ** (1 / 3 - 3), rtol=1e-12)


@pytest.mark.parametrize(
    ("zero", "bounds", "root"),
    [
        ("3 * x + p", [-np.inf, np.inf], -2 / 3),
        ("x + x * p / (1 + x) - p", [0, "p"], 1),
        ("x - p", [0, "p"], 2),
        ("x * (1 + p)", [0, 1], 0),
        ("log(x) + 100 * p", [0, 1], np.exp(-200)),
        (lambda x, p: jnp.expm1(x) - p, [-5, 5], np.log(3)),
    ],
)
def test_roots(zero, bounds, root):
    np.testing.assert_allclose(bj.core.observe(solved(zero, bounds), [2.0], 0.0), [root], rtol=1e-13)


@pytest.mark.parametrize(
    ("zero", "bounds", "message"),
    [
        ("x^2 + p", [-5, 5], "x has no root between -5 and 5"),
        ("1 / (x - p)", [0, 5], "x has no root"),
        ("(x - 1) * (x - 1.3) * (x - 4 * p)", [0, 1e4], "x has several roots between 0 and 10000"),
        ("0 * x * p", [0, 1], "several roots"),
        ("p - 1", [0, 1], "does not depend on x"),
    ],
)
def test_no_root_or_several_at_the_start(zero, bounds, message):
    with pytest.raises(bj.InputError, match=message):
        bj.simulate(solved(zero, bounds), [1.0])


@pytest.mark.parametrize("rate", ["x", "where(x > 0, 1, 2)"])
@pytest.mark.long
def test_roots_that_multiply_on_the_way_fail_the_run(rate):
    model = bj.Model(
        variables={"p": 3, "y": 0},
        algebraic={"x": {"zero": "x^3 - 3 * x - p", "bounds": [-9, 9]}},
        derivatives={"p": -1, "y": rate},
    )
    with pytest.raises(bj.NumericalError, match=r"several, for the algebraic variable x within \[-9.0, 9.0\]"):
        bj.simulate(model, [9.0])


def test_coupled_equations():
    zeros = {"M": "M + K * M * L - total", "L": "L + K * M * L + L * H / 1e-9 - 2e-3", "H": "H - 1e-7 - 1e-4 * L"}
    model = bj.Model(
        species={"total": 1e-3},
        parameters={"K": 1e8},
        algebraic={title: {"zero": zero, "bounds": [0, 1]} for title, zero in zeros.items()},
        sensors={title: {} for title in zeros},
    )

    def truth(total):
        def gaps(logarithms):
            m, ligand, h = np.exp(logarithms)
            return np.log(
                [m * (1 + 1e8 * ligand) / total, ligand * (1 + 1e8 * m + h / 1e-9) / 2e-3, h / (1e-7 + 1e-4 * ligand)]
            )

        return np.exp(fsolve(gaps, [-10, -10, -16], xtol=1e-13))

    np.testing.assert_allclose(bj.core.observe(model, [[1e-3], [3e-3]], 0.0), [truth(1e-3), truth(3e-3)], rtol=1e-9)
    slopes = jax.jacrev(lambda x: bj.core.observe(model, x, 0.0))(jnp.array([1e-3]))[:, 0]
    np.testing.assert_allclose(slopes, (truth(1.0001e-3) - truth(0.9999e-3)) / 2e-7, rtol=1e-5)
    circle = {"a": {"zero": "a^2 + b^2 - p", "bounds": [-5, 5]}, "b": {"zero": "a - b", "bounds": [-5, 5]}}
    with pytest.raises(bj.InputError, match="several roots"):
        bj.simulate(bj.Model(variables={"p": 2}, algebraic=circle), [1.0])


@pytest.mark.slow
def test_saving_and_copying_into_tanks(tmp_path):
    model = souring(reactor={"dilution": 0.0}, name="Souring")
    bj.save_model(model, tmp_path / "model.toml")
    assert bj.load_model(tmp_path / "model.toml").declaration() == model.declaration()
    bed = bj.fixed_bed(model, 8)
    state = np.tile([0.1, 0.0], 8) + np.ravel([[0, 0.003 * cell] for cell in range(8)])
    expected = -np.log10([protons(0.003 * cell) for cell in range(8)])
    np.testing.assert_allclose(bj.core.observe(bed, state, 0.0), expected, rtol=1e-12)
    assert "0 = Z + H" in model._repr_html_()


@pytest.mark.slow
def test_the_slope_of_a_phosphate_buffer_in_float32():
    zero = (
        "p + x - 1e-14 / x - 0.01 * (7e-3 * x^2 + 8.4e-10 * x + 5.04e-22) / (x^3 + 7e-3 * x^2 + 4.2e-10 * x + 1.68e-22)"
    )

    def slope():
        return jax.grad(lambda p: bj.core.observe(solved(zero, [1e-14, 1]), p, 0.0)[0])(jnp.array([0.021]))

    exact = slope()
    with jax.enable_x64(False):
        np.testing.assert_allclose(slope(), exact, rtol=1e-3)
