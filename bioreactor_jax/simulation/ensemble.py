"""Simulate one path or many."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from bioreactor_jax.errors import InputError, NumericalError, checked_table, collected_warnings, located
from bioreactor_jax.model.checks import batch_size, check_single
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.expression import ZERO
from bioreactor_jax.model.limits import check_memory
from bioreactor_jax.model.model import Model, checked_number
from bioreactor_jax.model.switches import LOGICAL
from bioreactor_jax.model.timeline import Knot, build_timeline, timeline_from
from bioreactor_jax.model.variation import with_varying_states
from bioreactor_jax.numerics.gaussian import LINEARISATION
from bioreactor_jax.numerics.random import Key, Stream
from bioreactor_jax.numerics.refusals import refused_if_used
from bioreactor_jax.numerics.trees import is_compiling, is_traced, namespace
from bioreactor_jax.results.base import BANDS, Named, checked_levels
from bioreactor_jax.results.courses import range_warnings
from bioreactor_jax.results.simulation import Simulation
from bioreactor_jax.simulation.checkpoint import EnsembleCheckpoint
from bioreactor_jax.simulation.driver import Task, drive
from bioreactor_jax.simulation.event_budget import check_event_budget
from bioreactor_jax.simulation.gaussian.linear_noise import LinearNoise
from bioreactor_jax.simulation.gaussian.moments import MomentSolver
from bioreactor_jax.simulation.paths import Paths, with_drawn_values
from bioreactor_jax.simulation.shares import FEWEST_PATHS, drive_in_shares
from bioreactor_jax.simulation.solving.tolerances import GivenAbsolute
from bioreactor_jax.simulation.steppers.methods import check_step_count, checked_count, choose_stepper

DEFAULT_PATHS = 1000
CLOSE_TIMES, FEW_PATHS = 40, 16


def simulate(
    model: Model,
    times: Any = None,
    *,
    experiment: Experiment | None = None,
    origin: tuple[float, Mapping[str, Any]] | None = None,
    method: str = "ode",
    paths: int | None = None,
    dt: float | None = None,
    key: Key | Stream | None = None,
    quantiles: Iterable[float] = BANDS,
    keep_paths: bool = False,
    watch: Mapping[str, Any] | None = None,
    sampler: str | None = None,
    solver: str | None = None,
    rtol: float | None = None,
    atol: GivenAbsolute = None,
    max_steps: int | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike | None = None,
) -> Simulation:
    """Simulate the model from time zero.

    Parameters
    ----------
    model
        Where it holds arrays, each path takes one value of them.
    times : array (times,)
        When to report, in the model's time unit. By default, the experiment's sample times.
    experiment
        Its settings, inputs and events apply.
    origin : (time, {state: number or array (paths,)})
        Start there, in place of the initial distribution at time zero.
    method
        "ode", "sde" (the diffusion), "tau-leap", "ssa" (Gillespie) or "lna" (the linear noise approximation).
    paths
        The size of the ensemble, whose initial states are drawn from the initial distribution. Without it, an ODE
        starts at the initial values themselves, and a stochastic method runs 1000 paths.
    dt
        The longest step of "sde", which is then Euler-Maruyama, or of "tau-leap". By default each path adapts its own.
    key
        A JAX random key or a seed. Needed wherever something is drawn.
    quantiles
        The levels to report. They cost about as much as a few steps for each time; `()` skips them.
    keep_paths
        Also return every path, which takes memory for paths x times x quantities.
    watch : {name: condition}
        Record when each path first meets a condition such as "X < 0.01". See `Simulation.first_passage`.
    sampler
        "weak" gives "sde" three-point increments, which are right for moments but not for single paths.
        "exact" gives "tau-leap" the exact Poisson sampler.
    solver, rtol
        For the ODE: "explicit" or "stiff" (by default the model's choice), and the tolerance of a step (1e-8, or
        1e-6 in float32).
    atol : number or {state: number}
        For the ODE: an error that is too small to matter, in the state's unit. Without it, the error is relative even
        for a state that is tiny or has fallen far.
    max_steps
        The most adaptive steps or events between two times, beyond which a path counts as failed.
    progress
        Show a progress bar.
    checkpoint
        A file to which an ensemble is saved as it passes the times, and from which the same call resumes.
    """
    if times is None and experiment is None:
        raise InputError("simulate needs `times`, or an `experiment` whose sample times it can use.")
    others = {} if times is None or (experiment and times is experiment.times) else {"times": times}
    run = experiment.replace(samples={}, **others) if experiment else Experiment(times)
    model = run.applied_to(model)
    model, clocks = _watching(with_varying_states(model, run.schedules) if method == "lna" else model, watch or {})
    stepper: Any = choose_stepper(method, dt, rtol=rtol, atol=atol, solver=solver, sampler=sampler, max_steps=max_steps)
    stepper, levels = stepper.suited_to(model), checked_levels(quantiles)
    check_step_count(dt, run.times)
    timeline = build_timeline(model, run) if origin is None else timeline_from(origin[0], model, run)
    given = None if origin is None else _given_states(model, origin[1], clocks.values())

    task: Task
    if method == "lna":
        if paths is not None or keep_paths or given:
            raise InputError("the linear noise approximation has no paths. Leave out paths, keep_paths and origin.")
        check_single(model, "the linear noise approximation")
        moments = MomentSolver(None, stepper.rtol, stepper.max_steps, LINEARISATION, atol=stepper.atol)
        task = LinearNoise(moments, timeline.rows, levels)
    else:
        draw = method != "ode" or paths is not None
        count = _path_count(
            model.bind({f"origin {name}": value for name, value in (given or {}).items()}),
            paths,
            DEFAULT_PATHS if draw else None,
        )
        held = len(model.states) + keep_paths * len(timeline.rows) * len(model.structure.quantities)
        check_memory((count or 1) * held, f"{count or 1:,} paths", "Ask for fewer, or leave keep_paths off.")
        if draw and key is None:
            raise InputError("an ensemble needs random numbers: pass key=jax.random.key(0), or a seed.")
        model = with_drawn_values(model, Stream.from_key(key), count or 1) if draw else model
        if method == "ssa" and max_steps is None:
            starts = {f"{name}.initial": value for name, value in (given or {}).items()}
            check_event_budget(model.bind(starts), timeline.knots, count or 1)
        task = Paths(
            stepper.along(timeline.knots),
            Stream.from_key(key if draw else 0),
            timeline.rows,
            count,
            draw,
            levels,
            keep_paths,
            given,
        )

    result = _walked(task, model, timeline.knots, progress, checkpoint)
    passages = {name: result.final[clock] for name, clock in clocks.items()}
    passages = Named((name, namespace(time).where(time < 0, np.inf, time)) for name, time in passages.items())
    label = stepper.solver if method == "ode" else method
    certain = isinstance(task, Paths) and task.count is None
    result = dataclasses.replace(
        result, model=model, experiment=run, passage_times=passages, method=label, _certain=certain
    )
    if is_traced(result) and isinstance(task, Paths) and task.draw:
        result = _without_counted_derivatives(result, method)
    if model.structure.networks and not is_traced(result) and not is_compiling():
        result = dataclasses.replace(result, _between=tuple(_between_times(result, origin, solver)))
    result.announce()
    return result


def _between_times(result: Simulation, origin: tuple[float, Mapping[str, Any]] | None, solver: str | None) -> list[str]:
    """Return warnings about network inputs that leave their training range between widely spaced output times.

    They come from a few ODE paths on a finer grid.
    """
    model, start, times = result.model, origin[0] if origin else 0, np.sort(result.times)
    if result.failure or np.diff(times, prepend=start).max() <= (times[-1] - start) / CLOSE_TIMES:
        return []

    def few(values: Any) -> Any:
        return np.asarray(values)[np.linspace(0, len(values) - 1, FEW_PATHS).astype(int)] if np.ndim(values) else values

    model = model.bind(jax.tree.map(few, model.varied))
    origin = origin and (start, {title: few(origin[1].get(title, -1.0)) for title in model.states})
    settings: dict[str, Any] = {"origin": origin, "solver": solver, "rtol": 1e-4, "keep_paths": True, "quantiles": ()}
    grid, run = np.linspace(start, times[-1], 2 * CLOSE_TIMES), result.experiment.replace(set={})
    with collected_warnings(), contextlib.suppress(NumericalError):
        return range_warnings(simulate(model, grid, experiment=run, **settings))
    return []


def _without_counted_derivatives(result: Simulation, method: str) -> Simulation:
    """Refuse derivatives of probabilities and random passage times, which change in steps and so would give zero."""
    structure = result.model.structure
    reason = "a probability or a random passage time has no derivative here. Use finite differences with a fixed key."
    notes = set() if method == "ode" else structure.switching.notes

    def counted(title: str) -> bool:
        formula = structure.definitions.get(title, ZERO)
        return title in structure.moving and (formula.operator in LOGICAL or bool(structure.reads([formula]) & notes))

    def guarded(named: Named, test: Callable[[str], bool] = counted) -> Named:
        return Named(
            (title, refused_if_used(value, reason) if test(title) else value) for title, value in named.items()
        )

    return dataclasses.replace(
        result,
        mean=guarded(result.mean),
        sd=guarded(result.sd),
        paths=result.paths and guarded(result.paths),
        final=guarded(result.final, notes.__contains__),
        passage_times=guarded(result.passage_times, lambda _: method != "ode"),
    )


def _walked(task: Any, model: Model, knots: Knot, progress: bool, checkpoint: str | os.PathLike | None) -> Simulation:
    count, known = getattr(task, "count", None) or 0, not is_traced(task, model, knots) and not is_compiling()
    label = "Simulating" if progress else None
    if checkpoint is not None:
        if not count:
            raise InputError("a checkpoint is for an ensemble. Give a number of paths, or leave the checkpoint out.")
        if not known:
            raise InputError("a checkpoint cannot be written under jax.jit, jax.grad or jax.vmap. Leave it out.")
    if known and (count >= FEWEST_PATHS or checkpoint is not None):
        return drive_in_shares(
            task, model, knots, label, None if checkpoint is None else EnsembleCheckpoint(checkpoint)
        )
    return drive(task, model, knots, label)


def _given_states(model: Model, states: Mapping[str, Any], clocks: Iterable[str]) -> dict[str, Any]:
    given = checked_table(states, model.states) | dict.fromkeys(clocks, -1.0)
    if missing := [name for name in model.states if name not in given]:
        raise InputError(f"origin needs a value for every state, and has none for {', '.join(missing)}.")
    return {name: checked_number(name, value) for name, value in given.items()}


def _watching(model: Model, conditions: Mapping[str, Any]) -> tuple[Model, dict[str, str]]:
    """Return the model with the watched conditions added, and the name of each condition's clock.

    A clock is a variable that an event sets to the time. An expression says whether that has happened.
    """
    if not conditions:
        return model, {}
    declaration, clocks = model.declaration(), {name: model.unused_name(f"{name}_time") for name in conditions}
    for name, clock in clocks.items():
        if model.unused_name(name) != name or name in declaration["events"]:
            raise InputError(f"watch: the model already uses the name '{name}'. Give the condition another.")
        declaration["variables"][clock] = {"initial": -1.0, "report": False}
        declaration["events"][name] = {"when": conditions[name], "set": {clock: f"where({clock} < 0, t, {clock})"}}
        declaration["expressions"][name] = f"{clock} >= 0"
    with located("watch"):
        return Model(**declaration), clocks


def _path_count(model: Model, paths: int | None, default: int | None) -> int | None:
    batch = batch_size(model)
    if paths is None:
        return batch or default
    if batch not in (None, checked_count("paths", paths)):
        raise InputError(f"the model holds values for {batch} paths, but paths = {paths}. Repeat them with np.repeat.")
    return int(paths)
