"""Arrays that belong to one model, and what a rate function closes over."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bioreactor_jax as bj
from tests.models import final, one_reaction

slow = pytest.mark.slow
RUN = bj.Experiment([1.0, 2], {"X": [0.6, 0.4]})
TABLES = {"sensors": {"X": {"sd": 0.1}}, "noise": {"size": 1e4}}


def rate(X, net):
    return net["mean"](net["k"] ** 2) * X


def weights(k):
    return {"k": k, "mean": jnp.mean}


DECAY = one_reaction("X ->", rate, {"X": 1}, weights={"net": weights(np.array([0.5, 1, 0.2]))}, **TABLES)


def exact(k):
    return jax.scipy.stats.norm.logpdf(RUN.samples["X"], jnp.exp(-jnp.mean(k**2) * RUN.times), 0.1).sum()


@pytest.mark.parametrize("count", [3, pytest.param(40, marks=slow)])
def test_the_gradient_for_few_weights_and_for_many(count):
    k = np.linspace(0.3, 1, count)
    found = jax.grad(lambda k: bj.log_likelihood(DECAY.set(net=weights(k)), RUN))(k)
    np.testing.assert_allclose(found, jax.jit(jax.grad(exact))(k), rtol=1e-6)


@slow
@pytest.mark.parametrize("count", [3, 40])
def test_second_derivatives(count):
    k = np.linspace(0.3, 1, count)
    found = jax.hessian(lambda k: bj.log_likelihood(DECAY.set(net=weights(k)), RUN))(k)
    np.testing.assert_allclose(found, jax.hessian(exact)(k), rtol=1e-5)


@slow
@pytest.mark.parametrize("options", [{}, {"solver": "stiff"}, *({"method": own} for own in ("sde", "tau-leap", "ssa"))])
def test_weights_are_shared_by_an_ensemble_of_the_same_size(options):
    starts, random = np.array([1.0, 2, 3]), "method" in options
    result = bj.simulate(DECAY.set({"X.initial": starts}), [1.0], **options, **({"key": 0} if random else {}))
    kept = np.exp(-0.43)
    allowed = 4.5 * np.sqrt(starts * kept * (1 - kept) / 1e4) if random else 1e-6
    assert np.all(np.abs(result.final["X"] - starts * kept) < allowed)


@slow
def test_filters_and_fits_treat_weights_as_the_numbers_that_they_are():
    plain = one_reaction("X ->", "0.43 * X", {"X": 1}, **TABLES)
    for answer in (
        lambda model: bj.estimate(model, RUN, bj.filters.ukf()).log_likelihood,
        lambda model: bj.estimate(model, RUN, bj.filters.particle(200, dt=0.05), key=0).log_likelihood,
        lambda model: bj.fit(model, RUN, "X.initial").values["X.initial"],
    ):
        assert answer(DECAY) == pytest.approx(float(answer(plain)), 1e-6)


@slow
def test_a_checkpoint_sees_other_weights(tmp_path):
    options = {"method": "sde", "dt": 0.1, "paths": 4, "key": 0, "quantiles": (), "checkpoint": tmp_path / "c.npz"}
    assert final(bj.simulate(DECAY, [1.0], **options), "X") == final(bj.simulate(DECAY, [1.0], **options), "X")
    with pytest.raises(bj.InputError, match="another model"):
        bj.simulate(DECAY.set(net=weights(np.ones(3))), [1.0], **options)


def test_an_array_that_is_only_joined_to_other_numbers_is_an_ensemble():
    model = one_reaction("X ->", lambda X, k: jnp.max(jnp.hstack([X, k])), {"X": 1}, {"k": [0.5, 3]})
    np.testing.assert_array_equal(bj.core.drift(model, [1.0], 0), [[-1], [-3]])


def test_new_weights_keep_the_structure_and_can_be_read():
    changed = DECAY.set(net=weights(np.ones(3, np.float32)))
    assert jax.tree.structure(changed) == jax.tree.structure(DECAY)
    np.testing.assert_array_equal(bj.Model(**changed.declaration())["net"]["k"], 1)
    assert bj.core.drift(DECAY.set(net=weights(np.full((2, 2), 3.0))), [2.0], 0) == -18
    assert "a Python function" in changed._repr_html_()


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function])
@slow
def test_the_gradient_reaches_a_closure(wrap):
    def score(k):
        return bj.log_likelihood(one_reaction("X ->", lambda X: jnp.mean(k**2) * X, {"X": 1}, **TABLES), RUN)

    k = np.array([0.5, 1.0])
    np.testing.assert_allclose(wrap(jax.grad(score))(k), jax.jit(jax.grad(exact))(k), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: bj.simulate(one_reaction("X ->", lambda X, k: jnp.sum(k * X), {"X": 1}, {"k": [1, 2]}), [1]),
            "Move it",
        ),
        (lambda: one_reaction("X ->", lambda X, k: k[0] * X, {"X": 1}, {"k": [1, 2]}), "`weights`"),
        (lambda: one_reaction("X ->", "net * X", {"X": 1}, weights={"net": 1.0}), "only a Python function"),
        (lambda: one_reaction("X ->", "X", {"X": 1}, weights={"X": 1.0}), "already"),
        (lambda: DECAY.set(net=weights(np.array([np.nan]))), "finite"),
        (lambda: DECAY.set(net=[1, 2]), "no array"),
        (lambda: bj.fit(DECAY, RUN, "net"), "log_likelihood"),
        (lambda: bj.save_model(DECAY, "unwritten.toml"), "not weights"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(bj.InputError, match=message):
        call()


@slow
def test_a_published_network_matches_in_its_likelihood_and_all_derivatives(data):
    """Case 001 of the PEtab SciML test suite, with that suite's tolerances."""
    import h5py
    import pandas

    def layers(name):
        with h5py.File(data / "sciml_001" / name) as file:
            return [(own["weight"][()], own["bias"][()]) for own in file["parameters/net1"].values()]

    def predators(x, y, delta, net):
        values = jnp.stack([x, y])
        for weight, bias in net[:-1]:
            values = jnp.tanh(weight @ values + bias)
        return (net[-1][0] @ values + net[-1][1])[0] - delta * y

    model = bj.Model(
        variables={"x": 0.44249296, "y": 4.6280594},
        parameters={"alpha": 1.3, "beta": 0.9, "delta": 1.8},
        weights={"net": layers("net1_ps.hdf5")},
        derivatives={"x": "alpha * x - beta * x * y", "y": predators},
        sensors={"x": {"sd": 0.05}, "y": {"sd": 0.05}},
    )
    table = pandas.read_csv(data / "sciml_001" / "measurements.tsv", sep="\t")
    table = table.pivot(index="time", columns="observableId", values="measurement")
    run = bj.Experiment(table.index, {"x": table["prey_o"], "y": table["predator_o"]})
    value, slopes = jax.value_and_grad(bj.log_likelihood)(model, run)
    assert value == pytest.approx(33.029095, abs=1e-3)
    np.testing.assert_allclose(
        [slopes[own] for own in ("alpha", "beta", "delta")], [2538.78, -2188.78, 573.67], atol=0.1
    )
    for found, right in zip(*map(jax.tree.leaves, (slopes["net"], layers("grad_net1.hdf5"))), strict=True):
        np.testing.assert_allclose(found, right, atol=0.1)
