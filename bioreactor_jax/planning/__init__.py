"""The parts of `design`: the Fisher information of an experiment, and the criteria that judge it."""

from bioreactor_jax.planning.criteria import criterion
from bioreactor_jax.planning.sensitivity import information

__all__ = ["criterion", "information"]
