"""Growth laws from the literature, transfers, and several tanks."""

import jax
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax import catalog
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.parser import parse_formula
from bioreactor_jax.model.spelling import spelled
from tests.models import growth

S, X, P, H = 2.0, 3.0, 0.5, 1e-6
MONOD = S / (1 + S)
# Each law as a user writes it, and its value at the state above, at pH 6 and 300 K.
LAWS = {
    "monod(S, 1, 1)": MONOD,
    "blackman(S, 1, 4)": S / 4,
    "tessier(S, 1, 1)": 1 - np.exp(-S),
    "haldane(S, 1, 1, 5)": S / (1 + S + S**2 / 5),
    "moser(S, 1, 2, 0.5)": S**0.5 / (2 + S**0.5),
    "1 - (1 + (1.5 - 1) * S)^(1 / (1 - 1.5))": 0.75,  # Konak
    "0.3 * (S - 0.1)": 0.57,  # Takamatsu
    "S / (0.2 * (10 - S) + 1 + S)": S / 4.6,  # Yue
    "monod(S, 1, 1) * monod(S, 1, 2) + monod(S, 1, 3)": MONOD / 2 + 0.4,  # Jost, Shehata-Marr
    "S / (1 + S^2.5)": S / (1 + S**2.5),  # Sokol-Howell
    "logistic(X, 1, 12)": 0.75,
    "contois(S, X, 1, 2)": 0.25,
    "P / X": P / X,  # Nihtilä-Virkkunen, where P is its own state
    "2 * (monod(S, 1, 1) - P)": 2 * (MONOD - P),  # The slope of the lagging rate P of Aborhey and Williamson
    "0.1 + 0.2 * (X - 1) + 0.3 * (S - 1) - 0.4 * (P - 1)": 1.0,  # Kishimoto, Hinshelwood
    "aiba(P, 2) * aiba(S, 1) * monod(S, 1, 1)": np.exp(-3) * MONOD,  # Aiba, Jin
    "inhibition(P, 1.5)": 0.75,
    "levenspiel(P, 2, 0.5) + levenspiel(S, 1, 0.5)": 0.75**0.5,
    "1 - monod(P, 1, 1.5)": 0.75,  # Hägglund
    "exp(-P + (S - 1) - P * (S - 1))": 1.0,  # Moulin
    "monod(S, 1, 1) * (monod(P, 1, 0.5) + 1 / (1 + 2 * P)) + 0.1": MONOD + 0.1,  # Peringer
    "(monod(S, 1, 1) + monod(P, 1, 0.5)) * (monod(X, 1, 1) + 0.1 * X - 0.05)": MONOD + 0.5,  # Williams
    "monod(S, 1, 1) / (1 + P^2)": MONOD / 1.25,
    "-0.1 * pH^2 + 0.004 * pH * (T + 10) - 3": 0.84,  # Rozzi, Cheruy-Durand
    "S / ((1 + 1e-7 / 10^-pH + 10^-pH / 1e-5) + S)": S / 3.2,  # Andreyeva-Biryukov
    "haldane(10^-pH, 1, 1e-7, 1e-5)": H / (1e-7 + H + H**2 / 1e-5),  # Jackson-Edwards
    "arrhenius(T, 1e5, 3e4)": 1e5 * np.exp(-3e4 / 8.314462618 / 300),
    "logistic(X, 1 - 0.01 * (T - 305)^2, 13 - (T - 301)^2)": 0.75 * 0.75,  # Constantinides
    "tamiya(0.5 * X, 1, 2)": np.log(3 / (1 + 2 * np.exp(-1.5))) / 1.5,
    "tamiya(0 * X, 1, 2)": 2 / 3,
}


def test_laws_have_their_values_and_finite_slopes_at_zero(tmp_path):
    expressions = {f"law{index}": law for index, law in enumerate(LAWS)}
    model = bj.Model(species={"S": S, "X": X, "P": P}, inputs={"pH": 6, "T": 300}, expressions=expressions)
    bj.save_model(model, tmp_path / "laws.toml")
    model = bj.load_model(tmp_path / "laws.toml")
    both = jax.jit(jax.jacfwd(lambda state: (dynamics.quantities(model, tuple(state), 0.0)[3:],) * 2, has_aux=True))
    np.testing.assert_allclose(both(np.array([S, X, P]))[1], list(LAWS.values()), 1e-12)
    assert np.isfinite(both(np.zeros(3))[0]).all()


@pytest.mark.parametrize("text", [*LAWS, "not (a < b) == c or -a^-b", "a - (b - c) / (d * e)", "(a^b)^c", "(-2)^a"])
def test_a_spelled_formula_reads_back(text):
    assert parse_formula(spelled(parse_formula(text))) == parse_formula(text)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["yeast", "digestion", "digestion_four_steps", "phb", "lactic", "enzyme"])
def test_the_example_processes_run_and_say_what_is_illustrative(name):
    assert "illustrative" in catalog.path(name).read_text("utf-8")
    assert all(np.isfinite(own).all() for own in bj.simulate(bj.load_model(name), [10.0, 30.0]).mean.values())


def slopes(model, **state):
    state = [state.get(name, 0.0) for name in model.states]
    return dict(zip(model.states, dynamics.drift_in(model, dynamics.evaluate(model, state, 0.0, np)), strict=True))


def test_a_settler_with_recycle(tmp_path):
    flows = [
        {"to": "tank", "rate": "F"},
        {"from": "tank", "to": "settler", "rate": "F + 3"},
        {"from": "settler", "to": "tank", "rate": 3, "carries": {"X": 1}},
        {"from": "settler", "rate": 0.5, "carries": {"X": 1}},
        {"from": "settler", "rate": "F - 0.5", "carries": {"S": 1}},
    ]
    tanks = {"tank": 10, "settler": {"volume": 4, "reactions": False}}
    bj.save_model(bj.connect(growth(mu_max=0.3, Ks=1), tanks, flows, inputs={"F": 2}), tmp_path / "plant.toml")
    found = slopes(bj.load_model(tmp_path / "plant.toml"), X_tank=2.0, S_tank=1.0, X_settler=6.0)
    expected = {"X_tank": 0.3 - 0.5 * 2 + 0.3 * 6, "S_tank": -0.6 - 0.5 + 0.2 * 5, "X_settler": 1.25 * 2 - 0.875 * 6}
    assert found == pytest.approx(expected | {"S_settler": 1.25})
    with pytest.raises(bj.InputError, match="tank settler differ"):
        bj.connect(growth(mu_max=0.3, Ks=1), tanks, flows[:-1], inputs={"F": 2})


def test_a_fixed_bed_tends_to_plug_flow():
    model = bj.Model(
        reactor={"dilution": 0.5},
        species={"S": {"initial": 0, "feed": 1}, "X": {"initial": 1, "washout": 0}},
        reactions={"uptake": {"equation": "S ->", "rate": "S * X"}},
    )
    bed, profile = bj.fixed_bed(model, 50), (1 + 2 / 50) ** -np.arange(1.0, 51)
    state = {f"S_{cell}": s for cell, s in enumerate(profile, 1)} | {f"X_{cell}": 1.0 for cell in range(1, 51)}
    np.testing.assert_allclose(list(slopes(bed, **state).values()), 0, atol=1e-12)
    assert profile[-1] == pytest.approx(np.exp(-2), 0.05)
