"""Merge samples, input switches and events into one grid of times, the knots, on which every stepper lands."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bioreactor_jax.errors import InputError, warn_of
from bioreactor_jax.model import triggers
from bioreactor_jax.model.checks import batch_size, check_flows, check_start
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.dynamics import State, evaluate
from bioreactor_jax.model.experiment import FEED, Event, Experiment, with_more_times
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.schedules import in_steps
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.trees import as_real, is_traced, namespace, real_type, remembering, take

# In float32, each knot rounds the state once, with a relative error of up to 6e-8.
MOST_KNOTS_IN_FLOAT32 = 20_000
ROUNDING = 1e-13  # Times closer than this, relatively, differ by rounding alone, as when days are converted to hours.


class Knot(NamedTuple):
    """What happens from `start` to `time`: the state moves, then it is sampled, then an event may follow.

    A timeline holds the same fields, with the knots on a first axis.
    """

    number: Any
    start: Any
    time: Any
    held: dict[str, Any]  # The inputs between `start` and `time`. NaN stands for the model's own value.
    inputs: dict[str, Any]  # The inputs from `time` on.
    sampled: Any  # Whether a result is wanted here.
    readings: Any  # One for each sensor of the model, and zero where `mask` is false.
    mask: Any
    event: dict[str, dict[str, Any]]  # By kind and name; NaN where nothing happens.
    signals: Any = None  # For observers: the readings with their gaps filled in, and NaN where that cannot be done.

    @property
    def has_event(self) -> Array:
        return ~jnp.isnan(jnp.asarray(jax.tree.leaves(self.event))).all()

    def before(self, model: Model) -> Model:
        return _holding(model, self.held)

    def at(self, model: Model) -> Model:
        return _holding(model, self.inputs)


class Timeline(NamedTuple):
    knots: Knot
    rows: Array | np.ndarray  # The knot of each sample, in the experiment's order.


def _holding(model: Model, inputs: dict[str, Any]) -> Model:
    xp = namespace(model, inputs)
    return model.bind({title: xp.where(xp.isnan(u), model.values.get(title, np.nan), u) for title, u in inputs.items()})


@remembering
def build_timeline(model: Model, run: Experiment) -> Timeline:
    """Return the timeline of a run, and check the model under its inputs.

    At equal times, inputs switch first, then samples are taken, then events follow in the order given, and last come
    the samples that are marked `after`. Times may be traced, so that results can be differentiated with respect to
    them.
    """
    if not len(run.times):
        raise InputError(f"there are no sample times in '{run.name}'.")
    schedules = in_steps(run.schedules)
    groups = [*(schedule.times for schedule in schedules.values()), run.times, as_real([e.time for e in run.events])]
    xp = namespace(groups, run.after)
    moments = xp.concatenate(groups)
    ranks = [np.full(len(group), max(number - len(schedules) + 1, 0)) for number, group in enumerate(groups)]
    ranks[-2] = ranks[-2] if run.after is None else ranks[-2] + 2 * run.after
    order, times = _in_order(xp.where(moments < 0, 0, moments), moments, xp.concatenate(ranks))
    edges = np.cumsum([0, *map(len, groups)])
    member = [(order >= low) & (order < high) for low, high in itertools.pairwise(edges)]
    position = [xp.where(inside, order - low, -1) for inside, low in zip(member, edges, strict=False)]

    scheduled = {
        title: _pick(schedule.values, at) for (title, schedule), at in zip(schedules.items(), position, strict=False)
    }
    inputs, first_inputs = {}, {}
    for title in sorted({*scheduled, *(title for event in run.events for title in event.set)}.difference(model.states)):
        values = [event.set.get(title, np.nan) for event in run.events]
        by_event = _pick(np.array([title in event.set for event in run.events], float), position[-1]) == 1
        by_schedule = member[list(scheduled).index(title)] if title in scheduled else np.zeros(len(times), bool)
        switched = _pick(as_real(values), position[-1]), scheduled.get(title, np.nan)
        switched = namespace(switched, by_event).where(by_event, *switched)
        inputs[title] = _pick(switched, latest(by_event | by_schedule))
        first_inputs[title] = _pick(switched, latest(by_schedule & (times <= 0))[-1:])
    missing = np.full(len(run.times), np.nan)
    columns = [_pick(run.samples.get(sensor, missing), position[-2]) for sensor in model.sensors]
    readings = namespace(columns).stack(columns, -1) if columns else np.zeros((len(times), 0))
    event = _event_columns(model, run.events, position[-1])

    kept: Any = slice(None)
    if xp is np:
        # A switch needs no knot of its own where another follows at once, and nothing matters after the last sample.
        needed = member[-2] | member[-1]
        kept = np.flatnonzero((needed | np.append(np.diff(times) > 0, True))[: np.flatnonzero(member[-2])[-1] + 1])
        if not is_traced(inputs):  # Drop switches that repeat the previous value, as those of a log often do.
            changes = [np.append(True, u[kept[1:]] != u[kept[:-1]]) & ~np.isnan(u[kept]) for u in inputs.values()]
            kept = kept[np.any([needed[kept], *changes], 0)]
    times, inputs, readings, event, sample = take((times, inputs, readings, event, position[-2]), kept)
    held = {title: namespace(u).concatenate([first_inputs[title], u[:-1]]) for title, u in inputs.items()}
    for title, column in run.per_sample.items():
        own, otherwise = _pick(column, sample), held.setdefault(title, np.full(len(times), np.nan))
        either = namespace(own, inputs)
        inputs[title] = either.where(either.isnan(own), inputs.get(title, otherwise), own)
    mask = ~namespace(readings).isnan(readings)
    knots = Knot(
        number=np.arange(len(times), dtype=np.int32),
        start=xp.concatenate([xp.zeros(1), times[:-1]]),
        time=times,
        held=held,
        inputs=inputs,
        sampled=sample >= 0,
        readings=namespace(readings).where(mask, readings, 0),
        mask=mask,
        event=event,
    )
    if real_type() == np.float32 and len(times) > MOST_KNOTS_IN_FLOAT32:
        message = f"float32 rounds the state at each of these {len(times):,} times, which may add up to over 0.1%. "
        warn_of([message + "Ask for fewer times, or call bioreactor_jax.configure() for float64."])
    check_start(take(knots, 0).before(model))
    if batch_size(model) is None:
        check_flows(knots.at(model), knots.time)
    return Timeline(knots, xp.argsort(sample)[-len(run.times) :].astype(np.int32))


def _in_order(times: Any, moments: Any, ranks: Any) -> tuple[Any, Any]:
    """Return the order by time, rank and moment, and the sorted times. Times that differ by rounding are merged."""
    xp = namespace(times, ranks)
    order = xp.argsort(moments, stable=True)
    ordered = times[order]
    fresh = xp.concatenate([np.ones(1, bool), xp.diff(ordered) > ROUNDING * ordered[1:]])
    order = order[xp.argsort(4 * xp.cumsum(fresh) + xp.asarray(ranks)[order], stable=True)]
    common = ordered[latest(fresh)]
    return order, common if xp is np else times[order] + jax.lax.stop_gradient(common - times[order])


def timeline_from(start: float, model: Model, run: Experiment) -> Timeline:
    """Return the part of the timeline that follows a sample at `start`."""
    if is_traced(start, run.times) or not 0 <= start <= run.times.min(initial=np.inf):
        raise InputError(f"the times must be known numbers, and none may lie before the start at t = {start:g}.")
    begun = with_more_times(run, np.array([start])).rows(np.arange(-1, len(run.times)))
    knots, rows = build_timeline(model, begun)
    if is_traced(rows):
        raise InputError("a later start needs known times for all inputs and events.")
    return Timeline(take(knots, slice(rows[0] + 1, None)), rows[1:] - rows[0] - 1)


def _pick(values: Array | np.ndarray, index: Array | np.ndarray | int) -> Array | np.ndarray:
    """Return values[index], with NaN where the index is -1."""
    xp = namespace(values, index)
    return xp.concatenate([values, xp.full(1, np.nan)])[index]


def latest(flags: Array | np.ndarray) -> Array | np.ndarray:
    """Return, for each position, the index of the last true flag up to and including it, or -1."""
    xp = namespace(flags)
    marked = xp.where(flags, np.arange(len(flags)), -1)
    return np.maximum.accumulate(marked) if xp is np else jax.lax.cummax(marked)


def _event_columns(model: Model, events: tuple[Event, ...], index: Any) -> dict[str, dict[str, Any]]:
    columns: dict[str, dict[str, Any]] = {}
    for kind in Event._fields[1:]:
        tables = [getattr(event, kind) for event in events]
        for title in {title for table in tables for title in table if kind != "set" or title in model.states}:
            columns.setdefault(kind, {})[title] = _pick(as_real([table.get(title, np.nan) for table in tables]), index)
    return columns


def apply_event(model: Model, state: State, knot: Knot) -> State:
    """Return the state just after the knot's events. Withdrawing the whole volume makes it NaN.

    A species may be left below zero. The next interval then clips it to zero, and counts the clipping.
    """
    moved = dosed(model, state, knot) if knot.event else state
    if model.structure.triggers and (knot.event or knot.inputs):
        return triggers.react(
            knot.at(model), triggers.conditions(knot.before(model), state, knot.time), moved, knot.time
        )
    return moved


def dosed(model: Model, state: State, knot: Knot) -> State:
    named = dict(zip(model.states, state, strict=True))

    def amount(kind: str, title: str) -> Any:
        value = knot.event.get(kind, {}).get(title, 0.0)
        return jnp.where(jnp.isnan(value), 0, value)

    if "withdraw" in knot.event:
        left = named[VOLUME] - amount("withdraw", VOLUME)
        named[VOLUME] = jnp.where(left > 0, left, jnp.nan)
    if "dose" in knot.event:
        named[VOLUME] = named[VOLUME] + amount("dose", "volume")
        share = amount("dose", "volume") / named[VOLUME]
        feeds = {FEED + feed: contents for feed, contents in model.structure.feed_contents.items()}
        feeds = {key: contents for key, contents in feeds.items() if key in knot.event["dose"]}
        scope = evaluate(knot.at(model), state, knot.time) if feeds else None
        for title in model.structure.declaration["species"]:
            fed = [amount("dose", key) * scope(own[title]) for key, own in feeds.items() if scope and title in own]
            named[title] = named[title] + share * (sum(fed, amount("dose", title)) - named[title])
    for title in knot.event.get("add", {}):
        named[title] = named[title] + amount("add", title)
    for title, value in knot.event.get("set", {}).items():
        named[title] = jnp.where(jnp.isnan(value), named[title], value)
    return tuple(named.values()) if rows.is_unrolled(state) else rows.stacked(list(named.values()))


def padded(knots: Knot, length: int) -> Knot:
    """Pad to `length` with knots at which no time passes and nothing happens."""
    extra = length - len(knots.time)
    last = take(knots, np.full(extra, -1))
    idle = last._replace(
        start=last.time,
        held=last.inputs,
        sampled=np.zeros(extra, bool),
        readings=np.zeros(last.mask.shape, last.readings.dtype),
        mask=np.zeros(last.mask.shape, bool),
        event=jax.tree.map(lambda column: np.full(extra, np.nan), last.event),
    )
    return jax.tree.map(lambda a, b: namespace(a, b).concatenate([a, b]), knots, idle)


def distinct_rows(timeline: Timeline) -> Timeline:
    """Keep one row for each sample time, in order: that of the last replicate. Traced times keep every row."""
    if is_traced(timeline.rows):
        return timeline._replace(rows=jnp.sort(timeline.rows))
    rows = np.sort(timeline.rows)
    return timeline._replace(rows=rows[np.append(np.diff(timeline.knots.time[rows]) > 0, True)])
