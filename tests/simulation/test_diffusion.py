import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.model import dynamics
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.simulation.steppers.diffusion import EulerMaruyama
from bioreactor_jax.simulation.steppers.stepper import advance
from tests.models import assert_moments, fixed_start, lag, last, monod

AM2 = bj.load_model("am2_split")


def ensemble(model, times, **options):
    return bj.simulate(model, times, **{"method": "sde", "paths": 10_000, "key": 0, "quantiles": ()} | options)


def test_chemostat_moments():
    result = ensemble(fixed_start(bj.load_model("chemostat")), [100], dt=0.1)
    assert_moments(result, [7.9020, 0.44105], [0.5230, 0.03195], 20_000)


@pytest.mark.filterwarnings("ignore:A species would have gone below zero")
def test_am2_moments():
    result = ensemble(AM2, [10], dt=0.01)
    assert_moments(result, [0.74876, 0.98866, 0.60763, 19.145], [0.00966, 0.01968, 0.01020, 0.5017], 10_000)


def test_too_long_a_step_gives_the_clipped_euler_values_and_a_warning():
    with pytest.warns(bj.BioreactorWarning) as caught:
        noisy, quiet = ensemble(AM2, [10], dt=0.1), ensemble(AM2.set({"noise.size": 1e30}), [1], dt=0.1)
    assert any("dt is too large" in str(warning.message) for warning in caught)
    assert_moments(noisy, [0.74690, 0.99195, 0.60528, 19.266], [0.00972, 0.02117, 0.01044, 0.5218], 10_000)
    np.testing.assert_allclose(last(quiet.mean, AM2.states), [1.6316221, 0.5804718, 1.6223134, 2.4315205], rtol=1e-6)


@pytest.mark.slow
def test_with_no_step_given_the_stiff_start_is_right():
    quiet = ensemble(AM2.set({"noise.size": 1e30}), [1])
    np.testing.assert_allclose(last(quiet.mean, AM2.states), [1.6370017, 0.3844777, 1.6069565, 5.4418406], rtol=2e-3)
    assert_moments(
        ensemble(AM2, [10]), [0.74876, 0.98866, 0.60763, 19.145], [0.00967, 0.01935, 0.01023, 0.4994], 10_000
    )


def test_adaptive_steps_are_ito():
    model = bj.Model(species={"X": 1}, derivatives={"X": "0.5 * X"}, noise={"diffusion": {"X": "0.1 * X"}})
    assert_moments(ensemble(model, [4], paths=100_000), [np.exp(2)], [np.exp(2) * np.sqrt(np.expm1(0.04))], np.inf)


@pytest.mark.slow
def test_variance_grows_with_the_time_between_samples():
    result = ensemble(lag().set(k=0, c=0.2), [0, 0.1, 5], quantiles=(0.05, 0.5, 0.95), keep_paths=True)
    np.testing.assert_allclose(result.sd["y"] ** 2, [0, 0.004, 0.2], rtol=4.5 * np.sqrt(2 / 10_000))
    np.testing.assert_allclose(
        result.quantiles[0.95]["y"], np.quantile(result.paths["y"], 0.95, 0, method="inverted_cdf")
    )
    np.testing.assert_array_equal(result.final["y"], result.paths["y"][:, -1])
    assert list(result.to_dataframe()) == ["time", "y", "y_sd", "y_q05", "y_q50", "y_q95"]


def test_no_path_goes_negative_and_clipping_is_counted():
    reactions = {"birth": {"equation": "-> X", "rate": 1}, "death": {"equation": "X ->", "rate": "X"}}
    with pytest.warns(bj.BioreactorWarning, match="held at zero"):
        result = ensemble(bj.Model(species={"X": 1}, reactions=reactions, noise={"size": 1}), [5], dt=0.01)
    assert result.final["X"].min() == 0
    assert result.health.clipped.sum() > 1000


@pytest.mark.slow
def test_the_initial_law_is_cut_off_at_zero():
    result = bj.simulate(monod().set({"X.initial": 1, "X.sd": 1}), [0], paths=20_000, key=0, quantiles=())
    assert np.mean(result.final["X"] == 0) == pytest.approx(0.158655, abs=4.5 * np.sqrt(0.133 / 20_000))


def test_paths_do_not_depend_on_blocks_or_devices():
    def final(block):
        stepper = jax.tree_util.register_dataclass(type("Blocked", (EulerMaruyama,), {"block": block}))(0.01)
        model = AM2.set(D=np.linspace(0.5, 0.8, 1001))
        state = tuple(np.full(1001, value) for value in dynamics.initial_state(AM2, xp=np))
        return jax.jit(advance)(stepper, model, state, 0.0, 0.2, Stream.from_key(3))[0]

    np.testing.assert_allclose(final(100), final(2000), rtol=1e-12)


@pytest.mark.parametrize("dt", [pytest.param(None, marks=pytest.mark.slow), 0.01])
def test_a_smaller_ensemble_and_a_progress_bar_give_the_same_paths(dt):
    model, times = lag().set(c=0.2), np.linspace(0, 1, 53)
    whole = ensemble(model, times, dt=dt, paths=9000)
    np.testing.assert_allclose(
        ensemble(model, times, dt=dt, paths=9, progress=True).final["y"], whole.final["y"][:9], 1e-12
    )


def test_gradients_are_finite_with_no_substrate():
    def mean(model):
        return ensemble(model, [1.0], dt=0.05, paths=100).mean["X"][0]

    gradient = jax.jit(jax.grad(mean))(monod(noise={"size": 100}).set({"S.initial": 0, "D": 0.1}))
    assert np.isfinite(jax.tree.leaves(gradient)).all()
    assert gradient["mu_max"] > 0


@pytest.mark.long
def test_float32():
    with jax.enable_x64(False):
        result = ensemble(fixed_start(bj.load_model("chemostat")), [100], dt=0.1)
        assert result.mean["X"].dtype == np.float32
        assert_moments(result, [7.9020, 0.44105], [0.5230, 0.03195], 20_000)
        np.testing.assert_allclose(bj.simulate(bj.load_model("chemostat"), [100]).mean["X"], 7.8959453, rtol=2e-5)


def test_memory_does_not_grow_with_steps_or_times():
    def memory(times):
        program = jax.jit(lambda model: ensemble(model, times, dt=1e-6, paths=100_000).mean).lower(lag())
        return program.compile().memory_analysis().temp_size_in_bytes

    assert memory(np.linspace(0, 100, 500)) < 20 * 100_000 * 8


def test_a_key_is_required():
    with pytest.raises(bj.InputError, match="key"):
        bj.simulate(AM2, [1], method="sde")
