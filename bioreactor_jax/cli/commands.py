"""The commands, in the order of the help. Each is a module with `add_arguments` and `run`."""

from bioreactor_jax.cli import (
    analyze,
    control,
    demo,
    design,
    devices,
    estimate,
    fit,
    inspect,
    models,
    optimise,
    rates,
    simulate,
    watch,
)

COMMANDS = (simulate, estimate, watch, fit, rates, analyze, design, optimise, control, inspect, models, devices, demo)
