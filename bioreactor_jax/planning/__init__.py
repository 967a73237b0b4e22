"""Beneath `design`: the information that an experiment holds, and the criteria that judge it."""

from bioreactor_jax.planning.criteria import criterion
from bioreactor_jax.planning.sensitivity import information

__all__ = ["criterion", "information"]
