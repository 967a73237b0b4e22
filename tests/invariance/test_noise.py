"""The linear noise approximation, the diffusion, leaps and jumps: against the judge, and against each other."""

import dataclasses

import numpy as np
import pytest

from tests.invariance import judge
from tests.invariance.agreement import (
    EULER_STEP,
    SD,
    STANDARD_ERRORS,
    STOCHASTIC_DRIFT,
    STOCHASTIC_SD,
    assert_ensemble,
    assert_gaussian,
    assert_same,
    assert_within,
    slow,
)
from tests.invariance.reactors import generate, reactor_with
from tests.invariance.sampling import GRIDS, output_times
from tests.invariance.writing import ALL_AT_ONCE, LARGE, ONE_SIZE, PLAIN, STIFF

PATHS = 400
# Few molecules are far from Gaussian, noise sets a band off again and again, and stiffness only costs steps.
UNFIT_FOR_ENSEMBLES = "empty crash band stiff"
FORCED = reactor_with("continuous", "daylight pulses bolus")


def check_linear_noise(reactor, writing, grid):
    times = output_times(reactor, grid)
    found = writing.simulate(reactor, times, method="lna")
    assert_gaussian(found, judge.linear_noise(reactor, times), writing, SD[writing.solver])


def check_ensemble(reactor, writing, grid, method, dt=None):
    times = output_times(reactor, grid)
    found = writing.simulate(reactor, times, method=method, dt=dt, paths=PATHS, key=reactor.seed)
    assert_ensemble(found, judge.linear_noise(reactor, times), writing, PATHS)


def check_noise(reactor, writing, method, dt):
    large = reactor.changed({"size": 1e5})
    if method == "lna":
        check_linear_noise(large, writing, "scattered")
    else:
        check_ensemble(large, writing, "scattered", method, dt)


def check_jumps(reactor, writing):
    reactor = reactor.changed({"size": 2e3, "X.sd": 0.01, "S.sd": 0.01})
    writing, times = dataclasses.replace(writing, one_size=True), output_times(reactor)
    found = writing.simulate(reactor, times, method="ssa", paths=PATHS, key=0)
    assert_ensemble(found, judge.linear_noise(reactor, times), writing, PATHS)


@pytest.mark.parametrize(
    "grid, units", [("scattered", 0), ("one gap", 0), pytest.param("one gap", 5, marks=pytest.mark.slow)]
)
def test_linear_noise_under_the_stiff_solver(grid, units):
    check_linear_noise(reactor_with("batch"), STIFF.in_units(units), grid)


@pytest.mark.slow
@pytest.mark.parametrize("seed, writing", list(enumerate([PLAIN, PLAIN, ALL_AT_ONCE, STIFF, LARGE])), ids=str)
def test_linear_noise_of_generated_reactors(seed, writing):
    for units, grid in zip([5] * 3 if writing.literals else [0, 1 + seed % 4, 5], GRIDS, strict=True):
        check_linear_noise(generate(seed), writing.in_units(units), grid)


@pytest.mark.long
@pytest.mark.parametrize("grid, units", [("in step", 0), ("one gap", 5)])
@pytest.mark.parametrize("method", ["sde", slow("tau-leap")])
def test_adaptive_steps_see_forcing(method, grid, units):
    check_ensemble(FORCED.changed({"size": 1e5}), PLAIN.in_units(units), grid, method)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sde", "tau-leap"])
@pytest.mark.parametrize("seed, writing", list(enumerate([ALL_AT_ONCE, PLAIN, LARGE])), ids=str)
def test_adaptive_ensembles_of_generated_reactors(seed, writing, method):
    """The size leaves the noise above the error of the steps, and too strong for a Gaussian at a threshold."""
    reactor = generate(seed, without=f"{UNFIT_FOR_ENSEMBLES} turbidostat switch").changed({"size": 1e5})
    for units, grid in zip([5] * 3 if writing.literals else [0, 1 + seed, 5], GRIDS, strict=True):
        check_ensemble(reactor, writing.in_units(units), grid, method)


@pytest.mark.slow
@pytest.mark.parametrize("seed, method", list(enumerate(["sde", "sde", "tau-leap"])))
def test_fixed_steps_of_generated_reactors(seed, method):
    """A given step is not asked to resolve a pulse of a few times its length."""
    reactor = generate(seed, without=f"{UNFIT_FOR_ENSEMBLES} pulses spike bolus harvest", always="turbidostat")
    for units in (0, 5):
        check_ensemble(reactor, PLAIN.in_units(units), "scattered", method, EULER_STEP)


def moments(paths):
    """The mean and the variance, each with its squared standard error. The law need not be Gaussian."""
    squares = (paths - paths.mean(0)) ** 2
    return [(values.mean(0), values.var(0) / len(paths)) for values in (paths, squares)]


@pytest.mark.slow
@pytest.mark.parametrize("seed, writing", list(enumerate([ONE_SIZE, PLAIN.in_units(5)])), ids=str)
def test_the_diffusion_agrees_with_leaps_and_jumps(seed, writing):
    reactor = generate(seed, without=f"{UNFIT_FOR_ENSEMBLES} wiener lagged").changed({"size": 1e3})
    times = output_times(reactor)

    def ensemble(method, writing, key):
        found = writing.simulate(reactor, times, method=method, paths=PATHS, key=key, keep_paths=True)
        return writing.plain(found.paths, reactor.species)

    diffusion = ensemble("sde", PLAIN, 0)
    for key, method in enumerate(["tau-leap", "ssa"], 1):
        for name, paths in ensemble(method, writing, key).items():
            pairs = zip(moments(paths), moments(diffusion[name]), (STOCHASTIC_DRIFT, 2 * STOCHASTIC_SD), strict=True)
            for (found, error), (right, other_error), bias in pairs:
                allowed = STANDARD_ERRORS * np.sqrt(error + other_error) + 2 * bias * right
                assert_within(found, right, allowed, f"{name} by {method}")


@pytest.mark.slow
@pytest.mark.parametrize("method, dt", [("sde", 0.01), ("tau-leap", 0.01), ("ssa", None)])
def test_one_key_gives_the_same_paths_in_any_units(method, dt):
    reactor = reactor_with("continuous", "turbidostat schedule additions").changed({"size": 1e3})
    times, options = output_times(reactor), {"method": method, "dt": dt, "paths": 8, "key": 0, "keep_paths": True}
    plain = PLAIN.simulate(reactor, times, **options)
    for writing in map(PLAIN.in_units, range(1, 7)):
        assert_same(writing.simulate(reactor, times, **options).paths, writing, plain.paths, PLAIN, reactor.states)
