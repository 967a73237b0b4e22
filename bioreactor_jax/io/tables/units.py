"""Just enough about units to convert times, and to notice a column that is in another unit than the model."""

import re
import unicodedata
from collections import Counter

_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek", "sekunden", "secondes"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes", "minuten"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "std", "stunden", "heure", "heures", "horas"), 3600.0),
    **dict.fromkeys(("d", "day", "days", "j", "jour", "jours", "tag", "tage", "días", "dias"), 86400.0),
    **dict.fromkeys(("week", "weeks"), 604800.0),
}
_PREFIXES = {"": 1.0, "k": 1e3, "d": 0.1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_BASES = {"g": {"g": 1}, "mol": {"mol": 1}, "L": {"L": 1}, "l": {"L": 1}, "M": {"mol": 1, "L": -1}, "V": {"V": 1}}
_CUBES = {"": "kL", "d": "L", "c": "mL", "m": "uL"}
_WHOLE = {
    "cc": (1e-3, {"L": 1}),
    "%": (1e-2, {"share": 1}),
    "ppm": (1e-6, {"share": 1}),
    "lpm": (1 / 60, {"L": 1, "s": -1}),
    "bar": (1e5, {"Pa": 1}),
    "mbar": (1e2, {"Pa": 1}),
    "kPa": (1e3, {"Pa": 1}),
    "Pa": (1.0, {"Pa": 1}),
    **{word: (1.0, {word: 1}) for word in ("°C", "°F", "K", "OD")},
}
_FACTOR = re.compile(r"([^\W\d]+|%|°[CF])(?:\^?(-?\d))?")
_POWER_OF_TEN = re.compile(r"[x×]?(?:10\^?|1[eE]\+?)(-?[1-9]\d?)")
_TEN_E = re.compile(r"(?<![\d.])10[eE](?=[-+]?\d)")  # In a lab, 10E6 means 1e6, where a program would read 1e7.
_MEGA = re.compile(r"(?<![A-Za-z])M(?:[Ll]|g)(?![a-z])")  # ML is a megalitre, or a millilitre in capitals.

Unit = tuple[float, dict[str, int]]


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit.strip().casefold())


def _parse(unit: str) -> tuple[float, dict[str, int], set[str]]:
    """Parse a unit such as `mmol/(L h)` or `g COD L-1` into its size, its dimensions and any unrecognised words."""
    unit = unicodedata.normalize("NFKC", unit).replace("−", "-")
    unit = re.sub(r"([dcm]?)m\^?(-?)3", lambda cube: f"{_CUBES[cube[1]]}{cube[2]}1", unit)
    unit = re.sub(r"(?<=g)(?=[A-Z])|(?<=mol)(?=[A-Z])|(?=%)|(?<=%)", " ", unit)
    size, dimensions, others = 1.0, Counter[str](), set()
    for position, part in enumerate(unit[:200].split("/")):
        sign = -1 if position else 1
        for word in re.findall(r"[^\s()*·.]+", part):
            if scale := _POWER_OF_TEN.fullmatch(word):
                size *= 10.0 ** (sign * int(scale[1]))
            elif (factor := _FACTOR.fullmatch(word)) and (known := _simple(factor[1])):
                power = sign * int(factor[2] or 1)
                size *= known[0] ** power
                dimensions.update({base: exponent * power for base, exponent in known[1].items()})
            elif word != "1":
                others.add(word.casefold())
    return size, {base: exponent for base, exponent in dimensions.items() if exponent}, others


def _simple(word: str) -> Unit | None:
    if word not in ("S", "J") and (seconds := seconds_in(word)):
        return seconds, {"s": 1}
    for base, dimensions in _BASES.items():
        if word.endswith(base) and word[: -len(base)] in _PREFIXES:
            return _PREFIXES[word[: -len(base)]], dimensions
    return _WHOLE.get(word) or (_simple(word.lower()) if word.isupper() and len(word) > 1 else None)


def is_unit(text: str) -> bool:
    return bool(_parse(text)[1])


def conversion(found: str, wanted: str) -> float | None:
    """Return the factor that converts `found` to `wanted`.

    If there is no known factor, return None where the units may be the same, and NaN where they are not.
    """
    same = re.sub(r"[\s.]", "", found).casefold() == re.sub(r"[\s.]", "", wanted).casefold()
    if len(_MEGA.findall(found)) != len(_MEGA.findall(wanted)):
        return None if same and _MEGA.search(found) else float("nan")
    if same:
        return 1.0
    (size, dimensions, words), (own_size, own_dimensions, own_words) = (
        _parse(_TEN_E.sub("1e", unit)) for unit in (found, wanted)
    )
    if (words and not dimensions) or (own_words and not own_dimensions):
        return None
    factor = float(f"{size / own_size:.12g}") if dimensions == own_dimensions and own_size else float("nan")
    if words == own_words and bool(_TEN_E.search(found)) == bool(_TEN_E.search(wanted)):
        return factor
    return None if factor == 1 else float("nan")


def is_total_of(unit: str, rate: str) -> bool:
    """Whether `unit` could be that of a flow's total, as mL or g could for L/h."""
    return _parse(unit)[1] in ({"L": 1}, {"g": 1}, {"mol": 1}) and _parse(rate)[1].get("s") == -1
