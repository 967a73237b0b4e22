"""Alarms and notices for the operator. Each change is written to standard output as one line of JSON."""

import collections
import contextlib
import json
import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path

from bioreactor_jax.io.result_files import csv_text, plain
from bioreactor_jax.live.device import now
from bioreactor_jax.storage import files

MOST_KEPT = 8
# The seconds before a notice of the same kind is printed again.
QUIET = 3600


def timestamp() -> str:
    return now().astimezone().isoformat(timespec="seconds")


class Alarms:
    """The active alarms and recent notices. An alarm lasts from `raised` to `cleared`, and a `notice` is one event."""

    def __init__(self, unused: Path) -> None:
        self.active: dict[tuple[str, str], str] = {}
        self.notices: dict[str, dict[str, str]] = {}  # The latest of each kind.
        self.time: float | None = None  # The model time of the latest estimate.
        self.unused_count = 0
        self._unused, self._unwritten = unused, collections.deque[tuple[str, ...]](maxlen=100_000)
        self._told: dict[str, float] = {}

    def set(self, active: Mapping[tuple[str, str], str]) -> None:
        """Replace the active alarms, given as {(kind, subject): message}, and print those raised or cleared."""
        for key in (key for key in self.active if key not in active):
            self._print(*key, "cleared", self.active[key])
        for key in (key for key in active if key not in self.active):
            self._print(*key, "raised", active[key])
        self.active = dict(active)

    def notice(self, kind: str, subject: str, message: str) -> None:
        sort = f"{kind} {subject} {re.split(r'[:0-9]', message)[0][:60]}"
        self.notices.pop(sort, None)
        self.notices = dict(list(self.notices.items())[1 - MOST_KEPT :]) | {
            sort: {"time": timestamp(), "message": message}
        }
        moment = now().timestamp()
        self._told = {own: when for own, when in self._told.items() if moment - when < QUIET}
        if sort not in self._told:
            self._told[sort] = moment
            self._print(kind, subject, "notice", message)

    def warn(self, messages: Iterable[str]) -> None:
        for message in messages:
            self.notice("warning", "estimate", message)

    def set_aside(self, label: str, reason: str, content: str) -> None:
        self.unused_count += 1
        self._unwritten.append((timestamp(), label, reason, re.sub(r"[\x00-\x1f]", " ", content[:300])))
        self.notice("unused", label, f"Not used from {label}, as {reason.rstrip('.')}: {self._unwritten[-1][-1]}")

    def write_unused(self) -> None:
        if self._unwritten:
            headings = ("received", "from", "reason", "content")
            header, _, text = csv_text(dict(zip(headings, zip(*self._unwritten, strict=True), strict=True))).partition(
                "\n"
            )
            size = self._unused.stat().st_size if self._unused.exists() else 0
            files.write_from(self._unused, size, (text if size else f"{header}\n{text}").encode(errors="replace"))
            self._unwritten.clear()

    def _print(self, kind: str, subject: str, state: str, message: str) -> None:
        line = {"time": timestamp(), "t": self.time, "alarm": kind, "subject": subject, "state": state}
        with contextlib.suppress(OSError):  # The reader of standard output may have closed it.
            print(json.dumps(plain(line | {"message": message})), file=sys.stdout, flush=True)
