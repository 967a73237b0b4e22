"""Steady states against closed forms."""

import numpy as np
import pytest

import bioreactor_jax as bj
from tests.models import growth, monod


def table(found):
    return [list(own.state.values()) for own in found], [own.stable for own in found]


def test_a_haldane_chemostat_is_bistable():
    model = growth("haldane(S, 0.33, 5, 25)", D=0.15, S_in=40)
    found = bj.analysis.equilibria(model)
    np.testing.assert_allclose(table(found)[0], [[5, 17.5], [25, 7.5], [40, 0]], 1e-9)
    assert table(found)[1] == [True, False, True]
    assert [own.washed_out for own in found] == [(), (), ("X",)]
    others = [own.eigenvalues.sum().real + 0.15 for own in found]
    np.testing.assert_allclose(others, [-0.381818, 0.032727, -0.028899], atol=1e-6)

    dilution, feed = np.meshgrid(np.linspace(0.02, 0.2, 7), np.linspace(1, 60, 6), indexing="ij")
    diagram = bj.analysis.operating_diagram(model, {"D": dilution[:, 0], "S_in": feed[0]}, starts=64)
    best = np.minimum(feed, np.sqrt(125))
    lives, washes = (
        0.33 * best / (5 + best + best**2 / 25) > dilution,
        0.33 * feed / (5 + feed + feed**2 / 25) < dilution,
    )
    expected = np.where(lives & washes, "X or washout", np.where(lives, "X", "washout"))
    np.testing.assert_array_equal(np.array(diagram.labels)[diagram.regimes], expected)
    assert len(diagram.labels) == 3


def test_nitrification_has_every_washout_branch():
    model = bj.load_model("nitrification")
    found = bj.analysis.equilibria(model)
    expected = [
        [2.55885, 0.0316535, 0.0749414, 0.897756, 1.07059],
        [2.55885, 0.0316535, 0, 1.96835, 0],
        [0, 2, 0, 0, 0],
    ]
    np.testing.assert_allclose(table(found)[0], expected, 1e-5)
    assert table(found)[1] == [True, False, False]
    np.testing.assert_allclose(found[0].eigenvalues.real, [-2.41141, -0.04, -0.04, -0.04, -0.0238802], 1e-5)
    np.testing.assert_allclose(found[1].eigenvalues[-1], 0.0149671, 1e-5)
    np.testing.assert_allclose(
        table(bj.analysis.equilibria(model.set(D=0.2)))[0][0], [2.36459, 0.181081, 0, 1.81892, 0], 1e-5
    )
    for dilution, lost in ((0.05485, ()), (0.05487, ("X2",)), (0.8718, ("X2",)), (0.8719, ("X1", "X2"))):
        assert [own.washed_out for own in bj.analysis.equilibria(model.set(D=dilution)) if own.stable] == [lost]


@pytest.mark.slow
def test_the_digester_table():
    model = bj.load_model("am2_ph")
    for dilution, organic, acids, feed_ph, *expected in (
        (0.34, 9.5, 93.6, 5.12, 0.395261, 1.17184, 0.849606, 2.77670, 62.1630, 66.0267),
        (0.35, 10.0, 73.68, 4.46, 0.417077, 1.21220, 0.709629, 2.88440, 22.2492, 27.5391),
        (0.35, 4.8, 38.06, 4.49, 0.170280, 1.21220, 0.336526, 2.88440, 12.0546, 16.0158),
        (0.36, 15.6, 112.7, 4.42, 0.680924, 1.25294, 1.11470, 2.99411, 31.8848, 38.4321),
        (0.26, 10.6, 72.98, 4.42, 0.462144, 0.862617, 0.730738, 1.98097, 20.6473, 26.5325),
        (0.51, 10.7, 71.6, 4.47, 0.416902, 1.91587, 0.678772, 4.92907, 21.9702, 25.9967),
        (0.53, 9.1, 68.78, 5.30, 0.336388, 2.01230, 0.620430, 5.23703, 51.5544, 52.8921),
    ):
        point = model.set(D=dilution, S1_in=organic, S2_in=acids, Z_in=acids * 1.5e-5 / (1.5e-5 + 10**-feed_ph))
        first = bj.analysis.equilibria(point)[0]
        np.testing.assert_allclose(list(first.state.values()), expected, 1e-5)
        assert first.stable


@pytest.mark.slow
def test_the_enzyme_process_and_a_batch():
    ratio = (0.3 - 0.1) / (0.1 * 1.5)
    s = np.roots([0.4 * 1.2 * 0.1 * ratio, 0.1 * (1 + 2 * ratio), -0.1 * 10]).max()
    first = bj.analysis.equilibria(bj.load_model("enzyme"))[0]
    np.testing.assert_allclose(list(first.state.values()), [ratio * s, s, 0.1 * ratio * s, 0.4 * ratio * s**2], 1e-9)
    states, stable = table(bj.analysis.equilibria(monod()))
    np.testing.assert_allclose(states, [[5.1, 0], [0, 10.2]], atol=1e-9)
    assert stable == [True, False]
    assert bj.analysis.equilibria(bj.load_model("yeast_overflow")) == []


@pytest.mark.parametrize("supply", [1e-20, 1e20])
def test_states_that_start_at_zero_may_settle_at_any_size(supply):
    steps = {"in": ("-> A", "u"), "on": ("A -> B", "2 * A"), "out": ("B ->", "0.5 * B")}
    reactions = {name: {"equation": equation, "rate": rate} for name, (equation, rate) in steps.items()}
    [found] = bj.analysis.equilibria(bj.Model(species={"A": 0, "B": 0}, parameters={"u": supply}, reactions=reactions))
    np.testing.assert_allclose(list(found.state.values()), [supply / 2, 2 * supply])


def test_each_of_many_competitors_can_live_alone():
    names = [f"X{number}" for number in range(6)]
    model = bj.Model(
        reactor={"dilution": 0.1},
        species={"S": {"initial": 1, "feed": 10}} | dict.fromkeys(names, 1),
        reactions={
            name.lower(): {"equation": f"S -> {name}", "rate": f"monod(S, 0.2, {1 + number}) * {name}"}
            for number, name in enumerate(names)
        },
    )
    with pytest.warns(bj.BioreactorWarning, match="With 6 biomasses, not every set"):
        found = bj.analysis.equilibria(model, starts=8)
    assert sorted(own.state["S"] for own in found) == pytest.approx([1, 2, 3, 4, 5, 6, 10])
    assert [own.state["S"] for own in found if own.stable] == pytest.approx([1])
