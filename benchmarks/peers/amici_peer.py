"""A published estimation problem in AMICI: C++ from the SBML, and CVODES with forward sensitivities on all cores."""

import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from amici.importers.petab.v1 import import_petab_problem
from amici.sim import sundials
from amici.sim.sundials.petab.v1 import create_edatas, fill_in_parameters
from amici.sim.sundials.petab.v1._parameter_mapping import create_parameter_mapping
from petab.v1 import Problem, flatten_timepoint_specific_output_overrides, load_yaml
from petab.v1.lint import measurement_table_has_timepoint_specific_mappings

from benchmarks.problem import displaced, petab_file, scored_within


def published(name: str, error: float) -> Callable:
    """The parameters are mapped beforehand, so that only AMICI's compiled part is timed."""
    logging.disable(logging.WARNING)
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # For its SWIG.
    index = load_yaml(petab_file(name))
    index["problems"][0].pop("visualization_files", None)  # Not all of them are among the data.
    problem = Problem.from_yaml(index, base_path=str(petab_file(name).parent))
    if measurement_table_has_timepoint_specific_mappings(problem.measurement_df, True):
        flatten_timepoint_specific_output_overrides(problem)
    free, table = problem.x_free_ids, problem.parameter_df
    table.loc[free, "parameterScale"] = "log"
    model = import_petab_problem(problem, Path(sys.prefix, "models", name), verbose=False)
    conditions = problem.get_simulation_conditions_from_measurement_df()
    runs = create_edatas(model, problem, conditions)
    mapping = create_parameter_mapping(problem, conditions, True, model)
    values = dict(zip(problem.x_ids, problem.x_nominal_scaled, strict=True))
    values |= dict(zip(free, displaced(table.loc[free, "nominalValue"].to_numpy()), strict=True))
    used = {key: value for key, value in values.items() if key in mapping.free_symbols}
    fill_in_parameters(runs, used, True, mapping, model)
    own = model.get_free_parameter_ids()
    placings = [
        np.array([[mapped.map_sim_var[own[index]] == key for index in run.plist] for key in free], float)
        for run, mapped in zip(runs, mapping, strict=True)
    ]
    solver = model.create_solver()
    solver.set_sensitivity_order(sundials.SensitivityOrder.first)
    solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
    solver.set_max_steps(10**5)
    # Conserved sums make the Jacobian singular at a steady state.
    model.set_steady_state_sensitivity_mode(sundials.SteadyStateSensitivityMode.integrationOnly)
    model.set_steady_state_computation_mode(sundials.SteadyStateComputationMode.integrationOnly)

    def scored(rtol: float) -> np.ndarray:
        solver.set_relative_tolerance(rtol)
        solver.set_absolute_tolerance(rtol)  # Its default of 1e-16 is far slower.
        results = sundials.run_simulations(model, solver, runs, num_threads=os.cpu_count())
        gradient = sum(placing @ result.sllh for placing, result in zip(placings, results, strict=True))
        return np.append(sum(result.llh for result in results), gradient)

    return scored_within(scored, error)
