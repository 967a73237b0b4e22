"""Run several processes as one machine.

Each makes the same calls, does a share of the work and gets the whole result.
"""

import atexit
import functools
import hashlib
import socket
import sys
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bioreactor_jax.errors import InputError, NumericalError
from bioreactor_jax.numerics import lifeline
from bioreactor_jax.numerics.trees import PyTree

AXIS = "devices"
# JAX aborts all processes if one sends no heartbeat for this long. The heartbeat has its own thread, so slow work does
# not stop it.
SILENCE_SECONDS = 30

_joined = False


def join(coordinator: str, processes: int, process: int) -> None:
    """Join a cluster and wait for the other processes.

    Auto-detection is off, and process 0 listens only on the given address.
    """
    global _joined
    if _joined:
        raise InputError("this process has already joined a cluster.")
    family, host = _resolved(coordinator, listening=process == 0)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,
            heartbeat_timeout_seconds=SILENCE_SECONDS,
        )
    except RuntimeError as error:
        raise InputError(f"cannot join the cluster at {coordinator}: {error}") from None
    _joined = True
    _connect_lifelines(family, host)
    atexit.register(_say_farewell)


def _resolved(coordinator: str, listening: bool) -> tuple[socket.AddressFamily, str]:
    """Check the coordinator's address, and return its family and host.

    JAX would crash on a port that is taken, and wait for minutes on a host that does not exist.
    """
    host, _, port = str(coordinator).rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"the coordinator must be HOST:PORT, such as node1:29500; got '{coordinator}'.")
    try:
        family, *_, address = socket.getaddrinfo(host.strip("[]"), int(port), type=socket.SOCK_STREAM)[0]
        if listening:
            socket.create_server(address, family=family).close()
    except OSError as error:
        remedy = "It must name the machine of process 0, and a port that is free there"
        raise InputError(f"cannot use the coordinator {coordinator}: {error.strerror}. {remedy}.") from None
    return family, str(address[0])


def _connect_lifelines(family: socket.AddressFamily, host: str) -> None:
    try:
        if not is_leader():
            lifeline.watch(socket.create_connection((host, int(from_each(0)[0])), SILENCE_SECONDS))
            return
        with socket.create_server((host, 0), family=family, backlog=jax.process_count()) as server:
            server.settimeout(SILENCE_SECONDS)
            from_each(server.getsockname()[1])
            for _ in range(jax.process_count() - 1):
                lifeline.watch(server.accept()[0])
    except OSError as error:
        raise InputError(f"the processes cannot reach each other at {host}: {error}. Check the firewall.") from None


def _say_farewell() -> None:
    if hasattr(sys, "last_value") and not hasattr(sys, "ps1"):  # A script has ended in a traceback.
        lifeline.end(1)
    lifeline.announce(0)


def has_joined() -> bool:
    return _joined


def is_leader() -> bool:
    """Whether this is the process that writes files."""
    return not _joined or jax.process_index() == 0


def mesh() -> Mesh:
    return _mesh_of(*jax.devices() if _joined else jax.local_devices())


@functools.cache
def _mesh_of(*devices: jax.Device) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def on_last_axis(rank: int) -> PartitionSpec:
    return PartitionSpec(*[None] * (rank - 1), AXIS)


def scattered(array: jax.Array | np.ndarray, length: int) -> jax.Array:
    """Shard an array that every process holds along its last axis, first padded to `length` with its last value."""
    rank = np.ndim(array)
    padded = np.pad(np.asarray(array), [(0, 0)] * (rank - 1) + [(0, length - np.shape(array)[-1])], mode="edge")
    return jax.make_array_from_callback(padded.shape, NamedSharding(mesh(), on_last_axis(rank)), padded.__getitem__)


@functools.cache
def _replicating(devices: Mesh) -> Callable:
    return jax.jit(lambda array: array, out_shardings=NamedSharding(devices, PartitionSpec()))


def collected(array: jax.Array) -> np.ndarray:
    """Gather a sharded array into NumPy. Unlike `np.asarray`, this leaves no cached copy attached to the array."""
    if not array.is_fully_addressable:
        return np.asarray(_finished(_replicating(mesh()), array))
    whole = np.empty(array.shape, array.dtype)
    for share in array.addressable_shards:
        whole[share.index] = share.data
    return whole


def from_each(number: int) -> np.ndarray:
    """Gather a 32-bit number from the process of each device. The leader's comes first."""
    if not _joined:
        return np.array([number], np.uint32)
    return collected(scattered(np.array([number], np.uint32), mesh().size))


def _finished(function: Callable, *arguments: PyTree) -> PyTree:
    try:
        return jax.block_until_ready(function(*arguments))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "gloo" not in str(error).lower() and "nccl" not in str(error).lower():
            raise
        raise NumericalError(lifeline.LOST) from error


def together(function: Any) -> Callable:
    """Wrap a jitted function of untraced values, so that a cluster first checks that its processes' calls match.

    Without that, a differing seed or file would give a blend of two results.
    """
    programs: dict[Hashable, bytes | None] = {}

    def call(*arguments: PyTree) -> PyTree:
        if not _joined:
            return function(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        form = (tree, *map(jax.typeof, leaves))
        if form not in programs:
            text = function.lower(*arguments).as_text()
            programs[form] = hashlib.sha256(text.encode()).digest() if "manual_computation" in text else None
        if (program := programs[form]) is not None:
            numbers = b"".join(np.asarray(leaf).tobytes() for leaf in leaves if not _in_shares(leaf))
            check_agreement(program + numbers)
        result = _finished(function, *arguments)
        return jax.tree.map(lambda leaf: leaf if _in_shares(leaf) else jnp.asarray(np.asarray(leaf)), result)

    return call


def _in_shares(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not leaf.is_fully_replicated


def check_agreement(content: bytes) -> None:
    if len(set(from_each(int.from_bytes(hashlib.sha256(content).digest()[:4])))) > 1:
        raise InputError(
            "the processes of the cluster were asked for different things. "
            "Give each the same model, data, checkpoint, options and seed, and the same versions."
        )
