"""The queue of values that a device has sent and that are not yet in the journal."""

import contextlib
import datetime
import json
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from bioreactor_jax.storage import files

MOST_WAITING = 500_000


class Value(NamedTuple):
    column: str
    moment: datetime.datetime
    number: float


class Delivery(NamedTuple):
    """One message from a device. `acknowledge` tells the sender that it has been stored."""

    values: tuple[Value, ...] = ()
    refusals: tuple[tuple[str, str], ...] = ()  # Pairs of a reason and the content that was refused.
    acknowledge: Callable[[], object] = lambda: None


class Inbox:
    """A queue between two threads. Each value is also written to a file at once, so none is lost in a crash.

    The journal takes a value only once, so it is harmless if that file still holds values that are already journalled.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.dropped = path, 0
        self._lock, self._waiting = threading.Lock(), list[Delivery]()
        for line in files.read_bytes(path).splitlines() if path.exists() else ():
            with contextlib.suppress(ValueError, TypeError):  # A full disk may have truncated the line.
                column, moment, number = json.loads(line)
                self._waiting.append(Delivery((Value(column, datetime.datetime.fromisoformat(moment), number),)))

    def put(self, delivery: Delivery) -> None:
        with self._lock:
            if len(self._waiting) >= MOST_WAITING:
                self.dropped += 1
                return
            self._waiting.append(delivery)
            with contextlib.suppress(OSError), self.path.open("a") as file:  # The journal reports a full disk.
                file.write(_text([delivery]))

    def waiting(self) -> list[Delivery]:
        with self._lock:
            return list(self._waiting)

    def release(self, count: int) -> None:
        """Remove and acknowledge the first `count` deliveries, which are now in the journal."""
        with self._lock, contextlib.suppress(OSError, files.CannotWrite):
            done, self._waiting = self._waiting[:count], self._waiting[count:]
            files.write_text(self.path, _text(self._waiting)) if self._waiting else self.path.unlink(missing_ok=True)
        for delivery in done:
            delivery.acknowledge()


def _text(deliveries: Sequence[Delivery]) -> str:
    values = (value for delivery in deliveries for value in delivery.values)
    return "".join(f"\n{json.dumps([column, moment.isoformat(), number])}" for column, moment, number in values)
