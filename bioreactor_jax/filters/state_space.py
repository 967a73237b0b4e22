"""The Gaussian filters for a state-space model of the user's own, which need not be a reactor."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.filters.kalman import GaussianFilter
from bioreactor_jax.numerics import matrices
from bioreactor_jax.numerics.affine import affine_form
from bioreactor_jax.numerics.blocks import block_for, over_blocks
from bioreactor_jax.numerics.compiler import once, outermost_jit
from bioreactor_jax.numerics.entrywise import entrywise
from bioreactor_jax.numerics.gaussian import (
    AffineTransform,
    Belief,
    Rule,
    Stage,
    Transform,
    condition,
    directly,
    gaussian_evidence,
    smoothed,
)
from bioreactor_jax.numerics.matrices import Matrix, cholesky, column, entries_of, like, stacked
from bioreactor_jax.numerics.trees import PyTree, as_real, is_traced, real_type, record, static, take
from bioreactor_jax.simulation.steppers.methods import checked_count

KINDS = ("discrete", "continuous-discrete", "continuous")
RUNS_PER_BLOCK = 512


class Filtered(NamedTuple):
    """A filter's result, with shapes (steps, states), (steps, states, states) and (). A batch has the runs in front."""

    mean: jax.Array
    covariance: jax.Array
    log_likelihood: jax.Array


@record
class StateSpace:
    """x ← transition(x) + w and y = observation(x) + v, with Gaussian w and v. The first reading sees the prior.

    Attributes
    ----------
    mean, covariance : arrays (states,) and (states, states), the prior
    transition, observation : functions of the state vector. With `parameters`, those are a last argument.
    process_covariance, sensor_covariance : of w and v
    additive : if False, the functions take their noise as a second argument: transition(x, w), observation(x, v)
    time : "discrete"; or "continuous-discrete", where `transition` is the drift and w has that covariance for each
        unit of time; or "continuous", where v does too and readings are averages over `period`
    period, substeps : the time between readings, and the Euler steps within it
    """

    mean: Any
    covariance: Any
    transition: Callable = static()
    process_covariance: Any
    observation: Callable = static()
    sensor_covariance: Any
    parameters: PyTree = None
    additive: bool = static(default=True)
    time: str = static(default="discrete")
    period: jax.Array | float = 1.0
    substeps: int = static(default=1)

    def filter(self, readings: Any, estimator: GaussianFilter) -> Filtered:
        """`readings` has the shape (steps, sensors), or (runs, steps, sensors) for a batch. NaN is a missing value."""
        return _compiled(self._checked(readings, estimator), _Work(estimator.rule, False), as_real(readings))

    def smooth(self, readings: Any, estimator: GaussianFilter) -> Filtered:
        """As `filter`, with each estimate given all readings."""
        return _compiled(self._checked(readings, estimator), _Work(estimator.rule, True), as_real(readings))

    def _checked(self, readings: Any, estimator: object) -> "StateSpace":
        if not isinstance(estimator, GaussianFilter) or estimator.log or estimator.solver.dt is not None:
            raise InputError("a StateSpace takes ekf(), ukf(), cubature() or gauss_hermite(), without dt or log.")
        if self.time not in KINDS:
            raise unknown("kind of time", self.time, KINDS)
        checked_count("substeps", self.substeps)
        numbers = {
            key: as_real(getattr(self, key))
            for key in ("mean", "covariance", "process_covariance", "sensor_covariance")
        }
        states, shape = numbers["mean"].size, np.shape(readings)
        if len(shape) not in (2, 3) or numbers["mean"].ndim != 1:
            raise InputError(
                f"the mean must be a vector, and readings (steps, sensors) or (runs, steps, sensors); got {shape}."
            )
        sizes = {"covariance": states} | (
            {"process_covariance": states, "sensor_covariance": shape[-1]} if self.additive else {}
        )
        for key, value in list(numbers.items())[1:]:
            if value.shape != (sizes.get(key, len(np.atleast_1d(value)) if not is_traced(value) else len(value)),) * 2:
                raise InputError(f"{key} has the shape {value.shape}, for {states} state(s) and {shape[-1]} sensor(s).")
            if not is_traced(value) and not (
                np.allclose(value, value.T, atol=0) and np.linalg.eigvalsh(value)[0] >= -1e-7 * value.max()
            ):
                raise InputError(f"{key} must be symmetric and positive semidefinite.")
        return StateSpace(**vars(self) | numbers | {"period": as_real(self.period)})


@record
class _Work:
    rule: Rule = static()
    smoothing: bool = static()


def _of_entries(system: StateSpace, function: Callable, states: int) -> Callable[..., list]:
    """Wrap the user's function of vectors as a function of their separate entries."""
    extra = () if system.parameters is None else (system.parameters,)

    def one(*entries: jax.Array) -> list:
        vectors = [jnp.stack(part) for part in (entries[:states], entries[states:]) if part]
        return list(jnp.atleast_1d(jnp.asarray(function(*vectors, *extra))))

    return one


def _transform(
    system: StateSpace, rule: Rule, function: Callable, belief: Belief, noise: Matrix, motion: bool, stage: Stage
) -> Transform:
    """Return the transform of the belief through `function`. Noise that is not additive is appended to the state."""
    if system.additive and rule.rank is None and (form := affine_form(function, len(system.mean))):
        return AffineTransform(*form, belief)
    function = functools.partial(entrywise, function)
    if system.additive:
        return Transform(rule, function, belief, noise.shape[0], motion, stage)
    states, noises, root = belief.root.shape[0], noise.shape[0], belief.root
    zero = 0 * belief.mean[0, 0]
    top = stacked([root.T, like(root, np.zeros((noises, states)))]).T
    bottom = stacked([like(root, np.zeros((states, noises))), cholesky(noise).T]).T
    joint = Belief(stacked([belief.mean, column(root, [zero] * noises)]), stacked([top, bottom]), belief.link)
    return Transform(rule._replace(rank=None), function, joint, 0, motion, stage)


def _predict(system: StateSpace, rule: Rule, belief: Belief, stage: Stage) -> Belief:
    move, noise = _of_entries(system, system.transition, len(system.mean)), like(belief.root, system.process_covariance)
    length = system.period / system.substeps

    def euler(*entries: jax.Array) -> list:
        return [x + slope * length for x, slope in zip(entries, move(*entries), strict=False)]

    if system.time != "discrete":
        noise = noise * (length if system.additive else 1 / length)

    def step(_: jax.Array | int, belief: Belief) -> Belief:
        transform = _transform(system, rule, move if system.time == "discrete" else euler, belief, noise, True, stage)
        if transform.mean.shape != belief.mean.shape:
            raise InputError(f"transition must return {len(system.mean)} values, one for each state.")
        return _filled(transform.moved(noise if system.additive else None, stage))

    return step(0, belief) if system.time == "discrete" else lax.fori_loop(0, system.substeps, step, belief)


def _update(system: StateSpace, rule: Rule, belief: Belief, reading: jax.Array, stage: Stage) -> tuple[Belief, Any]:
    states, sensors = len(system.mean), len(reading)
    noise = like(belief.root, system.sensor_covariance) * (1 / system.period if system.time == "continuous" else 1.0)
    transform = _transform(system, rule, _of_entries(system, system.observation, states), belief, noise, False, stage)
    if transform.mean.shape[0] != sensors:
        raise InputError(f"observation returns {transform.mean.shape[0]} value(s), but the readings have {sensors}.")
    present = [~jnp.isnan(value) for value in reading]

    def decorrelated() -> tuple:
        mask = column(noise, [flag.astype(reading.dtype) for flag in present])
        rest = transform.residual + (noise if system.additive else matrices.gram(transform.slope[:, states:]))
        unit, variances = matrices.ldl(rest * mask * mask.T)
        surprise = (
            column(noise, [jnp.where(flag, y, 0) for flag, y in zip(present, reading, strict=True)]) - transform.mean
        )
        return matrices.solve_lower(unit, surprise), matrices.solve_lower(unit, transform.slope[:, :states]), variances

    surprises, slopes, variances = stage(decorrelated)
    # The signals are extra rows of the belief, so that each reading also updates the predictions of the later ones.
    joint, total = Belief(stacked([surprises * -1.0, belief.mean]), stacked([slopes, belief.root])), 0.0
    for index in range(sensors):

        def take_in(joint: Belief = joint, index: int = index) -> tuple[Belief, Any]:
            slope = joint.root[:1, :]
            evidence = gaussian_evidence(-joint.mean[0, 0], matrices.gram(slope)[0, 0], variances[0, index])
            evidence = evidence.only_if(present[index])
            return condition(Belief(joint.mean[1:, :], joint.root[1:, :]), slope, evidence), evidence.log_density

        joint, log_density = stage(take_in)
        total = total + log_density
    return _filled(joint), total


def _filled(belief: Belief) -> Belief:
    """Broadcast every entry of the mean and the triangular root to one shape, as the carry of a loop requires."""
    if not isinstance(belief.root, matrices.Entries):
        return belief
    shape = jnp.broadcast_shapes(*map(jnp.shape, entries_of(belief.mean)))

    def full(entry: ArrayLike) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(entry, real_type()), shape)

    root = [[full(entry) if j <= i else 0.0 for j, entry in enumerate(row)] for i, row in enumerate(belief.root.rows)]
    return Belief(column(belief.root, map(full, entries_of(belief.mean))), matrices.Entries(root))


def _run(system: StateSpace, work: _Work, readings: jax.Array, apart: bool) -> Filtered:
    """Filter or smooth `readings`, (steps, sensors), with the runs on a last axis if there are several."""
    runs = readings.shape[2:]

    def report(belief: Belief) -> tuple[jax.Array, jax.Array]:
        """Return the mean and covariance, with any runs in front. Joining them at each step finds them in the cache."""
        return matrices.array(belief.mean)[:, 0].T, matrices.array(matrices.gram(belief.root)).T

    def step(carry: tuple[Belief, jax.Array], item: tuple) -> tuple[tuple, tuple]:
        stage = functools.partial(once, item[0]) if runs else directly
        filtered, log_density = _update(system, work.rule, carry[0], item[1], stage)
        linked = filtered._replace(link=filtered.root) if work.smoothing else filtered
        predicted = _predict(system, work.rule, linked, stage)
        output = (filtered, predicted) if work.smoothing else report(filtered)
        return (predicted._replace(link=None), carry[1] + log_density), output

    root = cholesky(matrices.matrix(system.covariance, apart))
    prior = _filled(Belief(column(root, [jnp.broadcast_to(value, runs) for value in system.mean]), root))
    items = (np.arange(len(readings), dtype=np.int32), readings)
    (_, log_likelihood), outputs = lax.scan(step, (prior, jnp.zeros(runs, real_type())), items)
    if work.smoothing:
        beliefs, pairs = outputs[0], take(outputs, slice(None, -1))
        earlier = lax.scan(
            lambda later, pair: (smoothed(pair[0], pair[1], later),) * 2, take(beliefs, -1), pairs, reverse=True
        )[1]
        outputs = jax.vmap(report)(
            jax.tree.map(lambda part, all_: jnp.concatenate([part, all_[-1:]]), earlier, beliefs)
        )
    means, covariances = (jnp.moveaxis(part, 0, len(runs)) for part in outputs)
    return Filtered(means, covariances, log_likelihood)


@outermost_jit
def _compiled(system: StateSpace, work: _Work, readings: jax.Array) -> Filtered:
    noises = 0 if system.additive else max(len(system.process_covariance), len(system.sensor_covariance))
    apart = work.rule.apart(len(system.mean) + noises) and not work.smoothing
    if readings.ndim == 2:
        return _run(system, work, readings, apart)

    def block(system: StateSpace, readings: jax.Array, _: jax.Array) -> Filtered:
        if apart:
            return _run(system, work, jnp.moveaxis(readings, 0, -1), True)
        return jax.vmap(lambda series: _run(system, work, series, False))(readings)

    return over_blocks(block, system, readings, len(readings), block_for(len(readings), RUNS_PER_BLOCK))
