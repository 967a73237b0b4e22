"""Solve algebraic equations for their unknowns, with derivatives of any order by the implicit function theorem."""

import dataclasses
import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.monotonic import is_monotonic
from bioreactor_jax.model.scope import Scope, may_be_vast
from bioreactor_jax.numerics import roots, safe
from bioreactor_jax.numerics.derivatives import forward_mode
from bioreactor_jax.numerics.trees import on_host, real_type

UNKNOWN, GIVEN = "unknown.{}".format, "given.{}".format


class _Residuals(Scope):
    """A scope with safer division, since equilibria divide by products of concentrations, which can be tiny."""

    def _compute(self, node: Expression) -> Any:
        if node.operator == "divide" and not may_be_vast(node.arguments[1]):
            return safe.quotient(*(jnp.asarray(self(part), real_type()) for part in node.arguments))
        return super()._compute(node)


@dataclasses.dataclass(frozen=True)
class Equations:
    """The equations of a "root" node. Unknowns and givens are numbered, so equations of one form compare equal.

    The node's arguments are the lower bounds, the upper bounds, the first guesses, and then the givens.
    """

    zeros: tuple[Expression, ...]

    def __call__(self, xp: ModuleType, *values: ArrayLike) -> Any:
        """Return the root, with a row for each unknown if there are several. It is NaN unless there is exactly one."""
        arrays = _alike(values, xp)
        found = _root.bind(*arrays, equations=self) if xp is jnp else on_host(_solved(self, *arrays)[0])
        return found[0] if len(self.zeros) == 1 else found

    def solutions(self, *values: ArrayLike) -> Any:
        """Return the number of roots: 0, 1, or 2 for several."""
        return on_host(_solved(self, *_alike(values, np))[1])

    def scope(self, unknowns: Sequence[Array] | Array, givens: Sequence[Array]) -> Scope:
        bindings = {UNKNOWN(place): unknowns[place] for place in range(len(self.zeros))}
        bindings |= {GIVEN(place): value for place, value in enumerate(givens)}
        return _Residuals({}, bindings, frozenset(bindings))

    def residuals(self, givens: Sequence[Array], unknowns: Array) -> Array:
        values = self.scope(unknowns, givens).rows(self.zeros)
        return jnp.stack([jnp.broadcast_to(value, unknowns.shape[1:]) for value in values]).astype(unknowns.dtype)


def _alike(values: Sequence[ArrayLike], xp: ModuleType) -> list:
    """Convert the values to real arrays, and broadcast all but the scalars to a common shape."""
    xp = jnp if any(isinstance(value, Array) for value in values) else xp
    arrays = [xp.asarray(value, real_type()) for value in values]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return [xp.broadcast_to(array, shape) if array.ndim else array for array in arrays]


def _shape(values: Sequence) -> tuple[int, ...]:
    return max((value.shape for value in values), key=len)


@jax.jit(static_argnums=0)
@forward_mode()
def _solved(equations: Equations, *values: Array) -> tuple[Array, Array]:
    count, shape = len(equations.zeros), _shape(values)
    flat = [value.ravel() if value.ndim else value for value in values]
    paths = _shape(flat)
    low, high, guess = jnp.stack([jnp.broadcast_to(value, paths) for value in flat[: 3 * count]]).reshape(
        3, count, *paths
    )
    givens, (least, most) = flat[3 * count :], roots.widened(low, high)
    residuals = functools.partial(equations.residuals, givens)
    if count == 1:
        [zero], scopes = equations.zeros, [equations.scope(end, givens) for end in (least, most)]
        at_ends = (jnp.broadcast_to(scope(zero), paths).astype(low.dtype) for scope in scopes)
        ends = roots.Bracket.of_monotonic(least[0], most[0], *at_ends)
        # A path that has failed already is not worth a search.
        failed = functools.reduce(jnp.logical_and, map(jnp.isnan, givens), jnp.asarray(bool(givens)))
        monotonic = is_monotonic(zero, UNKNOWN(0), *scopes) | failed
        found, number = roots.one_root(lambda point: residuals(point[None])[0], ends, monotonic)
    else:
        found, number = roots.common_root(residuals, least, most, guess)
    return jnp.where(number == 1, jnp.clip(found, low, high), np.nan).reshape(count, *shape), number.reshape(shape)


def _with_slopes(primals: Sequence[Array], tangents: Sequence, *, equations: Equations) -> tuple[Array, Any]:
    found, first = _root.bind(*primals, equations=equations), 3 * len(equations.zeros)
    givens = list(primals[first:])
    moved = {place: tangent for place, tangent in enumerate(tangents[first:]) if not isinstance(tangent, ad.Zero)}

    def residuals(changed: dict[int, Array]) -> Array:
        return equations.residuals([changed.get(place, value) for place, value in enumerate(givens)], found)

    change = jax.jvp(residuals, ({place: givens[place] for place in moved},), (moved,))[1]
    at_root = functools.partial(equations.residuals, givens)
    if len(found) == 1:
        slope = jax.jvp(at_root, (found,), (jnp.ones_like(found),))[1]
        return found, change * jnp.where(jnp.isfinite(slope), -1 / slope, np.nan)
    return found, -roots.times(jnp.linalg.inv(roots.jacobian(at_root, found)[1]), change)


def _batched(values: Sequence[Array], axes: Sequence[int | None], *, equations: Equations) -> tuple[Array, int]:
    fronted = [
        value if axis is None else jnp.moveaxis(value, axis, 0) for value, axis in zip(values, axes, strict=True)
    ]
    rank = max(value.ndim - (axis is not None) for value, axis in zip(fronted, axes, strict=True))
    padded = [
        value if axis is None else value.reshape(value.shape + (1,) * (rank + 1 - value.ndim))
        for value, axis in zip(fronted, axes, strict=True)
    ]
    return _root.bind(*_alike(padded, jnp), equations=equations), 1


def _roots(*values: Array, equations: Equations) -> Array:
    return _solved(equations, *values)[0]


# A primitive is used because JAX drops the rule of a `jax.custom_jvp` in a scan under reverse-mode differentiation.
_root = Primitive("root")
_root.def_impl(_roots)
_root.def_abstract_eval(
    lambda *values, equations: jax.core.ShapedArray((len(equations.zeros), *_shape(values)), values[0].dtype)
)
mlir.register_lowering(_root, mlir.lower_fun(_roots, multiple_results=False))
ad.primitive_jvps[_root] = _with_slopes
batching.primitive_batchers[_root] = _batched
