import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import lsq_linear

import bioreactor_jax as bj
from benchmarks.feeding import CONTROL_LIMITS, CONTROLLED, SCENARIOS
from bioreactor_jax.controllers import predictive


def fed_batch():
    tables = CONTROLLED.model().declaration()
    return bj.Model(**tables | {"sensors": {name: {"sd": 0.01} for name in "XSPV"}})


def economic(**more):
    return predictive(input="F", maximise="P", bounds=(0, 0.2), constraints=CONTROL_LIMITS, move_penalty=1, **more)


def loop(plant, controller):
    model = fed_batch()
    return bj.control(model.set(plant), np.arange(101.0), controller, model=model)


def assert_reference(result, first, final):
    """From do-mpc 5.1.2 with IPOPT, on its own fed-batch example."""
    np.testing.assert_allclose(result.mean["F"][:3], first, 0.01)
    np.testing.assert_allclose(result.mean["P"][-1], final, 1e-3)
    assert result.mean["X"].max() <= 3.701 and result.mean["F"].min() >= 0 and result.mean["F"].max() <= 0.2


@pytest.mark.long
@pytest.mark.parametrize(
    ("plant", "first", "final"),
    [
        ({}, [0.008100, 0.014502, 0.019293], 0.946091),
        ({"Y": 0.4}, [0.008100, 0.014974, 0.020508], 0.939183),
        ({"S_in": 220}, [0.008100, 0.014426, 0.019042], 0.948234),
    ],
)
def test_the_economic_controller_follows_the_reference(plant, first, final):
    assert_reference(loop(plant, economic()), first, final)


@pytest.mark.slow
def test_the_scenarios_follow_the_reference():
    assert_reference(loop({"Y": 0.4}, economic(scenarios=SCENARIOS)), [0.010522, 0.018728, 0.024773], 0.941573)


def test_a_limit_that_cannot_be_kept_is_flagged_and_regained():
    with pytest.warns(bj.BioreactorWarning) as issued:
        result = loop({"X.initial": 3.74, "S.initial": 0}, economic())
    assert "could not keep its limits" in str(issued[0].message) and "broke a limit" in str(issued[1].message)
    assert result.mean["failed"][0] == 1 and result.mean["failed"][-1] == 0 and 0 < result.failed[0] < 1
    assert result.mean["F"].min() >= 0 and result.mean["F"].max() <= 0.2 and result.mean["X"][-1] <= 3.701
    np.testing.assert_allclose(result.breach, result.mean["X"].max() / 3.7 - 1)
    assert list(result.scores) == [
        "mean_output",
        "mean_input",
        "effort",
        "saturated",
        "failed_steps",
        "breach",
        "washout",
    ]


def tanks(**sensors):
    return bj.Model(
        variables={"a": 0.0, "b": 0.0},
        inputs={"u": 0.0},
        parameters={"k": 1.0},
        derivatives={"a": "k * u - a", "b": "a - b / 2"},
        sensors=sensors or {"a": {"sd": 0.01}, "b": {"sd": 0.01}},
    )


@pytest.mark.long
def test_a_linear_plan_is_that_of_bounded_least_squares():
    controller, model = predictive("b", "u", "1 + t / 10", horizon=8, bounds=(0, 1.2), move_penalty=0.05), tanks()
    readings = {"a": 0.1, "b": -0.2}
    _, action = controller.step(model, controller.init(model, readings), 1.0, 0.5, readings)
    step = expm(0.5 * np.array([[-1, 0, 1], [1, -0.5, 0], [0, 0, 0]]))
    powers = [np.linalg.matrix_power(step[:2, :2], k) for k in range(9)]
    effects = [[(powers[k - j] @ step[:2, 2])[1] if j <= k else 0 for j in range(8)] for k in range(8)]
    wanted = 1 + (1.5 + np.arange(8) / 2) / 10 - np.array([(power @ [0.1, -0.2])[1] for power in powers[1:]])
    moves = 0.05**0.5 * (np.eye(8) - np.eye(8, k=-1))
    best = lsq_linear(np.vstack([effects, moves]), np.r_[wanted, np.zeros(8)], (0, 1.2), "bvls").x
    np.testing.assert_allclose(action.plan[0], best, atol=2e-4)
    assert best[0] == action.input == 1.2 and not action.failed

    memory, blind = controller.step(model, _, 1.5, 0.5, {"a": np.nan, "b": 0.0})
    assert blind.held and blind.failed and blind.input == action.plan[0, 1]
    memory, action = controller.step(model, memory, 2.0, 0.5, readings)
    memory, blind = controller.step(model, memory, 2.5, 0.5, {"a": np.inf, "b": 0.0})
    assert blind.held and not action.failed and not controller.step(model, memory, 3.0, 0.5, readings)[1].failed


@pytest.mark.slow
def test_an_ensemble_with_wrong_gains_has_no_offset():
    model, gains = tanks(), np.linspace(0.5, 3, 8)
    result = bj.control(model.set(k=gains), np.arange(60.0), predictive("b", "u", 1), model=model, keep_paths=True)
    np.testing.assert_allclose(result.paths["b"][:, -1], 1, 1e-3)
    np.testing.assert_allclose(result.paths["u"][:, -1], 0.5 / gains, 2e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"maximise": "b"}, "range of u is unbounded"),
        ({"maximise": "b", "setpoint": 1}, "takes no output, set point"),
        ({"output": "b"}, "either an output with its set point"),
        ({"output": "b", "setpoint": 1, "constraints": ["c < 1"]}, "unknown name in a constraint 'c'"),
        ({"output": "b", "setpoint": 1, "scenarios": {"kk": [1, 2]}}, "Did you mean 'k'"),
        ({"output": "b", "setpoint": 1, "scenarios": {"k": 1}}, "a list of values"),
        ({"output": "b", "setpoint": 1, "correction": 2}, "from 0 to 1"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(bj.InputError, match=message):
        bj.control(tanks(), [1.0], predictive(input="u", **settings))


@pytest.mark.slow
def test_wide_bounds_short_periods_and_a_known_dose_do_no_harm():
    model, times = tanks().set({"a.initial": 0.5, "b.initial": 1}, u=0.5), np.arange(30.0)

    def errors(times=times, bounds=(0, 2), **more):
        return bj.control(model, times, predictive("b", "u", 1, bounds=bounds, horizon=8), **more).mean["error"]

    dose = bj.Experiment(events=[{"time": 3.0, "add": {"b": 1}}])
    np.testing.assert_allclose(errors(bounds=(0, 1e9), experiment=dose), errors(experiment=dose), atol=1e-3)
    knowing = predictive("b", "u", 1, bounds=(0, 2), horizon=8, correction=0)
    np.testing.assert_allclose(
        errors(experiment=dose), bj.control(model, times, knowing, experiment=dose).mean["error"], atol=1e-3
    )
    assert np.abs(errors(np.r_[times, times[::3] + 1e-3], key=0)).max() < 0.03  # Three sd of a reading.


@pytest.mark.long
def test_an_objective_that_holds_the_input_is_averaged_under_the_input_that_was_applied():
    result = bj.control(tanks(), np.arange(4.0), predictive(input="u", maximise="u + t", bounds=(0, 2), horizon=2))
    np.testing.assert_allclose(result.mean["objective"], [2, 3, 4, 5])
    np.testing.assert_allclose(result.mean_output, 3.5)


def test_a_derivative_is_refused():
    with pytest.raises(bj.InputError, match="predictive controller has no derivative"):
        jax.grad(lambda goal: bj.control(tanks(), [1.0], predictive("b", "u", goal, horizon=2)).effort[0])(1.0)


def test_it_plans_with_the_estimate_of_an_expression():
    def first_move(rate, estimates):
        model = bj.Model(
            variables={"x": 1},
            inputs={"u": 0},
            expressions={"mu": rate},
            derivatives={"x": "mu * x - u"},
            sensors={"x": {}},
        )
        controller = predictive("x", "u", 1.0, horizon=3, bounds=(0, 2), move_penalty=0)
        memory = controller.init(model, {"x": 1.0}, estimates)
        return controller.step(model, memory, 0.0, 0.1, {"x": 1.0}, estimates)[1].input

    assert first_move("0.1 * x", {"mu": 0.7}) == pytest.approx(0.7, 1e-3)
    with pytest.raises(bj.InputError, match="'growth' is no name of the model"):
        first_move("0.1 * x", {"growth": 0.7})
