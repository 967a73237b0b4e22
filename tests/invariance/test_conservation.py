"""Matter is conserved on every path, or the loss is told."""

import numpy as np
import pytest

import bioreactor_jax as bj
from tests.invariance.agreement import EULER_STEP, ODE, STOCHASTIC_DRIFT, assert_within, slow
from tests.invariance.reactors import reactor_with
from tests.invariance.sampling import output_times
from tests.invariance.writing import ONE_SIZE, PLAIN

# Only water comes in and nothing leaves. Molecules are few, so that each one lost would show.
CLOSED = {"S_in": 0.0, "drain": 0.0, "F": 0.2, "size": 200.0}


@pytest.mark.parametrize("units", range(3))
@pytest.mark.parametrize(
    "flow, method, dt, writing",
    [
        ("fed-batch", "ssa", None, ONE_SIZE),
        ("batch", "ssa", None, PLAIN),
        slow("fed-batch", "ode", None, PLAIN),
        slow("fed-batch", "sde", None, PLAIN),
        slow("fed-batch", "sde", EULER_STEP, ONE_SIZE),
        slow("fed-batch", "tau-leap", None, ONE_SIZE),
        slow("fed-batch", "tau-leap", EULER_STEP, PLAIN),
    ],
    ids=str,
)
def test_substrate_in_all_its_forms_is_conserved(flow, method, dt, writing, units):
    reactor, writing = reactor_with(flow).changed(CLOSED), writing.in_units(units if writing.one_size else 5 * units)
    times, numbers = (0.0, *output_times(reactor)), reactor.numbers
    found = writing.simulate(reactor, times, method=method, dt=dt, paths=32, key=0, keep_paths=True)
    paths = writing.plain(found.paths, reactor.states)
    total = paths["S"] + numbers["substrate_cost"] * (paths["X"] + numbers["biomass_cost"] * paths["P"])
    total = total * paths.get("V", 1)
    for name in "XS":
        drawn = 6 * numbers[f"{name}.sd"] + 1 / numbers["size"]
        assert_within(paths[name][:, 0], numbers[f"{name}.initial"], drawn, f"the start of {name}")
    # Any step keeps a sum that is linear in the states. With a volume it is a product, and as good as the steps.
    share = ODE if flow == "batch" or method == "ode" else STOCHASTIC_DRIFT
    assert_within(total, total[:, :1], share * total[:, :1], "the total")


TASKS = {
    "simulate": lambda model, run: bj.simulate(model, experiment=run),
    "evaluate": bj.identification.evaluate,
    "sde": lambda model, run: bj.simulate(model, experiment=run, method="sde", paths=8, key=0),
    "particle": lambda model, run: bj.estimate(model, run, bj.filters.particle(50), key=0),
    "fit": lambda model, run: bj.fit(model, run, ["demand"]),
    "control": lambda model, run: bj.control(
        model, run.times, bj.controllers.pi("S", "supply", 0.0, gain=1e-3, integral_time=100.0)
    ),
}


@pytest.mark.filterwarnings("ignore::bioreactor_jax.BioreactorWarning")
@pytest.mark.parametrize("task", [task if task == "evaluate" else slow(task) for task in TASKS])
def test_every_task_tells_of_matter_that_was_not_there(task):
    model = bj.Model(
        species={"S": {"initial": 1, "sd": 0.01}},
        parameters={"demand": 1},
        inputs={"supply": 0},
        reactions={"use": {"equation": "S ->", "rate": "demand"}},
        transfers={"feed": {"equation": "-> S", "rate": "supply"}},
        sensors={"S": {"sd": 0.1}},
    )
    times = np.array([0.25, 0.5, 2, 3])
    with pytest.warns(bj.BioreactorWarning, match="zero"):
        TASKS[task](model, bj.Experiment(times, {"S": np.maximum(1 - times, 0)}))
