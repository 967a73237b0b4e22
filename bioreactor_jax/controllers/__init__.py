"""Controllers derived from the model. Pass one to `control`, or call its `init` and `step` yourself."""

from bioreactor_jax.controllers.adaptive import adaptive
from bioreactor_jax.controllers.linearising import linearising
from bioreactor_jax.controllers.predictive import predictive
from bioreactor_jax.controllers.proportional_integral import pi

__all__ = ["adaptive", "linearising", "pi", "predictive"]
