"""Just enough about units to convert times, and to notice a column that is in another unit than the model."""

import re

_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    **dict.fromkeys(("week", "weeks"), 604800.0),
}
_PREFIXES = {"": 1.0, "k": 1e3, "d": 0.1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_BASES = {"g": {"g": 1}, "mol": {"mol": 1}, "L": {"L": 1}, "l": {"L": 1}, "M": {"mol": 1, "L": -1}}
_FACTOR = re.compile(r"([^\W\d]+)\^?(-?\d)?")


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit.strip().casefold())


def _parse(unit: str) -> tuple[float, dict[str, int]] | None:
    """The size and dimensions of a unit such as `mmol/(L h)` or `g L-1`, or None if it is not understood."""
    unit = unit.translate(str.maketrans("⁻¹²³", "-123")).replace("m^3", "kL").replace("m3", "kL").replace("m-3", "kL-1")
    size, dimensions = 1.0, dict.fromkeys(("g", "mol", "L", "s"), 0)
    for position, part in enumerate(unit.split("/")):
        for word in re.findall(r"[^\s()*·.]+", part):
            if word == "1":
                continue
            if not (factor := _FACTOR.fullmatch(word)) or not (known := _simple(factor[1])):
                return None
            power = int(factor[2] or 1) * (-1 if position else 1)
            size *= known[0] ** power
            for base, exponent in known[1].items():
                dimensions[base] += exponent * power
    return size, dimensions


def _simple(word: str) -> tuple[float, dict[str, int]] | None:
    if seconds := seconds_in(word):
        return seconds, {"s": 1}
    for base, dimensions in _BASES.items():
        if word.endswith(base) and word[: -len(base)] in _PREFIXES:
            return _PREFIXES[word[: -len(base)]], dimensions
    return None


def conversion(found: str, wanted: str) -> float | None:
    """The factor from one unit to the other: NaN if they measure different things, None if that is not known."""
    if re.sub(r"[\s.]", "", found).casefold() == re.sub(r"[\s.]", "", wanted).casefold():
        return 1.0
    ours, theirs = _parse(wanted), _parse(found)
    if ours is None or theirs is None:
        return None
    return float(f"{theirs[0] / ours[0]:.12g}") if ours[1] == theirs[1] else float("nan")
