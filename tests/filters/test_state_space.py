import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import solve_continuous_are

from bioreactor_jax import InputError
from bioreactor_jax.filters import StateSpace, cubature, ekf, gauss_hermite, ukf

generator = np.random.default_rng(0)
F, H = 0.5 * generator.normal(size=(3, 3)), generator.normal(size=(2, 3))
Q, R, P0 = (root @ root.T for root in (generator.normal(size=(size, size)) for size in (3, 2, 3)))
READINGS = generator.normal(size=(30, 2))
READINGS[3], READINGS[7, 0], READINGS[9, 1] = np.nan, np.nan, np.nan
LINEAR = StateSpace(np.ones(3), P0, lambda x: F @ x, Q, lambda x: H @ x, R)
NOISE_INSIDE = StateSpace(np.ones(3), P0, lambda x, w: F @ x + 2 * w, Q / 4, lambda x, v: H @ x - v, R, additive=False)


def textbook(readings):
    mean, covariance, filtered, total = np.ones(3), P0, [], 0.0
    for reading in readings:
        if (seen := ~np.isnan(reading)).any():
            spread = H[seen] @ covariance @ H[seen].T + R[seen][:, seen]
            total += stats.multivariate_normal.logpdf(reading[seen], H[seen] @ mean, spread)
            gain = covariance @ H[seen].T @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ (reading[seen] - H[seen] @ mean), covariance - gain @ spread @ gain.T
        filtered.append((mean, covariance))
        mean, covariance = F @ mean, F @ covariance @ F.T + Q
    return (*map(np.array, zip(*filtered, strict=True)), total)


@pytest.mark.parametrize(
    ("system", "estimator"),
    [
        (LINEAR, ekf()),
        (LINEAR, ukf()),
        (LINEAR, ukf(alpha=0.1, kappa=0.0)),
        (LINEAR, gauss_hermite(4)),
        (NOISE_INSIDE, ekf()),
        (NOISE_INSIDE, cubature()),
    ],
)
def test_every_rule_is_the_kalman_filter_on_a_linear_model(system, estimator):
    for found, exact in zip(system.filter(READINGS, estimator), textbook(READINGS), strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-9, atol=1e-11)


@pytest.mark.long
def test_a_batch_equals_its_runs_and_has_a_gradient():
    def step(x, rate):
        return jnp.array([x[0] + 0.1 * x[1], x[1] - 0.1 * rate * jnp.sin(x[0])])

    def system(rate):
        return StateSpace(np.ones(2), np.eye(2), step, 0.01 * np.eye(2), lambda x, _: x[:1] ** 3, np.eye(1), rate)

    batch = np.random.default_rng(1).normal(size=(600, 12, 1))
    together = system(2.0).filter(batch, ukf())
    value, slope = jax.value_and_grad(lambda rate: system(rate).filter(batch[-1], ukf()).log_likelihood)(2.0)
    for found, alone in zip(together, system(2.0).filter(batch[-1], ukf()), strict=True):
        np.testing.assert_allclose(found[-1], alone, rtol=1e-9)
    np.testing.assert_allclose(
        slope, (system(2 + 1e-7).filter(batch[-1], ukf()).log_likelihood - value) / 1e-7, rtol=1e-4
    )


def test_the_smoother():
    means, covariances, _ = textbook(READINGS)
    for k in reversed(range(29)):
        ahead = F @ covariances[k] @ F.T + Q
        gain = covariances[k] @ F.T @ np.linalg.inv(ahead)
        means[k] += gain @ (means[k + 1] - F @ means[k])
        covariances[k] += gain @ (covariances[k + 1] - ahead) @ gain.T
    result = NOISE_INSIDE.smooth(READINGS, ukf())
    np.testing.assert_allclose(result.mean, means, atol=1e-9)
    np.testing.assert_allclose(result.covariance, covariances, atol=1e-9)


def test_the_continuous_filter_reaches_the_riccati_solution():
    system = StateSpace(**vars(LINEAR) | {"time": "continuous", "period": 1e-4, "substeps": 2})
    result = system.filter(np.zeros((600_000, 2)), ekf())
    np.testing.assert_allclose(result.covariance[-1], solve_continuous_are(F.T, H.T, Q, R), rtol=5e-3)


def test_gauss_hermite_is_exact_for_a_polynomial():
    system = StateSpace(np.zeros(1), np.eye(1), lambda x: x**4, np.zeros((1, 1)), lambda x: x, np.eye(1))
    result = system.filter(np.full((2, 1), np.nan), gauss_hermite(5))
    np.testing.assert_allclose([result.mean[1, 0], result.covariance[1, 0, 0]], [3, 105 - 9])


def test_reduced_rank_is_exact_when_the_rest_is_certain():
    line = np.array([1.0, -2.0, 30.0])
    system = StateSpace(
        np.ones(3), np.outer(line, line), lambda x: 0.9 * x, 0.1 * np.outer(line, line), lambda x: H @ x, R
    )
    for found, exact in zip(system.filter(READINGS, ukf(rank=1)), system.filter(READINGS, ekf()), strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_float32_with_states_of_very_different_size():
    scales = np.array([1e-5, 1e2])
    turn = np.array([[0.99, 0.1], [-0.1, 0.99]]) * np.outer(scales, 1 / scales)
    system = StateSpace(
        scales, np.diag(scales**2), lambda x: turn @ x, np.diag(1e-6 * scales**2), lambda x: x[1:], 1e-6 * np.eye(1)
    )
    readings = np.random.default_rng(2).normal(size=(5000, 1))
    exact = np.asarray(system.filter(readings, ukf()).covariance)
    with jax.enable_x64(False):
        covariance = np.asarray(system.filter(readings, ukf()).covariance)
    assert covariance.dtype == np.float32
    np.testing.assert_array_equal(covariance, covariance.mT)
    sd = np.sqrt(np.diagonal(covariance, 0, 1, 2))
    assert np.abs(covariance[:, 0, 1] / sd.prod(1)).max() <= 1
    np.testing.assert_allclose(sd, np.sqrt(np.diagonal(exact, 0, 1, 2)), rtol=0.01)


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match="sensor_covariance has the shape"):
        LINEAR.filter(np.zeros((5, 3)), ekf())
    with pytest.raises(InputError, match="process_covariance must be symmetric and positive"):
        StateSpace(**vars(LINEAR) | {"process_covariance": -Q}).filter(READINGS, ekf())


def test_cubature_is_exact_for_the_mean_of_a_square():
    square = StateSpace(np.ones(1), np.eye(1), lambda x: x**2, np.eye(1), lambda x: x, np.eye(1))
    found = square.filter(np.full((2, 1), np.nan), cubature())
    assert found.mean[1, 0] == pytest.approx(2)
