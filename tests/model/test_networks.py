"""What a model says of its networks, how their weights are stored, and where they may be trusted."""

import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from tests.invariance.writing import monod_network

GAINS = 1 + 0.1 * np.array([0, *[1, -1] * 16])
TIMES = np.arange(1.0, 7)


def culture(network=None, rate="mu * X", **more):
    tables = {
        "species": {"X": {"initial": 0.2, "sd": 0.01}, "S": {"initial": 10, "feed": 10}},
        "inputs": {"D": 0.1},
        "reactor": {"dilution": "D"},
        "reactions": {"growth": {"equation": "2 S -> X", "rate": rate}},
        "sensors": {"S": {"sd": 0.05}},
    }
    return bj.Model(**tables | more, networks={"net": network} if network else None)


def plain(**entry):
    return culture(rate="monod(S, top, 2) * X", parameters={"top": {"value": 0.5, **entry}})


LEARNT = culture(monod_network(0.5, 2, gains=GAINS))
UNTRAINED = {"inputs": ["S", "X"], "outputs": ["mu"]}


def narrow(low, high):
    return LEARNT.set(net=LEARNT["net"]._replace(ranges=np.array([[low, high], [0, 10]])))


def test_a_network_computes_what_the_manual_says():
    random = np.random.default_rng(0)
    weights, state = random.normal(size=2 + 2 + 9 + 8), np.array([0.7, 3.0])
    scales = {"origin": [1.0, 0], "span": [5, 2], "scale": [0.3, 7], "ranges": [[0, 9], [0, 9]]}
    entry = UNTRAINED | {"outputs": ["mu", "q"], "hidden": [3], "positive": "q", "vanishing": {"q": "X"}}
    model = culture(entry | {"trained": {"format": 1, "weights": [weights], **scales}}, rate="(mu + q) * X")
    knees = 0.1 * np.exp(weights[:2])
    above = (state[::-1] - scales["origin"]) / scales["span"] / knees
    inputs = 2 * np.arcsinh(above) / np.arcsinh(1 / knees) - 1
    hidden = np.tanh(weights[4:10].reshape(3, 2) @ inputs / 2**0.5 + weights[10:13])
    mu, q = weights[13:19].reshape(2, 3) @ hidden / 3**0.5 + weights[19:]
    right = np.array([mu, np.log1p(np.exp(q)) * above[1] / (1 + above[1])]) * np.exp(weights[2:4]) @ scales["scale"]
    assert bj.core.rates(model, state, 0.0)[0] == pytest.approx(right * state[0], rel=1e-12)


def test_weights_come_back_from_a_file_as_they_were(tmp_path):
    weights = np.random.default_rng(0).normal(size=(33, 12))
    model = LEARNT.set(net=LEARNT["net"]._replace(weights=weights, values={"D": GAINS / 10}))
    bj.save_model(model, tmp_path / "model.toml")
    again = bj.load_model(tmp_path / "model.toml")
    assert jax.tree.all(jax.tree.map(np.array_equal, again["net"], model["net"]))
    assert again.structure.networks == model.structure.networks
    assert "trained" in again._repr_html_()


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("scale = [0.5]", "scale = [0.51]", "damaged.*checksum"),
        ('inputs = ["S", "X"]', 'inputs = ["X", "S"]', "edited after its training"),
        ("hidden = [2]", "hidden = [3]", r"another network.*\(33, 16\), not \(33, 12\)"),
        ("weights = [\n  [0.0, ", "weights = [\n  [", "damaged: `weights` is missing, or is no full table"),
        ("scale = [0.5]", "scale = [nan]", "damaged: `scale` holds"),
        ("scale = [0.5]", 'scale = ["0.5"]', "damaged: `scale`"),
        ("span = [20.0, 1.0]\n", "", "damaged: `span` is missing"),
        ("trained]\nformat = 1", "trained]\nformat = 2", "format 2, and this version reads 1"),
    ],
)
def test_damaged_weights_are_refused(tmp_path, old, new, message):
    bj.save_model(LEARNT, path := tmp_path / "model.toml")
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(bj.InputError, match=message):
        bj.load_model(path)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"inputs": ["Z"]}, "unknown name 'Z'"),
        ({"inputs": []}, "inputs must be a list of names"),
        ({"inputs": ["S", "mu"]}, "circular"),
        ({"outputs": ["mu", "X"]}, r"already in \[species\]"),
        ({"hidden": [0]}, "width of each hidden layer"),
        ({"hidden": [10**9]}, "limit is 1,000"),
        ({"positive": ["nu"]}, "unknown output 'nu'"),
        ({"vanishing": {"mu": "D"}}, "unknown input 'D'"),
        ({"typical": {"mu": -1}, "positive": True}, "above zero"),
        ({"layers": 2}, "layers"),
    ],
)
def test_a_wrong_declaration_is_named(change, message):
    with pytest.raises(bj.InputError, match=message):
        culture(UNTRAINED | change)


def test_what_cannot_take_a_network_says_so():
    with pytest.raises(bj.InputError, match=r"'net' is a network. Name an output: mu"):
        culture(UNTRAINED, rate="net * X")
    with pytest.raises(bj.InputError, match="networks"):
        bj.fixed_bed(LEARNT, 3)
    with pytest.raises(bj.InputError, match="cannot look into a network"):
        bj.analysis.identifiability(LEARNT, ["D"])
    with pytest.raises(bj.InputError, match=r"net.member must be a whole number from 0 to 32"):
        bj.simulate(LEARNT.set({"net.member": 33}), TIMES)


@pytest.mark.slow
def test_an_untrained_network_warns():
    with pytest.warns(bj.BioreactorWarning, match="'net' is not trained"):
        result = bj.simulate(culture(UNTRAINED | {"typical": {"mu": 0.3}}), TIMES)
    np.testing.assert_allclose(result.mean["X"], 0.2 * np.exp(0.2 * TIMES), 1e-7)


@pytest.mark.slow
def test_leaving_the_range_warns_at_any_output_times():
    pulse = bj.Experiment(events=[{"time": 1, "add": {"S": 20}}])
    for times in ([30.0], np.linspace(0, 30, 80)):
        with pytest.warns(bj.BioreactorWarning, match=r"outside the range .*S reaches 2.*was from 0 to 12"):
            bj.simulate(narrow(0, 12), times, experiment=pulse)
    with pytest.warns(bj.BioreactorWarning, match=r"S reaches 0\.\d+, and was from 2 to 40"):  # Far, as a logarithm.
        bj.simulate(narrow(2, 40), [30.0], experiment=pulse)
    assert not bj.simulate(narrow(0, 30), [30.0], experiment=pulse).warnings


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*innovations")
def test_every_task_warns_outside_the_range():
    model, run = narrow(1.5, 5), bj.measure(bj.simulate(plain(), TIMES), key=0)
    feed = {"D": {"between": (0, 0.3)}}
    controller = bj.controllers.pi("S", "D", 3, gain=0.1, integral_time=5, bounds=(0, 1))
    for task in (
        lambda: bj.estimate(model, run, bj.filters.ekf()),
        lambda: bj.identification.assess(model, run),
        lambda: bj.analysis.equilibria(model),
        lambda: bj.analysis.sensitivity(model, "X", 5, "D", bounds={"D": (0, 0.2)}, samples=128),
        lambda: bj.optimise(model, maximise="X", until=5, set=feed, starts=2),
        lambda: bj.design(model, "X.initial", times=TIMES, set=feed, starts=2),
        lambda: bj.control(plain(), TIMES / 10, controller, model=model),
    ):
        with pytest.warns(bj.BioreactorWarning) as told:
            task()
        assert any("outside the range of its training" in str(warning.message) for warning in told)


@pytest.mark.slow
def test_members_are_paths():
    found = bj.simulate(LEARNT.set({"net.member": np.arange(3)}), TIMES, keep_paths=True).paths["X"]
    right = bj.simulate(plain().set(top=0.5 * GAINS[:3]), TIMES, keep_paths=True).paths["X"]
    np.testing.assert_allclose(found, right, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ekf", "ukf", "moving_horizon"])
def test_a_filter_takes_members_that_differ_by_a_factor_as_a_spread(name):
    run, estimator = bj.measure(bj.simulate(plain().set(top=0.55), TIMES), key=0), getattr(bj.filters, name)()
    found = bj.estimate(LEARNT, run, estimator)
    right = bj.estimate(plain(spread=0.05, bounds=(-9, 9)), run, estimator)
    np.testing.assert_allclose(found.mean["X"], right.mean["X"], atol=0.1 * right.sd["X"].min())
    np.testing.assert_allclose(found.sd["X"], right.sd["X"], 1e-3 if name == "ekf" else 0.05)


@pytest.mark.slow
def test_a_network_can_be_taken_as_certain():
    run = bj.measure(bj.simulate(plain(), TIMES), key=0)
    found, right = (bj.estimate(own, run, bj.filters.ekf()) for own in (LEARNT.set({"net.uncertain": 0}), plain()))
    np.testing.assert_allclose(found.sd["X"], right.sd["X"], 1e-4)


@pytest.mark.slow
def test_a_plan_keeps_its_limit_for_the_members():
    settings = {"maximise": "X", "until": 6, "set": {"D": {"between": (0, 1)}}, "constraints": ["S >= 8"], "starts": 4}
    found, fastest = (bj.optimise(own.set({"X.sd": 0}), **settings) for own in (LEARNT, plain().set(top=0.55)))
    assert found.scores["optimal"].all_kept.value == 1 and found.scores["nominal"].all_kept.value == 0.5
    assert found.choices["D"] == pytest.approx(fastest.choices["D"], rel=0.02)


@pytest.mark.slow
def test_predictive_control_is_that_of_the_formula():
    controller = bj.controllers.predictive("S", "D", 3, bounds=(0, 1))
    models = (LEARNT, plain(spread=0.05, bounds=(-9, 9)))
    found, right = (bj.control(plain(), TIMES * 2, controller, model=own, estimator=bj.filters.ekf()) for own in models)
    np.testing.assert_allclose(found.mean["D"], right.mean["D"], atol=1e-4)


@pytest.mark.slow
def test_the_likelihood_has_a_gradient_in_the_weights():
    run = bj.measure(bj.simulate(plain().set(top=0.55), TIMES), key=0)
    found = jax.grad(lambda net: bj.log_likelihood(LEARNT.set(net=net), run))(LEARNT["net"])
    right = jax.grad(lambda top: bj.log_likelihood(plain().set(top=top), run))(0.5)
    assert found.weights[0, 2] == pytest.approx(0.5 * float(right), rel=1e-5)
    assert not np.any(found.weights[1:]) and not np.any(found.scale)


@pytest.mark.slow
def test_a_value_that_makes_up_for_a_member_goes_with_it():
    """Growth is mu less a decay, and each member's decay cancels its error at saturation."""
    tables = LEARNT.set({"X.sd": 0, "S.initial": 150, "D": 0}).declaration()
    tables["parameters"]["decay"], tables["reactions"]["growth"]["rate"] = 0.1, "(mu - decay) * X"
    model = bj.Model(**tables)
    model = model.set(net=model["net"]._replace(values={"decay": 0.1 + 0.5 * (GAINS - 1)}), decay=0.10001)
    run = bj.Experiment([0.01, 4], {"S": [150, np.nan]})
    members = float(bj.simulate(model.set({"net.member": np.arange(1, 9)}), [4.0]).sd["X"][0]) * (7 / 8) ** 0.5
    assert members < 0.005 and bj.estimate(model, run, bj.filters.ekf()).sd["X"][1] == pytest.approx(members, rel=0.02)
    assert bj.estimate(model.set(decay=0.45), run, bj.filters.ekf()).sd["X"][1] > 0.04
