"""Spread independent work over cache-sized blocks and over devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec


def over_blocks(function: Callable, shared: Any, items: Any, count: int, block: int, *, spread: bool = True) -> Any:
    """Apply `function(shared, items of one block, number of its first item)`, and join the results.

    Every leaf of `items` and of the result has the items on its first axis. A last block is filled up with
    copies of the last item. With `spread`, each local device takes a share of the blocks.
    """
    devices = jax.local_devices()[: -(-count // block) if spread else 1]
    blocks = len(devices) * -(-count // (block * len(devices)))
    if blocks == 1:
        return function(shared, items, np.uint32(0))
    size = -(-count // blocks)
    if size > 64:
        size += -size % 16  # Whole vector registers.

    def split(leaf: jax.Array) -> jax.Array:
        padded = jnp.pad(leaf, [(0, blocks * size - count)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")
        return padded.reshape(blocks, size, *leaf.shape[1:])

    def local(shared: Any, share: Any) -> Any:
        return lax.map(lambda one: function(shared, *one), share)

    def own_share(shared: Any, whole: Any) -> Any:
        each = blocks // len(devices)
        share = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, lax.axis_index("blocks") * each, each), whole)
        return lax.all_gather(local(shared, share), "blocks", tiled=True)

    run: Callable = local
    if len(devices) > 1:
        # No sharded array may leave this function: XLA partitions a running sum into quadratic time.
        mesh, whole = Mesh(np.array(devices), ("blocks",)), PartitionSpec()
        run = jax.shard_map(own_share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    firsts = np.arange(blocks, dtype=np.uint32) * np.uint32(size)
    result = run(shared, (jax.tree.map(split, items), firsts))
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * size, *leaf.shape[2:])[:count], result)
