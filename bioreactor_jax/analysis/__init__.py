"""What follows from a model before there are any data."""

from bioreactor_jax.analysis.equilibria import equilibria, operating_diagram
from bioreactor_jax.analysis.identifiability import identifiability
from bioreactor_jax.analysis.observability import excitation, observability, sufficient_sensors
from bioreactor_jax.analysis.reduction import reduce
from bioreactor_jax.analysis.sobol import Sensitivity, sensitivity
from bioreactor_jax.analysis.specific_rates import SpecificRates, specific_rates
from bioreactor_jax.analysis.stoichiometry import balances, bounds, invariants

__all__ = [
    "Sensitivity",
    "SpecificRates",
    "balances",
    "bounds",
    "equilibria",
    "excitation",
    "identifiability",
    "invariants",
    "observability",
    "operating_diagram",
    "reduce",
    "sensitivity",
    "specific_rates",
    "sufficient_sensors",
]
