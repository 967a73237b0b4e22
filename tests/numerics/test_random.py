import jax
import numpy as np
import pytest
from scipy import stats

from bioreactor_jax.numerics.random import Purpose, Stream, box_muller, threefry

u32 = np.uint32


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # The known answers published with Random123.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_known_answers(key, counter, expected):
    assert tuple(map(int, jax.jit(threefry)(u32(key), *u32(counter)))) == expected


@pytest.mark.parametrize("x64", [True, False])
def test_the_fenced_stream_is_the_plain_hash_bit_for_bit(x64):
    with jax.enable_x64(x64):
        stream = Stream.from_key(2**40 + 7)._replace(first_path=u32(5))
        words = jax.jit(lambda stream, step: stream.words(step, 2, 50_000))(stream, u32(3))
        draw, path = np.meshgrid(u32([6, 7]), np.arange(5, 50_005, dtype=u32), indexing="ij")
        np.testing.assert_array_equal(words, jax.jit(threefry)(u32([256, 7]), path, draw))


def test_both_halves_of_the_key_count():
    keys = {tuple(np.asarray(Stream.from_key(seed).fork(Purpose.INITIAL).key)) for seed in (1, 2**32 + 1, 2**32)}
    assert len(keys) == 3
    np.testing.assert_array_equal(Stream.from_key(jax.random.key(2**32 + 1)).key, Stream.from_key(2**32 + 1).key)


def test_normals_are_standard_and_independent():
    draw = jax.jit(lambda step: Stream.from_key(0).normals(step, 3, 200_000))
    normals = np.array([*draw(u32(0)), *draw(u32(1))], float)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-4
    for values in (normals, normals**2):
        neighbours = np.vstack([values, np.roll(values[0], 1)])
        assert np.abs(np.corrcoef(neighbours) - np.eye(7)).max() < 4.5 / np.sqrt(200_000)


def test_the_polynomial_transform_matches_the_exact_one():
    first, second = np.random.default_rng(0).integers(0, 2**32 - 2**24, (2, 10_000), dtype=u32)
    radius, angle = np.sqrt(-2 * np.log(((first >> 1) + 0.5) / 2**31)), 2 * np.pi * second / 2**32
    np.testing.assert_allclose(box_muller(first, second), [radius * np.sin(angle), radius * np.cos(angle)], atol=3e-6)


def test_each_purpose_has_a_stream_of_its_own():
    streams = [Stream.from_key(0), *(Stream.for_purpose(purpose, 0) for purpose in Purpose)]
    assert len({tuple(stream.key) for stream in streams}) == len(Purpose.__members__) + 1
    np.testing.assert_array_equal(streams[1].key, streams[0].fork(Purpose.INITIAL).key)
