"""Control laws against reference values. Those are for continuous control, which a very short period gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import bioreactor_jax as bj
from bioreactor_jax.analysis.observability import readings_at
from bioreactor_jax.controllers import adaptive, linearising, pi
from bioreactor_jax.model import dynamics
from experiments.fedbatch_feeding import __main__ as fedbatch
from tests.models import growth


def readings_of(plant, state, time=0.0):
    return dict(zip(plant.sensors, readings_at(plant, jnp.asarray(state), time), strict=True))


def continuously(plant, controller, times, model=None, adjust=lambda memory, state: memory):
    """At each time the plant's quantities, the input and what is adapted, from SciPy's solution of the joint ODE."""
    model, first = model or plant, np.array(dynamics.initial_state(plant, xp=np))
    memory = controller.init(model, readings_of(plant, first))
    flat, unravel = ravel_pytree((first, memory.own, memory.wanted))

    @jax.jit
    def joint(time, flat):
        state, own, wanted = unravel(flat)
        now = adjust(memory._replace(own=own, wanted=wanted), state)

        def stepped(period):
            later, action = controller.step(model, now, time, period, readings_of(plant, state, time))
            return (later.own, later.wanted), action

        changes, action = jax.jacfwd(stepped, has_aux=True)(1e-12)
        moved = plant.bind({controller.input: action.input})
        slopes = (
            jnp.stack(dynamics.drift(moved, tuple(state), time)),
            changes[0],
            changes[1] * (controller.smoothing is not None),
        )
        named = dict(zip(plant.structure.quantities, dynamics.quantities(moved, tuple(state), time), strict=True))
        return ravel_pytree(slopes)[0], named | action.adapted | {"input": action.input}

    slope = jax.jit(lambda time, flat: joint(time, flat)[0])
    path = solve_ivp(
        lambda t, y: np.array(slope(t, y)), (0, times[-1]), flat, "DOP853", times, rtol=1e-9, atol=1e-11
    ).y.T
    return jax.tree.map(
        lambda *own: np.array(own), *(joint(time, row)[1] for time, row in zip(times, path, strict=True))
    )


def test_a_product_controlled_by_dilution_locks_up_and_says_so():
    model = bj.Model(
        reactor={"dilution": "D"},
        species={"S": {"initial": 1, "feed": 7}, "X": 2, "P": 1},
        inputs={"D": 0.2},
        reactions={"growth": {"equation": "2 S -> X + 0.5 P", "rate": "monod(S, 0.4, 1) * X"}},
        sensors={"S": {}, "X": {}, "P": {}},
    )
    with pytest.warns(bj.BioreactorWarning, match="D is locked at a bound"):
        loop = bj.control(model, np.arange(81) / 4, linearising("P", "D", 1.5, speed=1))
    np.testing.assert_allclose(
        [loop.mean["P"][4], *(loop.mean[name][-1] for name in "SXP")], [1.165287, 0, 2.5, 1.25], atol=1e-6
    )
    assert (
        loop.saturated[0] == pytest.approx(1)
        and loop.mean["D_wanted"][0] == pytest.approx(-0.3)
        and loop.effort[0] == 0.2
    )


@pytest.mark.slow
def test_fed_batch_reference_values():
    right, wrong = (
        continuously(fedbatch.PLANT, fedbatch.regulator(own), [20.0], fedbatch.BELIEF) for own in (1.0, 0.9)
    )
    np.testing.assert_allclose(
        [right["X"], right["S"], right["growth_per_S_X"], wrong["X"]],
        [[9.74731], [1.000005], [0.240152], [9.519205]],
        1e-5,
    )
    feeds = (fedbatch.optimal_feed(10), 117.9678 / 2, fedbatch.optimal_feed(8.1))
    np.testing.assert_allclose(list(map(fedbatch.open_loop, feeds)), [9.747376, 0.613498, 3.708056], 1e-5)
    np.testing.assert_allclose(fedbatch.closed_loop(0.9).mean["X"][-1], 9.519205, 0.01)  # It starts at a bound.
    sampled = fedbatch.closed_loop(1.0)
    np.testing.assert_allclose([sampled.mean["X"][-1], 2 * sampled.mean_input[0]], [9.74731, 117.9678], 1e-4)


def digester(X, S, D, S_in):
    tables = growth("monod(S, 0.4, 0.4)", X=X, S=S, D=D, S_in=S_in, k1=27.3, k2=75, sensors=["S"]).declaration()
    return bj.Model(
        **tables | {"expressions": tables["expressions"] | {"Q": "k2 * mu * X"}, "sensors": {"S": {}, "Q": {}}}
    )


GAS = {"per": {"growth": "S * X"}, "law": "none", "speed": 24, "bounds": (0, 0.39)}


def knowing(rate):
    """The controller's one parameter, the rate with its trend or else the rate alone, is given its true value."""

    def adjust(memory, state):
        adaptation = memory.own.adaptation
        parameters = jnp.where(adaptation.parameters == 0, 0, rate(state[0]))
        return memory._replace(own=memory.own._replace(adaptation=adaptation._replace(parameters=parameters)))

    return adjust


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "power", "expected"),
    [
        ({"per": {"growth": "X"}}, 1, [1.225293, 0.405056, 0.000004]),
        ({}, 0, [1.558326, 1.583662, 1.581000]),
        ({"smoothing": (24, 0.16)}, 0, [1.563973, 1.583706, 1.580994]),
    ],
)
def test_gas_flow_reference_values(settings, power, expected):
    controller = adaptive("Q", "D", 1.58, **GAS | settings)
    found = continuously(
        digester(0.095, 0.4, 0.2, 3.4), controller, [0.25, 1, 5], adjust=knowing(lambda s: 0.4 * s**power / (0.4 + s))
    )
    np.testing.assert_allclose(found["Q"], expected, 1e-5, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("smoothing", "expected"), [(None, [1.305, 1.50]), ((1, 0.16), [1.4, 0.378]), ((24, 0.16), [1.4, 0.378])]
)
def test_the_law_without_division_passes_the_singular_point(smoothing, expected):
    plant, controller = digester(0.04, 1.9, 0.33, 3), adaptive("Q", "D", 1.4, smoothing=smoothing, **GAS)
    state, adjust, step = np.array([1.9, 0.04]), knowing(lambda s: 0.4 / (0.4 + s)), jax.jit(controller.step)
    memory = controller.init(plant, readings_of(plant, state))
    for hour in range(720):
        readings = {"S": state[0], "Q": 30 * state.prod() / (0.4 + state[0])}
        memory, action = step(plant, adjust(memory, state), hour / 24, 1 / 24, readings)

        def slope(_, y, D=float(action.input)):
            rate = 0.4 * y.prod() / (0.4 + y[0])
            return [D * (3 - y[0]) - 27.3 * rate, rate - D * y[1]]

        state = solve_ivp(slope, (0, 1 / 24), state, rtol=1e-8, atol=1e-10).y[:, -1]
    np.testing.assert_allclose([readings["Q"], readings["S"]], expected, 0.01)  # The reference is indicative only.


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("direct", [2.359100, -1.261619, -0.714395]),
        pytest.param("indirect", [2.134347, -0.994910, -0.656162], marks=pytest.mark.slow),
    ],
)
def test_adaptation_reference_values(law, expected):
    plant = bj.Model(
        species={"y": 3},
        parameters={"a": {"value": -1, "bounds": [-9, 9]}, "b": {"value": -0.5, "bounds": [-9, 9]}},
        inputs={"u": 0},
        derivatives={"y": "-0.1 * y + u + a * (2 + sin(t)) + b * (1.5 + cos(t))"},
        sensors={"y": {}},
    )
    controller = adaptive(
        "y",
        "u",
        2,
        free=["a", "b"],
        law=law,
        speed=1,
        gain=0.5,
        start={"a": -0.5, "b": -0.2},
        bounds=(-np.inf, np.inf),
    )
    found = continuously(plant, controller, [2.0])
    np.testing.assert_allclose([found[name][0] for name in "yab"], expected, 1e-5)


def test_relative_degree_two_reference_values():
    tables = growth(X=2, S=1, D=0.2, S_in=0, mu_max=0.4, Ks=1, u=0).declaration()
    plant = bj.Model(**tables | {"transfers": {"feed": {"equation": "-> S", "rate": "u"}}})
    found = continuously(plant, linearising("X", "u", 2.5, speed=0.2), [0.0, 5.0])
    np.testing.assert_allclose([found["input"][0], found["X"][1], found["S"][1]], [1.1, 2.132121, 1.188832], 1e-6)


def test_anti_windup_reference_values():
    model, (s, x), seen = growth(X=2, S=1, D=0.2, mu_max=0.4, Ks=1, sensors=["S"]), (1.0, 2.0), []
    controller = adaptive(
        "S", "D", 2, per={"growth": "S"}, free="k1", start={"growth_per_S": 0.4}, speed=1, gain=0.1, bounds=(0, 0.3)
    )
    memory, step = controller.init(model, {"S": s}), jax.jit(controller.step)
    for number in range(51):
        memory, action = step(model, memory, number / 10, 0.1, {"S": s})
        seen.append([s, *action.adapted.values()])
        rate, dilution = 0.4 * s * x / (1 + s), float(action.input)
        s, x = s + (dilution * (5 - s) - 2 * rate) / 10, x + (rate - dilution * x) / 10
    np.testing.assert_allclose([seen[1], seen[50]], [[1.04, 0.21], [1.969555, 0.444830]], 1e-6)
    later, action = step(model, memory, 5.1, 0.1, {"S": np.nan})
    assert action.held and action.input == memory.input
    np.testing.assert_array_equal(ravel_pytree(later.own)[0], ravel_pytree(memory.own)[0])


@pytest.mark.slow
def test_the_reduced_design_has_the_reference_coefficients():
    model = bj.load_model("yeast").set(D=0.1)
    controller = adaptive("E", "S_in", 1.0, fast=["S", "C", "P"], speed=1, bounds=(-np.inf, np.inf))
    readings = {"E": 1.0, "oxygen_in": 0.3, "carbon_dioxide_out": 0.7}
    action = controller.step(model, controller.init(model, readings), 0.0, 0.1, readings)[1]
    # E' = -D E + c · (feeds less outflows), with c = -0.077778 for S, -1.472222 for C and -1.111111 for P.
    np.testing.assert_allclose(action.input, (0.1 + 1.472222 * 0.3 - 1.111111 * 0.7) / (-0.077778 * 0.1), 1e-5)


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (pi("S1", "S2_in", 1, gain=1, integral_time=1), "S2_in cannot reach the output S1.*These inputs do: D, S1_in"),
        (adaptive("S2", "S1_in", 1), "cannot reach the output S2 in one step"),
        (linearising("S2", "D", 1), "needs X1, X2, which no sensor reads"),
        (adaptive("S2", "Dil", 1), "unknown input"),
        (adaptive("S2", "D", "X1"), "a set point is a formula of the time"),
    ],
)
def test_a_loop_that_cannot_work_is_named(controller, message):
    with pytest.raises(bj.InputError, match=message):
        controller.init(bj.load_model("am2"), {"S1": 1.0, "S2": 1.0})


@pytest.mark.slow
def test_an_estimate_far_too_low_for_a_reset_still_leaves_the_bound():
    model = bj.load_model("am2")
    controller, readings = adaptive("S2", "D", 5, bounds=(0, 0.8)), {"S1": 2.0, "S2": 12.0, "gas": 280.0}
    memory, step, inputs = controller.init(model, readings), jax.jit(controller.step), []
    for number in range(100):
        memory, action = step(model, memory, number / 10, 0.1, readings)
        inputs.append(action.input)
    assert inputs[0] == 0.8 and inputs[-1] < 0.4
