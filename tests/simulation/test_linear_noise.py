import numpy as np
import pytest

import bioreactor_jax as bj
from tests.models import fixed_start, lag, last


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "time", "sd", "digit"),
    [
        ("chemostat", 100, [0.52267, 0.03162], 1e-5),
        ("am2_split", 10, [0.00967, 0.01935, 0.01023, 0.4994], [1e-5, 1e-5, 1e-5, 1e-4]),
        ("am2b_split", 10, [0.00764, 0.00808, 0.00340, 0.00520, 0.00840], 1e-5),
        ("am2b_coupled", 10, [0.00574, 0.01779, 0.00250, 0.01190, 0.01171], 1e-5),
    ],
)
def test_reference_values(name, time, sd, digit):
    model = fixed_start(bj.load_model(name))
    result = bj.simulate(model, [time], method="lna")
    np.testing.assert_array_less(np.abs(last(result.sd, model.states) - sd), 0.51 * np.array(digit))
    if name.startswith("am2b"):
        np.testing.assert_allclose(
            last(result.mean, model.states), [2.4692845, 2.1076797, 0.8684303, 0.3126959, 2.3807585], 1e-6
        )


def test_it_is_exact_for_a_linear_model_with_events():
    run = bj.Experiment(events=[{"time": 1, "set": {"y": 2}}])
    result = bj.simulate(lag().set({"c": 0.2, "y.sd": 0.5}), [1, 2], method="lna", experiment=run)
    built_up = 0.02 * (1 - np.exp(-2))
    np.testing.assert_allclose(result.sd["y"] ** 2, [0.25 * np.exp(-2) + built_up, built_up], rtol=1e-6)
    np.testing.assert_allclose(result.quantiles[0.95]["y"][1], 2 / np.e + 1.644854 * built_up**0.5, rtol=1e-6)
