"""Run `optimise` on the rest of the run, starting from the latest estimate.

It runs in a separate process, so that readings are still taken in and its compiled programs do not accumulate.
"""

import json
import re
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located
from bioreactor_jax.filters.forecasting import drawn_states
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.io.experiment_writer import event_table
from bioreactor_jax.io.model_file import model_text, toml_value
from bioreactor_jax.io.plan_file import load_plan
from bioreactor_jax.live.outlook import PATHS, present_state
from bioreactor_jax.model.declaration import state_entries
from bioreactor_jax.model.delays import places
from bioreactor_jax.model.expression import TIME
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import timeline_from
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.planning.plan import Plan
from bioreactor_jax.storage import files

_TIME = re.compile(rf"(?<![\w.]){TIME}(?!\w)")
_LABELS = ("name", "description", "unit", "units", "time_unit", "trained")


class Advice(NamedTuple):
    """The plan found from the estimate at `time`. Each input is a list of [time, value], in the run's own time."""

    time: float
    goal: str = ""
    objective: float = np.nan
    inputs: Mapping[str, list[list[float]]] = {}
    warnings: Sequence[str] = ()
    failure: str | None = None


def checked_plan(path: Path, model: Model) -> dict[str, Any]:
    plan = load_plan(path, "until")
    with located(path):
        for key in (
            key for key in plan if plan[key] and key not in ("until", "inputs", "constraints", "final_constraints")
        ):
            raise InputError(f"a plan for the rest of a run takes no `{key}`. What is fixed belongs in the experiment.")
        inputs = checked_table(plan.get("inputs", {}))
        if (
            type(plan.get("until")) not in (int, float)
            or not inputs
            or not all(isinstance(own, dict) and "count" in own for own in inputs.values())
        ):
            raise InputError(
                "it needs the end of the run as `until`, and inputs such as { between = [0, 2], count = 5 }."
            )
        Plan.of(None, inputs, (), {}, plan["until"]).checked_model(model, name="plan")
    return {key: own for key, own in plan.items() if own}


def _later(value: Any, elapsed: str) -> Any:
    """Replace `t` by the name `elapsed` in every formula of a table, for a model whose time restarts at zero."""
    if isinstance(value, dict):
        return {key: own if key in _LABELS else _later(own, elapsed) for key, own in value.items()}
    if isinstance(value, list):
        return [_later(own, elapsed) for own in value]
    return _TIME.sub(elapsed, value) if isinstance(value, str) else value


def _state_now(estimate: Estimate, start: float) -> dict[str, tuple[float, float]]:
    """Return the mean and standard deviation of each state at the latest estimate."""
    model = estimate.model
    if not estimate.estimator.probabilistic:
        return {title: (own, 0.0) for title, own in present_state(estimate).items()}
    found = {title: (float(estimate.mean[title][-1]), float(estimate.sd[title][-1])) for title in estimate.mean}
    if set(model.states) - found.keys():
        drawn = jax.device_get(
            drawn_states(
                estimate.estimator, model, estimate.state, Stream.for_purpose(Purpose.FORECAST_PATHS, 0), PATHS, start
            )
        )
        found = {
            title: (float(own.mean()), float(own.std())) for title, own in zip(model.states, drawn, strict=True)
        } | found
    return found


def rest_of_run(estimate: Estimate, plan: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
    """Return the model and the plan for the rest of the run, with time zero moved to the latest estimate."""
    start, run, model = float(np.max(estimate.times)), estimate.experiment, estimate.model
    declaration, elapsed = model.declaration(), model.unused_name("run_time")
    declaration = _later(declaration | {"start": {}, "sensors": {}}, elapsed)
    declaration["expressions"][elapsed] = {"formula": f"{TIME} + {start!r}", "report": False}
    for entry in declaration["events"].values():
        entry["at_start"] = False
    state = _state_now(estimate, start)
    for title, entry in declaration["events"].items():
        if any(state[due][0] > -1 for due, *_ in places(title, entry)):
            raise InputError(f"the delayed event '{title}' may be pending, and no plan can be made until it fires.")
    for title, entry in state_entries(declaration).items():
        mean, sd = state[title]
        entry |= {"initial": mean if entry.get("signed") else max(mean, 0.0), "sd": sd}
    knots = timeline_from(start, model, run.replace(times=[plan["until"]], samples={})).knots
    inputs = dict(plan["inputs"])
    for title in (title for title in knots.inputs if title in model.structure.sources and title not in inputs):
        rows = np.c_[np.append(0, knots.time - start), np.append(knots.held[title][0], knots.inputs[title])]
        rows = rows[~np.isnan(rows[:, 1])]
        inputs |= {title: rows[np.append(True, np.diff(rows[:, 1]) != 0)].tolist()} if len(rows) else {}
    events = []
    for event in (event for event in run.events if start <= event.time < plan["until"]):
        states = {title: own for title, own in event.set.items() if title in model.states}
        events.append(event_table(event._replace(time=event.time - start, set=states)))
    limits = {key: _later(plan[key], elapsed) for key in plan.keys() & {"constraints", "final_constraints"}}
    return Model(**declaration), {"until": plan["until"] - start, "inputs": inputs, "events": events} | limits


class Adviser:
    """Runs `bioreactor optimise` with `flags` in the background, at most once in `every` seconds."""

    def __init__(self, plan: dict[str, Any], flags: Sequence[str], folder: Path, every: float) -> None:
        self.plan, self.flags, self.folder, self.every = plan, flags, folder, every
        self.latest: Advice | None = None
        self._process: subprocess.Popen | None = None
        self._basis: Estimate | None = None
        self._started, self._from = -np.inf, np.nan

    def attend(self, estimate: Estimate) -> None:
        if self._process is not None and self._process.poll() is not None:
            self.latest, self._process = self._read(self._process), None
        start = float(np.max(estimate.times))
        if self._process is not None or estimate is self._basis or time.monotonic() - self._started < self.every:
            return
        self._started, self._from, self._basis = time.monotonic(), start, estimate
        try:
            if start >= self.plan["until"]:
                raise InputError("the plan has ended.")
            model, plan = rest_of_run(estimate, self.plan)
            files.write_text(self.folder / "model.toml", model_text(model))
            files.write_text(
                self.folder / "plan.toml", "".join(f"{key} = {toml_value(own)}\n" for key, own in plan.items())
            )
            flags = [_later(flag, estimate.model.unused_name("run_time")) for flag in self.flags]
            command = [sys.executable, "-m", "bioreactor_jax", "optimise", "model.toml", "plan.toml", "--out=.", *flags]
            with (self.folder / "messages.txt").open("w") as log:
                self._process = subprocess.Popen(
                    command, cwd=self.folder, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=log
                )
        except (InputError, OSError) as error:
            self.latest = Advice(start, failure=str(error))

    def _read(self, process: subprocess.Popen) -> Advice:
        try:
            if process.returncode:
                last = files.decode(files.read_bytes(self.folder / "messages.txt")).strip().rpartition("\n")[2]
                raise InputError(last.removeprefix("error: ") or "optimise was stopped.")
            result = json.loads(files.read_bytes(self.folder / "result.json"))
            written = files.parse_toml(files.read_description(self.folder / "experiment.toml"))["inputs"]
        except InputError as error:
            return Advice(self._from, failure=str(error))
        chosen = {title: own["values"] if isinstance(own, dict) else own for title, own in written.items()}
        inputs = {
            title: [[self._from + moment, value] for moment, value in chosen[title]] for title in self.plan["inputs"]
        }
        return Advice(self._from, result["goal"], result["objective"], inputs, result["warnings"])

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
