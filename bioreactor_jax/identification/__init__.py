"""Beyond `fit`: how well the data determine the values, and which model they favour."""

from bioreactor_jax.identification.bootstrap import bootstrap
from bioreactor_jax.identification.comparison import compare, evaluate, split
from bioreactor_jax.identification.for_estimation import for_estimation
from bioreactor_jax.identification.posterior import posterior
from bioreactor_jax.identification.prediction import predict
from bioreactor_jax.identification.profiles import contour, profile
from bioreactor_jax.identification.regression import regress, regress_in_stages

__all__ = [
    "bootstrap",
    "compare",
    "contour",
    "evaluate",
    "for_estimation",
    "posterior",
    "predict",
    "profile",
    "regress",
    "regress_in_stages",
    "split",
]
