"""Feeds, evaporation and retention, against the balance of amounts."""

import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from tests.invariance.agreement import STANDARD_ERRORS, STOCHASTIC_DRIFT


def tank(flows="split", **tables):
    return bj.Model(
        **{
            "reactor": {"volume": 2, "inflow": 0.1, "outflow": "H", "bleed": 0.05, "evaporation": 0.03},
            "feeds": {"sugar": {"rate": "F", "contains": {"S": "S_in"}}, "base": {"rate": 0.02}},
            "species": {"X": {"initial": 4, "retained": 0.9}, "S": {"initial": 1, "feed": 3}},
            "parameters": {"S_in": 50},
            "inputs": {"F": 0.2, "H": 0.15},
            "noise": {"size": 200, "flows": flows},
            "sensors": {"X": {"sd": 0.1}, "S": {"sd": 0.1}},
        }
        | tables
    )


def exact(time):
    """Each amount A follows A' = supply - leaving A / V, in a volume that grows in a straight line."""
    growth = 0.32 - 0.23
    volume = 2 + growth * time
    left = {name: (2 / volume) ** (leaving / growth) for name, leaving in {"X": 0.065, "S": 0.2}.items()}
    fed = 10.3 / (0.2 + growth) * (volume - 2 * left["S"])
    return {"V": volume, "X": 8 * left["X"] / volume, "S": (2 * left["S"] + fed) / volume}, left


@pytest.mark.parametrize("flows", ["split", "coupled"])
def test_the_drift_is_the_balance_of_amounts(flows):
    slopes = jax.jacfwd(lambda time: exact(time)[0])(0.0)
    model = tank(flows)
    np.testing.assert_allclose(
        bj.core.drift(model, bj.core.initial(model), 0.0), [slopes[name] for name in model.states]
    )


def test_the_ode():
    found = bj.simulate(tank(), [10])
    assert {name: mean[0] for name, mean in found.mean.items()} == pytest.approx(exact(10)[0], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ssa", "tau-leap", "sde", "lna"])
def test_only_what_leaves_is_lost_at_random(method):
    """Each of the 800 cells is still there with the same chance."""
    paths, (means, left) = 2000, exact(10)
    found = bj.simulate(tank(), [10], method=method, **{} if method == "lna" else {"paths": paths, "key": 0})
    sd = np.sqrt(800 * left["X"] * (1 - left["X"])) / (100 * means["V"])
    assert found.mean["X"] == pytest.approx(means["X"], abs=STANDARD_ERRORS * sd / np.sqrt(paths) + 1e-3 * means["X"])
    assert found.sd["X"] == pytest.approx(sd, rel=STANDARD_ERRORS / np.sqrt(2 * paths))
    assert found.mean["S"] == pytest.approx(means["S"], rel=2e-3)


def test_a_dose_from_a_feed_follows_its_parameters():
    model = tank(reactor={"volume": 2}, species={"X": 4, "S": 1}).set({"F": 0, "base.rate": 0})
    run = bj.Experiment([2], events=[{"time": 1, "dose": {"volume": 0.5, "feed": "sugar"}}])
    found = bj.simulate(model.set(S_in=[50, 100]), experiment=run, keep_paths=True)
    np.testing.assert_allclose([found.paths["S"], found.paths["X"]], [[[10.8], [20.8]], [[3.2], [3.2]]])


def test_retention_without_a_volume():
    model = bj.Model(reactor={"dilution": 0.5}, species={"X": {"initial": 2, "retained": 0.8}})
    for own in (model, bj.fixed_bed(model, 1)):
        assert bj.core.drift(own, bj.core.initial(own), 0.0) == pytest.approx(-0.2)


def test_bounds_allow_for_every_feed():
    plain = {"reactor": {"volume": 2, "inflow": 0.1}, "species": {"X": 4, "S": {"initial": 1, "feed": 3}}}
    use = {"use": {"equation": "S ->", "rate": "S * X"}}
    assert bj.analysis.bounds(tank(**plain, reactions=use)) == pytest.approx({"X": 4, "S": 50})
    assert bj.analysis.bounds(tank(reactions=use)) == {"X": np.inf, "S": np.inf}


def test_a_model_file_holds_them(tmp_path):
    bj.save_model(tank(), tmp_path / "tank.toml")
    assert bj.load_model(tmp_path / "tank.toml").declaration() == tank(name="tank").declaration()


@pytest.mark.parametrize(
    "tables, message",
    [
        ({"reactor": {"dilution": 1}}, "a feed needs a reactor with a `volume`"),
        ({"reactor": {"evaporation": 1}}, "needs the initial `volume`"),
        ({"feeds": {"a": {"contains": {"s": 1}}}}, "unknown species 's'. Did you mean 'S'"),
        ({"feeds": {"a": {"rate": -1}}}, "feeds.a.rate must be zero or more"),
        ({"feeds": {"a": {"rate": "0.5 - t"}}}, "feeds.a.rate is negative at t = 1"),
        ({"feeds": {"a": {"contains": {"S": -1}}}}, "contains.S must be zero or more"),
        ({"species": {"X": {"initial": 1, "retained": 95}, "S": 1}}, "a share between 0 and 1"),
        ({"species": {"X": {"initial": 1, "retained": 1, "washout": 0}, "S": 1}}, "either `washout` or `retained`"),
    ],
)
def test_what_is_refused(tables, message):
    with pytest.raises(bj.InputError, match=message):
        bj.simulate(tank(**tables), [1])


@pytest.mark.parametrize(
    "tables, run, message",
    [
        ({}, {}, None),
        ({"species": {"X": {"initial": 4, "washout": 0}, "S": 1}}, {"set": {"H": 0.24}}, None),
        ({"species": {"X": {"initial": 4, "washout": 0}, "S": 1}}, {"inputs": {"H": [[0, 0.24], [1, 0]]}}, "washout"),
        ({"events": {"top_up": {"when": "V < 1", "set": {"V": "V + 1"}}}}, {}, "'top_up' raises V"),
        ({"events": {"draw": {"when": "V > 3", "set": {"V": "V - 1"}}}}, {}, None),
        ({}, {"events": [{"time": 1, "add": {"V": 1}}]}, "adds to V"),
    ],
)
def test_a_volume_that_makes_matter(tables, run, message):
    from bioreactor_jax.model.matter import volume_warnings

    found = volume_warnings(tank(**tables), [bj.Experiment([2], **run)])
    assert len(found) == (message is not None) and all(message in own for own in found)


@pytest.mark.slow
def test_the_induced_culture_of_the_catalog_replays_a_known_policy():
    feeds = {
        "F": [0.0024, 0.0045, 0.008, 0.0146, 0.0256, 0.0578, 0.0902, 0.1822, 0.1712, 0.2537],
        "G": [0, 0, 0, 0, 0.0004, 0.0169, 0.0157, 0.0553, 0, 0],
    }
    run = bj.Experiment([10], inputs={name: list(map(list, enumerate(rates))) for name, rates in feeds.items()})
    found = bj.simulate(bj.load_model("ecoli_induced"), experiment=run).mean
    assert found["P"] * found["V"] - 2.5 * sum(feeds["G"]) == pytest.approx(5.755101, abs=1e-6)


@pytest.mark.slow
def test_a_coupled_outflow_does_not_wait_for_a_species_that_is_yet_to_come():
    species, paths = {"X": 100, "S": {"initial": 0, "feed": 100}}, 20_000
    model = bj.Model(reactor={"dilution": 0.4}, species=species, noise={"size": 10, "flows": "coupled"})
    found = bj.simulate(model, [2], method="tau-leap", paths=paths, key=0)
    allowed = STANDARD_ERRORS * found.sd["X"] / np.sqrt(paths) + STOCHASTIC_DRIFT * found.mean["X"]
    assert abs(found.mean["X"] - 100 * np.exp(-0.8)) < allowed


@pytest.mark.slow
def test_a_perfusion_has_a_steady_state():
    model = bj.load_model("perfusion")
    [found] = (own.state for own in bj.analysis.equilibria(model) if own.stable)
    fed = (0.03 + (0.4 + 0.001 * 2.6) / 2) / 0.7
    assert (found["V"], found["Glc"]) == pytest.approx((2, 1.5 * fed / (1 - fed)))
