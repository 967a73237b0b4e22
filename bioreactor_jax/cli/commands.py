"""The commands, in the order of the help. Each is a module with `add_arguments` and `run`."""

from bioreactor_jax.cli import analyze, demo, estimate, fit, inspect, models, simulate

COMMANDS = (simulate, estimate, fit, analyze, inspect, models, demo)
