"""`bioreactor analyze --sensitivity`."""

import argparse

import numpy as np

from bioreactor_jax.analysis import sensitivity
from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.output import Output
from bioreactor_jax.cli.simulate import output_times
from bioreactor_jax.errors import InputError
from bioreactor_jax.io.result_files import csv_text

FLAGS = ("--until", "--every", "--bounds", "--samples")
TIMES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("global sensitivity, in place of the other analyses").add_argument
    add("--sensitivity", metavar="FORMULA", help="find which of the --free names matter most for this formula")
    add("--until", type=shared.positive, metavar="T", help="the last time (default: the experiment's)")
    add("--every", type=shared.positive, metavar="DT", help=f"the time between rows (default T/{TIMES})")
    add(
        "--bounds",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="the range of a name, in place of the model's bounds",
    )
    add("--samples", type=shared.count, default=8192, metavar="N", help="Sobol points (default 8192)")


def run(options: argparse.Namespace) -> None:
    shared.refuse(options, ["--sensors", "--diagram", "--fast", "--window"], "--sensitivity", "the other analyses")
    model = shared.chosen_model(options)
    experiment = shared.chosen_experiment(options.experiment, model, options) if options.experiment else None
    until = options.until or (np.max(experiment.times, initial=0) if experiment else 0)
    if not until or not options.free:
        raise InputError("say how long to simulate and what is uncertain, as in: --until 10 --free mu_max,Ks")
    output = Output(options, [options.experiment] * bool(experiment), ["sensitivity.csv"])
    settings = {"bounds": shared.ranges("--bounds", options.bounds), "samples": options.samples, "key": options.seed}
    times = output_times(until, options.every or until / TIMES)
    result = sensitivity(
        model, options.sensitivity, times, options.free, experiment=experiment, **settings, progress=True
    )
    output.write(
        f"Global sensitivity of {model.name}",
        {"formula": result.formula, "runs": result.runs},
        summary=repr(result),
        content={"sensitivity": result.to_dataframe().to_dict("index"), "distributions": result.distributions},
        texts={"sensitivity.csv": csv_text(result.columns())},
        sections=lambda report: [*report.sensitivity_sections(result), report.model_section(model)],
        warnings=result.warnings,
        notes=experiment.notes if experiment else (),
    )
