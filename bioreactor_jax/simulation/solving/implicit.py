"""A linearly implicit step for stiff models: RODAS, the L-stable Rosenbrock 4(3) method of Hairer and Wanner.

It needs one Jacobian and no Newton iteration, so that a large model compiles quickly.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from bioreactor_jax.model.dynamics import Time

_DIAGONAL = 0.25
_NODES = np.array([0, 0.386, 0.21, 0.63, 1, 1, 1])
_TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.03620000000000023, 0, 0, 0])
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_STATE_WEIGHTS = [
    [],
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _LAST,
    [*_LAST, 1],
    [*_LAST, 1, 1],
]
_SLOPE_WEIGHTS = [
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    [],
]


def rosenbrock(slope_at: Callable, state: jax.Array, size: jax.Array, time: Time, length: Time) -> tuple:
    """The new state of one path, its error, and what `slope_at(state, time)` gives there: the slope, and flags.

    Last comes the increment, before it was rounded into the state.
    The step works in units of `size`, and of its own length.
    """

    def scaled(point: jax.Array) -> tuple[jax.Array, tuple]:
        slope, flags = slope_at(state + point[:-1] * size, time + point[-1] * length)
        return slope * length / size, (slope, flags)

    count, kind = len(state), state.dtype
    jacobian = jax.jacfwd(scaled, has_aux=True)(jnp.zeros(count + 1, kind))[0]
    factors = lu_factor(jnp.eye(count, dtype=kind) / _DIAGONAL - jacobian[:, :-1])

    def stage(moves: jax.Array, row: tuple) -> tuple[jax.Array, tuple]:
        number, node, of_time, of_state, of_slope = row
        slope, plain = scaled(jnp.append(of_state @ moves, node))
        return moves.at[number].set(lu_solve(factors, slope + of_slope @ moves + of_time * jacobian[:, -1])), plain

    # A seventh stage only reads the slope at the new state, which spares compiling the drift once more.
    of_state, of_slope = (
        np.array([np.pad(row, (0, 7 - len(row))) for row in table], kind) for table in (_STATE_WEIGHTS, _SLOPE_WEIGHTS)
    )
    rows = (np.arange(7, dtype=np.int32), _NODES.astype(kind), _TIME_WEIGHTS.astype(kind), of_state, of_slope)
    moves, (slopes, flags) = lax.scan(stage, jnp.zeros((7, count), kind), rows)
    increment = (of_state[-1] @ moves) * size
    return state + increment, moves[5] * size, slopes[-1], jax.tree.map(lambda flag: flag[-1], flags), increment
