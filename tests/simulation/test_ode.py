import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bioreactor_jax as bj
from tests.models import lag, monod


@pytest.mark.parametrize(
    ("name", "times", "expected"),
    [
        ("chemostat", [10, 100, 1000], [(4.8591617, 0.7374876), (7.8959453, 0.4392987), (9.9652621, 0.3448367)]),
        (
            "am2_split",
            [1, 10, 100],
            [
                (1.6370017, 0.3844777, 1.6069565, 5.4418406),
                (0.7489014, 0.9880060, 0.6081100, 19.1099135),
                (0.7160000, 1.0500000, 0.5012345, 27.3345894),
            ],
        ),
    ],
)
def test_reference_solutions(name, times, expected):
    result = bj.simulate(bj.load_model(name), times)
    np.testing.assert_allclose(np.array(list(result.mean.values())).T, expected, rtol=1e-6)


def test_times_keep_their_order_and_small_values_their_digits():
    times = np.array([12.0, 0, 3, 3])
    result = bj.simulate(lag().set({"y.initial": 1e-12}), times)
    np.testing.assert_allclose(result.mean["y"], 1e-12 * np.exp(-times), rtol=1e-6)


def test_no_stage_sees_the_next_input():
    run = bj.Experiment(inputs={"u": [[0, 1], [1, 0.5]]})
    at_one = 1 - np.exp(-1)
    expected = [at_one, 0.5 + (at_one - 0.5) / np.e]
    np.testing.assert_allclose(bj.simulate(lag(), [1, 2], experiment=run).mean["y"], expected, rtol=1e-7)


@pytest.mark.parametrize(
    "feed",
    [
        [[2.30, 100], [2.31, 0]],
        "where(2.30 <= t < 2.31, 100, 0)",
        "100 * (abs(t - 2.305) < 0.005)",
        "exp(-((t - 2.3) / 0.001)^2) / sqrt(pi) / 0.001",
    ],
)
def test_all_of_a_short_feed_arrives(feed):
    result = bj.simulate(lag().set(k=0), np.arange(5.0), experiment=bj.Experiment(inputs={"u": feed}))
    np.testing.assert_allclose(result.mean["y"], [0, 0, 0, 1, 1], atol=1e-6)


@pytest.mark.parametrize("written_as", ["schedule", "formula"])
def test_derivative_with_respect_to_a_switching_time(written_as):
    def final(switch):
        if written_as == "formula":
            model = bj.Model(species={"y": 1}, parameters={"T": switch}, derivatives={"y": "where(t < T, -y, 0)"})
            return bj.simulate(model, [1.0, 2.0]).mean["y"][-1]
        run = bj.Experiment(inputs={"k": [[0, 1], [switch, 0]]}, set={"y.initial": 1})
        return bj.simulate(lag(), [1.0, 2.0], experiment=run).mean["y"][-1]

    slope = jax.jit(jax.grad(final))
    np.testing.assert_allclose([slope(1.0), slope(0.7)], -np.exp([-1, -0.7]), rtol=1e-6)


def test_sensitivities_are_accurate_at_a_steady_state():
    def final(start):
        return bj.simulate(lag().set({"y.initial": start, "u": 1}), [5.0]).mean["y"][0]

    np.testing.assert_allclose(jax.grad(final)(1.0), np.exp(-5), rtol=1e-5)


@pytest.mark.slow
def test_gradient_with_respect_to_many_inputs():
    switches = np.linspace(0, 2, 41)

    def final(feeds):
        run = bj.Experiment(inputs={"u": list(zip(switches[:-1], feeds, strict=True))})
        return bj.simulate(lag(), [2.0], experiment=run).mean["y"][0]

    np.testing.assert_allclose(jax.jit(jax.grad(final))(jnp.ones(40)), np.diff(np.exp(switches - 2)), rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_and_vmap():
    def final(k):
        return bj.simulate(lag().set({"y.initial": 1, "k": k}), [2.0]).mean["y"][0]

    rates = np.array([0.5, 1.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.hessian(final)))(rates), 4 * np.exp(-2 * rates), rtol=1e-5)


def test_fed_batch_with_events_conserves_mass():
    model = monod(reactor={"volume": 1, "inflow": "F"}, inputs={"F": 0.1})
    events = [
        {"time": 2, "withdraw": 0.3},
        {"time": 3, "dose": {"volume": 0.5, "S": 40}},
        {"time": 3, "add": {"S": 1}},
        {"time": 4, "set": {"F": 0, "S": 0}},
    ]
    result = bj.simulate(model, [2, 3, 4, 5], experiment=bj.Experiment(events=events))
    mass = (result.mean["X"] / 0.5 + result.mean["S"]) * result.mean["V"]
    np.testing.assert_allclose(result.mean["V"], [1.2, 1.0, 1.6, 1.6])
    before_dose = 12.2 * 0.9 / 1.2 + 1
    np.testing.assert_allclose(mass[:3], [12.2, before_dose, before_dose + 20 + 1.5 + 1], rtol=1e-7)
    assert (result.mean["S"][3], result.mean["X"][3]) == (0, result.mean["X"][2])
    with pytest.raises(bj.NumericalError, match="emptied tank"):
        bj.simulate(model, [2, 3, 4, 5], experiment=bj.Experiment(events=[{"time": 2, "withdraw": 2}, *events[1:]]))


@pytest.mark.slow
def test_a_stiff_member_of_a_batch_agrees_with_an_implicit_solver():
    constants, times = np.r_[1e-6, np.linspace(0.1, 1, 99)], [5, 9.5, 20]
    result = bj.simulate(monod().set(Ks=constants), times, keep_paths=True)
    for member in (0, 50):

        def slope(_, y, constant=constants[member]):
            return 0.4 * y[1] / (constant + abs(y[1])) * y[0] * np.array([1, -2])

        exact = solve_ivp(slope, (0, 20), [0.1, 10], "Radau", times, rtol=1e-10, atol=1e-14).y
        np.testing.assert_allclose([result.paths[name][member] for name in "XS"], exact, rtol=1e-6, atol=1e-9)


def test_one_failed_member_leaves_the_others():
    model = bj.Model(species={"y": [0.1, 2, 0.2]}, derivatives={"y": "y^2"})
    with pytest.warns(bj.BioreactorWarning, match="1 of 3 paths failed"):
        result = bj.simulate(model, [0.25, 1])
    assert list(result.health.status) == [0, bj.Status.NOT_FINITE, 0]
    np.testing.assert_allclose(result.mean["y"][1], (1 / 9 + 1 / 4) / 2, rtol=1e-6)


def test_running_out_of_steps_is_an_error():
    with pytest.raises(bj.NumericalError, match="stiff"):
        bj.simulate(lag().set(k=1e9, u=1), [5.0], max_steps=1000)


def test_a_species_is_held_at_zero_and_the_user_told():
    model = bj.Model(species={"y": 0.25}, derivatives={"y": "t - 1"})
    with pytest.warns(bj.BioreactorWarning, match="held at zero"):
        np.testing.assert_allclose(bj.simulate(model, [2.0]).mean["y"], 0.5, rtol=1e-6)


def test_python_rates_equal_formulas_and_new_numbers_are_not_traced_again():
    traces = []

    def rate(S, X, mu_max, Ks):
        traces.append(None)
        return mu_max * jnp.prod(jnp.array([S, X])) / (Ks + S)

    def solved(model, feed, times):
        return bj.simulate(model, times, experiment=bj.Experiment(inputs={"D": [[0.5, feed]]})).mean["X"]

    model = monod(reactions={"growth": {"equation": "(1 / Y) S -> X", "rate": rate}})
    np.testing.assert_allclose(solved(model, 0.1, [1, 5]), solved(monod(), 0.1, [1, 5]), rtol=1e-9)
    before = len(traces)
    solved(model.set({"X.initial": 1}, mu_max=np.float32(0.3)), 0.2, [2.0, 3.0])
    assert len(traces) - before == 1  # The check of the rate at the start.


def test_the_program_does_not_grow_with_the_number_of_samples():
    def size(samples):
        program = jax.jit(lambda model: bj.simulate(model, np.linspace(0, 9, samples)).mean).lower(monod())
        return program.as_text().count("\n")

    assert size(10_000) <= size(10)
