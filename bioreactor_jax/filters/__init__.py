"""Estimators of the hidden state. Pass one to `estimate`, or call its `init` and `step` yourself."""

from bioreactor_jax.filters.bootstrap import particle

__all__ = ["particle"]
