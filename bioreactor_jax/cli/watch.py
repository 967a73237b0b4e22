"""Follow a running reactor, and keep its estimate, its forecast and a page current."""

import argparse
import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bioreactor_jax.cli import estimators
from bioreactor_jax.cli import options as shared
from bioreactor_jax.cli.output import Output, final_lines, final_state
from bioreactor_jax.errors import InputError, located, unknown
from bioreactor_jax.filters.job import Job, prepare
from bioreactor_jax.io.experiment_file import split_run
from bioreactor_jax.io.result_files import json_text
from bioreactor_jax.live.advice import Adviser, checked_plan
from bioreactor_jax.live.description import Description
from bioreactor_jax.live.growing_file import GrowingFile
from bioreactor_jax.live.status import status_of
from bioreactor_jax.live.watcher import JOURNAL, REPLAY, STATES, UNUSED, Settings, Watcher
from bioreactor_jax.model.constraints import check_formula
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.sensors import has_noise_level
from bioreactor_jax.storage import files
from bioreactor_jax.storage.lock import locked

_OF_PLAN = ("--maximise", "--minimise", "--probability", "--advise-every")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add("data", metavar="DATA", help="a data file that grows, or an experiment file that names files and devices")
    estimators.add_choice(parser, "ukf")
    add(
        "--watch",
        action="append",
        default=[],
        metavar="NAME=CONDITION",
        help="forecast whether and when a condition is met, as in 'empty=S<0.1'",
    )
    add(
        "--show",
        type=shared.names,
        action="extend",
        default=[],
        metavar="NAMES",
        help="the quantities to draw on the page (default: the first 12)",
    )
    add(
        "--horizon",
        type=shared.positive,
        metavar="T",
        help="how far to forecast (default: to `until`, or a quarter of the time so far)",
    )
    add(
        "--alarm-at",
        type=shared.positive,
        default=0.5,
        metavar="P",
        help="the probability of a condition that raises an alarm (default 0.5)",
    )
    add(
        "--poll",
        type=shared.positive,
        default=1.0,
        metavar="SECONDS",
        help="the seconds between looks at the data (default 1)",
    )
    add(
        "--refresh",
        type=shared.positive,
        default=5.0,
        metavar="SECONDS",
        help="the seconds between updates of the forecast and the page (default 5)",
    )
    add(
        "--duration",
        type=shared.positive,
        metavar="SECONDS",
        help="stop after this many seconds (default: when interrupted)",
    )
    group = parser.add_argument_group("advice")
    group.add_argument(
        "--plan", type=Path, metavar="FILE", help="a plan for `optimise`, which is solved for the time left"
    )
    goal = group.add_mutually_exclusive_group().add_argument
    goal("--maximise", metavar="FORMULA", help="the plan's objective, read at the end of the run, such as 'P * V'")
    goal("--minimise", metavar="FORMULA", help="the same, for a formula that is to be small")
    add = group.add_argument
    add("--probability", type=float, metavar="P", help="the probability with which the plan must keep each limit")
    add(
        "--advise-every",
        type=shared.positive,
        default=300.0,
        metavar="SECONDS",
        help="the seconds between plans (default 300)",
    )
    estimators.add_arguments(parser)
    shared.add_tolerances(parser)
    shared.add_common(parser)


def _settings(description: Description, options: argparse.Namespace) -> Settings:
    """Return the settings of the watcher, after checking all that can be checked before the first reading."""
    model, estimator, drifting = description.model, estimators.chosen(options), estimators.drifting(options)

    def prepared(run: Experiment) -> Job:
        return prepare(
            model, shared.with_settings(run, options.data, model, options), estimator, options.seed, drifting
        )

    entries = [(entry, "columns" in own.options) for own in description.origins.values() for entry in own.headings]
    named = {
        entry.name for entry, explicit in entries if entry.role == "sensor" and explicit and "sd" not in entry.given
    }
    expected = [own.name for own in model.structure.sensors if own.name in named or has_noise_level(own)]
    with located(options.data):
        trial = description.unread().replace(times=[1.0], samples=dict.fromkeys(expected, np.ones(1)))
    job, conditions = prepared(trial), shared.assignments("--watch", options.watch)
    applied, reported = job.model, job.task.estimator.reported(job.model)
    for name in set(options.show).difference(reported):
        raise unknown("name in --show", name, reported)
    for name, condition in conditions.items():
        with located(f"--watch {name}"):
            check_formula(applied, as_expression(condition), "the condition")
            if not name.isidentifier() or applied.unused_name(name) != name:
                raise InputError("its name must be a word that the model does not use.")
    if options.alarm_at > 1:
        raise InputError("--alarm-at is a chance, between 0 and 1.")
    return Settings(prepared, not estimator.probabilistic, conditions, options.horizon, options.alarm_at, options.seed)


def _adviser(model: Model, folder: Path, options: argparse.Namespace) -> Adviser | None:
    if options.plan is None:
        shared.refuse(options, _OF_PLAN, "a watch without --plan", "its advice")
        return None
    if not (goal := options.maximise or options.minimise):
        raise InputError("--plan needs --maximise or --minimise.")
    with located("the objective"):
        check_formula(model, as_expression(goal), "the objective")
    flags = [f"--{'maximise' if options.maximise else 'minimise'}={goal}", f"--seed={options.seed}", "--starts=8"]
    flags += [f"--probability={options.probability}"] * (options.probability is not None)
    return Adviser(checked_plan(options.plan, model), [*flags, "--cores=1"], folder / "advice", options.advise_every)


@contextlib.contextmanager
def _stopping() -> Iterator[threading.Event]:
    """Yield an event that the first SIGINT or SIGTERM sets, so the round can finish. A second acts as usual."""
    stop, numbers = (
        threading.Event(),
        (signal.SIGINT, signal.SIGTERM) * (threading.current_thread() is threading.main_thread()),
    )
    earlier = {number: signal.getsignal(number) for number in numbers}

    def restore() -> None:
        for number, handler in earlier.items():
            signal.signal(number, handler)

    def asked(*_: object) -> None:
        stop.set()
        restore()

    for number in numbers:
        signal.signal(number, asked)
    try:
        yield stop
    finally:
        restore()


class Session:
    """A watcher, with the result.json and the page that it keeps up to date."""

    def __init__(self, description: Description, output: Output, options: argparse.Namespace) -> None:
        self.output, self.options, self.path = output, options, split_run(Path(options.data))[0]
        self.adviser = _adviser(description.model, output.folder, options)
        self.watcher = Watcher(description, output.folder, _settings(description, options))
        self._edited, self._shown, self._longest, self._screen = self._edition(), -np.inf, 0.0, None
        if not options.no_report:
            from bioreactor_jax.live.screen import Screen  # Matplotlib is slow to import.

            self._screen = Screen(
                f"{description.tables['name']}: {description.model.name}",
                options.refresh,
                options.show,
                bool(self.adviser),
            )

    def _edition(self) -> int:
        return self.path.stat().st_mtime_ns if self.path.suffix.lower() == ".toml" and self.path.exists() else 0

    def round(self, running: bool = True) -> None:
        watcher, began, alarms = self.watcher, time.monotonic(), self.watcher.alarms.active.keys()
        if (edition := self._edition()) != self._edited:
            self._edited = edition
            with watcher.attempt("experiment", self.path.name), located(self.path):
                watcher.revise(Description.read(self.options.data, watcher.description.model))
        first, changed = watcher.tracker.latest is None, watcher.take_in()
        if due := not running or (first and changed) or began - self._shown >= self.options.refresh:
            watcher.look_ahead()
        if self.adviser and (estimate := watcher.present) and not estimate.failure and running:
            with watcher.attempt("advice", "advice"):
                self.adviser.attend(estimate)
        watcher.assess()
        if not (due or changed or alarms != watcher.alarms.active.keys()):
            return
        status = final_state(watcher.present) if watcher.present else {"final_time": None, "final": {}}
        status |= status_of(watcher, self.adviser.latest if self.adviser else None, running)
        with watcher.attempt("disk", "result.json"):
            files.write_text(self.output.folder / "result.json", json_text(self.output.header | status))
        if due and self._screen:
            patience = max(30, 3 * (self.options.refresh + self.options.poll) + 2 * self._longest)
            with watcher.attempt("disk", "report.html"):
                files.write_text(self.output.folder / "report.html", self._screen.text(watcher, status, patience))
        if due:
            self._shown, self._longest = time.monotonic(), max(0.9 * self._longest, time.monotonic() - began)

    def close(self) -> None:
        self.watcher.close()
        if self.adviser:
            self.adviser.close()


@contextlib.contextmanager
def opened(options: argparse.Namespace) -> Iterator[Session]:
    shared.refuse(options, ["--coordinator", "--processes", "--process"], "watch", "the commands that share out work")
    description = Description.read(options.data, shared.chosen_model(options))
    read = [own.place for own in description.origins.values() if isinstance(own.place, Path)]
    output = Output(options, read, (STATES, JOURNAL, REPLAY, UNUSED))
    if split_run(Path(options.data))[0].resolve() == (output.folder / REPLAY).resolve():
        raise InputError(f"{options.data} would be overwritten. Choose another folder with --out.")
    with locked(output.folder), contextlib.closing(Session(description, output, options)) as session:
        session.watcher.open()
        yield session


def run(options: argparse.Namespace) -> None:
    with _stopping() as stop, opened(options) as session:
        watcher, end = session.watcher, time.monotonic() + (options.duration or np.inf)
        shown = session.output.folder / ("result.json" if options.no_report else "report.html")
        print(f"Watching {options.data}. See {shown.resolve()}, and stop with Ctrl-C.", file=sys.stderr, flush=True)
        fresh = not watcher.journal.count
        watcher.take_in()
        for source in watcher.sources if fresh else ():  # Later on, a file that cannot be read is only an alarm.
            if isinstance(source, GrowingFile) and source.problem and not source.waiting:
                raise InputError(source.problem)
        while not stop.is_set() and time.monotonic() < end:
            session.round()
            stop.wait(min(options.poll, max(end - time.monotonic(), 0)))
        session.round(running=False)
        if watcher.present:
            print(final_lines(watcher.present), file=sys.stderr)
