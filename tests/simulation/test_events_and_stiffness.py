import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import bioreactor_jax as bj
from bioreactor_jax.simulation.steppers.methods import choose_stepper
from tests.models import lag, monod

HARVESTED = bj.Model(
    species={"X": 1},
    parameters={"mu": 0.5, "full": 4},
    derivatives={"X": "mu * X"},
    events={"harvest": {"when": "X > full", "set": {"X": "X / 4"}}},
)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["explicit", "stiff"])
def test_an_event_on_a_state_is_located(solver):
    result = bj.simulate(HARVESTED, [7.0], solver=solver, watch={"high": "X > 3"})
    np.testing.assert_allclose(result.mean["X"], np.exp(3.5) / 16, rtol=1e-6)
    np.testing.assert_allclose(result.passage_times["high"], 2 * np.log(3), rtol=1e-6)


def test_the_derivative_follows_the_moment_of_an_event():
    model = bj.Model(**HARVESTED.declaration() | {"events": {"reset": {"when": "X > full", "set": {"X": 1}}}})
    gradient = jax.grad(lambda model: bj.simulate(model, [4.0]).mean["X"][0])(model)
    np.testing.assert_allclose([gradient["full"], gradient["mu"]], [-np.exp(2) / 16, np.exp(2)], rtol=1e-5)


@pytest.mark.long
def test_timed_events_cascades_and_the_start():
    events = {
        "on": {"when": "t >= 1", "set": {"a": "a + 1"}},
        "after": {"when": "t > 1", "set": {"b": "b + 1"}},
        "follower": {"when": "a == 1", "set": {"c": "c + 1"}},
        "first": {"when": "t < 5", "set": {"d": "d + 1"}},
        "never": {"when": "t < 5", "set": {"d": 9}, "at_start": False},
    }
    result = bj.simulate(bj.Model(variables=dict.fromkeys("abcd", 0), events=events), [0, 1, 1, 2])
    np.testing.assert_array_equal(list(result.mean.values()), [[0, 1, 1, 1], [0, 0, 0, 1], [0, 1, 1, 1], [1, 1, 1, 1]])


def test_a_diffusion_does_not_step_over_a_threshold():
    result = bj.simulate(
        lag().set(k=0, c=1), [1.0], method="sde", paths=10_000, key=0, quantiles=(), watch={"hit": "y > 1"}
    )
    probability = result.first_passage("hit").probability
    assert abs(probability.value - 2 * stats.norm.sf(1)) < 4.5 * probability.error


@pytest.mark.slow
def test_the_stiff_solver_on_robertsons_problem():
    reactions = {
        "slow": {"equation": "A -> B", "rate": "0.04 * A"},
        "fast": {"equation": "2 B -> B + C", "rate": "3e7 * B^2"},
        "back": {"equation": "B + C -> A + C", "rate": "1e4 * B * C"},
    }
    model, times = bj.Model(species={"A": 1, "B": 0, "C": 0}, reactions=reactions, solver="stiff"), [40, 1e5]

    def slope(_, y):
        slow, fast, back = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return [back - slow, slow - fast - back, fast]

    exact = solve_ivp(slope, (0, 1e5), [1, 0, 0], "Radau", times, rtol=1e-11, atol=1e-16).y
    np.testing.assert_allclose(list(bj.simulate(model, times).mean.values()), exact, rtol=1e-6)
    with pytest.warns(bj.BioreactorWarning, match="solver='stiff'"):
        np.testing.assert_allclose(
            list(bj.simulate(model, [40], solver="explicit").mean.values()), exact[:, :1], rtol=1e-6
        )


@pytest.mark.slow
def test_the_stiff_solver_in_a_batch_and_in_a_fit():
    result = bj.simulate(monod().set(Ks=[1e-6, 0.5]), [5, 30], solver="stiff", keep_paths=True)
    np.testing.assert_allclose(result.paths["X"][0], [0.1 * np.exp(2), 5.1], rtol=1e-5)
    times = np.linspace(0.1, 2, 5)
    fitted = bj.fit(
        lag().set(k=3e5, u=1), bj.Experiment(times, {"y": np.full(5, 1e-6)}), "k", solver="stiff", rescale=True
    )
    assert fitted.values["k"] == pytest.approx(1e6, rel=1e-6)


def test_the_gradient_through_the_stiff_solver():
    model = bj.Model(variables={"y": 1}, parameters={"k": 2}, derivatives={"y": "-k * y"})
    slope = jax.grad(lambda k: bj.simulate(model.set(k=k), [1], solver="stiff").mean["y"][0])(2.0)
    assert slope == pytest.approx(-np.exp(-2), rel=1e-6)


def test_rounding_does_not_fire_a_timed_event_twice():
    model = bj.Model(
        variables={"n": 0},
        parameters={"a": 0.4, "b": 1.3},
        events={"once": {"when": "t - a >= b", "set": {"n": "n + 1"}}},
    )
    first, second = np.mgrid[1:20, 1:20].reshape(2, -1) / 10
    np.testing.assert_array_equal(
        bj.simulate(model.set(a=first, b=second), np.arange(41) / 10, quantiles=()).final["n"], 1
    )


def test_an_event_that_sets_an_input_follows_the_sample_and_ends_its_formula():
    tables = {"inputs": {"volume": "1 + t"}, "expressions": {"seen": "volume"}, "derivatives": {"y": "volume"}}
    run = bj.Experiment(events=[{"time": 1, "set": {"volume": 10}}, {"time": 2, "add": {"y": -50}}])
    with pytest.warns(bj.BioreactorWarning, match="held at zero"):
        result = bj.simulate(bj.Model(species={"y": "volume"}, **tables), [1, 2, 3], experiment=run)
    np.testing.assert_allclose([result.mean["seen"], result.mean["y"]], [[2, 10, 10], [2.5, 12.5, 10]])


def test_a_flow_may_not_turn_negative():
    with pytest.raises(bj.InputError, match="dilution is negative at t = 1"):
        bj.simulate(monod().set(D="0.1 - 0.2 * t"), [0.2, 1])


def test_a_start_from_the_steady_state_and_its_derivative():
    model = bj.Model(**lag().declaration() | {"start": {"before": {"u": 3}, "set": {"y": "y + 1"}}})
    value, slope = jax.value_and_grad(lambda k: bj.simulate(model.set(k=k), [0.0]).mean["y"][0])(2.0)
    np.testing.assert_allclose([value, slope], [2.5, -0.75], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("bystanders", [0, 16])
def test_the_gradient_of_a_stiff_likelihood_over_several_runs(bystanders):
    """y follows k cos t within 1e-4 of a time unit. With bystanders, the Jacobian is sparse."""
    idle = {f"z{number}": 1 for number in range(bystanders)}
    model = bj.Model(
        variables={"y": 0} | idle,
        parameters={"k": 2, "fast": 1e4},
        derivatives={"y": "fast * (k * cos(t) - y)"} | {name: f"y - {name}" for name in idle},
        sensors={"y": {"sd": 0.5}},
        solver="stiff",
    )
    times = [np.array([1.0, 2.5]), np.array([0.3]), np.array([0.7, 4, 9])]
    runs, joined = [bj.Experiment(own, {"y": np.ones(len(own))}) for own in times], np.concatenate(times)
    shape = 1e4 * (1e4 * np.cos(joined) + np.sin(joined)) / (1e8 + 1)
    value, slope = jax.value_and_grad(lambda k: bj.log_likelihood(model.set(k=k), runs))(2.0)
    assert value == pytest.approx(stats.norm.logpdf(1, 2 * shape, 0.5).sum(), rel=1e-8)
    assert slope == pytest.approx((1 - 2 * shape) @ shape / 0.25, rel=1e-7)


@pytest.mark.parametrize("until", [1e3, 1e7])
def test_the_stiff_solver_leaves_an_unstable_equilibrium(until):
    """Just above the saddle of a chemostat with substrate inhibition."""
    stable, saddle = sorted(np.roots([0.3 / 5, -0.3, 0.3]))
    model = bj.Model(
        reactor={"dilution": 0.3},
        species={"X": (20 - saddle) / 2 * (1 + 1e-6), "S": {"initial": saddle, "feed": 20}},
        reactions={"growth": {"equation": "2 S -> X", "rate": "haldane(S, 0.6, 1, 5) * X"}},
    )
    assert bj.simulate(model, [until], solver="stiff").mean["S"][0] == pytest.approx(stable, rel=1e-7)


def test_the_stiff_solver_warns_of_float32():
    with jax.enable_x64(False), pytest.warns(bj.BioreactorWarning, match="may stop changing too early"):
        choose_stepper("ode", solver="stiff").suited_to(HARVESTED)
