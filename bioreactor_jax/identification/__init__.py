"""Tools that follow `fit`: how well the data determine the values, and which model the data favour."""

from bioreactor_jax.identification.bootstrap import bootstrap
from bioreactor_jax.identification.chains import Posterior
from bioreactor_jax.identification.comparison import compare, evaluate, split
from bioreactor_jax.identification.each import Fits, fit_each
from bioreactor_jax.identification.for_estimation import for_estimation
from bioreactor_jax.identification.named_laws import nearest_laws
from bioreactor_jax.identification.network_fit import NetworkFit
from bioreactor_jax.identification.population_fit import PopulationFit
from bioreactor_jax.identification.posterior import posterior
from bioreactor_jax.identification.prediction import predict
from bioreactor_jax.identification.profiles import contour, profile
from bioreactor_jax.identification.regression import regress, regress_in_stages
from bioreactor_jax.identification.validation import Assessment, assess, validate

__all__ = [
    "Assessment",
    "Fits",
    "NetworkFit",
    "PopulationFit",
    "Posterior",
    "assess",
    "bootstrap",
    "compare",
    "contour",
    "evaluate",
    "fit_each",
    "for_estimation",
    "nearest_laws",
    "posterior",
    "predict",
    "profile",
    "regress",
    "regress_in_stages",
    "split",
    "validate",
]
