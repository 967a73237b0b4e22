"""The settings of a device in an experiment file: its address, how to log in, and which of its values to take."""

import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from bioreactor_jax.errors import InputError, checked_table, located
from bioreactor_jax.storage import files

_SCHEMES = {"opcua": {"opc.tcp": 4840}, "mqtt": {"mqtt": 1883, "mqtts": 8883}}
_FILES = ("password_file", "certificate", "private_key", "ca_file", "server_certificate")
_SHARED = ("columns", "doses", "withdraw", "username", "password_env", "password_file", "certificate", "private_key")
_KEYS = {
    "opcua": (*_SHARED, "server_certificate", "policy", "accept_uncertain"),
    "mqtt": (*_SHARED, "ca_file", "timestamp"),
}
_OF_POINT = {"opcua": ("node",), "mqtt": ("topic", "field", "where")}


class Point(NamedTuple):
    """One value of a device: an OPC UA node, or the `field` of an MQTT topic's messages that match `where`."""

    name: str
    field: str = ""
    where: Mapping[str, Any] = {}


@dataclasses.dataclass(frozen=True)
class Link:
    kind: str
    scheme: str
    host: str
    port: int
    settings: dict[str, Any] = dataclasses.field(repr=False)
    points: dict[str, Point]  # Keyed by the `column` of an entry.

    @property
    def address(self) -> str:
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    def password(self) -> str | None:
        if "password_file" in self.settings:
            with located("password_file"):
                return files.decode(files.read_bytes(self.settings["password_file"], 2**16)).rstrip("\n")
        if "password_env" in self.settings and self.settings["password_env"] not in os.environ:
            # The message omits the name, since someone may have put the password itself there.
            raise InputError("the environment has no variable of the name that `password_env` gives.")
        return os.environ.get(self.settings.get("password_env", ""))


def link_of(path: Path, table: dict[str, Any]) -> tuple[Link, dict[str, Any]]:
    """Return the link that a [[data]] table describes, and its entries in the form of a data file's options."""
    kind = next(key for key in _SCHEMES if key in table)
    if "password" in table:
        raise InputError("a password must not stand in this file. Give `password_env` or `password_file`.")
    settings = checked_table(table, (kind, *_KEYS[kind]))
    scheme, host, port, url = _address(kind, settings.pop(kind))
    points: dict[str, Point] = {}

    def as_column(entry: object) -> Any:
        if isinstance(entry, list):
            return list(map(as_column, entry))
        first, *others = _OF_POINT[kind]
        entry = checked_table({first: entry} if isinstance(entry, str) else entry)
        for key in entry.keys() & {"column", "under", "sd", "dilution", "after", "once"}:
            raise InputError(f"`{key}` is for the columns of a file, not for a device.")
        point = Point(entry.pop(first, None), **{key: entry.pop(key) for key in others if key in entry})
        if not (isinstance(point.name, str) and point.name and isinstance(point.field, str)):
            raise InputError(f"each value of this device needs its `{first}`, as text.")
        if kind == "mqtt" and re.search("[+#]", point.name):
            raise InputError(f"the topic '{point.name}' has a wildcard, which could mix reactors. Write it out.")
        column = " ".join([point.name, point.field, *map(str, checked_table(point.where).values())]).strip()
        points[column] = point
        return entry | {"column": column}

    options = {"columns": {name: as_column(own) for name, own in checked_table(settings.pop("columns", {})).items()}}
    options |= {key: as_column(settings.pop(key)) for key in ("doses", "withdraw") if key in settings}
    if not points:
        raise InputError(f"say under `columns` which {_OF_POINT[kind][0]} gives which sensor or input.")
    _check_settings(scheme, settings)
    settings |= {key: files.beside(path, settings[key]) for key in _FILES if key in settings} | {"url": url}
    return Link(kind, scheme, host, port, settings, points), options


def _address(kind: str, text: Any) -> tuple[str, str, int, str]:
    """Return the scheme, host, port and URL. No message repeats the address, since it may hold a password."""
    try:
        if "@" in text:
            raise InputError("an address must hold no user or password. Give `username` and `password_env`.")
        parts = urlsplit(text)
        if parts.hostname and parts.scheme in _SCHEMES[kind]:
            return parts.scheme, parts.hostname, parts.port or _SCHEMES[kind][parts.scheme], text
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError):
        pass
    forms = " or ".join(f'"{scheme}://HOST:{port}"' for scheme, port in _SCHEMES[kind].items())
    raise InputError(f"`{kind}` must be an address of the form {forms}.")


def _check_settings(scheme: str, settings: dict[str, Any]) -> None:
    for key, value in settings.items():
        if not isinstance(value, bool if key == "accept_uncertain" else str):
            raise InputError(f"`{key}` must be {'true or false' if key == 'accept_uncertain' else 'text'}.")
    if settings.keys() & {"password_env", "password_file"} and "username" not in settings:
        raise InputError("a password needs a `username`.")
    secure = {"certificate", "private_key", *["server_certificate"] * (scheme == "opc.tcp")}
    if settings.keys() & {*secure, "policy"} and not secure <= settings.keys():
        raise InputError(f"a secure connection needs all of {', '.join(sorted(secure))}.")
    if scheme == "mqtt" and settings.keys() & {"ca_file", "certificate"}:
        raise InputError("certificates are for an address that starts with mqtts://.")
