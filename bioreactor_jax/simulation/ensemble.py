"""Simulate one path or many."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.checks import batch_size, check_start
from bioreactor_jax.model.dynamics import State
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.numerics.summaries import Summary, summarise
from bioreactor_jax.numerics.trees import record, static, take
from bioreactor_jax.simulation.diagnosis import causes, step_warnings
from bioreactor_jax.simulation.driver import drive
from bioreactor_jax.simulation.methods import check_step_count, checked_count, choose_stepper
from bioreactor_jax.simulation.results import BANDS, Named, Trajectories, by_name, checked_levels, named_summary
from bioreactor_jax.simulation.stepper import Health, Stepper, advance
from bioreactor_jax.simulation.timeline import Knot, apply_event, build_timeline

DEFAULT_PATHS = 1000


@record
class Simulation(Trajectories):
    """The result of `simulate`. Summaries at each time cover the paths that have not failed by then.

    Attributes
    ----------
    paths : {name: array (paths, times)}, or None unless `keep_paths` was set
    final : {state: array (paths,)} at the latest time
    health : `status`, `clipped` and `coarseness`, each an array (paths,)
    survivors : array (times,), the number of paths that have not failed
    """

    paths: Named | None
    final: Named
    health: Health
    survivors: jax.Array

    @property
    def failure(self) -> str | None:
        if np.any(np.asarray(self.health.status) == 0):
            return None
        lost = np.min(np.asarray(self.times)[np.asarray(self.survivors) == 0], initial=np.max(np.asarray(self.times)))
        return f"the simulation failed before t = {lost:g}: {causes(self.health.status)}."

    @property
    def warnings(self) -> list[str]:
        health = jax.device_get(self.health)
        messages = step_warnings(health, f"{np.count_nonzero(health.clipped)} path(s)")
        if failed := np.count_nonzero(health.status):
            messages.append(
                f"{failed} of {health.status.size} paths failed and are left out of the summaries from then on, "
                f"which may bias them: {causes(health.status)}."
            )
        alive = np.asarray(self.survivors) > 0
        if undefined := [name for name, mean in self.mean.items() if not np.isfinite(np.asarray(mean)[alive]).all()]:
            messages.append(f"Not finite at some times: {', '.join(undefined)}.")
        return messages


def draw_initial(model: Model, stream: Stream, paths: int) -> State:
    normals = stream.fork(Purpose.INITIAL).normals(0, len(model.states), paths)
    return dynamics.initial_state(model, normals)


def cross_to(knot: Knot, stepper: Stepper, model: Model, state: State, stream: Stream) -> tuple[State, Health]:
    fork = stream.fork(Purpose.INTERVAL, knot.number)
    return advance(stepper, knot.before(model), state, knot.start, knot.time, fork)


@record
class _Ensemble:
    stepper: Stepper
    stream: Stream
    rows: jax.Array
    count: int | None = static()
    draw: bool = static()
    levels: tuple[float, ...] = static()
    keep: bool = static()

    def begin(self, model: Model, first: Knot) -> tuple[State, State, Health]:
        model, shape = first.before(model), () if self.count is None else (self.count,)
        state = draw_initial(model, self.stream, *shape) if self.draw else dynamics.initial_state(model)
        state = tuple(jnp.broadcast_to(value, shape) for value in state)
        return state, state if first.event else (), Health.fresh(shape)

    def visit(self, model: Model, carry: tuple, knot: Knot) -> tuple[tuple, tuple]:
        state, _, health = carry
        state, later = cross_to(knot, self.stepper, model, state, self.stream)
        health = health.then(later)
        values = dynamics.quantities(knot.at(model), state, knot.time)
        alive = jnp.sum(health.status == 0, dtype=np.int32)
        output = (self._summary(values, health.status == 0, alive), alive, values if self.keep else None)
        return (apply_event(model, state, knot), state if knot.event else (), health), output

    def _summary(self, values: jax.Array, working: jax.Array, alive: jax.Array) -> Summary:
        if self.count is None:
            return Summary(values, jnp.zeros_like(values), jnp.repeat(values[:, None], len(self.levels), 1))
        number = alive.astype(values.dtype)
        summary = summarise(values, working / jnp.maximum(number, 1), self.levels)
        summary = summary._replace(sd=summary.sd * jnp.sqrt(number / jnp.maximum(number - 1, 1)))
        return jax.tree.map(lambda part: jnp.where(alive > 0, part, jnp.nan), summary)

    def finish(self, model: Model, carry: tuple, outputs: tuple, knots: Knot) -> Simulation:
        state, before_event, health = jax.tree.map(jnp.atleast_1d, carry)
        summary, survivors, values = take(outputs, self.rows)
        if values is not None:
            values = by_name(model.structure.quantities, jnp.moveaxis(values.reshape(*values.shape[:2], -1), 0, -1))
        return Simulation(
            model=None,  # type: ignore[arg-type]
            experiment=None,  # type: ignore[arg-type]
            times=knots.time[self.rows],
            **named_summary(model, summary, self.levels),
            uncertain=self.count is not None and self.count > 1,
            paths=values,
            final=by_name(model.states, before_event or state),
            health=health,
            survivors=survivors,
        )


def simulate(
    model: Model,
    times: Any = None,
    *,
    experiment: Experiment | None = None,
    method: str = "ode",
    paths: int | None = None,
    dt: float | None = None,
    key: Any = None,
    quantiles: Iterable[float] = BANDS,
    keep_paths: bool = False,
    rtol: float | None = None,
    max_steps: int | None = None,
    progress: bool = False,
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
    method
        "ode", or "sde" for the diffusion.
    paths
        The size of the ensemble, whose initial states are drawn from the initial law. Without it, an ODE
        starts at the initial values themselves, and a stochastic method runs 1000 paths.
    dt
        The longest step of a stochastic method, which is then Euler-Maruyama. By default each path chooses its own.
    key
        A JAX random key or a seed. Needed wherever something is drawn.
    quantiles
        The levels to report. They cost about as much as a few steps for each time; `()` skips them.
    keep_paths
        Also return every path, which takes memory for paths x times x quantities.
    rtol, max_steps
        The ODE solver's tolerance for each step (1e-8, or 1e-6 in float32), and the most adaptive steps between
        two times (a million).
    progress
        Show a progress bar.
    """
    if times is None and experiment is None:
        raise InputError("simulate needs `times`, or an `experiment` whose sample times it can use.")
    run = experiment or Experiment()
    run = run.replace(times=run.times if times is None else times, samples={})
    model = run.applied_to(model)
    stepper = choose_stepper(method, dt, rtol, max_steps)
    check_step_count(dt, run.times)
    timeline = build_timeline(model, run)
    check_start(take(timeline.knots, 0).before(model))

    draw = method != "ode" or paths is not None
    count = _path_count(model, paths, DEFAULT_PATHS if draw else None)
    if draw and key is None:
        raise InputError("an ensemble needs random numbers: pass key=jax.random.key(0), or a seed.")
    stream = Stream.from_key(key if draw else 0)
    task = _Ensemble(stepper, stream, timeline.rows, count, draw, checked_levels(quantiles), keep_paths)
    result = drive(task, model, timeline.knots, "Simulating" if progress else None)
    result = dataclasses.replace(result, model=model, experiment=run)
    result.announce()
    return result


def _path_count(model: Model, paths: int | None, default: int | None) -> int | None:
    batch = batch_size(model)
    if paths is None:
        return batch or default
    if batch not in (None, checked_count("paths", paths)):
        raise InputError(f"the model holds values for {batch} paths, but paths = {paths}. Repeat them with np.repeat.")
    return int(paths)
