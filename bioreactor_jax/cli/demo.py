"""Simulate a digester, fit its kinetics, track its biomasses, forecast an overload and decide how to meet it."""

import argparse
from types import ModuleType

import jax
import numpy as np

from bioreactor_jax import filters
from bioreactor_jax.cli import live_demo
from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.fit_outputs import fit_content
from bioreactor_jax.cli.optimise import optimum_content
from bioreactor_jax.cli.output import Output
from bioreactor_jax.filters.estimation import estimate
from bioreactor_jax.identification.fitting import fit
from bioreactor_jax.identification.prediction import fitted_curves
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.identification.summary import FitSummary
from bioreactor_jax.identification.validation import fit_errors
from bioreactor_jax.io.model_file import model_text
from bioreactor_jax.io.result_files import csv_text
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.planning.optimising import optimise
from bioreactor_jax.planning.optimum import Optimum
from bioreactor_jax.results.simulation import Simulation
from bioreactor_jax.simulation.ensemble import simulate
from bioreactor_jax.simulation.measurement import measure

DAYS, FORECAST_DAYS, PATHS, PARTICLES, STEP = 30, 20, 10_000, 4000, 0.01
FREE = ("mu1_max", "Ks1", "mu2_max", "Ks2")
FEED = {"D": [[0, 0.3], [8, 0.55], [16, 0.4], [24, 0.6]], "S1_in": [[0, 10], [12, 15], [20, 8]]}
OVERLOAD = {"D": 0.92, "S1_in": 22, "S2_in": 130}
SOUR = 100  # mmol/L of volatile fatty acids, twice the level at which they begin to inhibit
SAFE = 30  # mmol/L of volatile fatty acids that an operator would allow


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(model="am2")
    parser.add_argument("--live", action="store_true", help="instead, play a simulated fed-batch quickly and watch it")
    parser.add_argument(
        "--duration", type=shared.positive, metavar="SECONDS", help="the seconds that --live takes (default 90)"
    )
    shared.add_common(parser)


def _forecast(fitted: Fit, today: dict[str, float], key: jax.Array, seed: int) -> Simulation:
    """Forecast from today's estimate, giving each path its own draw of the fitted kinetics."""
    law = FitSummary.of(fitted, []).gaussian(list(FREE)).checked()
    model = fitted.model.set(today | law.draws(PATHS, np.random.default_rng(seed), fresh=True))
    return jax.device_get(simulate(model, np.linspace(0, FORECAST_DAYS, 41), method="sde", dt=STEP, key=key))


def _decision(fitted: Fit, today: dict[str, float], seed: int) -> Optimum:
    tables = fitted.model.set(today).declaration()
    tables["variables"]["treated"], tables["derivatives"]["treated"] = {"initial": 0, "unit": "volumes"}, "D"
    return optimise(
        Model(**tables),
        maximise="treated",
        until=FORECAST_DAYS,
        inputs={"D": {"between": (0, OVERLOAD["D"]), "count": 4}},
        constraints=[f"S2 <= {SAFE}"],
        present=Experiment(inputs={"D": [[0, OVERLOAD["D"]]]}),
        uncertainty=fitted,
        method="sde",
        dt=2 * STEP,
        draws=64,
        solver="explicit",
        starts=4,
        key=seed,
    )


def run(options: argparse.Namespace) -> None:
    if options.live:
        return live_demo.run(options)
    shared.refuse(options, ["--duration"], "the demo without --live", "the live demo")
    plant = shared.chosen_model(argparse.Namespace(model="am2", set=["noise.size=1e5", *options.set]))
    output = Output(options, [], ("states.csv", "model.toml", "simulated_data.csv"))
    keys = jax.random.split(jax.random.key(options.seed), 4)

    print(f"1/5 Simulating {DAYS} days of a digester. All data in this demo are simulated.", flush=True)
    known = plant.set({f"{name}.sd": 0 for name in plant.states})
    times, feed = np.arange(1, 2 * DAYS + 1) / 2, Experiment(inputs=FEED)
    truth = jax.device_get(
        simulate(known, times, experiment=feed, method="sde", paths=1, dt=STEP, key=keys[0], quantiles=())
    )
    data = jax.device_get(measure(truth, key=keys[1]))

    print("2/5 Fitting its kinetics from a poor guess.", flush=True)
    guess = plant.set({name: plant[name] * factor for name, factor in zip(FREE, (0.6, 1.8, 1.5, 0.5), strict=True)})
    fitted = fit(guess, data, FREE, starts=8, key=options.seed)

    print("3/5 Tracking the two biomasses, which no sensor measures.", flush=True)
    tracked = jax.device_get(estimate(fitted.model, data, filters.particle(PARTICLES, dt=STEP), key=keys[2]))
    errors = {name: np.sqrt(np.mean((tracked.mean[name] - truth.mean[name]) ** 2)) for name in ("X1", "X2")}

    print(f"4/5 Forecasting an overload with {PATHS} paths.", flush=True)
    today = {f"{name}.initial": tracked.mean[name][-1] for name in fitted.model.states}
    today |= {f"{name}.sd": tracked.sd[name][-1] for name in fitted.model.states} | OVERLOAD
    forecast = _forecast(fitted, today, keys[3], options.seed)
    risk = float(np.mean(forecast.final["S2"] > SOUR))
    tracking = f"The biomasses are tracked to {errors['X1']:.2g} and {errors['X2']:.2g} g/L (RMSE)."
    verdict = f"After {FORECAST_DAYS} days of overload, {risk:.0%} of the paths have soured (S2 above {SOUR} mmol/L)."

    print("5/5 Choosing the flow that treats most of it, and stays safe.\n", flush=True)
    plan = _decision(fitted, today, options.seed)
    (volume, *_), kept = (
        plan.scores["optimal"].objective,
        {name: own.all_kept.value for name, own in plan.scores.items()},
    )
    decision = (
        f"Decision: set D to {', '.join(f'{flow:.2f}' for flow in plan.choices.values())} per day, in equal steps. "
        f"That treats {volume:.1f} reactor volumes, and keeps S2 below {SAFE} mmol/L "
        f"in {kept['optimal']:.0%} of fresh draws. The plan that ignores the uncertainty "
        f"does so in {kept['nominal']:.0%}."
    )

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
            report.Section("How to meet it", decision),
            *report.optimum_sections(plan),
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
        summary=f"{fitted!r}\n{tracking}\n{verdict}\n{decision}",
        content=fit_content(fitted)
        | {
            "simulated": True,
            "biomass_rmse": errors,
            "probability_of_souring": risk,
            "decision": optimum_content(plan),
        },
        texts={
            "simulated_data.csv": csv_text(columns),
            "model.toml": model_text(fitted.model),
            "states.csv": csv_text(tracked.columns()),
        },
        sections=sections,
        warnings=[*fitted.warnings, *tracked.warnings, *forecast.warnings],
        notes=["The data are simulated from the catalog's am2 model. No real plant was measured.", *plan.warnings],
    )
