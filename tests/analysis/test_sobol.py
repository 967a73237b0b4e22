import json

import numpy as np
import pandas
import pytest

import bioreactor_jax as bj
from bioreactor_jax.analysis import sensitivity
from bioreactor_jax.cli import main
from tests.models import assert_exports


def assert_indices(found, first, total, allowed):
    for own, right in ((found.first, first), (found.total, total)):
        values, errors = np.transpose(list(own.values()))
        np.testing.assert_allclose(values, right, atol=allowed)
        np.testing.assert_array_less(np.abs(values - right), 4 * errors + 1e-6)


def test_ishigami_as_the_end_of_a_run_from_the_command_line(tmp_path):
    parameters = {name: {"value": 0, "bounds": [-np.pi, np.pi]} for name in "abc"}
    slope = "sin(a) + 7 * sin(b)**2 + 0.1 * c**4 * sin(a)"
    bj.save_model(
        bj.Model(variables={"y": 0}, parameters=parameters, derivatives={"y": slope}), tmp_path / "model.toml"
    )
    assert (
        main(
            [
                "analyze",
                str(tmp_path / "model.toml"),
                *["--sensitivity", "y", "--until", "2", "--free", "a,b,c", "--out"],
                str(tmp_path),
            ]
        )
        == 0
    )
    found = pandas.DataFrame(json.loads((tmp_path / "result.json").read_text())["sensitivity"])
    np.testing.assert_allclose(found.loc["first"], [0.313905, 0.442411, 0], atol=0.01)
    np.testing.assert_allclose(found.loc["total"], [0.557589, 0.442411, 0.243684], atol=0.01)
    table = pandas.read_csv(tmp_path / "sensitivity.csv")
    assert np.isnan(table["a_total"][0]) and table["sd"].iloc[-1] == pytest.approx(2 * 13.844588**0.5, 0.01)


def test_the_g_function():
    weights = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    names = [f"x{index}" for index in range(8)]
    formula = " * ".join(f"(abs(4 * {name} - 2) + {a}) / {1 + a}" for name, a in zip(names, weights, strict=True))
    model = bj.Model(variables={"y": 0}, parameters=dict.fromkeys(names, 0.5))
    found = sensitivity(model, formula, 1, names, bounds=dict.fromkeys(names, (0, 1)))
    parts = 1 / (3 * (1 + weights) ** 2)
    variance = np.prod(1 + parts) - 1
    assert_indices(found, parts / variance, parts * (1 + variance) / ((1 + parts) * variance), 0.003)
    assert found.runs == 81920 and repr(found).splitlines()[2].startswith("x0")
    assert_exports(found, "total")


def decay(**rate):
    start = {"initial": 2, "prior": {"law": "log-normal", "median": 2, "sd": 0.3}}
    return bj.Model(
        species={"y": start}, parameters={"k": {"value": 1, **rate}}, inputs={"on": 1}, derivatives={"y": "-k * on * y"}
    )


@pytest.mark.parametrize(
    ("rate", "variance"),
    [
        ({"prior": {"law": "normal", "mean": 1, "sd": 0.1}}, 0.01),
        ({"prior": {"law": "normal", "mean": 0, "sd": 1}}, 1 - 2 / np.pi),
        ({"prior": {"law": "log-uniform"}, "bounds": [1, np.e]}, (np.e**2 - 1) / 2 - (np.e - 1) ** 2),
    ],
)
def test_priors_over_time_and_under_an_experiment(rate, variance):
    times, run = np.arange(4.0), bj.Experiment(inputs={"on": [[2, 0]]})
    found = sensitivity(decay(**rate), "log(y)", times, ["k", "y.initial"], experiment=run, samples=2048)
    of_rate = variance * np.minimum(times, 2) ** 2
    for own in (found.first_over_time["k"], found.total_over_time["k"]):
        np.testing.assert_array_less(np.abs(own.value - of_rate / (of_rate + 0.09)), 4 * own.error + 1e-6)
    np.testing.assert_allclose(found.sd, np.sqrt(of_rate + 0.09), 0.01)


@pytest.mark.long
def test_what_cannot_be_answered_is_named():
    model = decay(bounds=[0, 2])
    for formula, free, message in [
        ("y", "on", "on needs a `prior`"),
        ("2 * on", "k", "does not vary"),
        ("z", "k", "unknown name"),
    ]:
        with pytest.raises(bj.InputError, match=message):
            sensitivity(model, formula, 1, free, samples=2048)
    with pytest.warns(bj.BioreactorWarning, match="At t = 0.5, .* samples are left out.*formula is not finite"):
        sensitivity(model, "sqrt(k - 1 + t)", [0.5, 1], "k", samples=2048)
    with pytest.warns(bj.BioreactorWarning, match="a few draws dominate the variance"):
        sensitivity(model, "y**2 / k", 1, ["k", "y.initial"], samples=2048)
