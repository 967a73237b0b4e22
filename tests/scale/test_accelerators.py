"""What can be shown without a GPU: that the kernels lower for one, and that its usual precision suffices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bioreactor_jax as bj
from bioreactor_jax.cli import main
from bioreactor_jax.model.python_functions import inner_programs
from bioreactor_jax.numerics.summaries import summarise
from tests.models import one_reaction

TIMES = np.arange(1, 6) / 10
RUN = bj.Experiment(times=TIMES, samples={"S1": [2.0, 2.1, 1.9, 1.8, 2.0], "S2": [5.2, 5.9, 5.5, 5.6, 6.1]})
MODEL = bj.load_model("am2")
SYSTEM = bj.filters.StateSpace([1.0, 0.5], [[1.0, 0.5], [0.5, 1.0]], jnp.sin, 0.1 * np.eye(2), lambda x: x[:1], [[0.2]])
DECAY = one_reaction("X ->", "k * X", {"X": 1}, {"k": 0.5}, sensors={"X": {"sd": 0.05}}, noise={"size": 1e3})
DECAY_RUN = bj.Experiment([1.0, 2, 3, 4], {"X": [0.62, 0.33, 0.25, 0.1]})
slow = pytest.mark.slow


def ensemble(method, paths=10_000, **options):
    def summaries(model):
        result = bj.simulate(model, TIMES, method=method, paths=paths, key=0, **options)
        return result.mean, result.sd, result.quantiles

    return summaries


def filtered(estimator):
    def estimates(model):
        result = bj.estimate(model, RUN, estimator(), key=0)
        return result.mean, result.sd, result.log_likelihood

    return estimates


KERNELS = {
    "diffusion": ensemble("sde", dt=0.01),
    "large": ensemble("sde", dt=0.01),
    "adaptive diffusion": ensemble("sde"),
    "ode": ensemble("ode"),
    "stiff ode": ensemble("ode", solver="stiff"),
    "tau-leap": ensemble("tau-leap", dt=0.01),
    "adaptive tau-leap": ensemble("tau-leap"),
    "gillespie": ensemble("ssa"),
    "particles": filtered(lambda: bj.filters.particle(10_000, dt=0.01)),
    "particle gradient": lambda model: jax.grad(lambda mu: KERNELS["particles"](model.set(mu1_max=mu))[2])(1.2),
    "ekf": filtered(bj.filters.ekf),
    "ukf": filtered(bj.filters.ukf),
    "batch of filters": lambda model: SYSTEM.filter(jnp.full((5000, 3, 1), model["D"]), bj.filters.ukf()),
    "fit": lambda model: bj.fit(model, RUN, ["mu1_max", "mu2_max"], starts=4, key=0).values,
}


def operations(program, name):
    inner = [getattr(own, "jaxpr", own) for step in program.eqns for own in inner_programs(step.params)]
    return [step for step in program.eqns if step.primitive.name == name] + [
        step for own in inner for step in operations(own, name)
    ]


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


@slow
@pytest.mark.parametrize("name", [name for name in KERNELS if name != "large"])
def test_kernels_lower_for_cuda(name, as_on_a_gpu):
    leaves, tree = jax.tree.flatten(MODEL)
    flat = jax.jit(lambda leaves: jax.tree.leaves(KERNELS[name](jax.tree.unflatten(tree, leaves))))
    program = jax.export.export(flat, platforms=["cuda"])(leaves).mlir_module()
    assert "stablehlo.while" in program
    assert "complex<" not in program  # The mark of a fenced pair, which is for the CPU alone.
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.send|stablehlo\.recv|lapack", program)


@pytest.mark.parametrize(
    "name", ["diffusion", "tau-leap", *(pytest.param(own, marks=slow) for own in ("particles", "large"))]
)
def test_a_fixed_step_gives_a_counted_loop_with_no_branch_and_no_scatter(name, as_on_a_gpu):
    program = jax.jit(lambda model: KERNELS[name](model)).trace(MODEL if name != "large" else bj.fixed_bed(MODEL, 5))
    assert not re.search(r"stablehlo\.(case|if|scatter)\b", program.lower(lowering_platforms=("cuda",)).as_text())
    # Ten steps lie between two times. Only the loop around their group has a length that the host must be told.
    assert 10 in [own.params["length"] for own in operations(program.jaxpr.jaxpr, "scan")]
    assert len(operations(program.jaxpr.jaxpr, "while")) == 1


@slow
@pytest.mark.parametrize("estimator", [None, bj.filters.ekf()], ids=["ode", "ekf"])
def test_starts_and_copies_are_one_batch_with_the_same_results(estimator, request):
    def copies():
        fitted = bj.fit(DECAY, DECAY_RUN, "k", estimator=estimator, starts=7, key=0)
        return fitted.starts.chi2, bj.identification.bootstrap(fitted, 11, key=0).values["k"]

    in_turn, lengths, scan = copies(), [], jax.lax.map
    request.getfixturevalue("as_on_a_gpu")
    request.getfixturevalue("monkeypatch").setattr(
        jax.lax, "map", lambda function, items: lengths.append(len(jax.tree.leaves(items)[0])) or scan(function, items)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), copies(), in_turn)
    assert not {7, 11} & set(lengths)


def test_the_command_compares_a_kernel_between_devices(capsys):
    assert main(["devices", "ode", "--paths", "1000"]) == 0
    assert re.search(r"^ode .* agrees$", capsys.readouterr().out, re.MULTILINE)
    assert main(["devices", "od"]) == 2


def test_the_diffusion_lowers_for_cuda_from_the_cpu():
    flat = jax.jit(lambda rate: jax.tree.leaves(KERNELS["diffusion"](MODEL.set(D=rate))))
    exported = jax.export.export(flat, platforms=["cuda"])(0.4)
    assert exported.nr_devices == 2
    assert "callback" not in exported.mlir_module()


@slow
@pytest.mark.parametrize("name", ["diffusion", "tau-leap", "particles", "batch of filters"])
def test_the_measures_for_the_cpu_change_no_result(name, request):
    tuned = jax.device_get(KERNELS[name](MODEL))
    request.getfixturevalue("as_on_a_gpu")
    # Normals are float32, and a fused multiply-add moves their last digit.
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), KERNELS[name](MODEL), tuned)


def in_both_precisions(kernel, model=MODEL):
    double = jax.device_get(kernel(model))
    with jax.enable_x64(False):
        single = jax.device_get(kernel(model))
    assert {leaf.dtype for leaf in jax.tree.leaves(single)} == {np.dtype("float32")}
    return single, double


@slow
@pytest.mark.parametrize("name", ["diffusion", "ode", "ekf", "ukf", "batch of filters"])
def test_float32_keeps_four_digits(name):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4), *in_both_precisions(KERNELS[name]))


@slow
@pytest.mark.parametrize("name", ["adaptive diffusion", "tau-leap", "gillespie", "particles"])
def test_float32_is_within_the_sampling_error(name):
    """Rounding can change a jump or an ancestor, after which the two runs are merely samples of one law."""
    (mean, sd, _), (exact_mean, exact_sd, _) = in_both_precisions(KERNELS[name], MODEL.set({"noise.size": 1e3}))
    for state in MODEL.states:
        error = 4 * exact_sd[state] * np.sqrt(2 / (1000 if name == "particles" else 10_000))
        assert (abs(mean[state] - exact_mean[state]) < error).all()
        assert (abs(sd[state] - exact_sd[state]) < error).all()


def test_float32_summaries_of_two_million_values():
    values = np.random.default_rng(0).normal(100, 1, (1, 2_000_000)).astype(np.float32)
    levels = (0.05, 0.5, 0.95)
    with jax.enable_x64(False):
        summary = jax.jit(summarise, static_argnums=2)(
            values, np.full(values.size, 1 / values.size, np.float32), levels
        )
    np.testing.assert_allclose(summary.quantiles[0], np.quantile(values, levels), rtol=1e-6)
    np.testing.assert_allclose(
        [summary.mean[0], summary.sd[0]], [values.mean(dtype=float), values.std(dtype=float)], rtol=1e-5
    )
