"""Equinox, optax, NumPyro and BlackJAX, against the public functions alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bioreactor_jax as bj
from tests.models import lag, one_reaction

pytestmark = pytest.mark.slow
RUN = bj.Experiment([0.5, 1, 2], {"y": [0.45, 0.7, 1.1]})
DRAWS = 1000


def test_an_equinox_network_learns_a_rate_law_under_optax():
    import equinox
    import optax

    def culture(rate, **tables):
        sensors = {"X": {"sd": 0.05}, "S": {"sd": 0.1}}
        return one_reaction("2 S -> X", rate, {"X": 0.5, "S": 10}, sensors=sensors, **tables)

    truth = bj.simulate(culture("monod(S, 0.8, 5) * X"), np.linspace(0.5, 8, 16))
    run = bj.Experiment(truth.times, truth.mean)
    net = equinox.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, jax.nn.softplus, key=jax.random.key(0))
    model = culture(lambda S, X, net: net(S / 10) * S / 10 * X, weights={"net": net})
    optimiser = optax.adam(0.03)

    @equinox.filter_jit
    def step(net, memory):
        slopes = equinox.filter_grad(lambda net: -bj.log_likelihood(model.set(net=net), run, rtol=1e-6))(net)
        updates, memory = optimiser.update(slopes, memory)
        return equinox.apply_updates(net, updates), memory

    memory = optimiser.init(equinox.filter(net, equinox.is_array))
    for _ in range(500):
        net, memory = step(net, memory)
    np.testing.assert_allclose(bj.simulate(model.set(net=net), run.times).mean["X"], truth.mean["X"], atol=0.05)


def assert_posterior(draws):
    """y is linear in u, so a standard normal prior gives a normal posterior. One draw in five is independent."""
    slopes = 1 - np.exp(-RUN.times)
    variance = 1 / (1 + slopes @ slopes / 0.01)
    mean = variance * slopes @ RUN.samples["y"] / 0.01
    assert draws.mean() == pytest.approx(mean, abs=4.5 * np.sqrt(variance * 5 / DRAWS))
    assert draws.var() == pytest.approx(variance, 4.5 * np.sqrt(2 * 5 / DRAWS))


def test_numpyro_samples_the_posterior():
    import numpyro

    def joint():
        u = numpyro.sample("u", numpyro.distributions.Normal())
        numpyro.factor("readings", bj.log_likelihood(lag().set(u=u), RUN))

    chain = numpyro.infer.MCMC(numpyro.infer.NUTS(joint), num_warmup=200, num_samples=DRAWS, progress_bar=False)
    chain.run(jax.random.key(0))
    assert_posterior(chain.get_samples()["u"])


def test_blackjax_samples_the_posterior():
    import blackjax

    sampler = blackjax.nuts(lambda u: bj.log_likelihood(lag().set(u=u), RUN) - u**2 / 2, 0.05, jnp.ones(1))

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    assert_posterior(jax.lax.scan(step, sampler.init(jnp.array(1.2)), jax.random.split(jax.random.key(0), DRAWS))[1])
