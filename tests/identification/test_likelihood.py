import jax
import numpy as np
import optax
import pytest
from scipy import stats
from scipy.optimize import minimize

import bioreactor_jax as bj
from bioreactor_jax import identification
from experiments.filter_comparison.trials import am2
from tests.filters.test_particle import LINEAR, READINGS, TIMES
from tests.identification.test_fit import DECAY, FREE, decay_run
from tests.models import kalman

LONG = np.arange(1, 201) / 2


@pytest.fixture(scope="module")
def noisy_run():
    generator, state, readings = np.random.default_rng(0), 0.0, []
    for _ in LONG:
        state = state * np.exp(-0.25) + 0.2 * np.sqrt(1 - np.exp(-0.5)) * generator.normal()
        readings.append(state + 0.1 * generator.normal())
    return bj.Experiment(LONG, {"y": readings})


def exact_fit(run, dt):
    def cost(values):
        return -kalman(LONG, run.samples["y"], k=values[0], c=values[1], sd=values[2], variance=0.09, dt=dt)[:, 2].sum()

    return minimize(cost, [0.5, 0.2, 0.1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})


def test_a_sensors_noise_level_is_fitted():
    run = decay_run()
    plain, fitted = bj.fit(DECAY, run, FREE), bj.fit(DECAY, run, [*FREE, "sensors.y.sd"])
    sd = 0.1 * np.sqrt(plain.chi2 / 12)
    np.testing.assert_allclose(list(fitted.values.values()), [*plain.values.values(), sd], rtol=1e-6)
    assert fitted.sd["sensors.y.sd"] == pytest.approx(sd / np.sqrt(24), rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("estimator", "optimiser"),
    [
        (bj.filters.ukf(dt=0.1), None),
        pytest.param(
            bj.filters.ekf(dt=0.1), optax.adam(optax.cosine_decay_schedule(0.1, 1000), b2=0.9), marks=pytest.mark.slow
        ),
    ],
)
def test_maximum_likelihood_through_a_gaussian_filter(estimator, optimiser, noisy_run):
    fitted = bj.fit(
        LINEAR.set(k=1, c=0.5), noisy_run, ["k", "c", "sensors.y.sd"], estimator=estimator, optimiser=optimiser
    )
    exact = exact_fit(noisy_run, 0.1)
    np.testing.assert_allclose([*fitted.values.values(), fitted.log_likelihood], [*exact.x, -exact.fun], rtol=1e-4)


@pytest.mark.slow
def test_maximum_likelihood_through_the_particle_filter(noisy_run):
    fitted = bj.fit(
        LINEAR.set(k=1, c=0.5),
        noisy_run,
        ["k", "c", "sensors.y.sd"],
        estimator=bj.filters.particle(2000, dt=0.1, alpha=0.97),
        key=0,
    )
    np.testing.assert_array_less(
        np.abs(np.array(list(fitted.values.values())) - exact_fit(noisy_run, 0.1).x),
        0.5 * np.array(list(fitted.sd.values())),
    )


@pytest.mark.slow
def test_the_particle_gradient_approaches_the_score_only_at_alpha_one():
    def slopes(particles, alpha):
        def log_likelihood(c, key):
            estimator = bj.filters.particle(particles, dt=0.1, threshold=1, alpha=alpha)
            return bj.estimate(
                LINEAR.set(c=c), bj.Experiment(TIMES, {"y": READINGS}), estimator, key=key
            ).log_likelihood

        return np.asarray(
            jax.lax.map(lambda key: jax.grad(log_likelihood)(0.2, key), jax.random.split(jax.random.key(0), 100))
        )

    exact = (
        np.diff(
            [kalman(TIMES, READINGS, k=0.5, c=c, sd=0.1, variance=0.09, dt=0.1)[:, 2].sum() for c in (0.19999, 0.20001)]
        )[0]
        / 2e-5
    )
    few, many, forgetful = slopes(100, 1.0), slopes(10_000, 1.0), slopes(10_000, 0.0)
    assert np.sqrt(np.mean((many - exact) ** 2)) < 0.2 * np.sqrt(np.mean((few - exact) ** 2))
    assert abs(many.mean() - exact) < 4.5 * many.std() / 10
    assert abs(forgetful.mean() - exact) > 4.5 * forgetful.std() / 10


@pytest.mark.slow
def test_the_gradient_through_tau_leaping():
    """Arrivals at the rate u, of the size b, read twice: the exact likelihood is a double sum."""
    reactions = {"arrival": {"equation": "-> b X", "rate": "u"}}
    model = bj.Model(species={"X": 0}, parameters={"u": 3, "b": 1}, reactions=reactions, sensors={"X": {"sd": 1}})

    def estimated(values, key):
        estimator = bj.filters.particle(5000, method="tau-leap", dt=0.5, threshold=1)
        return bj.estimate(
            model.set(u=values[0], b=values[1]), bj.Experiment([1, 2], {"X": [4.2, 9.1]}), estimator, key=key
        ).log_likelihood

    def exact(u, b):
        first, second = np.ogrid[:40, :40]
        return np.log(
            np.sum(
                stats.poisson.pmf(first, u)
                * stats.poisson.pmf(second, u)
                * stats.norm.pdf(4.2, b * first)
                * stats.norm.pdf(9.1, b * (first + second))
            )
        )

    slopes = np.asarray(
        jax.lax.map(lambda key: jax.grad(estimated)(np.array([3.0, 1.0]), key), jax.random.split(jax.random.key(0), 30))
    )
    score = np.array([exact(3 + 1e-6, 1) - exact(3, 1), exact(3, 1 + 1e-6) - exact(3, 1)]) / 1e-6
    np.testing.assert_array_less(np.abs(slopes.mean(0) - score), 4.5 * slopes.std(0) / np.sqrt(30))


@pytest.mark.slow
def test_intervals_cover_the_truth_on_stochastic_am2():
    case, free = am2(), ["mu1_max", "mu2_max", "k1", "sensors.S1.relative_sd", "sensors.S2.relative_sd"]
    model = case.model.set({f"sensors.{name}.relative_sd": 0.05 for name in case.sensors})
    plan = bj.Experiment(inputs={"D": [[0, 0.5], [10, 0.7], [20, 0.4]], "S1_in": [[5, 12], [15, 8]]})
    paths = bj.simulate(
        model, np.arange(1, 61) / 2, experiment=plan, method="sde", paths=200, dt=case.dt, key=0, keep_paths=True
    )
    covered = []
    for path in range(200):
        run = bj.measure(paths, key=path, path=path)
        fitted = bj.fit(model.set(mu1_max=1.0, mu2_max=1.1), run, free, estimator=bj.filters.ukf(dt=case.dt))
        covered.append([low <= model[name] <= high for name, (*_, (low, high)) in fitted.parameters.items()])
    print("coverage", np.mean(covered, 0))
    assert ((np.mean(covered, 0) >= 0.90) & (np.mean(covered, 0) <= 0.99)).all()


def with_prior(prior):
    tables = LINEAR.declaration()
    tables["parameters"]["c"] |= prior
    return bj.Model(**tables)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "density", "estimator"),
    [
        ({"prior": {"law": "log-normal", "median": 0.3, "sd": 0.5}}, stats.lognorm(0.5, scale=0.3).pdf, None),
        ({"prior": {"law": "normal", "mean": 0.1, "sd": 0.1}}, stats.norm(0.1, 0.1).pdf, None),
        ({"bounds": [0, 0.4]}, stats.uniform(0, 0.4).pdf, bj.filters.particle(300, dt=0.1)),
    ],
)
def test_posteriors_against_a_grid(prior, density, estimator):
    fitted = bj.fit(with_prior(prior), bj.Experiment(TIMES, {"y": READINGS}), "c", estimator=bj.filters.ekf(dt=0.1))
    result = identification.posterior(fitted, key=0, estimator=estimator, draws=1500)
    grid = np.linspace(0.001, 1.5, 1500)
    weights = density(grid) * np.exp(
        [kalman(TIMES, READINGS, k=0.5, c=c, sd=0.1, variance=0.09, dt=0.1)[:, 2].sum() for c in grid]
    )
    row, mean = result.to_dataframe().loc["c"], np.average(grid, weights=weights)
    error = 4.5 * row["sd"] / np.sqrt(row["effective_draws"])
    np.testing.assert_allclose([row["mean"], row["sd"]], [mean, np.sqrt(np.cov(grid, aweights=weights))], atol=error)
    assert result.to_arviz().posterior["c"].shape == (4, 1500)


@pytest.mark.slow
def test_nuts_on_the_ode_is_the_conjugate_posterior():
    model = bj.Model(
        species={
            "y": {
                "initial": 1,
                "signed": True,
                "bounds": [-np.inf, np.inf],
                "prior": {"law": "normal", "mean": 0, "sd": 1},
            }
        },
        sensors={"y": {"sd": 1}},
    )
    result = identification.posterior(
        bj.fit(model, bj.Experiment([0, 0, 0], {"y": [1, 2, 3]}), "y.initial"), key=0, chains=1, draws=3000, warmup=200
    )
    row = result.to_dataframe().iloc[0]
    np.testing.assert_allclose([row["mean"], row["sd"]], [1.5, 0.5], atol=4.5 * 0.5 / np.sqrt(row["effective_draws"]))


def test_a_posterior_needs_a_proper_prior():
    with pytest.raises(bj.InputError, match="k needs a `prior`"):
        identification.posterior(bj.fit(DECAY, decay_run(), FREE), key=0)


WANDERING = LINEAR.set({"c": 1, "y.sd": 1, "sensors.y.sd": 0.2})


def wandering_run(samples, key):
    path = bj.simulate(WANDERING, np.arange(1.0, samples + 1), method="sde", dt=0.1, paths=1, key=key)
    return bj.measure(path, key=key + 1, sensors="y")


def exact_and_particle_fits(run, particles, key):
    estimators = bj.filters.ekf(dt=0.1), bj.filters.particle(particles, dt=0.1)
    return [bj.fit(WANDERING, run, ["k", "c"], estimator=estimator, key=key) for estimator in estimators]


@pytest.mark.slow
def test_the_errors_of_a_particle_fit_are_those_of_the_kalman_filter():
    """One pass of the filter alone would give a quarter of them."""
    exact, fitted = exact_and_particle_fits(wandering_run(360, 5), 300, 0)
    assert all(0.75 < fitted.sd[name] / exact.sd[name] < 1.5 for name in fitted.sd)
    np.testing.assert_allclose(fitted.information @ fitted.covariance, np.eye(2), atol=1e-9)
    np.testing.assert_allclose(np.diag(fitted.covariance), np.square(list(fitted.sd.values())))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bioreactor_jax.BioreactorWarning")
@pytest.mark.parametrize("particles", [30, 200])
def test_the_intervals_of_a_particle_fit_cover_the_truth(particles):
    covered, ratios = [], []
    for key in range(40):
        exact, fitted = exact_and_particle_fits(wandering_run(100, 2 * key), particles, key)
        covered.append([low <= WANDERING[name] <= high for name, (*_, (low, high)) in fitted.parameters.items()])
        ratios.append([fitted.sd[name] / exact.sd[name] for name in fitted.sd])
        assert particles > 30 or any("Use more particles" in message for message in fitted.warnings)
    print("coverage", np.mean(covered, 0), "ratios", np.quantile(ratios, [0, 0.5, 1], axis=0))
    assert (np.sum(covered, 0) >= stats.binom.ppf(0.001, 40, 0.95)).all()
    assert np.min(ratios) > 0.75 and (particles == 30 or np.median(ratios) < 1.5)


@pytest.mark.slow
def test_noise_in_a_particle_fit_is_not_information():
    """With k dt = 1 the readings are independent, and tell of c by their variance, c^2 / 2 + 1 / 4, alone."""
    plant = LINEAR.set({"k": 2, "c": 1, "y.sd": 0, "sensors.y.sd": 0.5})
    run = bj.Experiment(np.arange(1, 41) / 2, {"y": np.resize([0.75**0.5, -(0.75**0.5)], 40)})
    fitted = bj.fit(plant, run, "c", estimator=bj.filters.particle(30, dt=0.5), key=0)
    exact = 0.75 / np.sqrt(20)
    assert 0.75 < fitted.sd["c"] / exact < 1.5 and abs(fitted.values["c"] - 1) < exact
    assert fitted.information[0, 0] == pytest.approx(fitted.sd["c"] ** -2)


def test_metropolis_on_a_constant_is_the_normal_posterior():
    model = bj.Model(species={"y": {"initial": 5, "bounds": [0, 20]}}, sensors={"y": {"sd": 1}})
    fitted = bj.fit(model, bj.Experiment([0, 0, 0, 0], {"y": [9, 10, 10, 11]}), "y.initial")
    result = identification.posterior(fitted, key=0, estimator=bj.filters.particle(2, dt=1), chains=1, draws=3000)
    row = result.to_dataframe().iloc[0]
    np.testing.assert_allclose([row["mean"], row["sd"]], [10, 0.5], atol=4.5 * 0.5 / np.sqrt(row["effective_draws"]))
