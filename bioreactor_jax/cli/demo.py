"""Simulate a digester, fit its kinetics, track its biomasses and forecast an overload."""

import argparse
from types import ModuleType

import jax
import numpy as np

from bioreactor_jax import filters
from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.fit_outputs import fit_content
from bioreactor_jax.cli.output import Output
from bioreactor_jax.filters.estimation import estimate
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.identification.fitting import fit
from bioreactor_jax.identification.prediction import fitted_curves
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.identification.validation import fit_errors
from bioreactor_jax.io.model_file import model_text
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.results.simulation import Simulation
from bioreactor_jax.simulation.ensemble import simulate
from bioreactor_jax.simulation.measurement import measure

DAYS, FORECAST_DAYS, PATHS, PARTICLES, STEP = 30, 20, 10_000, 4000, 0.01
FREE = ("mu1_max", "Ks1", "mu2_max", "Ks2")
FEED = {"D": [[0, 0.3], [8, 0.55], [16, 0.4], [24, 0.6]], "S1_in": [[0, 10], [12, 15], [20, 8]]}
OVERLOAD = {"D": 0.92, "S1_in": 22, "S2_in": 130}
SOUR = 100  # mmol/L of volatile fatty acids, twice the level at which they begin to inhibit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(model="am2")
    shared.add_common(parser)


def _forecast(fitted: Fit, tracked: Estimate, key: jax.Array, seed: int) -> Simulation:
    """From today's estimate, with each path given its own draw of the fitted kinetics."""
    today = {f"{name}.initial": tracked.mean[name][-1] for name in fitted.model.states}
    today |= {f"{name}.sd": tracked.sd[name][-1] for name in fitted.model.states}
    best = np.array(list(fitted.values.values()))
    relative = np.nan_to_num(fitted.covariance) / np.outer(best, best)
    draws = best * np.exp(np.random.default_rng(seed).multivariate_normal(0 * best, relative, PATHS))
    model = fitted.model.set(today | OVERLOAD | dict(zip(FREE, draws.T, strict=True)))
    return jax.device_get(simulate(model, np.linspace(0, FORECAST_DAYS, 41), method="sde", dt=STEP, key=key))


def run(options: argparse.Namespace) -> None:
    plant = shared.chosen_model(argparse.Namespace(model="am2", set=["noise.size=1e5", *options.set]))
    output = Output(options, [], ("states.csv", "model.toml", "simulated_data.csv"))
    keys = jax.random.split(jax.random.key(options.seed), 4)

    print(f"1/4 Simulating {DAYS} days of a digester. All data in this demo are simulated.", flush=True)
    known = plant.set({f"{name}.sd": 0 for name in plant.states})
    times, feed = np.arange(1, 2 * DAYS + 1) / 2, Experiment(inputs=FEED)
    truth = jax.device_get(
        simulate(known, times, experiment=feed, method="sde", paths=1, dt=STEP, key=keys[0], quantiles=())
    )
    data = jax.device_get(measure(truth, key=keys[1]))

    print("2/4 Fitting its kinetics from a poor guess.", flush=True)
    guess = plant.set({name: plant[name] * factor for name, factor in zip(FREE, (0.6, 1.8, 1.5, 0.5), strict=True)})
    fitted = fit(guess, data, FREE, starts=8, key=options.seed)

    print("3/4 Tracking the two biomasses, which no sensor measures.", flush=True)
    tracked = jax.device_get(estimate(fitted.model, data, filters.particle(PARTICLES, dt=STEP), key=keys[2]))
    errors = {name: np.sqrt(np.mean((tracked.mean[name] - truth.mean[name]) ** 2)) for name in ("X1", "X2")}

    print(f"4/4 Forecasting an overload with {PATHS} paths.\n", flush=True)
    forecast = _forecast(fitted, tracked, keys[3], options.seed)
    risk = float(np.mean(forecast.final["S2"] > SOUR))
    tracking = f"The biomasses are tracked to {errors['X1']:.2g} and {errors['X2']:.2g} g/L (RMSE)."
    verdict = f"After {FORECAST_DAYS} days of overload, {risk:.0%} of the paths have soured (S2 above {SOUR} mmol/L)."

    def sections(report: ModuleType) -> list:
        from bioreactor_jax.report.fit_sections import fit_sections

        curves = fitted_curves(fitted)
        values, *rest = fit_sections(fitted, curves, fit_errors(fitted, curves), options.seed)[:3]
        true_values = ["simulated truth", *(plant[name] for name in FREE)]
        values.table = [[row[0], true, *row[1:]] for row, true in zip(values.table, true_values, strict=True)]
        change = ", ".join(f"{name} = {value}" for name, value in OVERLOAD.items())
        outlook = (
            f"From the last estimate on, {change}. The bands hold process noise and the fit's uncertainty. {verdict}"
        )
        return [
            values,
            *rest,
            report.Section("Hidden states", tracking, report.plots.states_figure(tracked, truth=truth)),
            report.Section("Forecast of an overload", outlook, report.plots.states_figure(forecast)),
            report.model_section(fitted.model),
        ]

    columns = {"time": data.times, **data.samples}
    for name, (switches, values) in data.schedules.items():
        columns[name] = values[np.searchsorted(switches, data.times, "right") - 1]
    start = {"time": 0.0} | {name: schedule.values[0] for name, schedule in data.schedules.items()}
    columns = {name: np.append(start.get(name, np.nan), column) for name, column in columns.items()}
    output.write(
        "Demo: a simulated digester",
        {"data": "simulated", "readings": fitted.readings, "particles": PARTICLES, "forecast paths": PATHS},
        summary=f"{fitted!r}\n{tracking}\n{verdict}",
        content=fit_content(fitted) | {"simulated": True, "biomass_rmse": errors, "probability_of_souring": risk},
        texts={
            "simulated_data.csv": csv_text(columns),
            "model.toml": model_text(fitted.model),
            "states.csv": csv_text(tracked.columns()),
        },
        sections=sections,
        warnings=[*fitted.warnings, *tracked.warnings, *forecast.warnings],
        notes=["The data are simulated from the catalog's am2 model. No real plant was measured."],
    )
