"""The checkpoints of a loop: the states that its reverse pass stores."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bioreactor_jax.numerics.trees import PyTree

# The store holds as many states as fit in this many bytes, within the two limits.
STORE_BYTES, FEWEST_KEPT, MOST_KEPT = 2**17, 12, 1024


class Store(NamedTuple):
    """A stack of states, each with the number of steps that led to it."""

    states: PyTree
    numbers: Array
    top: Array

    @classmethod
    def of(cls, first: PyTree, fewest: int) -> "Store":
        size = int(np.clip(STORE_BYTES // sum(leaf.nbytes for leaf in jax.tree.leaves(first)), fewest, MOST_KEPT))
        states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), first)
        return cls(states, jnp.zeros(size, np.int32), jnp.zeros((), np.int32))

    @property
    def free(self) -> Array:
        """The number of free slots. One slot is reserved as scratch, which saves a branch around each write."""
        return len(self.numbers) - 2 - self.top

    def last(self) -> tuple[PyTree, Array]:
        index = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(lambda leaf: index(leaf, self.top), (self.states, self.numbers))

    def pushed(self, state: PyTree, number: Array, wanted: Array) -> "Store":
        write = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
        states, numbers = jax.tree.map(lambda all_, one: write(all_, one, self.top + 1), self[:2], (state, number))
        return Store(states, numbers, self.top + wanted)

    def spacing(self, steps: Array) -> Array:
        """Return the number of steps between stored states, so that `steps` are recomputed as few times as possible."""
        passes = np.arange(1, 17, dtype=np.int32)
        parts = jnp.maximum(self.free // passes, 1) + 1
        enough = (parts.astype(np.float32) ** passes.astype(np.float32) >= steps) | (passes == passes[-1])
        return jnp.maximum(-(-steps // parts[jnp.argmax(enough)]), 1)
