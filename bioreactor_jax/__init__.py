"""Simulate, track and fit bioreactor models under uncertainty."""

from bioreactor_jax import analysis, controllers, core, filters, identification, observers, planning
from bioreactor_jax import report as report  # It registers the plots and displays.
from bioreactor_jax.controllers.result import ClosedLoop
from bioreactor_jax.controllers.running import control
from bioreactor_jax.errors import BioreactorWarning, InputError, NumericalError
from bioreactor_jax.filters.estimation import estimate
from bioreactor_jax.filters.forecasting import forecast
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.identification.fitting import fit
from bioreactor_jax.identification.likelihood import log_likelihood
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.io.exchange.petab import load_petab
from bioreactor_jax.io.experiment_file import load_experiment, load_experiments
from bioreactor_jax.io.experiment_writer import save_experiment
from bioreactor_jax.io.model_file import load_model, save_model
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.tanks import connect, fixed_bed
from bioreactor_jax.planning.designing import design
from bioreactor_jax.planning.optimising import optimise
from bioreactor_jax.planning.optimum import Optimum
from bioreactor_jax.planning.result import Design
from bioreactor_jax.results.health import Status
from bioreactor_jax.results.simulation import Simulation
from bioreactor_jax.settings import configure
from bioreactor_jax.simulation.ensemble import simulate
from bioreactor_jax.simulation.measurement import measure
from bioreactor_jax.version import VERSION

__version__ = VERSION

__all__ = [
    "BioreactorWarning",
    "ClosedLoop",
    "Design",
    "Estimate",
    "Experiment",
    "Fit",
    "InputError",
    "Model",
    "NumericalError",
    "Optimum",
    "Simulation",
    "Status",
    "analysis",
    "configure",
    "connect",
    "control",
    "controllers",
    "core",
    "design",
    "estimate",
    "filters",
    "fit",
    "fixed_bed",
    "forecast",
    "identification",
    "load_experiment",
    "load_experiments",
    "load_model",
    "load_petab",
    "log_likelihood",
    "measure",
    "observers",
    "optimise",
    "planning",
    "save_experiment",
    "save_model",
    "simulate",
]
