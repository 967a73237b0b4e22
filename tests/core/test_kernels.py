"""The public equations and steps, against balances written by hand and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bioreactor_jax as bj
from bioreactor_jax import core
from tests.models import lag, monod, one_reaction

CHEMOSTAT = monod(noise={"size": 100}).set(D=0.2)
STATES = np.random.default_rng(0).uniform(0.1, 5, (3, 5, 2))
DECAY = one_reaction("X ->", "k * X", {"X": 1}, {"k": 0.5}, noise={"size": 200})


def test_the_equations_of_a_chemostat():
    X, S = np.moveaxis(STATES, -1, 0)
    rates = np.stack([0.4 * S / (0.5 + S) * X, 2 + 0 * X, 0.2 * X, 0.2 * S], -1)
    jumps = np.array([[1, 0, -1, 0], [-2, 1, 0, -1]])
    np.testing.assert_array_equal(core.initial(CHEMOSTAT), [0.1, 10])
    np.testing.assert_allclose(core.rates(CHEMOSTAT, STATES, 0), rates)
    np.testing.assert_allclose(core.jumps(CHEMOSTAT, STATES, 0), np.broadcast_to(jumps, (3, 5, 2, 4)))
    np.testing.assert_allclose(core.drift(CHEMOSTAT, STATES, 0), rates @ jumps.T)
    root = core.diffusion(CHEMOSTAT, STATES, 0)
    np.testing.assert_allclose(root @ root.mT, np.einsum("ic,...c,jc", jumps, rates, jumps) / 100)
    assert core.diffusion(monod(), STATES, 0).shape == (3, 5, 2, 0)


def test_readings_with_gaps_have_a_density_and_a_gradient():
    model, x, y = lag(), np.array([[0.3], [0.5]]), np.array([[0.2, np.nan], [0.4, 1.3]])
    np.testing.assert_allclose(core.observe(model, x, 0), [[0.3, 0.6], [0.5, 1]])
    expected = np.nansum(stats.norm.logpdf(y, x * [1, 2], [0.1, 0.3]), 1)
    np.testing.assert_allclose(jax.jit(core.log_density)(model, y, x, 0), expected)
    np.testing.assert_allclose(jax.hessian(core.log_density, 2)(model, y[0], x[0], 0), [[-100]])


def test_a_sensor_with_no_noise_level_gives_no_density():
    model = monod(sensors={"X": {"sd": 0.1}, "S": {}})
    assert core.log_density(model, [1, np.nan], [1, 1], 0) == pytest.approx(stats.norm.logpdf(0, 0, 0.1))
    assert np.isnan(jax.jit(core.log_density)(model, np.ones(2), np.ones(2), 0))
    with pytest.raises(bj.InputError, match="needs a noise level"):
        core.log_density(model, [1, 1], [1, 1], 0)


def test_the_runge_kutta_step_is_of_fifth_order_and_can_be_reversed():
    def end(k, steps):
        def step(x, _):
            return core.runge_kutta_step(DECAY.set(k=k), x, 0, 2 / steps), None

        return jax.lax.scan(step, core.initial(DECAY), length=steps)[0][0]

    coarse, fine = (end(0.5, steps) - np.exp(-1) for steps in (16, 32))
    assert np.log2(coarse / fine) == pytest.approx(5, abs=0.2)
    assert jax.grad(end)(0.5, 32) == pytest.approx(-2 * np.exp(-1), 1e-8)


@pytest.mark.parametrize("step", [core.euler_maruyama_step, core.tau_leap_step])
def test_random_steps_have_the_moments_of_their_scheme(step):
    """Each step keeps a share 1 - k dt, and adds the variance k x dt / size."""
    rates, paths, dt = np.array([0.5, 1.0]), 20_000, 0.05

    def move(x, key):
        return step(DECAY.set(k=rates), x, 0, dt, key), None

    ends = jax.lax.scan(move, jnp.ones((paths, 2, 1)), jax.random.split(jax.random.key(0), 20))[0][..., 0]
    kept = 1 - rates * dt
    mean, variance = kept**20, kept**19 * (1 - kept**20) / 200
    assert np.all(np.abs(ends.mean(0) - mean) < 4.5 * np.sqrt(variance / paths))
    np.testing.assert_allclose(ends.var(0), variance, rtol=4.5 * np.sqrt(2 / paths))
    assert abs(np.corrcoef(ends.T)[0, 1]) < 4.5 / np.sqrt(paths)


def test_one_path_under_vmap_and_its_pathwise_derivative():
    def end(c, key):
        return core.euler_maruyama_step(lag().set(c=c), jnp.ones(1), 0, 0.25, key)[0]

    ends, slopes = jax.vmap(jax.value_and_grad(end), (None, 0))(2.0, jax.random.split(jax.random.key(0), 1000))
    np.testing.assert_allclose(ends, 0.75 + 2 * slopes)
    assert stats.kstest(slopes, stats.norm(0, 0.5).cdf).pvalue > 1e-4


def test_a_leap_has_no_derivative():
    with pytest.raises(bj.InputError, match="no derivative"):
        jax.grad(lambda k: core.tau_leap_step(DECAY.set(k=k), [1.0], 0, 0.1, 0)[0])(0.5)


def test_a_step_says_that_it_leaves_events_out():
    model = one_reaction("X ->", "X", {"X": 1}, events={"refill": {"when": "X < 0.5", "set": {"X": 1}}})
    with pytest.warns(bj.BioreactorWarning, match="leaves out refill"):
        core.runge_kutta_step(model, [1.0], 0, 0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: core.drift(CHEMOSTAT, np.ones((2, 3)), 0), "must hold X, S"),
        (lambda: core.drift(CHEMOSTAT.set(D=np.ones(4)), np.ones((3, 2)), 0), "do not broadcast"),
        (lambda: core.log_density(CHEMOSTAT, [1], [1, 1], 0), "last axis of y"),
        (lambda: core.runge_kutta_step(CHEMOSTAT, [1, 1], 0, -1), "dt must be"),
        (lambda: core.tau_leap_step(lag(), [1], 0, 1, 0), "needs reactions"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(bj.InputError, match=message):
        call()
