"""List the catalog, or print one of its models to edit."""

import argparse

from bioreactor_jax import catalog
from bioreactor_jax.storage import files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="print this model's file")


def run(options: argparse.Namespace) -> None:
    texts = {
        name: catalog.path(name).read_text("utf-8") for name in ([options.name] if options.name else catalog.names())
    }
    if options.name:
        print(texts[options.name], end="")
        return
    for name, text in texts.items():
        print(f"{name:{max(map(len, texts))}}  {files.parse_toml(text)['name']}")
    print("\nTo edit one: bioreactor models NAME > my_model.toml")
