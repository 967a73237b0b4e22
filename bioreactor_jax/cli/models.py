"""List the catalog, or print one of its models to edit."""

import argparse
import sys

from bioreactor_jax import catalog
from bioreactor_jax.errors import InputError
from bioreactor_jax.io.exchange.sbml_writer import sbml_text
from bioreactor_jax.io.model_file import load_model
from bioreactor_jax.storage import files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="print this model's file")
    parser.add_argument("--sbml", action="store_true", help="print it as SBML; NAME may then be a model file too")


def _print_sbml(name: str | None) -> None:
    if name is None:
        raise InputError("--sbml needs a model, as in: bioreactor models am2 --sbml > am2.xml")
    text, notes = sbml_text(load_model(name))
    print(text.encode("ascii", "xmlcharrefreplace").decode(), end="")  # ASCII works in any terminal encoding.
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)


def run(options: argparse.Namespace) -> None:
    if options.sbml:
        _print_sbml(options.name)
        return
    texts = {
        name: catalog.path(name).read_text("utf-8") for name in ([options.name] if options.name else catalog.names())
    }
    if options.name:
        print(texts[options.name], end="")
        return
    for name, text in texts.items():
        print(f"{name:{max(map(len, texts))}}  {files.parse_toml(text)['name']}")
    print("\nTo edit one: bioreactor models NAME > my_model.toml")
