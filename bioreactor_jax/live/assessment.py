"""Decide which alarms are active."""

import time
from collections.abc import Container, Mapping, Sequence

import numpy as np

from bioreactor_jax.live.device import Device
from bioreactor_jax.live.growing_file import GrowingFile
from bioreactor_jax.live.health import SensorHealth
from bioreactor_jax.live.outlook import Prospect
from bioreactor_jax.live.sources import Source

Messages = dict[tuple[str, str], str]  # Keyed by the kind of alarm and its subject.
# The seconds that a problem must last to raise an alarm, because a file is often read while it is being saved.
PATIENCE = 10.0
# A condition's alarm clears only below this fraction of the probability that raises it, so that it does not flicker.
CLEARING = 0.8


class SourceTroubles:
    def __init__(self) -> None:
        self._since: dict[tuple[str, str], float] = {}

    def lasting(self, sources: Sequence[Source], journalled: Container[str], sensors: Container[str]) -> Messages:
        found, now = Messages(), time.monotonic()
        for source in sources:
            found |= _troubles(source, source.origin.label in journalled, sensors)
        self._since = {key: self._since.get(key, now) for key in found}
        refused = [own.origin.label for own in sources if isinstance(own, Device) and not own.connecting]
        return {key: own for key, own in found.items() if now - self._since[key] > PATIENCE or key[1] in refused}


def _troubles(source: Source, has_given: bool, sensors: Container[str]) -> Messages:
    label, faults = source.origin.label, dict(source.faults)  # A copy, since a device's thread changes them.
    found = {
        ("fault", name): f"{name}: {own}. It stays as it was." for name, own in faults.items() if name not in sensors
    }
    if not isinstance(source, GrowingFile):
        return found | ({("source", label): f"{label}: {source.problem}"} if source.problem else {})
    if source.problem:
        still_blank = source.waiting and source.path.exists() and not has_given
        return {} if still_blank else {("source", label): source.problem}
    unfinished = f"The last line of {source.path.name} has no line end, so it is not used yet."
    return {("unfinished", label): unfinished} if source.unfinished else {}


def of_sensors(sensors: Mapping[str, SensorHealth]) -> Messages:
    return {
        (own.state, name): f"{name}: {own.message}"
        for name, own in sensors.items()
        if own.state not in ("good", "waiting")
    }


def of_conditions(prospects: Mapping[str, Prospect] | None, level: float, active: Messages, unit: str) -> Messages:
    if prospects is None:  # Without a forecast, nothing shows that a danger has passed.
        return {key: own for key, own in active.items() if key[0] == "condition"}
    return {
        ("condition", name): _told(name, own, unit)
        for name, own in prospects.items()
        if own.probability >= level * (CLEARING if ("condition", name) in active else 1)
    }


def _told(name: str, prospect: Prospect, unit: str) -> str:
    if prospect.now >= 0.5:
        return f"{name} ({prospect.condition}) most likely holds now."
    when = f", most likely by t = {prospect.times[1]:.4g} {unit}".rstrip() * bool(np.isfinite(prospect.times[1]))
    return f"{name} ({prospect.condition}) has a chance of {prospect.probability:.0%} within the forecast{when}."
