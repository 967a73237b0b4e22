"""What counts as the same answer, and why."""

import contextlib

import numpy as np
import pytest

import bioreactor_jax as bj

ODE = 1e-6
FALLEN = 1e-3  # For the contaminant N, which falls up to 22 decades.
# The steps are chosen for the state. Its sensitivities ride along, and are allowed a digit less for each order.
FIRST_DERIVATIVE = 10 * ODE
SECOND_DERIVATIVE = 100 * ODE
SD = {"explicit": 1e-4, "stiff": 2e-3}  # A variance is a second-order quantity of the same steps.
STANDARD_ERRORS = 4.5
# Adaptive steps keep 1e-3 of a state for each e-fold, of which there are under four; so does Euler's with this step.
STOCHASTIC_DRIFT = 4e-3
EULER_STEP = 0.002
STOCHASTIC_SD = 0.01
ROUNDING = 1e-9  # For the same arithmetic in other units, over thousands of steps.


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_within(found, right, allowed, label):
    found, right, allowed = np.broadcast_arrays(found, right, allowed)
    if (wrong := ~(np.abs(found - right) <= allowed)).any():
        pytest.fail(f"{label}: found {found[wrong]}, right is {right[wrong]}, allowed {allowed[wrong]}")


def accuracy(name):
    return FALLEN if name == "N" else ODE


def ode_error(name, values):
    """A state that is still at or near its start from zero is judged against a thousandth of its peak."""
    return accuracy(name) * np.maximum(np.abs(values), 0 if name == "N" else 1e-3 * np.abs(values).max())


def assert_solution(found, right, writing):
    for name, values in writing.plain(found.mean, right.mean).items():
        assert_within(values, right.mean[name], ode_error(name, right.mean[name]), name)


def assert_gaussian(found, right, writing, sd_error, mean_error_in_sds=0.0):
    means, sds = writing.plain(found.mean, right.mean), writing.plain(found.sd, right.sd)
    for name, mean in right.mean.items():
        sd = right.sd[name]
        assert_within(means[name], mean, ode_error(name, mean) + mean_error_in_sds * sd, f"mean of {name}")
        floor = ROUNDING * np.abs(mean).max() * (name != "N")
        assert_within(sds[name], sd, max(sd_error, accuracy(name)) * sd + floor, f"sd of {name}")


def assert_ensemble(found, right, writing, paths):
    """Against a Gaussian law. The volume has no noise, so its spread is only that of the steps."""
    means, sds = writing.plain(found.mean, right.mean), writing.plain(found.sd, right.sd)
    for name, mean in right.mean.items():
        sampling = STANDARD_ERRORS * right.sd[name] / np.sqrt(paths)
        assert_within(means[name], mean, sampling + STOCHASTIC_DRIFT * np.abs(mean), f"mean of {name}")
        if name != "V":
            allowed = sampling / np.sqrt(2) + STOCHASTIC_SD * right.sd[name]
            assert_within(sds[name], right.sd[name], allowed, f"sd of {name}")


def assert_same(found, writing, other, other_writing, names, share=ROUNDING):
    """Two results by name, each in its own units, to a share of each quantity's peak."""
    for name, values in other_writing.plain(other, names).items():
        assert_within(writing.plain(found, [name])[name], values, share * np.abs(values).max(), name)


def unless_refused():
    """For what may be refused by name, but must be right if it is given."""
    return contextlib.suppress(bj.InputError)
