"""Import the events of an SBML model."""

from typing import TYPE_CHECKING, Any

from bioreactor_jax.errors import InputError, located, warn_of
from bioreactor_jax.io.exchange.sbml_math import bare

if TYPE_CHECKING:
    from libsbml import Event

    from bioreactor_jax.io.exchange.sbml import Importer

# A priority above any that a model would give.
_AT_ONCE = 1e30


def add_events(importer: "Importer") -> None:
    events = [event for event in importer.model.getListOfEvents() if _has_math(event.getTrigger())]
    for number, event in enumerate(events, 1):
        with located(f"event '{event.getId() or number}'"):
            _add_event(importer, event, event.getId() or f"event {number}")
    ranked = [event.getPriority().getMath() for event in events if _has_math(event.getPriority())]
    if len(ranked) > max(1, len({node.getValue() for node in ranked if node.isNumber()})):
        warn_of(["Events with equal priorities fire in the order of the file, where SBML would choose at random."])


def _has_math(item: Any) -> bool:
    return item is not None and item.isSetMath()


def _add_event(importer: "Importer", event: "Event", title: str) -> None:
    trigger, tables = event.getTrigger(), importer.tables
    entry = tables["events"][title] = {
        "when": bare(importer.spell(trigger.getMath())),
        "set": {},
        "at_start": not trigger.getInitialValue(),
        "in_turn": not event.getUseValuesFromTriggerTime(),
        "persistent": trigger.getPersistent(),
    }
    for key, item in (("delay", event.getDelay()), ("priority", event.getPriority())):
        if _has_math(item):
            entry[key] = (
                item.getMath().getValue() if item.getMath().isNumber() else bare(importer.spell(item.getMath()))
            )
    new = {own.getVariable(): own.getMath() for own in event.getListOfEventAssignments() if own.isSetMath()}
    for key, node in new.items():
        name, volume = importer.names[key], importer.volume(key)
        # A concentration is converted to an amount with the size of its compartment just before the event.
        waits = "delay" in entry and volume is not None and importer.changes(volume)
        if entry["in_turn"] or not (waits or (volume in importer.reset and volume not in new)):
            entry["set"][name] = importer.stored(key, node)
            continue
        if volume in new:
            raise InputError(
                f"setting both the concentration '{key}' and its compartment after a delay is not supported."
            )
        # The concentration is evaluated before that size is known, so a second event multiplies the two.
        value, waiting = (importer.fresh(f"{name}_{stem}") for stem in ("assigned", "waiting"))
        tables["variables"] |= {own: {"initial": 0, "report": False} for own in (value, waiting)}
        entry["set"] |= {value: bare(importer.spell(node)), waiting: 1}
        tables["events"][f"{title} sets {name}"] = {
            "when": f"{waiting} > 0.5",
            "set": {name: f"{value} * {importer.symbol(str(volume))}", waiting: 0},
            "priority": _AT_ONCE,
            "in_turn": True,
        }
