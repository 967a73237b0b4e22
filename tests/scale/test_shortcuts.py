"""Each shortcut against the long way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import harness
from benchmarks.workloads import COMPARED
from bioreactor_jax.numerics import poisson
from bioreactor_jax.numerics.affine import affine_form
from bioreactor_jax.numerics.blocks import division
from bioreactor_jax.numerics.compiler import any_bits


def test_a_short_poisson_search_gives_the_counts_of_the_full_one():
    edges = np.r_[np.arange(20_000), 2**32 - 1 - np.arange(20_000)]
    words = np.r_[edges, np.random.default_rng(0).integers(2**32, size=60_000)].astype(np.uint32)
    short, full = jax.jit(poisson.by_inversion), jax.jit(lambda words, means: poisson._small(words, means, 33))
    for mean in (1e-9, 0.1, 0.4999, 0.5, 2.4999, 2.5, 9.99):
        means = np.full(len(words), mean)
        np.testing.assert_array_equal(short(words, means), full(words, means))


@pytest.mark.parametrize("length", [5, 257])
def test_any_bits_sees_every_place(length):
    np.testing.assert_array_equal(jax.jit(any_bits)(4 * np.eye(length, dtype=np.int32) + 1), np.full(length, 5))


def test_affine_functions_are_read_off():
    matrix, offset = affine_form(lambda x, y: [2 * x - y / 4 + 1, *(np.array([[0.0, 3.0]]) @ jnp.stack([x, y]))], 2)
    np.testing.assert_array_equal(np.c_[matrix, offset], [[2, -0.25, 1], [0, 3, 0]])
    slope = jax.grad(lambda gain: affine_form(lambda x: [gain**2 * x], 1)[0][0, 0])(3.0)
    assert slope == 6


@pytest.mark.parametrize(
    "function", [lambda x: x * x, lambda x: 1 / x, jnp.floor, jnp.abs, lambda x: jnp.where(x > 0, 1.0, 2.0) + x]
)
def test_other_functions_are_not(function):
    assert affine_form(lambda x: [function(x)], 1) is None


def test_a_division_covers_all_items_in_blocks_that_fit():
    for count in (1, 2, 65, 4097, 100_000, 100_003):
        for block in (1, 16, 500, 4096):
            for devices in (1, 2, 5):
                blocks, size = division(count, block, devices)
                assert blocks % devices == 0 and size <= block and blocks * size >= count


def test_the_benchmark_stops_at_a_contender_that_disagrees():
    workload = COMPARED["diffusion"]
    harness.check_agreement(workload, workload.peers[0], [1.0, 0.1], [1.001, 0.1])
    with pytest.raises(SystemExit, match="C gives"):
        harness.check_agreement(workload, workload.peers[0], [1.0, 0.1], [1.003, 0.1])
