"""All the optimisations that depend on how XLA compiles for the CPU. None of them changes a result.

They are all off with BIOREACTOR_PLAIN_XLA=1, and on any other back end.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.backend import get_compile_options
from jax.typing import DTypeLike

from bioreactor_jax.numerics.cluster import mesh, together
from bioreactor_jax.numerics.programs import kept
from bioreactor_jax.numerics.trees import PyTree, is_compiling, is_traced, real_type, select

T = TypeVar("T")

_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# Where each core is a device, handing half of a loop to another thread only costs time. This is not set for the whole
# process, since the user's own arrays need those threads.
# XLA's library of reductions (YNN) also queues tasks for the busy threads, until a long loop has filled the memory.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_experimental_ynn_fusion_type": ""}
# These halve the time to compile, and may double the time to run. They can undo the compensated sums of float32.
_QUICKLY = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
_FLAGS = {
    **_OPTIONS,
    # Compile a loop over at most this many bytes to one kernel, since dispatch would dominate its time.
    "xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=1048576",
    # XLA ends the process if one core waits 40 s for another, which a block of slow paths can cause.
    "xla_cpu_collective_call_warn_stuck_timeout_seconds": 10**7,
    "xla_cpu_collective_call_terminate_timeout_seconds": 10**7,
    "xla_cpu_collective_timeout_seconds": 10**7,
}


_tuned_in_time = False


def _plain() -> bool:
    return os.environ.get("BIOREACTOR_PLAIN_XLA", "0") != "0"


def joins_small_loops() -> bool:
    """Whether XLA compiles a small loop to one kernel. Otherwise each of its operations is dispatched separately."""
    return _tuned_in_time and tuned_for_cpu()


def tuned_for_cpu() -> bool:
    return jax.default_backend() == "cpu" and not _plain()


def _fence(counter: jax.Array, stage: Callable[[], T]) -> T:
    stage = jax.jit(stage)  # Traced once, for its shapes and for the branch.
    return lax.cond(counter != ~counter, stage, lambda: jax.tree.map(jnp.zeros_like, stage.eval_shape()))


def once(counter: jax.Array, stage: Callable[[], T]) -> T:
    """Compute `stage` once, into memory. XLA would otherwise repeat it inside each of its consumers.

    Fusion stops at a conditional that cannot be folded away, so one is built from `counter`, which may be any integer
    known only at run time. A loop's counter is best, since it stays a scalar under `vmap`.
    """
    return _fence(counter, stage) if tuned_for_cpu() else stage()


def pair_once(
    counter: jax.Array, stage: Callable[[], tuple[jax.Array, jax.Array]], dtype: DTypeLike
) -> Callable[[], tuple]:
    """Like `once`, for two 32-bit arrays that are computed together. Returns a function that reads them.

    XLA gives each array a loop of its own, so the two are packed as the parts of one complex number. Reading them
    within the next stage, and not before it, saves a copy.
    """
    if not tuned_for_cpu():
        halves = stage()
        return lambda: halves
    pair = _fence(counter, lambda: lax.complex(*(lax.bitcast_convert_type(half, jnp.float32) for half in stage())))
    return lambda: tuple(lax.bitcast_convert_type(half(pair), dtype) for half in (lax.real, lax.imag))


def only_if(needed: jax.Array, work: Callable[[], T], otherwise: T) -> T:
    """Return `work()` if it is `needed`, else `otherwise`.

    A CPU skips work that is not needed. A GPU always does it, since a branch would make it wait for the host.
    """
    return lax.cond(needed, work, lambda: otherwise) if tuned_for_cpu() else select(needed, work(), otherwise)


def tally(bins: jax.Array, amounts: jax.Array, count: int) -> jax.Array:
    """Sum the `amounts` into a few bins. A GPU avoids a scatter, for which all threads would contend for those bins."""
    if tuned_for_cpu():
        return jnp.zeros(count, amounts.dtype).at[bins].add(amounts, mode="promise_in_bounds")
    return jnp.where(bins == np.arange(count, dtype=bins.dtype)[:, None], amounts, 0).sum(1, amounts.dtype)


def count_up_to(positions: jax.Array, count: int, ordered: bool) -> jax.Array:
    """For each whole number below `count`, how many of the `positions` do not exceed it."""
    if tuned_for_cpu():
        return running_sum(jnp.zeros(count, np.int32).at[positions].add(1, mode="drop"))
    found = jnp.searchsorted(
        positions if ordered else jnp.sort(positions), lax.iota(np.int32, count), "right", method="scan_unrolled"
    )
    return found.astype(np.int32)


def running_sum(values: jax.Array) -> jax.Array:
    """Return the cumulative sum of a long vector.

    On a CPU a plain loop is one kernel and beats `lax.cumsum`, but in float32 it would lose too many digits.
    """
    if not tuned_for_cpu() or values.dtype == jnp.float32:
        return lax.cumsum(values)
    return lax.scan(lambda total, value: (total + value,) * 2, jnp.zeros((), values.dtype), values, unroll=4)[1]


def any_bits(values: jax.Array) -> jax.Array:
    """Return the bitwise OR along the last axis. XLA reduces one number at a time, so slices are combined first."""
    if tuned_for_cpu() and (length := values.shape[-1]) >= 256:
        width = -(-length // 16)
        starts = [min(start, length - width) for start in range(0, length, width)]
        values = functools.reduce(jnp.bitwise_or, [values[..., start : start + width] for start in starts])
    return lax.reduce(values, values.dtype.type(0), lax.bitwise_or, [values.ndim - 1])


def tune_process() -> None:
    """Apply the compiler options to all that this process compiles. It works only before JAX starts.

    XLA reads XLA_FLAGS once. It is made to do so here and the variable is then restored, since a child process with
    another version of JAX would abort at a flag that it does not know.
    """
    global _tuned_in_time
    if _plain() or not _knows_options():
        return
    given = os.environ.get("XLA_FLAGS")
    missing = [f"--{name}={value}" for name, value in _FLAGS.items() if name not in (given or "")]
    os.environ["XLA_FLAGS"] = " ".join([*missing, given or ""]).strip()
    try:
        options = get_compile_options(num_replicas=1, num_partitions=1)
        _tuned_in_time = b"xla_cpu_small_while_loop_byte_threshold" in options.SerializeAsString()
    finally:
        if given is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = given


def _knows_options() -> bool:
    """Whether this version of JAX was tested with the compiler options. XLA aborts at a flag that it does not know."""
    return jax.__version_info__ < (0, 13)


def outermost_jit(function: Callable[..., T], quickly: bool = False, **settings: Any) -> Callable[..., T]:
    """Like `jax.jit`, but adds the compiler options and the cluster's checks, which work only on an outermost call.

    `quickly` trades run time for compile time, which suits a small job.
    """
    options = _OPTIONS | _QUICKLY if quickly and jax.__version_info__ < (0, 11) else _OPTIONS
    nested = jax.jit(function, **settings)

    def outermost(options: dict[str, Any] | None) -> Callable[..., T]:
        jitted = jax.jit(function, compiler_options=options, **settings)
        return together(jitted) if "static_argnums" in settings else kept(jitted, together(jitted))

    plain, threaded, shared = map(outermost, (None, options, options | _ONE_THREAD))

    def call(*arguments: PyTree) -> T:
        if is_traced(arguments) or is_compiling():
            return nested(*arguments)
        if not (tuned_for_cpu() and _knows_options()) or (quickly and real_type() == np.float32):
            return plain(*arguments)
        return (shared if mesh().size > 1 else threaded)(*arguments)

    return call
