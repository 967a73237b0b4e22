"""Models and results in a notebook."""

import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.identification.chains import Posterior
from bioreactor_jax.report.display import equations
from bioreactor_jax.results.base import Named
from tests.models import assert_exports, monod


def test_a_model_shows_its_equations_and_its_text_stays_text():
    model = monod(name="<b onclick=x>", derivatives={"X": lambda X: -X})
    assert equations(model) == {
        "X": "r[growth] - D * X + a Python function",
        "S": "-(1 / Y) * r[growth] + D * 10 - D * S",
    }
    assert "&lt;b onclick=x&gt;" in model._repr_html_() and "(1 / Y) S → X" in model._repr_html_()


def test_results_become_tables_datasets_and_figures():
    result = bj.simulate(monod().set(mu_max=np.array([0.3, 0.4, 0.5])), [1.0, 2.0], keep_paths=True)
    dataset = result.to_xarray()
    assert dataset["X_paths"].dims == ("path", "time") and dataset["X"].units == "g/L"
    np.testing.assert_allclose(dataset["X_quantiles"].sel(quantile=0.5), dataset["X_paths"][1])
    assert "X_q95" in result._repr_html_()
    assert_exports(result, "X")

    draws = np.random.default_rng(0).normal(size=(2, 400))
    posterior = Posterior(Named(k=draws), np.ones((2, 400)), np.zeros((2, 400), bool))
    assert float(posterior.to_xarray()["k"].mean()) == pytest.approx(posterior.to_dataframe().loc["k", "mean"])
    assert [axes.get_title("left") for axes in posterior.plot().axes] == ["k, by chain"]


def test_a_run_with_a_slash_in_its_name_is_exported():
    names, draws = ["X.initial[10 g/L]", "X.initial[10 g_L]"], np.random.default_rng(0).normal(size=(2, 2, 10))
    posterior = Posterior(Named(zip(names, draws, strict=True)), np.ones((2, 10)), np.zeros((2, 10), bool))
    assert list(posterior.to_xarray()) == names
    exported = posterior.to_arviz()
    tree = exported.to_datatree() if hasattr(exported, "to_datatree") else exported
    np.testing.assert_array_equal([tree["posterior"][name] for name in (f"{names[1]}_", names[1])], draws)
