"""A model's equations and single steps, as pure functions of arrays, for algorithms of your own.

A state `x` has the shape (..., states), in the order of `model.states`. Its leading axes are a batch, against which
the time, the step and any vectors among the parameters broadcast. A species below zero counts as zero.
Inputs take their values from `model.set`. Events and schedules belong to a timeline, and are not applied here.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bioreactor_jax.errors import InputError, warn_of
from bioreactor_jax.model import dynamics, sensors
from bioreactor_jax.model.checks import batch_size
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.numerics import rows, safe
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.rows import Rows
from bioreactor_jax.numerics.sparse import Sparse
from bioreactor_jax.numerics.trees import is_traced, real_type
from bioreactor_jax.simulation.start import settled_state
from bioreactor_jax.simulation.steppers.diffusion import euler_maruyama
from bioreactor_jax.simulation.steppers.fixed_steps import Move
from bioreactor_jax.simulation.steppers.jumps import Jumps, without_derivative
from bioreactor_jax.simulation.steppers.ode import Path
from bioreactor_jax.simulation.steppers.tau_leap import TauLeap

__all__ = [
    "diffusion",
    "drift",
    "euler_maruyama_step",
    "initial",
    "jumps",
    "log_density",
    "observe",
    "rates",
    "runge_kutta_step",
    "tau_leap_step",
]


def _batch(model: Model, *shapes: tuple[int, ...]) -> tuple[int, ...]:
    paths = batch_size(model)
    shapes += () if paths is None else ((paths,),)
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(map(str, shapes))
        raise InputError(
            f"the batch shapes of the arguments and the model's arrays do not broadcast: {listed}."
        ) from None


def _columns(label: str, values: ArrayLike, names: Sequence[str]) -> Array:
    array = jnp.asarray(values, real_type())
    if array.shape[-1:] != (len(names),):
        raise InputError(f"the last axis of {label} must hold {', '.join(names)}; its shape is {array.shape}.")
    return array


def _point(model: Model, x: ArrayLike, *others: ArrayLike) -> tuple[Model, Array]:
    """Return the model, brought up to date and packed, and `x` broadcast to the whole batch shape."""
    model, x = model.up_to_date(), _columns("x", x, model.states)
    return model.packed(), jnp.broadcast_to(x, (*_batch(model, x.shape[:-1], *map(np.shape, others)), x.shape[-1]))


def _state(model: Model, x: Array) -> State:
    return jnp.moveaxis(x, -1, 0) if model.structure.large else jnp.unstack(x, axis=-1)


def _on_last_axis(values: Rows, template: Array) -> Array:
    if rows.is_unrolled(values) and len(values):
        return jnp.stack(rows.like(values, template), -1)
    return jnp.moveaxis(rows.like(rows.stacked(values), template), 0, -1)


@functools.partial(jax.jit, static_argnums=0)
def _evaluated(read: Callable[[Model, Scope], Rows | Sparse], model: Model, x: Array, time: Array) -> Array:
    found = read(model, dynamics.evaluate(model, _state(model, x), time))
    if not isinstance(found, Sparse):
        return _on_last_axis(found, x[..., 0])
    dense = found.dense()
    return _on_last_axis(dense.reshape(math.prod(found.shape), *dense.shape[2:]), x[..., 0]).reshape(
        *x.shape[:-1], *found.shape
    )


def _rates(model: Model, scope: Scope) -> Rows:
    return scope.rows([channel.rate for channel in model.structure.channels])


def _jumps(model: Model, scope: Scope) -> Sparse:
    return dynamics.jump_matrix(model, scope, model.structure.channels)


def _diffusion(model: Model, scope: Scope) -> Sparse:
    variances, directions = dynamics.noise_sources(model, scope)
    return directions.scaled(rows.each(lambda variance: safe.sqrt(_real(variance)), variances))


def _signals(model: Model, scope: Scope) -> Rows:
    return scope.rows([sensor.measures for sensor in model.structure.sensors])


def _real(value: ArrayLike) -> Array:
    return jnp.asarray(value, real_type())


def initial(model: Model) -> Array:
    """The initial values, (states,), or the steady state if the model starts from one."""
    model = model.up_to_date()
    return _initial(model.packed(), _batch(model))


@functools.partial(jax.jit, static_argnums=1)
def _initial(model: Model, shape: tuple[int, ...]) -> Array:
    return _on_last_axis(settled_state(model, shape), jnp.zeros(shape, real_type()))


def rates(model: Model, x: ArrayLike, t: ArrayLike) -> Array:
    """The rate of each channel, (..., channels): the reactions, the transfers, the inflows and the outflows."""
    return _evaluated(_rates, *_point(model, x, t), _real(t))


def jumps(model: Model, x: ArrayLike, t: ArrayLike) -> Array:
    """What each channel does to each state for a unit of its rate, (..., states, channels)."""
    return _evaluated(_jumps, *_point(model, x, t), _real(t))


def drift(model: Model, x: ArrayLike, t: ArrayLike) -> Array:
    """The right-hand side of the ODE, (..., states): `jumps` times `rates`, plus [derivatives] and the change of V."""
    return _evaluated(dynamics.drift_in, *_point(model, x, t), _real(t))


def diffusion(model: Model, x: ArrayLike, t: ArrayLike) -> Array:
    """The matrix G of dx = drift dt + G dW, (..., states, sources). All that moves one state alone is one source."""
    return _evaluated(_diffusion, *_point(model, x, t), _real(t))


def observe(model: Model, x: ArrayLike, t: ArrayLike) -> Array:
    """What the sensors would read with no noise, (..., sensors), in the order of `model.sensors`."""
    return _evaluated(_signals, *_point(model, x, t), _real(t))


def log_density(model: Model, y: ArrayLike, x: ArrayLike, t: ArrayLike) -> Array:
    """The log-density of the readings `y`, (..., sensors), given the state. NaN is a missing reading."""
    readings = _columns("y", y, model.sensors)
    model, x = _point(model, x, t, np.broadcast_to(0, readings.shape[:-1]))
    if not is_traced(y):
        missing = np.isnan(np.asarray(y, float))
        sensors.check_noise_levels(
            model, [sensor for i, sensor in enumerate(model.sensors) if not missing[..., i].all()]
        )
    return _log_density(model, readings, x, _real(t))


@jax.jit
def _log_density(model: Model, y: Array, x: Array, time: Array) -> Array:
    readings = jnp.moveaxis(y, -1, 0)
    levels = np.array(list(map(sensors.has_noise_level, model.structure.sensors)), bool)
    laws = sensors.predict(model, _state(model, x), time)
    density = sensors.joint_log_density(laws, readings, ~jnp.isnan(readings)) + jnp.zeros_like(x[..., 0])
    return jnp.where((levels | jnp.isnan(y)).all(-1), density, np.nan)


def runge_kutta_step(model: Model, x: ArrayLike, t: ArrayLike, dt: ArrayLike) -> Array:
    """The next `x` of the ODE, by one fifth-order Dormand-Prince step with no error control."""
    return _runge_kutta(*_start_of_step(model, x, t, dt))


def euler_maruyama_step(model: Model, x: ArrayLike, t: ArrayLike, dt: ArrayLike, key: Key) -> Array:
    """The next `x` of the diffusion. Each member of the batch draws its own noise from the one `key`."""
    return _euler_maruyama(*_start_of_step(model.for_random_paths(), x, t, dt), Stream.from_key(key))


def tau_leap_step(model: Model, x: ArrayLike, t: ArrayLike, dt: ArrayLike, key: Key) -> Array:
    """The next `x` after a Poisson number of jumps of each channel, cut to what its reactants allow."""
    _LEAP.suited_to(model)
    return _tau_leap(*_start_of_step(model.for_random_paths(), x, t, dt), Stream.from_key(key))


_LEAP = TauLeap(dt=None, max_steps=None)


def _start_of_step(model: Model, x: ArrayLike, t: ArrayLike, dt: ArrayLike) -> tuple[Model, Array, Array, Array]:
    if not is_traced(dt) and not np.all(np.asarray(dt) >= 0):
        raise InputError(f"dt must be zero or more, got {dt!r}.")
    if events := model.structure.declaration["events"]:
        warn_of([f"A single step applies no events, so it leaves out {', '.join(events)}. `simulate` applies them."])
    return *_point(model, x, t, dt), _real(t), _real(dt)


@jax.jit
def _runge_kutta(model: Model, x: Array, time: Array, length: Array) -> Array:
    path, values = Path(rtol=0.0), dynamics.non_negative(model, jnp.moveaxis(x, -1, 0))
    move = path.move(model, values, path.slope(model, values, time), time, length, values)
    return jnp.moveaxis(path.bounded(model, move.values), 0, -1)


def _random_step(
    move_of: Callable[[Model, Stream], Move], model: Model, x: Array, time: Array, length: Array, stream: Stream
) -> Array:
    """Take one random step. The batch is flattened first, since the steppers take a single axis of paths."""

    def flat(value: Array) -> Array:
        return jnp.broadcast_to(value, x.shape[:-1]).ravel() if jnp.ndim(value) else value

    model = model.bind({title: flat(value) for title, value in model.varied.items()})
    state = dynamics.non_negative(model, _state(model, x.reshape(-1, x.shape[-1])))
    moved = move_of(model, stream.fork(Purpose.SINGLE_STEP))(state, flat(time), flat(length), 0)
    return _on_last_axis(dynamics.non_negative(model, moved.state), state[0]).reshape(x.shape)


@jax.jit
def _euler_maruyama(model: Model, x: Array, time: Array, length: Array, stream: Stream) -> Array:
    def move_of(model: Model, stream: Stream) -> Move:
        return functools.partial(euler_maruyama, model, stream, False)

    return _random_step(move_of, model, x, time, length, stream)


@jax.jit
def _tau_leap(model: Model, x: Array, time: Array, length: Array, stream: Stream) -> Array:
    def move_of(model: Model, stream: Stream) -> Move:
        return functools.partial(_LEAP.step, Jumps.of(model), stream)

    model, x, time, length = without_derivative((model, x, time, length))
    return _random_step(move_of, model, x, time, length, stream)
