"""A linearly implicit step for stiff models: Rodas5P, the L-stable Rosenbrock 5(4) method of Steinebach (2023).

It needs one Jacobian and no Newton iteration, so that a large model compiles quickly.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.numerics.linear_systems import solver_for

_DIAGONAL = 0.21193756319429014
_NODES = [0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1, 1]
_TIME_WEIGHTS = [_DIAGONAL, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069]
_LAST = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946]
_STATE_WEIGHTS: list[list[float]] = [
    [],
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _LAST,
    [*_LAST, 1],
    [*_LAST, 1, 1],
    [*_LAST, 1, 1, 1],
]
_SLOPE_WEIGHTS: list[list[float]] = [
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627],
    [0, 0, 0, 0, 0, 0, 0, 1],  # The error.
]  # fmt: skip
# The last stage only evaluates the slope at the new state, which saves compiling the drift once more.
_STAGES = len(_NODES)


def rosenbrock(
    slope_at: Callable, state: Array, size: Array, time: Time, length: Time, jacobian: Array | None = None
) -> tuple:
    """Take one step of one path. Returns the new state, its error, the slope and flags there, and the increment.

    `slope_at(state, time)` gives the slope and flags. The increment is taken before rounding into the state. The
    `jacobian` of the slope has a last column for the time. States are scaled by `size`, and time by the step's length.
    """
    count, kind = len(state), state.dtype
    if jacobian is None:
        jacobian = jax.jacfwd(lambda point: slope_at(point[:-1], point[-1])[0])(jnp.append(state, time))
    scaled = jacobian * jnp.append(size, length) * length / size[:, None]
    solve, with_time = solver_for(jnp.eye(count, dtype=kind) / _DIAGONAL - scaled[:, :-1]), scaled[:, -1]

    def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
        (number, node, of_time, weights), sums = row, carry[0]
        shift, earlier = lax.dynamic_index_in_dim(sums, number, keepdims=False)
        slope, flags = slope_at(state + shift * size, time + node * length)
        move = solve(slope * length / size + earlier + of_time * with_time)
        return (sums + weights[..., None] * move, slope, flags), None

    def filled(row: list) -> np.ndarray:
        return np.pad(np.array(row, kind), (0, _STAGES - len(row)))

    weights = np.array([list(map(filled, table)) for table in (_STATE_WEIGHTS, _SLOPE_WEIGHTS)]).T
    rows = (np.arange(_STAGES, dtype=np.uint32), filled(_NODES), filled(_TIME_WEIGHTS), weights)
    first = (jnp.zeros((_STAGES, 2, count), kind), state, jnp.zeros(count, bool))
    sums, slope, flags = lax.scan(stage, first, rows)[0]
    early = sums[1, 0] / _STATE_WEIGHTS[1][0]
    skipped = _skipped(*lax.stop_gradient((early, solve(early / _DIAGONAL + _DIAGONAL * with_time), sums[-1, 0])))
    increment, error = sums[-1, 0] * size, (jnp.abs(sums[-1, 1]) + skipped) * size
    return state + increment, error, slope, flags, increment


def _skipped(early: Array, slow: Array, whole: Array) -> Array:
    """Return how far each state moves in modes that are much faster than the step, to be counted as error.

    The method damps such a mode and its error even if it should grow, and so would settle on an unstable equilibrium.
    That move is made `early`, in the first stage, which otherwise makes a fifth of the `whole`. Another solve leaves
    only its `slow` part.
    """
    early, slow, whole = map(jnp.abs, (early, slow, whole))
    noise = 100 * jnp.finfo(early.dtype).eps
    return jnp.where((slow < 0.5 * early) & (early > 0.6 * whole + noise), early, 0)
