"""A checkpoint in the middle changes nothing, and is never taken for that of another reactor."""

import pytest

import bioreactor_jax as bj
from tests.invariance import judge
from tests.invariance.agreement import assert_same, unless_refused
from tests.invariance.reactors import reactor_with
from tests.invariance.sampling import output_times
from tests.invariance.writing import ALL_AT_ONCE, LARGE, PLAIN

pytestmark = pytest.mark.filterwarnings("ignore:.*innovations:bioreactor_jax.BioreactorWarning")

# Each of these has a memory that a checkpoint must keep: a trigger's last value, an input, a lag.
EVENTFUL = reactor_with("fed-batch", "turbidostat bolus schedule additions lagged")


def test_a_checkpoint_knows_what_a_function_closes_over(tmp_path):
    reactor = reactor_with("batch", "linear")
    faster = reactor.changed({"uptake": 2 * reactor.numbers["uptake"]})
    options = {"method": "sde", "dt": 0.05, "paths": 4, "key": 0}
    first = ALL_AT_ONCE.simulate(reactor, (6.0,), checkpoint=tmp_path / "saved.npz", **options)
    with unless_refused():
        second = ALL_AT_ONCE.simulate(faster, (6.0,), checkpoint=tmp_path / "saved.npz", **options)
        assert second.mean["X"][0] > 1.2 * first.mean["X"][0]


@pytest.mark.slow
@pytest.mark.parametrize("method, writing", [("sde", PLAIN), ("tau-leap", PLAIN), ("sde", LARGE)], ids=str)
def test_an_ensemble_is_the_same_with_a_bar_or_a_checkpoint(method, writing, tmp_path):
    times, options = output_times(EVENTFUL), {"method": method, "paths": 16, "key": 0}
    whole = writing.simulate(EVENTFUL, times, **options)
    saved = {"checkpoint": tmp_path / "saved.npz"}
    for more in ({"progress": True}, saved, saved):
        found = writing.simulate(EVENTFUL, times, **options, **more)
        assert_same(found.mean, PLAIN, whole.mean, PLAIN, EVENTFUL.states)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator, options",
    [(bj.filters.ekf(), {}), (bj.filters.particle(500, dt=0.01), {"key": 0})],
    ids=["ekf", "particle"],
)
@pytest.mark.filterwarnings("ignore::bioreactor_jax.BioreactorWarning")  # Both passes may tell of few particles.
def test_an_estimate_resumes_in_the_middle(estimator, options, tmp_path):
    times, model = output_times(EVENTFUL), PLAIN.model(EVENTFUL)
    readings = judge.kalman(EVENTFUL, times).readings

    def estimate(rows, **more):
        run = PLAIN.experiment(EVENTFUL, times[:rows], {name: column[:rows] for name, column in readings.items()})
        return bj.estimate(model, run, estimator, **options, **more)

    estimate(len(times) // 2, checkpoint=tmp_path / "saved.npz")
    resumed, whole = estimate(len(times), checkpoint=tmp_path / "saved.npz"), estimate(len(times))
    assert_same(resumed.mean, PLAIN, whole.mean, PLAIN, EVENTFUL.states)
    assert float(resumed.log_likelihood) == pytest.approx(float(whole.log_likelihood), 1e-6)
