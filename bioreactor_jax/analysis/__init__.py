"""What follows from a model before there are any data."""

from bioreactor_jax.analysis.equilibria import equilibria, operating_diagram
from bioreactor_jax.analysis.identifiability import identifiability
from bioreactor_jax.analysis.observability import excitation, observability, sufficient_sensors
from bioreactor_jax.analysis.reduction import reduce
from bioreactor_jax.analysis.stoichiometry import balances, bounds, invariants

__all__ = [
    "balances",
    "bounds",
    "equilibria",
    "excitation",
    "identifiability",
    "invariants",
    "observability",
    "operating_diagram",
    "reduce",
    "sufficient_sensors",
]
