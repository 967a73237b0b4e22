import numpy as np
import pytest

import bioreactor_jax as bj
from experiments.am2_staged import __main__ as am2
from experiments.animal_cell import __main__ as cells
from experiments.cglutamicum_batch.__main__ import study as cglutamicum
from experiments.nist.__main__ import CASES, digits
from experiments.petab.__main__ import BENCHMARKS, SUITE, errors


def mostly_slow(cases, quick):
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow, id=str(case)) for case in cases]


@pytest.mark.parametrize("case", mostly_slow(CASES, [("MGH09", False), ("BoxBOD", True)]))
def test_nist(case, data):
    values, sd = digits(*case)
    assert values >= 6
    assert sd >= 4


@pytest.mark.parametrize("case", mostly_slow([*SUITE, *BENCHMARKS], ["0005", "0007", "0014", "0017"]))
def test_petab(case, data, tmp_path):
    # The reference for Crauste is itself 0.00124 from the likelihood of its own published simulation.
    assert np.abs(list(errors(case, tmp_path).values())).max() < (2e-3 if case.startswith("Crauste") else 1e-3)


@pytest.mark.slow
def test_a_petab_problem_is_fitted(data):
    problem = bj.load_petab(data / "petab_benchmarks/Bruno_JExpBot2016/Bruno_JExpBot2016.yaml")
    start = problem.model.set({name: 1.5 * problem.model[name] for name in problem.free})
    assert bj.fit(start, problem.experiments, problem.free, likelihood=True).log_likelihood == pytest.approx(
        46.68818, abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bioreactor_jax.BioreactorWarning")
def test_cglutamicum(data):
    fitted = cglutamicum()
    np.testing.assert_allclose(list(fitted.values.values())[:3], [0.42527, 15.185, 0.7495], rtol=1e-4)
    assert fitted.log_likelihood >= 989.29  # One well has a single reading, below the curve: its inoculum runs to zero.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "events", "information"),
    [
        ({}, [], [277903, -27655.6, 3635.41]),
        pytest.param({}, [{"time": 14.6, "add": {"S": 4}}], [255640, -29598.4, 4812.48], marks=pytest.mark.slow),
        ({"S.initial": 24}, [], [389363, -34240.3, 3997.81]),
    ],
)
def test_respirometry_information(changes, events, information):
    model, times = bj.load_model("respirometry").set(changes), np.arange(121) / 4
    exact = bj.simulate(model, times, experiment=bj.Experiment(events=events)).mean["OUR"]
    fitted = bj.fit(model, bj.Experiment(times, {"OUR": exact}, events=events), ["mu_max", "Ks"])
    np.testing.assert_allclose(
        (fitted.information * np.outer([2.5e-4, 1], [2.5e-4, 1]))[np.triu_indices(2)], information, rtol=1e-4
    )
    if not changes and not events:
        np.testing.assert_allclose(
            [exact[0], exact[40], fitted.correlation[0, 1]], [0.469083, 0.424502, 0.870082], rtol=1e-4
        )


@pytest.mark.slow
def test_am2_steady_states_and_their_staged_regression():
    states = am2.steady_states()
    table = [
        [0.395261, 0.849606, 1.17184, 2.77670, 62.1630, 66.0267, 30.5782, 65.4282, 7.13858],
        [0.417077, 0.709629, 1.21220, 2.88440, 22.2492, 27.5391, 36.7245, 56.2559, 6.56165],
        [0.170280, 0.336526, 1.21220, 2.88440, 12.0546, 16.0158, 16.1376, 26.6781, 6.31406],
        [0.680924, 1.11470, 1.25294, 2.99411, 31.8848, 38.4321, 61.3082, 90.8926, 6.66823],
        [0.462144, 0.730738, 0.862617, 1.98097, 20.6473, 26.5325, 28.7822, 43.0332, 6.56239],
        [0.416902, 0.678772, 1.91587, 4.92907, 21.9702, 25.9967, 51.5936, 78.4084, 6.46649],
        [0.336388, 0.620430, 2.01230, 5.23703, 51.5544, 52.8921, 32.9704, 74.4795, 7.03496],
    ]
    names = ("X1", "X2", "S1", "S2", "Z", "C", "carbon_dioxide", "methane", "pH")
    np.testing.assert_allclose(np.transpose([states[name] for name in names]), table, rtol=1e-4)
    found = am2.staged(states)
    np.testing.assert_allclose(
        [found[name] for name in ("a0", "a1", "b0", "b1", "b2")],
        [0.416667, 2.95833, 0.675676, 6.27027, 0.00263936],
        rtol=1e-4,
    )
    for name in (*am2.KINETICS, *am2.RATIOS):
        assert found[name] == pytest.approx(am2.truth(name), rel=1e-4)

    first = {f"{name}.initial": states[name][0] for name in names[:6]}
    later = bj.simulate(
        bj.load_model("am2_ph").set(first | {name: row[3] for name, row in am2.INPUTS.items()}), [5]
    ).mean
    np.testing.assert_allclose(
        [later[name][0] for name in names[:6]], [0.547766, 0.995821, 1.60868, 3.47125, 36.8898, 42.9468], rtol=1e-4
    )


@pytest.mark.filterwarnings("ignore:A species would have gone below zero")
@pytest.mark.slow
def test_acidification_leaves_the_domain_of_ph_and_says_so():
    with pytest.warns(bj.BioreactorWarning, match="Not finite at some times: pH"):
        bj.simulate(bj.load_model("am2_ph").set(D=1.2, Z_in=30), [20])


@pytest.mark.slow
def test_animal_cell_and_nitrification_trajectories():
    found = [cells.truth(run, [time])[0] for run, time in ((0, 80), (1, 80), (2, 240), (2, 48))]
    expected = [
        [17.2829, 0.156249, 0.743412, 12.4566],
        [5.16670, 0.456671, 0.0660389, 12.4442],
        [15.4577, 0.131017, 0.0239502, 16.6513],
        [8.91207, 1.24065, 3.41759, 12.4909],
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    plant = bj.simulate(bj.load_model("nitrification"), [120], experiment=bj.Experiment(inputs={"S_in": [[70, 1]]}))
    np.testing.assert_allclose(
        np.ravel(list(plant.mean.values())), [1.43333, 0.0277094, 0.0438160, 0.483446, 0.621711], rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bioreactor_jax.BioreactorWarning")
@pytest.mark.parametrize(
    ("cost", "least", "rest"),
    [
        ("output-error", 1.43356, [1.434, 22235, 1.746, 0.2020, 0.05243, 0.08381, 0.1073, 0.1961, 30.55, 3.900]),
        ("weighted-sum", 11.8393, [4.633, 7207, 1.837, 0.2785, 0.05924, 0.06134, 0.1249, 0.3717, 8.675, 12.93]),
        ("product", 2.65576, [1.900, 1.774, 0.1982, 0.05380, 0.07613, 0.1101, 0.2671, 27.67, 5.075]),
        ("whitened-product", 0.566029, [2.446, 1.833, 0.2120, 0.05892, 0.06496, 0.1146, 0.2812, 12.28, 7.188]),
    ],
)
def test_identification_for_estimation(cost, least, rest):
    fitted = cells.first_fit(np.sqrt(2) * np.sin(np.arange(1, 89) ** 2).reshape(2, 11, 4))
    result = bj.identification.for_estimation(fitted, cells.ONLINE, cost=cost, weight=cells.COSTS.get(cost))
    assert result.cost == pytest.approx(least, rel=0.002)
    penalty = [] if "product" in cost else [result.observability]
    np.testing.assert_allclose(
        [result.output_error, *penalty, *(result.values[name] for name in cells.PARAMETERS)], rest, rtol=0.05
    )
