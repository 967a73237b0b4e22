"""The status and step statistics of each path."""

import enum
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Status(enum.IntEnum):
    """How a path ended. A failed path is NaN from then on, and the other paths go on."""

    OK = 0
    NOT_FINITE = 1
    TOO_MANY_STEPS = 2


class Health(NamedTuple):
    """The status and step statistics of each path."""

    status: jax.Array
    clipped: jax.Array  # Steps at which a species had to be held at zero.
    coarseness: jax.Array  # The largest ratio of a step to the longest acceptable one.
    steps: jax.Array  # Adaptive steps taken, or Gillespie's events. A float, so that it cannot overflow.
    log_probability: Any = None  # Zero, with the derivative of the log-probability of the jumps that were drawn.

    @classmethod
    def fresh(cls, shape: tuple[int, ...], xp: ModuleType = jnp) -> "Health":
        return cls(*(xp.zeros(shape, kind) for kind in (np.int32, np.int32, np.float32, np.float32)))

    def then(self, later: "Health") -> "Health":
        return Health(
            jnp.where(self.status == 0, later.status, self.status),
            self.clipped + later.clipped,
            jnp.fmax(self.coarseness, later.coarseness),
            self.steps + later.steps,
            later.log_probability if self.log_probability is None else self.log_probability + later.log_probability,
        )

    def overall(self, axis: int | None = None) -> "Health":
        """Reduce to one record, over all paths or over those along an axis."""
        status, coarseness, steps = (part.max(axis) for part in (self.status, self.coarseness, self.steps))
        return Health(status, self.clipped.sum(axis, np.int32), coarseness, steps)

    def checked(self, finite: jax.Array) -> "Health":
        """Mark the paths that are not `finite` as failed, unless they have failed already."""
        return self._replace(status=jnp.where((self.status == 0) & ~finite, np.int32(Status.NOT_FINITE), self.status))

    def clipping(self, clipped: jax.Array) -> "Health":
        return self._replace(clipped=self.clipped + clipped)
