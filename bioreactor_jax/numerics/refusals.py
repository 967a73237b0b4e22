"""Raise an error that gives the reason, instead of returning a derivative that would be wrong."""

import functools
from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from bioreactor_jax.errors import InputError

T = TypeVar("T")


@functools.cache
def _up_to(order: int, reason: str) -> Callable:
    same = jax.custom_jvp(lambda values: values)

    @same.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple:
        if order == 0:
            raise InputError(reason)
        return _up_to(order - 1, reason)(primals[0]), tangents[0]

    return same


def limit_derivatives(values: T, reason: str, order: int = 0) -> T:
    """Return `values` unchanged. Any derivative of them above `order` raises an InputError."""
    return _up_to(order, reason)(values)


def _refuse(*_: object, reason: str) -> NoReturn:
    raise InputError(reason)


_refusal = Primitive("refusal")
_refusal.def_abstract_eval(lambda tangent, reason: tangent)
_refusal.def_impl(lambda tangent, reason: jnp.full_like(tangent, jnp.nan))
ad.deflinear2(_refusal, _refuse)
batching.defvectorized(_refusal)
mlir.register_lowering(_refusal, _refuse)


def refused_if_used(value: Array, reason: str) -> Array:
    """Return one part of a result unchanged. Its derivative raises an InputError, but only if it is used.

    Forward mode outside `jax.jit` cannot tell what is used, and gives NaN for this part.
    """
    same = jax.custom_jvp(lambda value: value)
    same.defjvp(lambda primals, tangents: (primals[0], _refusal.bind(tangents[0], reason=reason)))
    return same(value)
