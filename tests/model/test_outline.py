"""Small jobs play their formulas from tapes: to the same numbers, and with no compilation after an edit."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bioreactor_jax as bj
from bioreactor_jax.identification import levenberg_marquardt, small_fits
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.functions import LAWS
from bioreactor_jax.model.outline import interpreter
from bioreactor_jax.model.sizes import typical_sizes

NUMBERS = {"a": 0.4, "b": 1.5, "c": 3.0}
QUICK_FORMULAS = [
    "a * S / (S + X)",
    "-log10(b + S) * sqrt(X) - tanh(a * t) + log(c)",
    "(b + S)^-3 + X^5 + S^0 + S^b + b^S",
]
FORMULAS = [
    *(
        f"{title}({', '.join(['S', 'a', 'b', 'c'][: len(law.arguments)])})"
        for title, law in LAWS.items()
        if title not in ("blackman", "levenspiel", "tamiya")
    ),
    "(-b - X)^c",
    "1 / (1 + exp(800 * S))",
    "min(a, b, c) * max(a, b) * abs(a - c) * X",
    "X * 1e-200 / 1e-200",
    "(S + X) * (S + X) - (S + X) / b",
    "b",
    "X",
    lambda S, X, a: a * jnp.exp(-S) * X / 7,
]


def culture(rate="monod(S, a, b) * X", equation="2 S -> X", reactions=(), **tables):
    return bj.Model(
        **{
            "species": {"X": {"initial": 0.5, "sd": 0.05}, "S": 4, "P": 0},
            "parameters": NUMBERS,
            "reactions": {"growth": {"equation": equation, "rate": rate}, **dict(reactions)},
            "noise": {"size": 1e3, "diffusion": dict.fromkeys("XSP", 0.01)},
            "sensors": {"X": {"sd": 0.05}, "S": {"sd": 0.1}},
        }
        | tables
    )


def stand_in(model):
    found = interpreter(model, ["a"], [], noisy=True)
    return found.stand_in(model), found.varying[0][1]


def evaluated(model, title, point):
    """The drift and the covariance, with their first and second derivatives in the states, the time and a value."""

    def formulas(point):
        scope = dynamics.evaluate(bound := model.bind({title: point[4]}), point[:3], point[3])
        return jnp.array([*dynamics.drift_in(bound, scope), *dynamics.covariance_entries(bound, scope)])

    return formulas(point), jax.jacfwd(formulas)(point), jax.jacfwd(jax.jacfwd(formulas))(point)[:3]


played = jax.jit(evaluated, static_argnums=1)


@pytest.mark.parametrize(
    "formula",
    [*QUICK_FORMULAS, *(pytest.param(formula, marks=pytest.mark.slow) for formula in FORMULAS)],
    ids=lambda formula: formula if isinstance(formula, str) else "function",
)
def test_a_tape_gives_the_values_and_slopes_of_the_compiled_formula(formula):
    model = culture(formula, "b S -> X + 0.1 P")
    for point in np.array([[0.7, 1.3, 0.2, 2, 0.4], [0, 0, 0, 0, 0.4]]):
        found, expected = played(*stand_in(model), point), played(model, "a", point)
        for order, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
            known = np.isfinite(theirs) & (
                order < 2 or np.isfinite(ours) | (formula not in ("(-b - X)^c", "X * 1e-200 / 1e-200"))
            )
            np.testing.assert_allclose(ours[known], theirs[known], rtol=1e-12, atol=1e-14)


def test_typical_sizes_pass_through_the_recorded_scheme():
    decay = {"decay": {"equation": "P -> 1e-6 X", "rate": "P"}}
    model = culture(
        equation="b S -> 1e3 P",
        reactions=decay,
        species={"X": 0, "S": {"initial": 0, "feed": 6}, "P": 0},
        reactor={"dilution": 1},
    )
    np.testing.assert_allclose(jax.jit(typical_sizes)(stand_in(model)[0]), [4e-3, 6, 4e3])


def test_a_model_with_weights_is_compiled():
    assert interpreter(culture(weights={"idle": np.ones(1)}), [], [], noisy=False) is None


@contextlib.contextmanager
def nothing_is_compiled():
    seen = []

    def listen(event, *_, **details):
        seen.extend([details] * ("jaxpr_to_mlir" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not seen


DEATH = {"death": {"equation": "X -> 0.3 P", "rate": "d * X"}}
EDITED = culture(
    "mu * X",
    "c S -> X + 0.5 P",
    DEATH,
    parameters=NUMBERS | {"d": 0.05, "Ki": 7.0},
    expressions={"mu": "haldane(S, a, b, Ki) * exp(-P / 9)"},
)


def edited_solution(times, start=0.5):
    def slope(_, state):
        X, S, P = state
        growth = 0.4 * S / (1.5 + S + S**2 / 7) * np.exp(-P / 9) * X
        return [growth - 0.05 * X, -3 * growth, 0.5 * growth + 0.015 * X]

    return solve_ivp(slope, (0, times[-1]), [start, 4, 0], t_eval=times, rtol=1e-12, atol=1e-14).y


def edited_run(rows, start=0.5):
    times = np.linspace(0.5, 12, rows)
    X, S, _ = edited_solution(times, start)
    return bj.Experiment(times, {"X": X, "S": S}, set={"X.initial": start}, name=str(start))


def test_a_simulation_compiles_nothing_after_an_edit_or_for_other_times():
    bj.simulate(culture(), [1, 2])
    with nothing_is_compiled():
        result = bj.simulate(EDITED, times := np.linspace(0, 12, 700))
    np.testing.assert_allclose([result.mean[name] for name in "XSP"], edited_solution(times), rtol=1e-6)
    assert list(result.mean) == ["X", "S", "P", "mu"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bioreactor_jax.BioreactorWarning")
def test_a_fit_compiles_nothing_after_an_edit_or_for_more_rows_runs_and_unknowns():
    bj.identification.predict(bj.fit(culture(), edited_run(9), ["a", "b"]))
    truth = {"a": 0.4, "b": 1.5, "c": 3.0, "d": 0.05, "Ki": 7.0}
    with nothing_is_compiled():
        runs = [edited_run(30), edited_run(12, 0.2), edited_run(41, 0.9), *[edited_run(5, 0.3)] * 3]
        fit = bj.fit(EDITED.set({name: 1.2 * value for name, value in truth.items()}), runs, truth)
        curves = bj.identification.predict(fit)
    np.testing.assert_allclose([fit.values[name] for name in truth], list(truth.values()), rtol=1e-6)
    np.testing.assert_allclose(curves.sensors.mean["X"], runs[0].samples["X"], rtol=1e-6)
    assert fit.readings == 196


@pytest.mark.slow
def test_a_fit_that_takes_many_steps_goes_on_with_compiled_formulas(monkeypatch):
    monkeypatch.setattr(small_fits, "MOST_WORK", 1000)
    monkeypatch.setattr(levenberg_marquardt, "iterate", compiled := mock.Mock(wraps=levenberg_marquardt.iterate))
    fit = bj.fit(EDITED.set(a=0.6, b=1), [edited_run(30), edited_run(12, 0.2)], ["a", "b"])
    assert compiled.call_args_list[0].args[1].iterations[0] > 0
    np.testing.assert_allclose([fit.values["a"], fit.values["b"]], [0.4, 1.5], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::bioreactor_jax.BioreactorWarning")
@pytest.mark.long
def test_a_filter_compiles_nothing_after_an_edit_or_for_more_rows():
    bj.estimate(culture(), edited_run(5), bj.filters.ukf())
    with nothing_is_compiled():
        found = bj.estimate(EDITED, run := edited_run(30), bj.filters.ukf())
    expected = jax.jit(lambda model: bj.estimate(model, run, bj.filters.ukf()))(EDITED)
    for part in ("mean", "sd", "innovations", "log_likelihood"):
        np.testing.assert_allclose(
            *(jax.tree.leaves(getattr(result, part)) for result in (found, expected)), 1e-9, 1e-10
        )


def test_one_path_for_which_nothing_was_drawn_has_no_monte_carlo_error():
    result = bj.simulate(bj.Model(variables={"X": 1}, derivatives={"X": "-X"}), [2], watch={"halved": "X < 0.5"})
    passage = result.first_passage("halved")
    assert [answer.error for answer in (*passage, result.probability("X < 1"), result.average("X"))] == [0] * 5
    assert result.quantile("X", 0.9).error == 0 and not result.density("X").error.any()
    assert passage.mean_time.value == pytest.approx(np.log(2))
