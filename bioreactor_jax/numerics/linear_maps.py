"""A linear map whose transpose is given, and not derived from its operations."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Arrays = list[Array]
# Maps (the point of linearisation, a vector) to a vector. It must not close over traced values.
Map = Callable[[Arrays, Arrays], Arrays]


class _Rule(NamedTuple):
    forward: Map
    transposed: Map
    fixed: int  # How many of the operands are the point.
    results: int  # How many follow, only to give the shapes and types of the results. The rest are the vector.

    def parted(self, operands: Sequence[object]) -> tuple[list, list, list]:
        border = self.fixed + self.results
        return list(operands[: self.fixed]), list(operands[self.fixed : border]), list(operands[border:])


def linear_map(forward: Map, transposed: Map, point: Arrays, vector: Arrays, like: Arrays) -> Arrays:
    """Return `forward(point, vector)`, with the shapes and types of `like`. Each map is traced only if it is used."""
    rule = _Rule(forward, transposed, len(point), len(like))
    return _map.bind(*point, *map(jnp.zeros_like, like), *vector, rule=rule)


def _apply(*operands: Array, rule: _Rule) -> Arrays:
    point, _, vector = rule.parted(operands)
    return rule.forward(point, vector)


def _transpose(
    cotangents: Sequence[Array | ad.Zero], *operands: Array | ad.UndefinedPrimal, rule: _Rule
) -> list[Array | None]:
    point, like, vector = rule.parted(operands)
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(operands)
    found = zip(vector, rule.transposed(point, list(map(ad.instantiate_zeros, cotangents))), strict=True)
    return [None] * len(point + like) + [slope if ad.is_undefined_primal(operand) else None for operand, slope in found]


def _differentiate(primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], rule: _Rule) -> tuple[Arrays, Arrays]:
    moved = {index: tangent for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def of_moved(values: dict[int, Array]) -> Arrays:
        return _apply(*(values.get(index, primal) for index, primal in enumerate(primals)), rule=rule)

    return jax.jvp(of_moved, ({index: primals[index] for index in moved},), (moved,))


def _batch(operands: Sequence[Array], axes: Sequence[int | None], rule: _Rule) -> tuple[Arrays, list[int]]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    pairs = zip(operands[rule.fixed :], axes[rule.fixed :], strict=True)
    rest = [
        jnp.broadcast_to(operand, (size, *operand.shape)) if at is None else jnp.moveaxis(operand, at, 0)
        for operand, at in pairs
    ]
    mapped = functools.partial(jax.vmap, in_axes=(list(axes[: rule.fixed]), 0))
    rule = rule._replace(forward=mapped(rule.forward), transposed=mapped(rule.transposed))
    return _map.bind(*operands[: rule.fixed], *rest, rule=rule), [0] * rule.results


_map = Primitive("linear_map")
_map.multiple_results = True
_map.def_impl(_apply)
_map.def_abstract_eval(lambda *operands, rule: rule.parted(operands)[1])
mlir.register_lowering(_map, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_map] = _differentiate
ad.primitive_transposes[_map] = _transpose
batching.primitive_batchers[_map] = _batch
