"""What belongs to one sample alone, and inputs in straight lines, in every way of scoring and tracking."""

import jax
import numpy as np
import pytest
from scipy import stats

import bioreactor_jax as bj
from tests.invariance.agreement import STANDARD_ERRORS, slow

PRIOR, SD = 2.0, 0.5
MODEL = bj.Model(
    species={"y": {"initial": PRIOR, "sd": SD, "signed": True}},
    inputs={"gain": 1, "u": 0},
    derivatives={"y": "u"},
    sensors={"z": {"measures": "gain * y", "sd": 0.2}},
)
PARTICLES = 40_000
ESTIMATORS = {"ekf": bj.filters.ekf, "ukf": bj.filters.ukf, "particle": lambda: bj.filters.particle(PARTICLES, dt=0.01)}


@pytest.mark.long
@pytest.mark.parametrize("estimator", ["ekf", slow("ukf"), slow("particle")])
def test_a_filter_takes_each_reading_as_it_was_made(estimator):
    """The state is a constant plus what is known to be added, so its law follows on a grid."""
    readings, added = np.array([2.3, 2.0, 3.6]), np.array([0.5, 1.5, 1.5 + 1])
    gains, sds = np.array([1, 0.5, np.nan]), np.array([0.4, np.nan, 0.3])
    run = bj.Experiment(
        [1, 1, 2],
        {"z": readings},
        inputs={"u": {"values": [[0, 0], [1, 1]], "between": "linear"}},
        events=[{"time": 1, "add": {"y": 1}}],
        after=[False, True, False],
        per_sample={"gain": gains, "sensors.z.sd": sds, "sensors.z.upper_limit": [np.nan, np.nan, 3.6]},
    )
    grid = np.linspace(-2, 6, 8001)
    laws = stats.norm(np.nan_to_num(gains, nan=1) * (grid[:, None] + added), np.nan_to_num(sds, nan=0.2))
    density = stats.norm.pdf(grid, PRIOR, SD) * laws.pdf(readings)[:, :2].prod(1) * laws.sf(readings)[:, 2]
    mean = np.average(grid, weights=density)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    found = bj.estimate(MODEL, run, ESTIMATORS[estimator](), key=0)
    # Euler's steps of the particles add dt / 2 too little along the ramp.
    error = STANDARD_ERRORS * np.sqrt(5 / PARTICLES) + 0.005 / sd if estimator == "particle" else 1e-5
    assert (found.mean["y"][-1], found.sd["y"][-1]) == pytest.approx((mean + added[-1], sd), abs=error * sd)
    assert found.log_likelihood == pytest.approx(np.log(density.sum() * 1e-3), abs=error)


def test_a_ramp_in_a_forecast():
    from bioreactor_jax.model.schedules import Ramp, Schedule, spliced

    ramp, steps = Ramp(np.array([0.0, 4]), np.array([0.0, 4])), Schedule(np.array([2.0, 3]), np.array([7.0, 9]))
    times = np.array([1, 1.999, 2.5, 3.5, 5])
    np.testing.assert_allclose(np.interp(times, *spliced(ramp, steps, 2)), [1, 1.999, 7, 9, 9])
    later = Ramp(np.array([4.0, 6]), np.array([0.0, 2]))
    np.testing.assert_allclose(np.interp(times[2:], *spliced(steps, later, 4)), [7, 9, 1])


@pytest.mark.slow
def test_a_forecast_follows_a_ramp_until_the_plan_takes_over():
    run = bj.Experiment([1], {"z": [2.5]}, inputs={"u": {"values": [[0, 0], [4, 4]], "between": "linear"}})
    estimate = bj.estimate(MODEL.set({"y.sd": 1e-9}), run, bj.filters.ekf())
    found = bj.forecast(estimate, [2, 4], key=0, paths=2, method="ode", inputs={"u": [[3, 1]]})
    np.testing.assert_allclose(found.mean["y"], [PRIOR + 2, PRIOR + 4.5 + 1])


@pytest.mark.slow
def test_derivatives_by_the_points_of_a_ramp():
    def end(time, value):
        run = bj.Experiment([3], inputs={"u": {"values": [[0, 0], [time, value]], "between": "linear"}})
        return bj.simulate(MODEL, experiment=run).mean["y"][0]

    assert jax.grad(end, (0, 1))(2.0, 5.0) == pytest.approx((-2.5, 2))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"per_sample": {"u": [1]}}, "u acts on the process"),
        ({"per_sample": {"sensors.z.sdd": [1]}}, "Did you mean 'sensors.z.sd'"),
        ({"per_sample": {"sensors.z.sd": [1, 2]}}, "there are 1 times"),
        ({"per_sample": {"gain": [2]}}, "an observer follows a signal"),
        ({"inputs": {"u": {"values": [[0, 1]], "between": "cubic"}}}, "unknown way to go between"),
        (
            {"inputs": {"u": {"values": [[0, 1]], "between": "linear"}}, "events": [{"time": 1, "set": {"u": 0}}]},
            "an event cannot set u",
        ),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(bj.InputError, match=message):
        bj.estimate(MODEL, bj.Experiment([1], {"z": [2]}, **changes), bj.observers.luenberger())


def test_rows_keep_what_belongs_to_them():
    run = bj.Experiment([1, 2, 3], {"z": [4, 5, 6]}, after=[0, 1, 0], per_sample={"gain": [7, 8, 9]})
    for part in (run.rows([1, 2]), bj.identification.split(run, 0.3)[1]):
        np.testing.assert_array_equal(
            [part.samples["z"], part.after, part.per_sample["gain"]], [[5, 6], [1, 0], [8, 9]]
        )


@pytest.mark.slow
@pytest.mark.parametrize("after", [False, True])
def test_a_forecast_counts_the_event_at_its_start_once(after):
    run = bj.Experiment(
        [1], {"z": [PRIOR + 5 * after]}, events=[{"time": 1, "add": {"y": 5}, "set": {"u": 1}}], after=[after]
    )
    estimate = bj.estimate(MODEL.set({"y.sd": 1e-9}), run, bj.filters.ekf())
    assert bj.forecast(estimate, [3], key=0, paths=2, method="ode").mean["y"] == pytest.approx(PRIOR + 5 + 2)


@pytest.mark.slow
@pytest.mark.parametrize("since", [0, -10])
def test_a_steady_start_under_a_ramp(since):
    model = bj.Model(species={"y": 0}, inputs={"u": 0}, derivatives={"y": "u - y"}, start={"steady": True})
    run = bj.Experiment([0, 2], inputs={"u": {"values": [[since, 5 - since / 10], [10, 4]], "between": "linear"}})
    np.testing.assert_allclose(bj.simulate(model, experiment=run).mean["y"], [5, 4.9 - 0.1 * np.exp(-2)], rtol=1e-7)
