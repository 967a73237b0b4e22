"""Training networks: on batches whose true rate is Monod's."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from bioreactor_jax.identification.named_laws import nearest_law
from bioreactor_jax.identification.prediction import fitted_curves
from bioreactor_jax.report.network_sections import network_sections
from experiments.hybrid_models import cell_culture, protein, yeast
from tests.models import assert_exports

TIMES, SD = np.arange(1.0, 8), {"X": 0.03, "S": 0.1}


def hybrid(rate="mu * X", **entry):
    return bj.Model(
        species={"X": 0.3, "S": 10},
        parameters={"k": 1.5, "T": 30, "factor": 1},
        networks={"net": {"inputs": ["S"], "outputs": ["mu"], "hidden": [3], "vanishing": {"mu": "S"}} | entry},
        reactions={"growth": {"equation": "k S -> X", "rate": rate}},
        sensors={name: {"sd": sd} for name, sd in SD.items()},
    )


def truth(start, cells=0.3):
    def slopes(_, state):
        return 0.5 * state[1] / (2 + state[1]) * state[0] * np.array([1, -2])

    return solve_ivp(slopes, (0, TIMES[-1]), [cells, start], t_eval=TIMES, rtol=1e-10, atol=1e-12).y


def batches(starts=(2, 4, 6, 8, 10, 12), cells=0.3):
    random, runs = np.random.default_rng(0), []
    for start, first in np.broadcast(starts, cells):
        readings = {name: random.normal(own, SD[name]) for name, own in zip(SD, truth(start, first), strict=True)}
        runs.append(bj.Experiment(TIMES, readings, set={"S.initial": start}, name=f"from {start}"))
    return runs


@pytest.fixture(scope="module")
def fitted():
    with pytest.warns(bj.BioreactorWarning, match="The input T never varies in these runs: it is 30"):
        return bj.fit(hybrid(inputs=["S", "T"]), batches(), ["net", "k"])


def test_the_rate_and_the_yield_are_learnt(fitted):
    assert fitted.chi2 < fitted.readings + 4.5 * np.sqrt(2 * fitted.readings) and fitted.converged
    assert abs(fitted.values["k"] - 2) < 3 * fitted.sd["k"] < 0.15
    found = bj.identification.predict(fitted, TIMES, bj.Experiment(set={"S.initial": 7})).states
    assert np.all(np.abs(found.mean["X"] - truth(7)[0]) < 4.5 * found.sd["X"]) and found.sd["X"].max() < 2 * SD["X"]
    assert 2 < fitted.effective_size < 8 and fitted.information[0, 0] == pytest.approx(fitted.sd["k"] ** -2)
    assert "when held out" in repr(fitted)
    assert_exports(fitted, "value")


def test_an_input_that_never_varied_is_ignored_and_another_value_warns(fitted):
    with pytest.warns(bj.BioreactorWarning, match="T reaches 37, and was from 30 to 30"):
        warm = bj.identification.predict(fitted, TIMES, bj.Experiment(set={"T": 37})).states
    np.testing.assert_allclose(
        warm.mean["X"], bj.identification.predict(fitted, TIMES, bj.Experiment()).states.mean["X"]
    )


def test_the_report_names_the_law(fitted):
    laws = bj.identification.nearest_laws(fitted)
    assert laws["mu"].formula.startswith("monod(S, ") and laws["mu"].error < 0.03
    np.testing.assert_allclose([*map(float, laws["mu"].formula[9:-1].split(","))], [0.5, 2], 0.1)
    rates, training = network_sections(fitted, fitted_curves(fitted), laws)
    assert len(rates.figure.axes) == 2 and rates.table[1][1] == laws["mu"].formula and training.figure


@pytest.mark.parametrize(
    "formula, law",
    [
        ("0.3", lambda S, P: 0.3 + 0 * S),
        ("haldane(S, 2, 3, 4)", lambda S, P: 2 * S / (3 + S + S**2 / 4)),
        ("monod(S, -0.4, 1) * inhibition(P, 20)", lambda S, P: -0.4 * S / (1 + S) * 20 / (20 + P)),
    ],
)
def test_a_named_law_is_nearest_to_itself(formula, law):
    inputs = dict(zip("SP", np.random.default_rng(0).uniform(0, [10, 50], (100, 2)).T, strict=True))
    assert nearest_law(inputs, law(**inputs)).formula == formula


def test_what_training_cannot_do_is_refused_by_name(fitted):
    for options, message in [
        ({"estimator": bj.filters.ukf()}, "takes no `estimator`"),
        ({"varying": "k"}, "takes no `varying`"),
        ({"per_experiment": "sensors.X.sd"}, "noise cannot be fitted with a network"),
        ({"per_experiment": "net"}, "'net' is a network"),
        ({"per_experiment": "mu"}, "output of the network 'net'"),
        ({"per_experiment": "net.member"}, "cannot be fitted"),
    ]:
        with pytest.raises(bj.InputError, match=message):
            bj.fit(hybrid(), batches(), "net", **options)
    with pytest.raises(bj.InputError, match="too few samples"):
        bj.fit(hybrid(), batches()[0].rows(TIMES == 3), "net")
    with pytest.raises(bj.InputError, match="all runs together"):
        bj.identification.fit_each(hybrid(), batches(), "net")
    with pytest.raises(bj.InputError, match="trained a network"):
        bj.identification.profile(fitted)


@pytest.mark.slow
def test_a_later_fit_says_that_it_takes_the_network_as_exact(fitted):
    with pytest.warns(bj.BioreactorWarning, match="takes the network 'net' as exact"):
        again = bj.fit(fitted.model, batches(), "k")
    found, right = (bj.identification.predict(own, TIMES).states.sd["X"] for own in (again, fitted))
    np.testing.assert_allclose(found, right, 0.05)


@pytest.mark.slow
def test_an_output_that_does_nothing_is_refused():
    with pytest.raises(bj.InputError, match="no reading responds to q"):
        bj.fit(hybrid(outputs=["mu", "q"]), batches(), "net")


@pytest.mark.slow
def test_a_factor_of_an_output_is_not_determined():
    with pytest.warns(bj.BioreactorWarning, match="do not determine factor"):
        found = bj.fit(hybrid("factor * mu * X"), batches(), ["net", "k", "factor"])
    assert found.sd["k"] < 0.05


@pytest.mark.slow
def test_each_run_can_have_values_of_its_own():
    cells = np.linspace(0.2, 0.45, 6)
    found = bj.fit(hybrid().set(k=2), batches(cells=cells), "net", per_experiment="X.initial")
    values, sd = (np.array(list(own.values())) for own in (found.values, found.sd))
    assert np.all(np.abs(values - cells) < 4.5 * sd) and sd.max() < 0.03


@pytest.mark.slow
def test_one_run_holds_out_samples_and_warns():
    with pytest.warns(bj.BioreactorWarning, match="Samples were held out"):
        assert bj.fit(hybrid().set(k=2), batches([6]), "net").chi2 < 14 + 4.5 * np.sqrt(28)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*outside the range")
def test_the_command_validates_and_its_model_serves_the_others(tmp_path):
    bj.save_model(hybrid(), tmp_path / "hybrid.toml")
    for number, run in enumerate(batches()):
        bj.save_experiment(run, tmp_path / f"run{number}.toml")
    runs = sorted(map(str, tmp_path.glob("run?.toml")))
    assert not main(["fit", str(tmp_path / "hybrid.toml"), *runs, "--free=net,k", "--validate", f"--out={tmp_path}/f"])
    result = json.loads((tmp_path / "f" / "result.json").read_text())
    assert min(result["validation"]["r2"].values()) > 0.99 and "monod" in result["nearest_laws"]["mu"]["formula"]
    model = str(tmp_path / "f" / "model.toml")
    assert not main(["estimate", model, runs[2], "--method=ukf", f"--out={tmp_path}/e"])
    assert not main(["simulate", model, "--until=7", "--set=S.initial=40", f"--out={tmp_path}/s"])
    assert "outside the range" in json.loads((tmp_path / "s" / "result.json").read_text())["warnings"][0]


@pytest.mark.slow
def test_a_feed_planned_on_learnt_rates_is_nearly_the_best(tmp_path):
    assert protein.study(tmp_path)[0] >= 0.95


@pytest.mark.slow
def test_other_cell_cultures_are_predicted():
    assert cell_culture.study()["R2"].min() > 0.95


@pytest.mark.slow
def test_the_yeast_runs_are_compared(data, tmp_path):
    errors = yeast.study(tmp_path)
    assert all(0 < own["X"] < 5 for runs in errors.values() for own in runs.values())
