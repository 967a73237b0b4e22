import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import bioreactor_jax as bj
from bioreactor_jax.filters import evidence

pytestmark = pytest.mark.filterwarnings("ignore:chi2.*a prior disagrees with the data")

TIMES = np.arange(1.0, 16)
READINGS = 2 + 0.5 * TIMES + np.random.default_rng(0).laplace(0, 0.3, len(TIMES))
RUN = bj.Experiment(TIMES, {"X": READINGS})


def line(noise="normal", **prior):
    slope = {"value": 1.0} | ({"prior": prior} if prior else {})
    return bj.Model(
        species={"X": 1.0}, parameters={"k": slope}, derivatives={"X": "k"}, sensors={"X": {"sd": 0.3, "noise": noise}}
    )


def test_a_normal_prior_gives_the_conjugate_posterior():
    fitted = bj.fit(line(law="normal", mean=0.4, sd=0.02), RUN, ["k", "X.initial"], priors=True)
    design = np.c_[TIMES, np.ones(15)] / 0.3
    covariance = np.linalg.inv(design.T @ design + np.diag([0.02**-2, 0]))
    mean = covariance @ (design.T @ READINGS / 0.3 + [0.4 / 0.02**2, 0])
    np.testing.assert_allclose(list(fitted.values.values()), mean, rtol=1e-7)
    np.testing.assert_allclose(fitted.covariance, covariance, rtol=1e-6)
    np.testing.assert_allclose(
        fitted.parameters["k"].interval, stats.norm.interval(0.95, mean[0], covariance[0, 0] ** 0.5)
    )
    assert fitted.log_prior == pytest.approx(stats.norm.logpdf(mean[0], 0.4, 0.02), rel=1e-5)
    assert fitted.log_likelihood == pytest.approx(stats.norm.logpdf(READINGS, 0.3 * design @ mean, 0.3).sum())
    with pytest.raises(bj.InputError, match="too narrow"):
        bj.identification.bootstrap(fitted, key=0)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ({"law": "log-normal", "median": 0.4, "sd": 0.1}, lambda k: stats.norm.logpdf(np.log(k / 0.4), 0, 0.1)),
        ({"law": "log-normal", "median": 0.4, "sd": 0.1, "density_of": "value"}, stats.lognorm(0.1, 0, 0.4).logpdf),
        ({"law": "laplace", "mean": 0.49, "scale": 0.002}, stats.laplace(0.49, 0.002).logpdf),
        (
            {"law": "log-laplace", "median": 0.4, "scale": 0.2, "density_of": "value"},
            stats.loglaplace(5, 0, 0.4).logpdf,
        ),
    ],
)
def test_the_mode_under_each_law(prior, density):
    fitted = bj.fit(line(**prior).set({"X.initial": 2}), RUN, "k", priors=True)

    def cost(k):
        return -stats.norm.logpdf(READINGS, 2 + k * TIMES, 0.3).sum() - density(k)

    best = optimize.minimize_scalar(cost, bounds=(0.3, 0.7), options={"xatol": 1e-11})
    assert fitted.values["k"] == pytest.approx(best.x, rel=1e-6)
    assert fitted.log_prior == pytest.approx(density(fitted.values["k"]))


def test_the_gradient_that_nuts_follows_counts_a_prior_once(monkeypatch):
    """A wrong gradient would leave the draws right, and only make the chains slow."""
    targets = []

    def keep(target, stream, chains, warmup, draws):
        targets.append(target)
        raise StopIteration

    monkeypatch.setattr(importlib.import_module("bioreactor_jax.identification.posterior"), "_sample", keep)
    fitted = bj.fit(line(law="normal", mean=0.4, sd=0.02).set({"X.initial": 2}), RUN, "k", priors=True)
    with pytest.raises(StopIteration):
        bj.identification.posterior(fitted, key=0)
    density = jax.jit(jax.value_and_grad(targets[0].log_density))
    (below, _), (_, slope), (above, _) = (density(jnp.array([1 + step])) for step in (-1e-3, 0.0, 1e-3))
    np.testing.assert_allclose(slope, (above - below) / 2e-3, rtol=1e-5)


def test_laplace_noise_gives_the_least_absolute_deviations():
    fitted = bj.fit(line("laplace"), RUN, ["k", "X.initial", "sensors.X.sd"])
    design = np.c_[TIMES, np.ones(15)]
    best = optimize.linprog(np.r_[0, 0, np.ones(30)], A_eq=np.c_[design, np.eye(15), -np.eye(15)], b_eq=READINGS)
    scale = best.fun / 15
    np.testing.assert_allclose(list(fitted.values.values()), [*best.x[:2], scale], rtol=1e-4)
    expected = scale * np.sqrt([*np.diag(np.linalg.inv(design.T @ design)), 1 / 15])
    np.testing.assert_allclose(list(fitted.sd.values()), expected, rtol=1e-3)


@pytest.mark.parametrize(("surprise", "sd"), [(0.1, 1.0), (-4.0, 0.3), (9.0, 5.0), (900.0, 1e3)])
def test_what_a_gaussian_filter_learns_from_laplace_noise(surprise, sd):
    def moment(order):
        def weighted(x):
            return x**order * stats.norm.pdf(x, 0, sd) * stats.laplace.pdf(surprise, x, 0.5)

        return integrate.quad(weighted, surprise - 20, surprise + 20, points=[surprise], epsabs=0)[0]

    found = evidence.laplace(*jnp.array([surprise, sd**2, 0.25]))
    mean = moment(1) / moment(0)
    np.testing.assert_allclose([found.log_density, sd**2 * found.score], [np.log(moment(0)), mean], rtol=1e-5)
    np.testing.assert_allclose(1 / (1 / sd**2 + 1 / found.noise), moment(2) / moment(0) - mean**2, rtol=1e-3)


def test_refusals():
    with pytest.raises(bj.InputError, match="needs a `prior`"):
        bj.fit(line(), RUN, "k", priors=True)
    with pytest.raises(bj.InputError, match="smooth"):
        bj.estimate(line("laplace"), RUN, bj.filters.moving_horizon())


def test_the_sd_of_a_new_reading_holds_the_tails_of_students_t():
    model = bj.Model(
        **line().declaration() | {"sensors": {"X": {"sd": 0.3, "noise": "student-t", "degrees_of_freedom": 5}}}
    )
    sd = bj.identification.assess(model.set({"k": 0.5, "X.initial": 2}), RUN).curves[0].sensors.sd["X"]
    np.testing.assert_allclose(sd, stats.t.std(5, scale=0.3))
