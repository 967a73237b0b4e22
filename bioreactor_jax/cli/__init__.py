"""The `bioreactor` command."""

import argparse
import atexit
import gc
import sys
import warnings
from collections.abc import Sequence

import jax

from bioreactor_jax.cli.commands import COMMANDS
from bioreactor_jax.cli.options import layout, typed_flags
from bioreactor_jax.cli.output import stop_printing
from bioreactor_jax.errors import BioreactorWarning, InputError, NumericalError
from bioreactor_jax.numerics import cluster, lifeline
from bioreactor_jax.numerics.programs import keep_programs
from bioreactor_jax.settings import configure
from bioreactor_jax.version import VERSION


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bioreactor", description="Model bioreactors under uncertainty.")
    parser.add_argument("--version", action="version", version=f"bioreactor_jax {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in COMMANDS:
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 0 success, 1 numerical failure, 2 bad input, 130 interrupted."""
    options = build_parser().parse_args(arguments)
    options.typed = typed_flags(sys.argv[1:] if arguments is None else arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        # Commands print their results' warnings themselves, once.
        with warnings.catch_warnings(action="ignore", category=BioreactorWarning):
            configure(**layout(options))
            if arguments is None:
                _tune_own_process()
            options.run(options)
    except InputError as error:
        return _fail(2, error)
    except NumericalError as error:
        return _fail(1, error)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return _fail(1, "out of memory. Ask for fewer paths, particles or times.")
    except BrokenPipeError:
        stop_printing()
    except KeyboardInterrupt:
        return _fail(130, "interrupted. Files that were already written are whole.")
    return 0


def _tune_own_process() -> None:
    """Apply process-wide settings, which would not suit a program that merely calls `main`."""
    # Garbage collection over the libraries' modules, while running and at exit, can take a sixth of a short command.
    gc.freeze()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if not cluster.has_joined():
        keep_programs()


def _fail(status: int, message: object) -> int:
    if cluster.has_joined():
        lifeline.end(status, message)
    print(f"error: {message}", file=sys.stderr)
    return status
