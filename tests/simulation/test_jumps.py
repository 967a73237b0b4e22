import jax
import numpy as np
import pytest
from scipy import stats

import bioreactor_jax as bj
from bioreactor_jax.model import dynamics
from bioreactor_jax.simulation.steppers.jumps import Jumps
from bioreactor_jax.simulation.steppers.tau_leap import leap_size
from tests.models import assert_moments

BIRTH_DEATH = bj.load_model("birth_death")
IMMIGRATION = {"species": {"X": 0}, "inputs": {"u": 0}, "reactions": {"in": {"equation": "-> X", "rate": "u"}}}
PATHS = 20_000


def ensemble(model, times, method, **options):
    return bj.simulate(model, times, **{"method": method, "paths": PATHS, "key": 0, "quantiles": ()} | options)


def assert_poisson(result, means):
    np.testing.assert_array_less(
        np.abs(result.mean["X"] - np.array(means)), 4.5 * np.sqrt(np.array(means) / PATHS) + 1e-12
    )
    assert (
        stats.kstest(
            stats.poisson.cdf(result.final["X"] - 1, means[-1])
            + stats.poisson.pmf(result.final["X"], means[-1]) * np.random.default_rng(0).random(PATHS),
            "uniform",
        ).pvalue
        > 1e-4
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:A species would have gone below zero")
@pytest.mark.parametrize("method", ["ssa", "tau-leap"])
def test_birth_and_death_closed_forms_and_answers(method):
    result = ensemble(BIRTH_DEATH, [2, 5], method, watch={"extinct": "X == 0"}, keep_paths=True)
    assert (result.final["X"] == result.final["X"].round()).all()
    for answer, exact in [
        (result.average("X"), 27.18282),
        (result.average("X^2"), 20.50292**2 + 27.18282**2),
        (result.average("X", time=2), 10 * np.exp(0.4)),
        (result.probability("X == 0"), 0.035704),
        (result.first_passage("extinct").probability, 0.035704),
    ]:
        assert abs(answer.value - exact) < 4.5 * answer.error
    assert result.average("X").error == pytest.approx(20.50292 / PATHS**0.5, rel=0.05)
    np.testing.assert_array_equal(result.passage_times["extinct"] <= 2, result.paths["X"][:, 0] == 0)
    assert result.quantile("X", 0.5).value == pytest.approx(np.median(result.final["X"]), abs=0.5)
    density = result.density("X")
    assert density.value.sum() * np.diff(density.centres)[0] == pytest.approx(1)


@pytest.mark.slow
def test_first_passage_times_are_exact():
    result = ensemble(bj.Model(**IMMIGRATION).set(u=2), [30], "ssa", watch={"third": "X >= 3"})
    law, passage = stats.gamma(3, scale=0.5), result.first_passage("third")
    assert stats.kstest(result.passage_times["third"], law.cdf).pvalue > 1e-4
    assert abs(passage.median_time.value - law.median()) < 4.5 * passage.median_time.error
    assert passage.median_time.error == pytest.approx(0.5 / PATHS**0.5 / law.pdf(law.median()), rel=0.25)


@pytest.mark.parametrize(
    ("name", "method", "dt", "mean", "sd", "paths"),
    [
        ("chemostat_jumps", "ssa", None, [4.8576, 0.7404], [0.1352, 0.0897], 4000),
        ("chemostat_jumps", "tau-leap", 0.02, [4.8609, 0.7400], [0.1344, 0.0921], 4000),
        ("chemostat_jumps", "sde", 0.02, [4.8608, 0.7387], [0.1342, 0.0929], 4000),
        ("am2_split", "tau-leap", 0.01, [0.74900, 0.98848, 0.60798, 19.138], [0.00990, 0.02001, 0.01018, 0.4950], 2000),
        ("am2_coupled", "ssa", None, [0.7486, 0.9968, 0.6050, 19.59], [0.0196, 0.158, 0.0223, 2.92], 2000),
        ("am2_coupled", "sde", 0.01, [0.7479, 0.9964, 0.6042, 19.58], [0.0198, 0.160, 0.0224, 2.97], 4000),
        (
            "am2b_split",
            "sde",
            0.01,
            [2.46942, 2.10761, 0.86842, 0.31281, 2.38059],
            [0.00767, 0.00822, 0.00341, 0.00528, 0.00857],
            10_000,
        ),
        (
            "am2b_coupled",
            "sde",
            0.01,
            [2.46943, 2.10736, 0.86834, 0.31375, 2.38047],
            [0.00577, 0.01780, 0.00251, 0.01206, 0.01167],
            4000,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:A species would have gone below zero")
def test_reference_moments(name, method, dt, mean, sd, paths):
    assert_moments(ensemble(bj.load_model(name), [10], method, dt=dt, paths=4000), mean, sd, paths)


def test_reference_leap_size():
    model = bj.load_model("am2_split")
    assert jax.jit(lambda: leap_size(Jumps.of(model), dynamics.initial_state(model), 0.0)[0])() == pytest.approx(
        0.002485594
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "options"), [("ssa", {}), ("tau-leap", {}), ("tau-leap", {"dt": 1, "sampler": "exact"})]
)
def test_input_steps_and_events(method, options):
    run = bj.Experiment(inputs={"u": [[0.5, 300], [0.51, 1]]}, events=[{"time": 1, "set": {"X": 0, "u": 4}}])
    assert_poisson(ensemble(bj.Model(**IMMIGRATION), [0.5, 1, 3], method, experiment=run, **options), [0, 3.49, 8])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ssa", "tau-leap"])
def test_rates_that_vary_in_time_and_with_a_continuous_state(method):
    tables = IMMIGRATION | {
        "inputs": {"u": "3 * sin(2 * pi * t)^2 + w"},
        "variables": {"w": 0},
        "derivatives": {"w": "t"},
    }
    assert_poisson(ensemble(bj.Model(**tables), [1, 4], method), [1.5 + 1 / 6, 6 + 64 / 6])


def test_a_leap_makes_no_product_from_substrate_that_was_not_there():
    reactions = {"a": {"equation": "3 S -> P", "rate": "5 * S"}, "b": {"equation": "S -> 2 Q", "rate": 40}}
    with pytest.warns(bj.BioreactorWarning):
        final = ensemble(
            bj.Model(species={"S": 20, "P": 0, "Q": 0}, reactions=reactions), [1], "tau-leap", dt=0.5
        ).final
    assert min(values.min() for values in final.values()) == 0
    np.testing.assert_array_equal(final["S"] + 3 * final["P"] + final["Q"] / 2, 20)


def test_sizes_for_each_channel_and_a_negative_rate():
    reactions = {"up": {"equation": "-> X", "rate": 2, "size": 10}, "down": {"equation": "-> X", "rate": -1}}
    model = bj.Model(species={"X": {"initial": 0, "signed": True}}, reactions=reactions, noise={"size": 4})
    assert_moments(ensemble(model, [3], "ssa"), [3], [np.sqrt(3 * (2 / 10 + 1 / 4))], np.inf)


def test_an_absurd_number_of_events_is_refused_at_once():
    with pytest.raises(bj.InputError, match=r"about \d.\de\+18 events.*tau-leap"):
        ensemble(BIRTH_DEATH, [190], "ssa")


def test_what_jumps_cannot_do_is_said():
    with pytest.raises(bj.InputError, match="no derivative"):
        jax.grad(lambda mu: ensemble(BIRTH_DEATH.set(mu=mu), [1], "ssa").mean["X"][0])(0.5)
    with pytest.raises(bj.InputError, match=r"noise\.size"):
        ensemble(bj.load_model("chemostat"), [1], "ssa")


@pytest.mark.slow
@pytest.mark.parametrize(("method", "dt"), [("ssa", None), ("tau-leap", 0.5)])
def test_the_particle_filter_takes_jump_steppers(method, dt):
    model = bj.Model(**IMMIGRATION, sensors={"X": {"sd": 1}}).set(u=3)
    result = bj.estimate(
        model, bj.Experiment([2], {"X": [7.3]}), bj.filters.particle(PATHS, method=method, dt=dt, quantiles=()), key=0
    )
    joint = stats.poisson.pmf(np.arange(40), 6) * stats.norm.pdf(7.3, np.arange(40))
    error = 4.5 / np.sqrt(result.effective_size[0])
    assert abs(result.log_likelihood - np.log(joint.sum())) < error
    assert abs(result.mean["X"][0] - joint @ np.arange(40) / joint.sum()) < error
