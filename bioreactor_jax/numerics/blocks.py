"""Spread independent work over cache-sized blocks, over devices and over the machines of a cluster."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from bioreactor_jax.numerics.cluster import AXIS, mesh
from bioreactor_jax.numerics.compiler import tuned_for_cpu
from bioreactor_jax.numerics.trees import PyTree, take

# Fewer items than this do not keep an accelerator busy, so they stay on one device.
ACCELERATOR_SHARE = 4096


def free_devices() -> int:
    """Return how many devices can share work. Inside a `shard_map` the work is already shared out, so it is one."""
    return 1 if jax.sharding.get_abstract_mesh().manual_axes else mesh().size


def block_for(count: int, in_cache: int) -> int:
    """Return the block size for vectorised items: `in_cache` on a CPU, else a device's whole share."""
    if not tuned_for_cpu():
        return max(-(-count // free_devices()), ACCELERATOR_SHARE)
    return in_cache


def division(count: int, block: int, devices: int) -> tuple[int, int]:
    """Return the number of blocks, which is a multiple of `devices`, and their size."""
    fewest = devices * -(-count // (block * devices))
    for blocks in range(fewest, 2 * fewest + 1, devices):
        if count % (16 * blocks) == 0:  # This avoids padding, which would cost two copies.
            return blocks, count // blocks
    size = -(-count // fewest)
    return fewest, min(size + -size % 16, block) if size > 64 else size  # Whole vector registers.


def over_blocks(
    function: Callable, shared: PyTree, items: PyTree, count: int, block: int, *, spread: bool = True, axis: int = 0
) -> PyTree:
    """Apply `function(shared, items of one block, number of its first item)`, and join the results.

    Every leaf of `items` and of the result has the items on its first or last `axis`. The last block is padded with
    copies of the last item. With `spread`, each device takes a share of the blocks.
    """
    if count <= block:
        return function(shared, items, np.uint32(0))
    # All devices or one: a compiled program cannot hold parts that run on different sets of them.
    devices = free_devices() if spread else 1
    blocks, size = division(count, block, devices)

    def split(leaf: jax.Array) -> jax.Array:
        place = axis % leaf.ndim
        padded = jnp.pad(
            leaf, [(0, (blocks * size - count) * (dimension == place)) for dimension in range(leaf.ndim)], mode="edge"
        )
        return jnp.moveaxis(padded.reshape(*leaf.shape[:place], blocks, size, *leaf.shape[place + 1 :]), place, 0)

    def joined(leaf: jax.Array) -> jax.Array:
        place = axis % (leaf.ndim - 1)
        whole = lax.collapse(jnp.moveaxis(leaf, 0, place), place, place + 2)
        return lax.slice_in_dim(whole, 0, count, axis=place)

    def local(shared: PyTree, share: PyTree) -> PyTree:
        if blocks == devices:  # A loop would copy the result.
            return jax.tree.map(lambda leaf: leaf[None], function(shared, *take(share, 0)))
        return lax.map(lambda one: function(shared, *one), share)

    def own_share(shared: PyTree, whole: PyTree) -> PyTree:
        each = blocks // devices
        share = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, lax.axis_index(AXIS) * each, each), whole)
        return lax.all_gather(local(shared, share), AXIS, tiled=True)

    run: Callable = local
    if devices > 1:
        # No sharded array may leave this function: XLA partitions a running sum into quadratic time.
        run = jax.shard_map(
            own_share, mesh=mesh(), in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False
        )
    firsts = np.arange(blocks, dtype=np.uint32) * np.uint32(size)
    result = run(shared, (jax.tree.map(split, items), firsts))
    return jax.tree.map(joined, result)


def mapped(function: Callable, items: PyTree) -> PyTree:
    """Map `function` over the first axis.

    A CPU takes the items in turn, so that none waits for a slower one. Other devices take them as one batch.
    """
    return lax.map(function, items) if tuned_for_cpu() else jax.vmap(function)(items)


def over_items(function: Callable, shared: PyTree, items: PyTree, *, spread: bool = True) -> PyTree:
    """Map `function(shared, item, its number)` like `mapped`, with the items shared between the devices."""
    count = len(jax.tree.leaves(items)[0])

    def one_block(shared: PyTree, block: PyTree, first: jax.Array) -> PyTree:
        if (size := len(jax.tree.leaves(block)[0])) == 1:
            return jax.tree.map(lambda leaf: leaf[None], function(shared, take(block, 0), first))
        return jax.vmap(function, (None, 0, 0))(shared, block, first + np.arange(size, dtype=np.uint32))

    return over_blocks(one_block, shared, items, count, block_for(count, 1), spread=spread)


def dealt(count: int, block: int) -> np.ndarray:
    """Return the item positions of `over_blocks`, ordered to fill one block on each device in turn."""
    devices = free_devices()
    blocks, size = division(count, block, devices)
    rounds = np.arange(blocks * size).reshape(devices, -1, size).swapaxes(0, 1)
    rounds[::2] = rounds[::2, ::-1].copy()  # So that the device with the hardest block gets an easier one next.
    return rounds[rounds < count]
