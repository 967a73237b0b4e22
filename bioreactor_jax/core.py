"""A model's equations and single steps, as pure functions of arrays, for algorithms of your own.

A state `x` has the shape (..., states), in the order of `model.states`. Its leading axes are a batch, against which
the time, the step and any arrays among the parameters broadcast. A species below zero counts as zero.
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
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.trees import is_traced, real_type
from bioreactor_jax.simulation.diffusion import euler_maruyama
from bioreactor_jax.simulation.fixed_steps import Move
from bioreactor_jax.simulation.jumps import Jumps, without_derivative
from bioreactor_jax.simulation.ode import Path
from bioreactor_jax.simulation.start import settled_state
from bioreactor_jax.simulation.tau_leap import TauLeap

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


def _point(model: Model, x: ArrayLike, *others: ArrayLike) -> tuple[Model, State]:
    """The model as it computes now, and a state that has the whole batch shape."""
    model, x = model.up_to_date(), _columns("x", x, model.states)
    shape = _batch(model, x.shape[:-1], *map(np.shape, others))
    return model, tuple(jnp.broadcast_to(column, shape) for column in jnp.unstack(x, axis=-1))


def _stacked(parts: Sequence[ArrayLike], template: Array) -> Array:
    if not parts:
        return jnp.zeros((*template.shape, 0), template.dtype)
    return jnp.stack([dynamics.like(part, template) for part in parts], -1)


def _matrix(columns: Sequence[dict[int, ArrayLike]], state: State) -> Array:
    rows = [_stacked([column.get(index, 0.0) for column in columns], state[0]) for index in range(len(state))]
    return jnp.stack(rows, -2)


def _real(value: ArrayLike) -> Array:
    return jnp.asarray(value, real_type())


def initial(model: Model) -> Array:
    """The initial values, (states,), or the steady state if the model starts from one."""
    model = model.up_to_date()
    return jnp.stack(_initial(model, _batch(model)), -1)


_initial = jax.jit(settled_state, static_argnums=1)


def rates(model: Model, x: ArrayLike, t: ArrayLike) -> Array:
    """The rate of each channel, (..., channels): the reactions, the transfers, the inflows and the outflows."""
    model, state = _point(model, x, t)
    scope = dynamics.evaluate(model, state, _real(t))
    return _stacked([scope(channel.rate) for channel in model.structure.channels], state[0])


def jumps(model: Model, x: ArrayLike, t: ArrayLike) -> Array:
    """What each channel does to each state for a unit of its rate, (..., states, channels)."""
    model, state = _point(model, x, t)
    scope = dynamics.evaluate(model, state, _real(t))
    return _matrix([{index: scope(amount) for index, amount in own.jump} for own in model.structure.channels], state)


def drift(model: Model, x: ArrayLike, t: ArrayLike) -> Array:
    """The right-hand side of the ODE, (..., states): `jumps` times `rates`, plus [derivatives] and the filling."""
    model, state = _point(model, x, t)
    return jnp.stack(dynamics.drift(model, state, _real(t)), -1)


def diffusion(model: Model, x: ArrayLike, t: ArrayLike) -> Array:
    """The matrix G of dx = drift dt + G dW, (..., states, sources). All that moves one state alone is one source."""
    model, state = _point(model, x, t)
    sources = dynamics.noise_sources(model, dynamics.evaluate(model, state, _real(t)))
    columns = [{index: amount * safe.sqrt(_real(rate)) for index, amount in moves.items()} for rate, moves in sources]
    return _matrix(columns, state)


def observe(model: Model, x: ArrayLike, t: ArrayLike) -> Array:
    """What the sensors would read with no noise, (..., sensors), in the order of `model.sensors`."""
    model, state = _point(model, x, t)
    return _stacked([law.value for law in sensors.predict(model, state, _real(t))], state[0])


def log_density(model: Model, y: ArrayLike, x: ArrayLike, t: ArrayLike) -> Array:
    """Of the readings `y`, (..., sensors), given the state. NaN is a missing reading."""
    readings = jnp.unstack(_columns("y", y, model.sensors), axis=-1)
    model, state = _point(model, x, t, *readings[:1])
    if not is_traced(y):
        missing = np.isnan(np.asarray(y, float))
        sensors.check_noise_levels(model, [own for i, own in enumerate(model.sensors) if not missing[..., i].all()])
    total = jnp.zeros_like(state[0])
    laws = sensors.predict(model, state, _real(t))
    for sensor, law, reading in zip(model.structure.sensors, laws, readings, strict=True):
        # A stand-in for a missing reading keeps the derivatives finite.
        density = law.log_density(jnp.where(jnp.isnan(reading), 1, reading))
        total += jnp.where(jnp.isnan(reading), 0, density if sensors.has_noise_level(sensor) else np.nan)
    return total


def runge_kutta_step(model: Model, x: ArrayLike, t: ArrayLike, dt: ArrayLike) -> Array:
    """The next `x` of the ODE, by one fifth-order Dormand-Prince step with no error control."""
    return _runge_kutta(*_start_of_step(model, x, t, dt))


def euler_maruyama_step(model: Model, x: ArrayLike, t: ArrayLike, dt: ArrayLike, key: Key) -> Array:
    """The next `x` of the diffusion. Each member of the batch draws its own noise from the one `key`."""
    return _euler_maruyama(*_start_of_step(model, x, t, dt), Stream.from_key(key))


def tau_leap_step(model: Model, x: ArrayLike, t: ArrayLike, dt: ArrayLike, key: Key) -> Array:
    """The next `x` after a Poisson number of jumps of each channel, cut to what its reactants allow."""
    _LEAP.suited_to(model)
    return _tau_leap(*_start_of_step(model, x, t, dt), Stream.from_key(key))


_LEAP = TauLeap(dt=None, max_steps=None)


def _start_of_step(model: Model, x: ArrayLike, t: ArrayLike, dt: ArrayLike) -> tuple[Model, State, Array, Array]:
    if not is_traced(dt) and not np.all(np.asarray(dt) >= 0):
        raise InputError(f"dt must be zero or more, got {dt!r}.")
    if events := model.structure.declaration["events"]:
        warn_of([f"A single step applies no events, so it leaves out {', '.join(events)}. `simulate` applies them."])
    return *_point(model, x, t, dt), _real(t), _real(dt)


@jax.jit
def _runge_kutta(model: Model, state: State, time: Array, length: Array) -> Array:
    path, values = Path(rtol=0.0), jnp.stack(dynamics.non_negative(model, state))
    move = path.move(model, values, path.slope(model, values, time), time, length, values)
    return jnp.moveaxis(path.bounded(model, move.values), 0, -1)


def _random_step(
    move_of: Callable[[Model, Stream], Move], model: Model, state: State, time: Array, length: Array, stream: Stream
) -> Array:
    """The kernels take one axis of paths."""
    shape = state[0].shape

    def flat(value: Array) -> Array:
        return jnp.broadcast_to(value, shape).reshape(math.prod(shape)) if jnp.ndim(value) else value

    model = model.bind({title: flat(value) for title, value in model.values.items()})
    state = dynamics.non_negative(model, [value.ravel() for value in state])
    moved = move_of(model, stream.fork(Purpose.SINGLE_STEP))(state, flat(time), flat(length), 0)
    return jnp.stack(dynamics.non_negative(model, moved.state), -1).reshape(*shape, len(state))


@jax.jit
def _euler_maruyama(model: Model, state: State, time: Array, length: Array, stream: Stream) -> Array:
    def move_of(model: Model, stream: Stream) -> Move:
        return functools.partial(euler_maruyama, model, stream, False)

    return _random_step(move_of, model, state, time, length, stream)


@jax.jit
def _tau_leap(model: Model, state: State, time: Array, length: Array, stream: Stream) -> Array:
    def move_of(model: Model, stream: Stream) -> Move:
        return functools.partial(_LEAP.step, Jumps.of(model), stream)

    model, state, time, length = without_derivative((model, state, time, length))
    return _random_step(move_of, model, state, time, length, stream)
