"""Deterministic estimators, most of which need no kinetics. Pass one to `estimate`, or call its `init` and `step`."""

from bioreactor_jax.observers.algebraic import algebraic
from bioreactor_jax.observers.asymptotic import asymptotic
from bioreactor_jax.observers.extended import kalman, luenberger
from bioreactor_jax.observers.interval import interval
from bioreactor_jax.observers.rates import rates
from bioreactor_jax.observers.yields import yields

__all__ = ["algebraic", "asymptotic", "interval", "kalman", "luenberger", "rates", "yields"]
