"""Warn of a model whose changes of volume create or destroy matter."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.expression import ZERO, name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import build_timeline


def volume_warnings(model: Model, runs: Sequence[Experiment]) -> list[str]:
    declaration = model.structure.declaration
    if "volume" not in declaration["reactor"] or not declaration["species"]:
        return []
    model, runs = jax.device_get((model, runs))
    with np.errstate(all="ignore"):
        return list(dict.fromkeys([*_of_model(model), *(text for run in runs for text in _of_run(model, run))]))


def _of_model(model: Model) -> Iterator[str]:
    structure, volume = model.structure, model.states.index(VOLUME)
    species, derivatives = structure.declaration["species"], structure.declaration["derivatives"]
    untouched = [title for title in species if title not in derivatives]
    if structure.extra_drift[volume] != structure.volume_change and untouched:
        yield (
            f"[derivatives] changes V and leaves the concentration of {', '.join(untouched)} as it is, so matter is "
            "made or lost with the volume. Write `evaporation` for water, `outflow` for broth, or a feed."
        )
    for title, event in structure.events.items():
        changes = dict(event.assignments)
        undiluted = [other for other in species if model.states.index(other) not in changes]
        if volume in changes and undiluted and VOLUME in changes[volume].names:
            scope = dynamics.evaluate(model, dynamics.initial_state(model, xp=np), 0.0, np)
            if np.any(scope(changes[volume] - name(VOLUME)) > 0):
                yield (
                    f"The event '{title}' raises V and does not dilute {', '.join(undiluted)}, so matter is made. "
                    "Set these too."
                )


def _of_run(model: Model, run: Experiment) -> Iterator[str]:
    species = model.structure.declaration["species"]
    if any(event.add.get(VOLUME, 0) > 0 and not species.keys() <= {*event.add, *event.set} for event in run.events):
        yield "An event adds to V and dilutes nothing, so matter is made. Write it as a `dose`."
    if not any("washout" in entry for entry in species.values()):
        return
    model = run.applied_to(model)
    held = [title for title, entry in species.items() if "washout" in entry and np.any(model[f"{title}.washout"] != 1)]
    if held and model.structure.dilution is not None and _volume_changes(model, run):
        yield (
            f"`washout` also keeps {', '.join(held)} from being diluted as the volume changes, so matter is made or "
            "lost. For cells that a filter holds back, write `retained`."
        )


def _volume_changes(model: Model, run: Experiment) -> bool:
    """Return whether the flows change the volume, at the initial state, under any of the run's input values."""
    structure, time = model.structure, np.zeros(1)
    if not model.varied and len(run.times):
        knots = build_timeline(model, run).knots
        model, time = knots.before(model), (knots.start + knots.time) / 2
    scope = dynamics.evaluate(model, dynamics.initial_state(model, xp=np), time, np)
    inflow = scope((structure.dilution or ZERO) * name(VOLUME))
    return bool(np.any(np.abs(scope(structure.volume_change)) > 1e-9 * np.abs(inflow)))
