"""Tell rows that are merely unsorted from a clock that was set back, and check a column of times against others."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.io.tables.data import Data, Runs
from bioreactor_jax.io.tables.times import Times
from bioreactor_jax.io.tables.units import seconds_in

_HOUR = 3600
_LOG = 20  # A column with at least this many rows is taken to be an instrument's log.


def unit_by_timestamps(times: Times) -> str | None:
    pace = times.pace[1] if times.pace else 0
    return next((unit for unit in ("s", "min", "h", "d") if abs(pace / (seconds_in(unit) or 1) - 1) < 0.1), None)


def checked_pace(times: Times, heading: str, assumed: str, options: dict[str, Any]) -> list[str]:
    """Check the unit of a time column against timestamps beside it, and return notes on a mismatch.

    `assumed` is the unit of a column that states none. A mismatch is then an error.
    """
    seconds = seconds_in(times.unit or assumed)
    if times.pace is None or seconds is None or abs(times.pace[1] / seconds - 1) < 0.25:
        return []
    unit = unit_by_timestamps(times)
    pace = f"is in {unit}" if unit else f"advances by 1 every {times.pace[1]:.3g} s"
    message = f"the timestamps under '{times.pace[0]}' show that the column '{heading}' {pace}"
    if not times.unit:
        remedy = f'Set time_unit = "{unit or assumed}", or time = "{times.pace[0]}".'
        raise InputError(f"{message}, but it states no unit and would be read in {assumed}. {remedy}")
    return [f"{message}, but it was read in {times.unit}."] * ("time_unit" not in options or unit is not None)


def on_one_clock(data: Data, options: dict[str, Any]) -> Data:
    """Return the data with timestamps in their time zone, and with a note if the time steps back."""
    stamped = not isinstance(data.times, np.ndarray)
    if "time_zone" in options:
        if not stamped or data.times.tz is not None:
            raise InputError("`time_zone` is for timestamps that give no zone offset.")
        data = replace(data, times=in_zone(data.times, options["time_zone"]), zone=options["time_zone"])
    if options.get("sort") or len(data.times) < 4:
        return data
    times = (data.times - data.times[0]).total_seconds().to_numpy() if stamped else data.times
    notes = _summer_time(data, times) if stamped and data.times.tz is None else []
    for entry, values in data.of("sensor", "input").items() if (np.diff(times) < 0).any() else ():
        rows = np.flatnonzero(~np.isnan(values))
        if (step := _step_back(times[rows])) is not None:
            message = f"at row {data.lines[rows[step]]} the time steps back, and then covers earlier times again"
            remedy = "If a clock was reset, correct the times; if another run starts, add a column `run`"
            if entry.role == "input" and len(rows) >= _LOG:
                raise InputError(f"{message}. {remedy}; to sort the rows as they are, set sort = true.")
            notes.append(f"{data.file}: {message}. The rows were sorted as one run. {remedy}.")
            break
    return replace(data, notes=[*notes, *data.notes])


def in_zone(moments: Any, zone: str) -> Any:
    try:
        return moments.tz_localize(zone, ambiguous="infer" if np.ndim(moments) else "raise")
    except KeyError:
        raise InputError(f'unknown time_zone "{zone}". It has a form such as "Europe/Berlin".') from None
    except Exception as error:  # The class of the exception depends on the version of pandas.
        raise InputError(f"the timestamps cannot be placed in {zone}: {str(error).partition('. Try')[0]}.") from None


def _summer_time(data: Data, seconds: np.ndarray) -> list[str]:
    """Detect a clock that jumps by an hour at night in a regular log. Forward gives a note, and back an error."""
    steps = np.diff(seconds)
    if not (steps > 0).any() or (steps < 0).sum() > 1:
        return []
    usual = np.median(steps[steps != 0])
    remedy = 'Name its zone, as in time_zone = "Europe/Berlin"'
    for row in np.flatnonzero(np.abs(np.abs(steps - usual) - _HOUR) < 0.2 * min(usual, _HOUR)) + 1:
        moment, step = data.times[row], steps[row - 1]
        if moment.hour < 5 and (step < 0 or (step == 0 and np.sum(steps == 0) == 1 and moment.day_of_week == 6)):
            raise InputError(
                f"at row {data.lines[row]} the clock steps back by an hour, as when summer time ends. {remedy}, "
                "or set sort = true if the rows are only out of order."
            )
        if moment.hour < 5 and step > usual and moment.day_of_week == 6 and moment.month in (3, 4, 9, 10):
            return [
                f"{data.file}: at row {data.lines[row]} the clock skips an hour, as when summer time starts. {remedy}."
            ]
    return []


def _step_back(times: np.ndarray) -> int | None:
    """Return the first row of a rising stretch that overlaps the one before it. Shuffled rows give None."""
    starts = np.flatnonzero(np.diff(times) < 0) + 1
    if len(starts) > len(times) / 4:
        return None
    for before, own in pairwise(map(slice, [0, *starts], [*starts, len(times)])):
        if len(times[before]) > 1 and len(times[own]) > 1 and times[own][-1] > times[before][0]:
            return own.start
    return None


def check_not_a_clock(runs: Runs, heading: str, seconds_in_unit: float) -> None:
    for seconds in (data.times * seconds_in_unit for data in runs.values()):
        if len(seconds) and seconds.max() < 86400 and (np.diff(seconds) < -43200).any():
            raise InputError(
                f"the column '{heading}' seems to be a clock that passes midnight. "
                'Add a column `date`, or set time_unit = "h" if it is elapsed time.'
            )


def check_not_phases(runs: Runs, heading: str) -> None:
    spans = sorted((data.times.min(), data.times.max()) for data in runs.values() if isinstance(data.times, np.ndarray))
    if len(spans) > 1 and all(earlier[1] < later[0] for earlier, later in pairwise(spans)):
        raise InputError(
            f"the labels under '{heading}' follow one another in time, so they could be runs or parts of one. "
            f'Set run_column = "{heading}" or run_column = false in an experiment file.'
        )
