"""The default figure of each kind of result."""

from typing import Any

from matplotlib.figure import Figure

from bioreactor_jax.analysis.sobol import Sensitivity
from bioreactor_jax.analysis.specific_rates import SpecificRates
from bioreactor_jax.identification.chains import Posterior
from bioreactor_jax.identification.each import Fits
from bioreactor_jax.identification.prediction import fitted_curves
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.identification.validation import Assessment
from bioreactor_jax.planning.optimum import Optimum
from bioreactor_jax.planning.result import Design
from bioreactor_jax.report import optimum_plots, plate_plots, plots, run_plots


def plot_result(result: Any) -> Figure:
    """Plot a result. The figure is made through pyplot, so that a notebook or `pyplot.show()` displays it."""
    from matplotlib import pyplot

    new = pyplot.figure
    if isinstance(result, Fit | Assessment):
        curves, label = (fitted_curves(result), "fit") if isinstance(result, Fit) else (result.curves, "predicted")
        return run_plots.curves_figure(result.model, result.experiments, curves, label, new)
    if isinstance(result, Fits):
        return plate_plots.values_figure(result, new)
    if isinstance(result, SpecificRates):
        return run_plots.rates_figure([result], new)
    if isinstance(result, Optimum):
        return optimum_plots.optimum_figure(result, new)
    if isinstance(result, Sensitivity):
        return plots.sensitivity_figure(result, new)
    if isinstance(result, Posterior):
        return plots.posterior_figure(result, new)
    return (plots.design_figure if isinstance(result, Design) else plots.states_figure)(result, new)
