"""Scores, information, fits and predictions."""

import numpy as np
import pytest

import bioreactor_jax as bj
from tests.invariance import judge
from tests.invariance.agreement import FIRST_DERIVATIVE, ODE, assert_solution, assert_within, ode_error, slow
from tests.invariance.reactors import generate, reactor_with
from tests.invariance.sampling import output_times
from tests.invariance.writing import ALL_AT_ONCE, COMPILED, PLAIN, STIFF, Writing

FREE = ("mu_max", "substrate_cost", "X.initial")
REWRITTEN = Writing(shuffled=True, functions=True)


@pytest.mark.parametrize(
    "reactor, writing",
    [(reactor_with("batch", "bolus"), PLAIN), slow(generate(1), PLAIN), slow(generate(2), STIFF)],
    ids=str,
)
@pytest.mark.parametrize("units", [0, 5])
def test_a_score_is_that_of_the_judge(reactor, writing, units):
    check_score(reactor, writing.in_units(units))


@pytest.mark.slow
def test_a_score_of_functions_with_closures():
    check_score(generate(3), ALL_AT_ONCE.in_units(6))


def check_score(reactor, writing):
    """Every reading is one sd too high."""
    times = output_times(reactor, "in step")
    sensed = judge.solution(reactor, times).sensed
    sds = {name: reactor.numbers[f"sensors.{name}.sd"] for name in sensed}
    run = writing.experiment(reactor, times, {name: sensed[name] + sds[name] for name in sensed})
    allowed = sum(2 * ode_error(name, sensed[name]).sum() / sds[name] for name in sensed)
    found = bj.identification.evaluate(writing.model(reactor), run)
    assert_within(found.chi2, len(times) * len(sensed), allowed, "chi2")


@pytest.mark.slow
@pytest.mark.parametrize("seed, writing", list(enumerate([PLAIN, REWRITTEN, STIFF])), ids=str)
def test_the_information_is_that_of_the_judge(seed, writing):
    reactor = generate(seed)
    times = output_times(reactor)
    right = judge.information(reactor, times, FREE)
    allowed = 2 * FIRST_DERIVATIVE * np.sqrt(np.outer(np.diag(right), np.diag(right)))
    for own in map(writing.in_units, (0, 1 + seed, 5)):
        found = bj.planning.information(own.model(reactor), own.experiment(reactor, times), FREE, relative=True)
        assert_within(found, right, allowed, "the information")


def exact_run(reactor, writing, times):
    return writing.experiment(reactor, times, judge.solution(reactor, times).sensed)


def fitted(reactor, writing, times, **options):
    """From a start so near that no event has moved across a sample."""
    start = reactor.changed({name: 1.005 * reactor.numbers[name] for name in FREE})
    return bj.fit(writing.model(start), exact_run(reactor, writing, times), FREE, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed, writing, options",
    [(0, PLAIN, {}), (1, REWRITTEN, {"progress": True}), (2, STIFF, {}), (0, COMPILED, {})],
    ids=str,
)
def test_a_fit_finds_the_truth_and_predicts_it(seed, writing, options):
    reactor = generate(seed, without="crash")
    times, elsewhere = output_times(reactor), output_times(reactor, "in step")
    covariance = np.linalg.inv(judge.information(reactor, times, FREE))
    sds = np.sqrt(np.diag(covariance))
    slopes = judge.sensitivities(reactor, elsewhere, FREE)
    for own in map(writing.in_units, (0, 1 + seed, 5)):
        fit, truth = fitted(reactor, own, times, **options), own.numbers(reactor)
        # A search may stop once the rest is lost in the standard error.
        assert_within([fit.values[name] / truth[name] for name in FREE], 1, 0.01 * sds + ODE, "the values")
        assert_within([fit.sd[name] / truth[name] for name in FREE], sds, 0.01 * sds, "the standard errors")
        curves = bj.identification.predict(fit, own.times(elsewhere)).states
        means, bands = own.plain(curves.mean, reactor.states), own.plain(curves.sd, reactor.states)
        for name, right in judge.solution(reactor, elsewhere).mean.items():
            band = np.sqrt(np.einsum("ti,ij,tj->t", slopes[name], covariance, slopes[name]))
            assert_within(means[name], right, 0.01 * band + ode_error(name, right), f"the prediction of {name}")
            assert_within(bands[name], band, 0.01 * band + ode_error(name, right), f"the band of {name}")


@pytest.mark.slow
def test_a_prediction_follows_the_settings_of_its_experiment():
    reactor = reactor_with("batch")
    times = output_times(reactor)
    runs = [
        exact_run(reactor.changed({"X.initial": start}), PLAIN, times).replace(set={"X.initial": start}, name=name)
        for name, start in {"thin": 0.3, "thick": 0.5}.items()
    ]
    fit = bj.fit(PLAIN.model(reactor), runs, FREE)
    thinner = {"X.initial": 0.1}
    curves = bj.identification.predict(fit, times, fit.experiments[0].replace(set=thinner))
    shared = {name: float(fit.values[name]) for name in ("mu_max", "substrate_cost")}
    assert_solution(curves.states, judge.solution(reactor.changed(shared | thinner), times), PLAIN)


@pytest.mark.parametrize(
    "reactor, writing",
    [
        slow(reactor_with("fed-batch", "additions"), PLAIN),
        slow(generate(1, without="crash turbidostat band"), STIFF),  # Their resets give a run several modes.
        slow(reactor_with("fed-batch", "perfusion ramp bolus"), REWRITTEN),
    ],
    ids=str,
)
def test_runs_that_say_all_of_their_own_values_give_their_mean_and_sd(reactor, writing):
    """The sensors are precise, so the population is that of the values themselves."""
    names, times = ["mu_max", "X.initial"], output_times(reactor)
    logarithms = np.random.default_rng(0).normal(0, 0.03, (6, 2))
    changed = [
        {name: reactor.numbers[name] * factor for name, factor in zip(names, row, strict=True)}
        for row in np.exp(logarithms)
    ]
    readings = [{name: judge.solution(reactor.changed(own), times).mean[name] for name in "XS"} for own in changed]
    for own in map(writing.in_units, [1, 5]):
        runs = [own.experiment(reactor, times, read).replace(name=f"run {n}") for n, read in enumerate(readings)]
        fitted = bj.fit(own.model(reactor), runs, varying=names)
        centres = [np.log(fitted.values[name] / own.numbers(reactor)[name]) for name in names]
        unknown = max(fitted.sd[f"{name}[run 0]"] / fitted.values[name] for name in names)
        assert_within(centres, logarithms.mean(0), unknown, "the means")
        assert_within(list(fitted.spread.values()), logarithms.std(0), unknown, "the spreads")
