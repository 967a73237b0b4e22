"""What a model's switches and events mean for the methods that run it."""

from typing import TYPE_CHECKING, NamedTuple

from bioreactor_jax.errors import warn_of
from bioreactor_jax.model.expression import TIME, ZERO, Expression
from bioreactor_jax.model.functions import COMPARISONS
from bioreactor_jax.model.python_functions import PythonFunction
from bioreactor_jax.model.switches import Finder, Switch
from bioreactor_jax.model.transcription import jumps_with

if TYPE_CHECKING:
    from bioreactor_jax.model.structure import Structure


class Switching(NamedTuple):
    """The properties of a model's switches and events that the solvers need.

    A threshold is called "passed" if its gap changes between events, and not only when an event sets a state.
    """

    event_thresholds: tuple[Switch, ...]  # The thresholds in the conditions of events.
    resets: tuple[Switch, ...]  # The event thresholds that are passed, and whose gap an event changes.
    brief_events: bool  # Whether a condition has several thresholds, and so may hold only between two of them.
    jumping_rates: bool  # Whether a rate jumps at a threshold that is passed.
    acting_thresholds: bool  # Whether an event that sets more than `notes` fires at a threshold that is passed.
    notes: frozenset[str]  # The states that events set and that nothing depends on, such as the clocks of `watch`.
    cascades: bool  # Whether one event can set off another.
    timed_motion: bool  # Whether the drift or the noise changes with the time between its switches.

    @classmethod
    def of(cls, structure: "Structure", finder: Finder) -> "Switching":
        motion, conditions = structure.motion(), [trigger.when for trigger in structure.triggers]
        thresholds, in_motion = structure.switches.thresholds, set(structure.reachable(motion))
        flowing = {TIME, *structure.moved}

        def within(condition: Expression) -> set[Switch]:
            found = {switch[:2] for switch in finder.find(structure.reachable([condition]), [condition]).thresholds}
            return {switch for switch in thresholds if switch[:2] in found}

        def passed(switch: Switch) -> bool:
            return structure.depends_on([switch.gap], flowing)

        by_event = list(map(within, conditions))
        by_trigger = [{structure.states[index] for index, _ in trigger.assignments} for trigger in structure.triggers]
        targets = frozenset().union(*by_trigger)
        values = [(structure.states[i], new) for trigger in structure.triggers for i, new in trigger.assignments]
        read = structure.reads([*motion, *conditions, *(sensor.measures for sensor in structure.sensors)])
        read |= structure.reads(trigger.priority for trigger in structure.triggers if trigger.priority)
        read = read.union(*(structure.reads([new]) - {title} for title, new in values))
        notes = targets - read - set(structure.quantities)
        _warn_of_hidden_switches(structure, [*motion, *conditions])
        of_events = tuple(switch for switch in thresholds if any(switch in switches for switches in by_event))
        _warn_of_unreachable_thresholds(of_events, finder)
        return cls(
            of_events,
            tuple(
                switch
                for switch in of_events
                if switch.kind in COMPARISONS and passed(switch) and structure.reads([switch.gap]) & targets
            ),
            any(len(switches) > 1 for switches in by_event),
            any(switch.node in in_motion and passed(switch) for switch in thresholds),
            any(
                any(map(passed, switches)) and bool(sets - notes)
                for switches, sets in zip(by_event, by_trigger, strict=True)
            ),
            notes,
            len(conditions) > 1 and bool(structure.reads(conditions) & targets),
            structure.depends_on(motion, [TIME]),
        )


def _warn_of_unreachable_thresholds(thresholds: tuple[Switch, ...], finder: Finder) -> None:
    sides = [
        switch.node.arguments[:: 1 if switch.kind == "less" else -1]
        for switch in thresholds
        if switch.node and switch.kind in ("less", "greater")
    ]
    warn_of(
        f"An event waits for {low.value} < 0, which never holds, since {low.value} is held at zero. "
        f"Write {low.value} <= 0, or mark it `signed = true`."
        for low, high in sides
        if high == ZERO and low.operator == "name" and finder.signed.get(str(low.value)) is False
    )


def _warn_of_hidden_switches(structure: "Structure", formulas: list[Expression]) -> None:
    warn_of(
        f"The function of ({', '.join(node.value.names)}) switches, and is too involved to be read as a formula. "
        "A time step may skip a switch in it, and derivatives ignore changes in its timing. "
        "Write the switch as a formula, a schedule or a small function of its own."
        for node in structure.reachable(formulas)
        if isinstance(node.value, PythonFunction) and jumps_with(node.value, structure.moving | structure.timed)
    )
