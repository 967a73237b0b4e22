"""The Gaussian filters on a turbidostat, whose event the state sets off."""

import functools

import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from tests.models import final, one_reaction

slow = pytest.mark.slow
TIMES, RUNS = np.arange(1, 101) * 0.2, 20
TURBIDOSTAT = bj.Model(
    species={"X": {"initial": 1, "sd": 0.05}, "S": {"initial": 8, "sd": 0.2}},
    parameters={"mu": 0.5, "kept": 0.8},
    reactions={"growth": {"equation": "2 S -> X", "rate": "monod(S, mu, 0.5) * X"}},
    events={"thin": {"when": "X > 2", "set": {"X": "kept * X", "S": "kept * S + (1 - kept) * 12"}}},
    noise={"size": 2e3},
    sensors={"X": {"sd": 0.02}},
)
STIFF = bj.Model(**TURBIDOSTAT.declaration() | {"solver": "stiff"})


@functools.cache
def plants():
    truth = bj.simulate(TURBIDOSTAT, TIMES, method="sde", dt=0.002, paths=RUNS, key=0, keep_paths=True, quantiles=())
    return truth, [bj.measure(truth, key=path, path=path) for path in range(RUNS)]


@slow
@pytest.mark.parametrize(
    ("model", "estimator", "smooth"),
    [
        (TURBIDOSTAT, bj.filters.ekf(), False),
        (TURBIDOSTAT, bj.filters.ukf(), False),
        (TURBIDOSTAT, bj.filters.ukf(dt=0.002), False),
        (TURBIDOSTAT, bj.filters.ekf(), True),
        (STIFF, bj.filters.ukf(), False),
    ],
)
@pytest.mark.filterwarnings("ignore::bioreactor_jax.BioreactorWarning")  # One run in twenty has an outlier.
def test_bands_cover_though_the_moment_of_each_event_is_uncertain(model, estimator, smooth):
    truth, runs = plants()
    results = [bj.estimate(model, run, estimator, smooth=smooth) for run in runs]
    errors, sds = (np.array([getattr(own, part)["X"] for own in results]) for part in ("mean", "sd"))
    errors = errors - truth.paths["X"]
    covered = np.mean(np.abs(errors) < 1.645 * sds, 1)
    assert covered.mean() == pytest.approx(0.9, abs=4.5 * covered.std() / np.sqrt(RUNS))
    assert np.sqrt(np.mean(errors**2)) < 0.02  # Better than the sensor alone.


@slow
def test_likelihood_and_forecast_agree_with_particles():
    run = plants()[1][0]
    gaussian, particles = (
        bj.estimate(TURBIDOSTAT, run, own, key=0) for own in (bj.filters.ukf(), bj.filters.particle(20_000, dt=0.002))
    )
    assert gaussian.log_likelihood == pytest.approx(particles.log_likelihood, abs=1)
    ahead = [bj.forecast(own, [20.1, 21], key=1, paths=4000, dt=0.002) for own in (gaussian, particles)]
    assert final(ahead[0], "X") == pytest.approx(final(ahead[1], "X"), abs=4.5 * final(ahead[1], "X", "sd") / 2000**0.5)


@slow
def test_a_fit_through_the_events_and_its_gradient():
    run = plants()[1][0]

    def likelihood(kept):
        return bj.estimate(TURBIDOSTAT.set(kept=kept), run, bj.filters.ekf(rtol=1e-10)).log_likelihood

    assert jax.grad(likelihood)(0.801) == pytest.approx(float(likelihood(0.80101) - likelihood(0.80099)) / 2e-5, 1e-3)
    fitted = bj.fit(TURBIDOSTAT.set(mu=0.48, kept=0.79), run, ["mu", "kept"], estimator=bj.filters.ekf())
    for name, (value, sd, _) in fitted.parameters.items():
        assert abs(value - TURBIDOSTAT[name]) < 4.5 * sd < 0.1


@pytest.mark.parametrize("estimator", [bj.filters.ekf(dt=0.01), bj.filters.particle(10, dt=0.01)])
def test_a_fit_whose_gradient_would_miss_the_events_is_refused(estimator):
    with pytest.raises(bj.InputError, match="no derivative through an event"):
        bj.fit(TURBIDOSTAT, bj.Experiment([1.0, 2], {"X": [1.6, 1.7]}), "mu", estimator=estimator)


@slow
@pytest.mark.parametrize(("time", "reading"), [(1.3, 1.0), (1.37, 1.0), (1.37, 1.98), (1.45, 2.0)])
@pytest.mark.filterwarnings("ignore::bioreactor_jax.BioreactorWarning")  # The readings are chosen to surprise.
def test_a_forecast_from_just_before_or_after_an_event(time, reading):
    tables = {"noise": {"diffusion": {"X": 0.01}}, "sensors": {"X": {"sd": 0.1}}}
    events = {"thin": {"when": "X > 2", "set": {"X": "X / 2"}}}
    model = one_reaction("-> X", "0.5 * X", {"X": {"initial": 1, "sd": 0.03}}, events=events, **tables)
    run = bj.Experiment([0.5, time], {"X": [1.284, reading]})
    gaussian, particles = (
        bj.forecast(bj.estimate(model, run, own, key=0), [time, time + 0.5], key=1, paths=4000, dt=0.002)
        for own in (bj.filters.ekf(), bj.filters.particle(20_000, dt=0.002))
    )
    # One Gaussian stands for a truncated one, so agreement is within the spread, not the sampling error.
    assert np.all(np.abs(gaussian.mean["X"] - particles.mean["X"]) < 0.6 * particles.sd["X"])
    assert final(gaussian, "X", "sd") == pytest.approx(final(particles, "X", "sd"), 0.3)


@slow
def test_equal_steps_that_span_several_events_keep_the_spread():
    """Paths differ by a shift in time, so the relative spread of X stays as it began."""
    events = {"thin": {"when": "X > 1", "set": {"X": "0.99 * X"}}}
    model = one_reaction(
        "-> X", "0.5 * X", {"X": {"initial": 0.9, "sd": 9e-5}}, events=events, sensors={"X": {"sd": 1e3}}
    )
    result = bj.estimate(model, bj.Experiment([20.0], {"X": [1.0]}), bj.filters.ekf(dt=0.05))
    assert 0.99 <= final(result, "X") <= 1
    assert final(result, "X", "sd") == pytest.approx(1e-4, 0.02)
