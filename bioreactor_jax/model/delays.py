"""Delayed events. Their pending firings are kept in extra states, so that every method can locate the due times.

Each event has a queue of pending firings, the earliest first. A place in the queue holds the due time, or FREE, and any
values that were computed when the event was triggered.
"""

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from bioreactor_jax.model.expression import ONE, TIME, ZERO, Expression, call, name, number

if TYPE_CHECKING:
    from bioreactor_jax.model.structure import Structure

QUEUE = 4
FREE = number(-1)
# A time that differs from the due time only by rounding counts as that time.
_EARLIER = number(1 - 1e-15)
_FIRST, _UNDEFINED = number(math.inf), number(math.nan)
_where = functools.partial(call, "where")


class Trigger(NamedTuple):
    """An event of the model. `assignments` holds (index of a state, its new value)."""

    when: Expression
    assignments: tuple[tuple[int, Expression], ...]
    at_start: bool  # Whether it fires if its condition holds from the start.
    in_turn: bool  # Whether its new values are computed after earlier events of the same moment have acted.
    persistent: bool  # Whether it still fires if those earlier events have made its condition false.
    priority: Expression | None = None
    again: Expression | None = None  # Whether it is to fire once more at the same moment.

    @property
    def keeps_queue(self) -> bool:
        return self.priority == _FIRST

    @property
    def formulas(self) -> list[Expression]:
        return [self.when, *(new for _, new in self.assignments), *filter(None, (self.priority, self.again))]


def places(title: str, entry: Mapping) -> list[list[str]]:
    """Return the names of the states of each place in an event's queue."""
    if "delay" not in entry:
        return []
    count = entry.get("queue", QUEUE) if entry.get("persistent", True) else 1
    return [
        [f"events.{title}.{place}.due", *(f"events.{title}.{place}.set.{target}" for target in _taken(entry))]
        for place in range(count)
    ]


def _taken(entry: Mapping) -> list[str]:
    """Return the targets whose new values are computed at trigger time. Those that the library added are left out."""
    early = not entry.get("in_turn", True)
    return [target for target, new in entry["set"].items() if early and not isinstance(new, Expression | int | float)]


def queue_states(events: Mapping[str, Mapping]) -> dict[str, dict]:
    return {
        state: {"initial": ZERO if column else FREE, "sd": ZERO, "signed": True, "report": False}
        for title, entry in events.items()
        for place in places(title, entry)
        for column, state in enumerate(place)
    }


def triggers_of(structure: "Structure") -> tuple[Trigger, ...]:
    """Return a trigger for each event, in order, followed by those that maintain the queues of delayed events."""
    entries = structure.declaration["events"].items()
    lowered = [
        _delayed(structure, title) if "delay" in entry else [structure.events[title]] for title, entry in entries
    ]
    return (*(parts[0] for parts in lowered), *(part for parts in lowered for part in parts[1:]))


def _latches(structure: "Structure", title: str) -> bool:
    """Return whether an event sets only constants that nothing else changes, so that firing again has no effect."""
    entries = structure.declaration["events"]
    changed = structure.moved.union(*(entry["set"] for other, entry in entries.items() if other != title))
    read = frozenset().union(*(new.names for _, new in structure.events[title].assignments))
    return not (read & (structure.moving | structure.timed) or changed & entries[title]["set"].keys())


def _delayed(structure: "Structure", title: str) -> list[Trigger]:
    """Return the trigger that fires a delayed event when it is due, followed by those that fill and empty its queue."""
    entry, event, states = structure.declaration["events"][title], structure.events[title], structure.states
    queue = [list(map(name, place)) for place in places(title, entry)]
    time, delay = name(TIME), name(f"events.{title}.delay")
    new = {states[index]: value for index, value in event.assignments}
    blank = [FREE, *[ZERO] * len(_taken(entry))]

    def assignments(rows: list[list[Expression]]) -> tuple[tuple[int, Expression], ...]:
        pairs = (pair for place, row in zip(queue, rows, strict=True) for pair in zip(place, row, strict=True))
        return tuple((states.index(str(state.value)), value) for state, value in pairs)

    arrival = [
        _where(call("less", delay, ZERO), _UNDEFINED, (time + delay) * _EARLIER),
        *map(new.__getitem__, _taken(entry)),
    ]
    stays = [call("logical_and", _is_taken(place), call("less_equal", place[0], arrival[0])) for place in queue]
    joined = []
    for index, place in enumerate(queue):
        moved = (
            [_where(stays[index - 1], *pair) for pair in zip(arrival, queue[index - 1], strict=True)]
            if index
            else arrival
        )
        joined.append([_where(stays[index], *pair) for pair in zip(place, moved, strict=True)])
    # A full queue makes the path fail, unless the new firing can be merged with the last one.
    lenient = "queue" not in entry and _latches(structure, title)
    overflow = call("max", queue[-1][0], arrival[0]) if lenient else _UNDEFINED
    joined[-1][0] = _where(_is_taken(queue[-1]), overflow, joined[-1][0])

    due, *kept = queue[0]
    values = new | dict(zip(_taken(entry), kept, strict=True))
    if delay.value not in structure.moving | structure.timed:
        # A zero delay leaves no threshold to locate, so the derivative with respect to it must be NaN, not zero.
        undefined = _where(call("equal", delay, ZERO), call("arccos", ONE - delay), ZERO)
        values = {target: value + undefined for target, value in values.items()}
    fired = (*((states.index(target), value) for target, value in values.items()), *assignments([*queue[1:], blank]))
    again = (
        ZERO
        if len(queue) == 1
        else call("logical_and", _is_taken(queue[1]), call("less_equal", queue[1][0], call("max", time, due)))
    )
    found = [
        # One threshold is enough, since this product stays negative while the place is free.
        Trigger(call("greater_equal", due * (time - due), ZERO), fired, True, True, False, event.priority, again),
        Trigger(event.when, assignments(joined), event.at_start, False, True, _FIRST),
    ]
    if not event.persistent:
        found.append(Trigger(call("logical_not", event.when), assignments([blank]), False, False, True, _FIRST))
    return found


def _is_taken(place: list[Expression]) -> Expression:
    return call("greater", place[0], number(-0.5))
