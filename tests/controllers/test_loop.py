"""The closed loop: its statistics, its estimators and its gradients."""

import json

import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from bioreactor_jax.controllers import adaptive, linearising, pi
from experiments.digester_overload.__main__ import compared
from tests.models import assert_exports, growth, lag

FREE = (-np.inf, np.inf)


@pytest.mark.slow
def test_a_noisy_linear_loop_has_the_variance_of_its_recursion():
    plant, paths = lag().set(k=0, c=0.3), 20_000
    controller = pi("y", "u", 0, gain=2, integral_time=1e12, bounds=FREE)
    loop = bj.control(
        plant, np.arange(21) / 10, controller, sensors="y", method="sde", dt=0.1, paths=paths, key=0, washout="y < 0"
    )
    variances = (0.009 + (0.2 * 0.1) ** 2) * (1 - 0.64 ** np.arange(21)) / 0.36
    np.testing.assert_allclose(loop.sd["y"][1:] ** 2, variances[1:], 4.5 * np.sqrt(2 / paths))
    np.testing.assert_allclose(np.mean(loop.tracking_error**2), np.trapezoid(variances) / 20, 4.5 * np.sqrt(2 / paths))
    assert 0.5 < loop.washout.value < 1


@pytest.mark.slow
def test_gains_can_be_differentiated():
    def error(gain):
        return bj.control(lag().set(k=0), [1.0, 2.0], pi("y", "u", 1, gain=gain, integral_time=1e12, bounds=FREE)).mean[
            "error"
        ][-1]

    np.testing.assert_allclose(jax.grad(error)(0.3), -2 * 0.7, 1e-7)  # The error is (1 - gain)².


@pytest.mark.slow
@pytest.mark.parametrize(
    ("controller", "estimator"),
    [
        *((adaptive("S", "D", 2, law=law), None) for law in ("direct", "indirect", "least-squares")),
        (adaptive("S", "S_in", 0.95, per={"growth": "S * X"}, free="k1"), None),
        (adaptive("S", "D", 2), bj.observers.asymptotic()),
        (linearising("S", "D", 2), bj.observers.rates()),
        (pi("S", "D", 2, gain=0.3, integral_time=2, bounds=(0, 0.35)), bj.filters.ukf()),
    ],
)
def test_a_wrong_model_leaves_no_offset(controller, estimator):
    plant = growth(X=2, S=1, D=0.2, mu_max=0.4, Ks=1, sensors=["S"]).set({"sensors.S.sd": 0.01})
    model = plant.set({"X.initial": 1.5, "mu_max": 0.3, "noise.diffusion.S": 1})
    loop = bj.control(plant, np.arange(601) / 10, controller, model=model, estimator=estimator)
    assert abs(loop.mean["error"][-1]) < 2e-3


@pytest.mark.slow
def test_a_product_of_degree_two_with_its_rates_from_an_observer():
    tables = growth("alpha * S", X=2, S=1, D=0.2, alpha=0.2, sensors=["S", "X"]).declaration()
    plant, controller = bj.Model(**tables), linearising("X", "S_in", "2 + 0.5 * tanh(t / 5)", speed=0.5)
    loop = bj.control(
        plant,
        np.arange(401) / 10,
        controller,
        model=plant.set(alpha=0.1),
        estimator=bj.observers.rates(free="alpha"),
    )
    assert abs(loop.mean["error"][-1]) < 1e-3 and loop.mean["setpoint"][-1] == pytest.approx(2.5)


@pytest.mark.slow
def test_propionate_is_held_by_dilution_with_an_unknown_yield():
    plant = bj.load_model("digestion_four_steps")
    controller = adaptive(
        "S3",
        "D",
        0.08,
        fast=["S1", "S2", "S4", "P1"],
        free=["k21", "k61"],
        law="indirect",
        speed=0.5,
        bounds=(0.01, 0.2),
    )
    loop = bj.control(plant, np.arange(601) / 4, controller, model=plant.set(k61=2), sensors=["S3", "methane"])
    assert abs(loop.mean["error"][-1]) < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bioreactor_jax.BioreactorWarning")
def test_control_prevents_the_washout_of_an_overloaded_digester():
    results = compared(200)
    assert results["open loop"].washout.value > 0.2
    assert results["PI"].washout.value == results["adaptive"].washout.value == 0


def test_the_command(tmp_path, capsys):
    words = [
        "control",
        "chemostat",
        "--output",
        "S",
        "--input",
        "D",
        "--setpoint",
        "2",
        "--until",
        "150",
        "--every",
        "0.2",
        "--out",
        str(tmp_path),
    ]
    assert main([*words, "--controller", "pi"]) == 2
    assert "needs --gain" in capsys.readouterr().err
    assert main([*words, "--plant", "mu_max=0.4", "--exact-sensors", "--no-report"]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["final"]["S"]["mean"] == pytest.approx(2, abs=1e-3) and result["washout"]["value"] == 0


def test_paths_are_summarised_as_in_a_simulation():
    """The tank drains for t < 2 at three rates, and its formula is undefined from then on."""
    plant = bj.Model(
        species={"y": 2},
        parameters={"k": 1},
        inputs={"u": 0},
        derivatives={"y": "u - k * y * sqrt(2 - t)"},
        sensors={"y": {}},
    )
    run, controller = bj.Experiment(events=[{"time": 1, "add": {"y": -9}}]), pi("y", "u", 1, gain=1, integral_time=1)

    def loop(rates):
        settings = {"model": plant, "experiment": run, "paths": 3, "keep_paths": True}
        return bj.control(plant.set(k=rates), [1.0, 3.0], controller, key=0, **settings)

    result = jax.jit(loop)(np.array([0.5, 1, 2]))
    assert result.sd["y"][1] == pytest.approx(np.std(result.paths["y"][:, 1], ddof=1))
    assert result.failure and np.isnan([result.mean["y"][2], result.sd["y"][2], result.mean["u"][2]]).all()
    assert (result.health.clipped > 0).all()
    assert_exports(result, "y_sd")
