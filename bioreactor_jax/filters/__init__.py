"""Estimators of the hidden state. Pass one to `estimate`, or call its `init` and `step` yourself."""

from bioreactor_jax.filters.bank import bank
from bioreactor_jax.filters.bound import cramer_rao
from bioreactor_jax.filters.horizon import moving_horizon
from bioreactor_jax.filters.kalman import cubature, ekf, gauss_hermite, ukf
from bioreactor_jax.filters.live import next_knot
from bioreactor_jax.filters.particles import particle
from bioreactor_jax.filters.state_space import StateSpace

__all__ = [
    "StateSpace",
    "bank",
    "cramer_rao",
    "cubature",
    "ekf",
    "gauss_hermite",
    "moving_horizon",
    "next_knot",
    "particle",
    "ukf",
]
