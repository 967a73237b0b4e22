"""What `--fit` says of a model that is not quite the one that was fitted."""

import argparse
import json

import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli.earlier_fit import earlier_fit

GROWTH = {"growth": {"equation": "S -> X", "rate": "a * S / (b + K)"}}
FITTED = {"species": {"X": 1, "S": 9}, "parameters": {"a": 1, "b": 2, "K": 3}, "reactions": GROWTH}


@pytest.fixture
def read(tmp_path):
    bj.save_model(bj.Model(**FITTED), tmp_path / "model.toml")
    rows = {"a": {"value": 1, "sd": 0.1}, "b": {"value": 2, "sd": 0.1}}
    content = {"format": 1, "parameters": rows, "correlation": [[1, 0.95], [0.95, 1]], "warnings": ["Look out."]}
    (tmp_path / "result.json").write_text(json.dumps(content))

    def found(changes, **settings):
        options = argparse.Namespace(fit=tmp_path, set=[f"{name}={value}" for name, value in settings.items()])
        return earlier_fit(bj.Model(**FITTED | changes).set(settings), options)

    return found


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"parameters": {"a": 1, "b": 2, "K": 3e-6}}, "K"),
        ({"reactions": {"growth": {"equation": "S -> X", "rate": "a * S"}}}, "growth"),
        ({"reactions": GROWTH | {"death": {"equation": "X ->", "rate": "X"}}}, "death"),
    ],
)
def test_other_kinetics_are_warned_of(read, changes, named):
    [warning] = read(changes).warnings
    assert f"in {named}. Unless" in warning


def test_another_algebraic_equation_is_warned_of(read, tmp_path):
    fitted, other = ({"algebraic": {"H": {"zero": zero, "bounds": [0, 9]}}} for zero in ("H - X", "H - 2 * X"))
    bj.save_model(bj.Model(**FITTED | fitted), tmp_path / "model.toml")
    assert not read(fitted).warnings and "in H. Unless" in read(other).warnings[0]


def test_a_new_start_an_integral_and_a_setting_are_not(read):
    changes = {"species": {"X": 2, "S": 5}, "parameters": {"a": 7, "b": 2, "K": 3}}
    found = read(changes | {"variables": {"made": 0}, "derivatives": {"made": "X"}}, K=4)
    assert not found.warnings
    assert found.notes == ["The fit's values replace the model's for a.", "The fit had warned: Look out."]


def test_setting_one_of_two_tied_values_is_warned_of(read):
    found = read({}, a=1)
    assert list(found.summary.values) == ["b"] and "determines b only together with a" in found.warnings[0]
