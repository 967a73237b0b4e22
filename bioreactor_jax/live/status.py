"""The status of a watch, which its result.json gives beside the final state."""

from typing import Any

import numpy as np

from bioreactor_jax.live.advice import Advice
from bioreactor_jax.live.alarms import timestamp
from bioreactor_jax.live.watcher import Watcher


def status_of(watcher: Watcher, advice: Advice | None, running: bool) -> dict[str, Any]:
    tracker, alarms, outlook = watcher.tracker, watcher.alarms, watcher.outlook
    notes = [*tracker.notes, *(note for source in watcher.sources for note in source.notes)]
    if any(entry.given.get("cumulative") for source in watcher.sources for entry in source.origin.headings):
        notes.append("Each new value of a cumulative column revises its whole rate, so updates get slower over time.")
    stale = watcher.staleness if running else "The watch has been stopped."
    return {
        "updated": timestamp(),
        "running": running,
        "stale": stale is not None,
        "stale_because": stale,
        "rows": watcher.journal.count,
        "unused": alarms.unused_count,
        "log_likelihood": tracker.log_likelihood if tracker.latest is not None else np.nan,
        "sensors": {name: health._asdict() for name, health in watcher.sensors.items()},
        "sources": {source.origin.label: source.problem or "good" for source in watcher.sources},
        "forecast_until": outlook and outlook.simulation.times[-1],
        "watch": {name: own._asdict() for name, own in outlook.prospects.items()} if outlook else {},
        "advice": advice and advice._asdict(),
        "alarms": [
            {"alarm": kind, "subject": subject, "message": own} for (kind, subject), own in alarms.active.items()
        ],
        "notices": list(alarms.notices.values())[::-1],
        "warnings": [*alarms.active.values(), *(own["message"] for own in alarms.notices.values())],
        "notes": list(dict.fromkeys(notes)),
    }
