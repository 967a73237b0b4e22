"""Say which parameters the model's sensors could ever determine."""

import argparse
from typing import Any

from bioreactor_jax.analysis.identifiability import identifiability
from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.output import Output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    listed: dict[str, Any] = {"type": shared.names, "action": "extend", "metavar": "NAMES"}
    parser.add_argument("--free", **listed, help="the unknowns, such as Ks,X.initial (default: all parameters)")
    parser.add_argument("--sensors", **listed, help="the sensors in use (default: all)")
    shared.add_common(parser)


def run(options: argparse.Namespace) -> None:
    model, output = shared.chosen_model(options), Output(options, [], ())
    result = identifiability(model, options.free, sensors=options.sensors)
    output.write(
        f"Analysis of {model.name}",
        {"sensors": ", ".join(options.sensors or model.sensors), "rank": f"{result.rank} of {len(result.free)}"},
        summary=str(result),
        content={"identifiability": result._asdict()},
        texts={},
        sections=lambda report: [
            report.Section("Structural identifiability", listing=str(result)),
            report.model_section(model),
        ],
        warnings=(),
        notes=result.limits,
    )
