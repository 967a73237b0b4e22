"""Plots, notebook displays and the HTML report."""

from typing import TYPE_CHECKING

from bioreactor_jax import views
from bioreactor_jax.model.model import Model
from bioreactor_jax.report import display
from bioreactor_jax.results.base import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _figure(result: Result) -> "Figure":
    from bioreactor_jax.report.figures import plot_result  # Matplotlib is slow to import.

    return plot_result(result)


views.figure_of.register(Result, _figure)
views.html_of.register(Result, display.result_html)
views.html_of.register(Model, display.model_html)
