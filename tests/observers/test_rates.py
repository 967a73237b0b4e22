"""Rates, yields and transfer coefficients from the regression form."""

import numpy as np
import pytest

import bioreactor_jax as bj
from tests.models import at, exact_run, growth

pytestmark = pytest.mark.filterwarnings("ignore:These sensors cannot determine k1\\.")


@pytest.fixture(scope="module")
def square_wave():
    model = growth(X=2.054, S=0.893, D=0.05, mu_max=0.33, Ks=5)
    truth, run = exact_run(model, np.linspace(0, 42, 4201), ["X", "S"], inputs={"D": [[20, 0.08], [40, 0.05]]})
    np.testing.assert_allclose(at(truth, "mu", 22, 42), [0.059208, 0.071512], atol=1e-6)
    return model, run, truth


@pytest.mark.long
@pytest.mark.parametrize(
    ("sigma", "gamma", "expected"),
    [
        (5, 6, [0.057562, 0.073024]),
        pytest.param(1, 0.24, [0.052613, 0.076590], marks=pytest.mark.slow),
        pytest.param(0.5, 0.06, [0.051007, 0.076747], marks=pytest.mark.slow),
    ],
)
def test_growth_rate_reference_values(square_wave, sigma, gamma, expected):
    observer = bj.observers.rates(sensors="X", speed=f"{sigma} * X", gain=gamma, start={"mu": 0.06})
    np.testing.assert_allclose(at(bj.estimate(*square_wave[:2], observer), "mu", 22, 42), expected, atol=1e-6)


def test_a_rate_without_its_yield(square_wave):
    model, run, _ = square_wave
    observer = bj.observers.rates(sensors="S", free="k1", speed=4, gain=0.25, start={"mu": 0.06})
    found = bj.estimate(model.set({"k1": 7, "X.initial": (5 - 0.893) / 7}), run, observer)
    np.testing.assert_allclose(at(found, "mu", 22, 42), [0.055168, 0.075163], atol=1e-6)
    assert list(found.mean) == ["S", "mu"]


@pytest.mark.slow
@pytest.mark.parametrize("law", ["observer", "least-squares", "recursive"])
def test_default_tuning_follows_a_rate_through_a_bolus(law):
    model = growth(X=2.054, S=0.893, D=0.05, mu_max=0.33, Ks=5)
    events = [{"time": 30.0, "add": {"S": 1.0, "X": 0.5}}]
    truth, run = exact_run(model, np.linspace(0, 100, 501), ["S"], events=events)
    found = bj.estimate(model.set(mu_max=0.5), run, bj.observers.rates(law=law))
    np.testing.assert_allclose(found.mean["X"], truth.mean["X"], 1e-6)
    np.testing.assert_allclose(at(found, "mu", 29, 80, 100), at(truth, "mu", 29, 80, 100), 0.02)
    assert found.mean["mu"].max() < 1.1 * truth.mean["mu"].max()


@pytest.mark.slow
def test_noise_reference_value():
    model = growth("haldane(S, 0.33, 5, 25)", X=2.05, S=0.9, D=0.05, sensors=["X"])
    feed = np.c_[np.arange(0, 2000, 50), 5 + 2 * (np.arange(40) % 2)]
    truth, run = exact_run(model, np.arange(20001) / 10, ["X"], inputs={"S_in": feed})
    run = run.replace(samples={"X": run.samples["X"] + np.random.default_rng(0).normal(0, 0.04, 20001)})
    errors = [
        np.std(bj.estimate(model, run, observer).mean["mu"] - truth.mean["mu"])
        for observer in (
            bj.observers.rates(speed="X", gain=0.24, dt=0.1),
            bj.observers.rates(speed="2.25 * X", gain=1.27, dt=0.1),
        )
    ]
    np.testing.assert_allclose(errors, [0.004, 0.015], atol=1e-3)  # Known to one place only.


def second_order_digester():
    return bj.Model(
        reactor={"dilution": 0.1},
        species={"S1": {"initial": 1, "feed": "S_in"}, "X1": 2.8, "S2": 5, "X2": 0.4},
        parameters={"a1": 0.1, "a2": 0.02, "k1": 3.2, "k2": 28.3, "k3": 5.7, "k6": 27.3},
        inputs={"S_in": 10},
        expressions={"gas": "k6 * a2 * S2 * X2"},
        reactions={
            "first": {"equation": "k1 S1 -> X1 + k3 S2", "rate": "a1 * S1 * X1"},
            "second": {"equation": "k2 S2 -> X2", "rate": "a2 * S2 * X2"},
        },
        sensors={name: {} for name in ("S1", "X1", "S2", "X2", "gas")},
    )


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        pytest.param({"gain": 0.01}, [0.096535, 0.018682], marks=pytest.mark.slow),
        pytest.param({"covariance": 0.01, "forgetting": 0.1}, [0.082273, 0.015701], marks=pytest.mark.slow),
    ],
)
def test_two_reactions_reference_values(settings, expected):
    model = second_order_digester()
    _, run = exact_run(model, np.linspace(0, 5, 501), model.states)
    observer = bj.observers.rates(free=["a1", "a2"], speed=2, start={"a1": 0.05, "a2": 0.05}, **settings)
    found = bj.estimate(model, run, observer)
    np.testing.assert_allclose([found.mean["a1"][-1], found.mean["a2"][-1]], expected, atol=1e-6)


def test_yield_and_rate_from_biomass_alone_reference_values():
    times, rows, (x, s) = np.arange(241) / 24, [], (0.7, 0.25)
    for step in range(241):
        rows.append(x)
        dilution, feed = (
            0.1 if step < 48 else 0.15 if step < 144 else 0.08,
            2 if step < 96 else 3 if step < 192 else 1.5,
        )
        x, s = x + (0.4 * s - dilution) * x / 24, s + (dilution * (feed - s) - s * x) / 24
    model = growth("alpha * S", X=0.7, S=0.25, S_in=2, k1=2.5, alpha=0.4, sensors=["X"])
    run = bj.Experiment(times, {"X": rows}, inputs={"D": [[2, 0.15], [6, 0.08]], "S_in": [[4, 3], [8, 1.5]]})
    observer = bj.observers.rates(free=["alpha", "k1"], law="recursive", covariance=1e7, start={"alpha": 0}, dt=1 / 24)
    found = bj.estimate(model, run, observer)
    table = np.array([found.mean["alpha"], found.mean["alpha"] * found.mean["k1"], found.mean["S"]]).T
    np.testing.assert_allclose(table[[96, 240]], [[0.397271, 0.992082, 0.345201], [0.399883, 0.999658, 0.160125]], 1e-5)
    np.testing.assert_allclose(table[24, :2], [0.0445, -0.0156], atol=5e-5)
    # The same length keeps the compiled code.
    steady = run.replace(samples={"X": np.full(241, 0.7)}, inputs={"D": [[2, 0.1], [6, 0.1]], "S_in": [[4, 2], [8, 2]]})
    with pytest.warns(bj.BioreactorWarning) as caught:
        bj.estimate(model, steady, observer)
    assert any("no excitation for alpha, alpha * k1" in str(own.message) for own in caught)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated well below")
@pytest.mark.parametrize("sensors", [("S1", "X1", "S2", "X2"), ("X1", "X2")])
def test_yields_and_rates_together(sensors):
    model, names = second_order_digester(), ["a1", "a2", "k1", "k2", "k3"]
    feed = np.c_[np.arange(0, 200, 20), [10, 20, 8, 15, 5, 25, 12, 6, 18, 10]]
    truth, run = exact_run(model, np.linspace(0, 200, 8001), sensors, inputs={"S_in": feed})
    found = bj.estimate(model, run, bj.observers.rates(free=names, law="recursive", start={"a1": 0.2, "a2": 0.05}))
    np.testing.assert_allclose([found.mean[name][-1] for name in names], [model[name] for name in names], 2e-3)
    np.testing.assert_allclose(found.mean["S2"][-1], truth.mean["S2"][-1], 2e-3)


@pytest.mark.slow
def test_oxygen_and_gas_transfer_parameters():
    model = bj.Model(
        reactor={"dilution": "D"},
        species={"X": 1, "C": 2, "P": 0},
        parameters={"mu": 0.2, "k2": 30, "k0": 4, "C_sat": 8, "beta": 3, "k3": 5},
        inputs={"D": 0.2, "air": 2},
        reactions={"growth": {"equation": "k2 C -> X + k3 P", "rate": "mu * X"}},
        transfers={
            "aeration": {"equation": "-> C", "rate": "k0 * air * (C_sat - C)"},
            "stripping": {"equation": "P ->", "rate": "beta * P"},
        },
        sensors={"X": {}, "C": {}, "P": {}},
    )
    names, inputs = ["mu", "k2", "k0", "C_sat", "beta"], {"air": "2 + sin(3 * t)", "D": "0.2 + 0.2 * sin(t)"}
    _, run = exact_run(model, np.linspace(0, 10, 2001), model.sensors, inputs=inputs)
    found = bj.estimate(model.set({name: 1.5 * model[name] for name in names}), run, bj.observers.rates(free=names))
    np.testing.assert_allclose([found.mean[name][-1] for name in names], [model[name] for name in names], 2e-3)


@pytest.mark.slow
def test_yields_without_kinetics():
    model = second_order_digester()
    feed, events = np.c_[np.arange(0, 60, 20), [10, 20, 5]], [{"time": 30.0, "add": {"S2": 3.0}}]
    _, run = exact_run(model, np.linspace(0, 60, 1201), model.sensors, inputs={"S_in": feed}, events=events)
    wrong, names = model.set(a1=1, a2=1, k1=1, k2=10, k3=2, k6=5), ["k1", "k2", "k3", "k6"]
    found = bj.estimate(wrong, run, bj.observers.yields(free=names))
    np.testing.assert_allclose([found.mean[name][-1] for name in names], [model[name] for name in names], 1e-4)
    with pytest.warns(bj.BioreactorWarning, match="cannot determine k1, k2, k3, k6. They fix only"):
        found = bj.estimate(wrong, run, bj.observers.yields(free=names, sensors=["S1", "S2", "gas"]))
    ratios = {name: found.mean[name][-1] for name in found.mean if "/" in name}
    assert len(ratios) == 2
    for formula, value in ratios.items():
        np.testing.assert_allclose(value, eval(formula, dict(model.values)), 1e-3)


def test_conditions_that_fail_are_named():
    model, run = growth(mu_max=0.3, Ks=1), bj.Experiment([1.0], {"X": [1.0]})
    with pytest.raises(bj.InputError, match="not linear in Ks"):
        bj.estimate(model, run, bj.observers.rates(free="Ks"))
    with pytest.raises(bj.InputError, match="rank defect"):
        bj.estimate(model, run, bj.observers.rates(per={"growth": "S * X"}, free="k1", law="observer"))
    with pytest.raises(bj.InputError, match="too few sensors"):
        bj.estimate(model, run, bj.observers.yields())
    with pytest.raises(bj.InputError, match="Did you mean 'growth'"):
        bj.estimate(model, run, bj.observers.rates(per={"grwth": "X"}))


@pytest.mark.slow
def test_integrating_an_estimated_rate_again_gives_a_species_that_it_did_not_use():
    model = growth(X=2.054, S=0.893, D=0.05, mu_max=0.33, Ks=5)
    truth, run = exact_run(model, np.linspace(0, 20, 1001), ["S"], inputs={"D": [[5, 0.08]]})
    blind = bj.Model(**model.declaration() | {"expressions": {}, "parameters": {"k1": 2, "mu": 0.05}})
    found = bj.estimate(blind, run, bj.observers.rates(speed=40))
    again = bj.simulate(
        blind, experiment=run.replace(inputs=run.schedules | {"mu": np.c_[found.times, found.mean["mu"]]})
    )
    # The lag of 4 / speed, and half a sample, times the largest change of the rate.
    np.testing.assert_allclose(again.mean["X"], truth.mean["X"], 1.5 * 0.11 * np.ptp(truth.mean["mu"]))
