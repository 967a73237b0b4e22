"""Take readings from an MQTT broker. Nothing is ever published."""

import datetime
import functools
import json
import ssl
import sys
import threading
import time
from pathlib import Path
from typing import Any

from bioreactor_jax.errors import InputError, located, optional_module
from bioreactor_jax.live.description import Origin
from bioreactor_jax.live.device import Device, delivery_of, now
from bioreactor_jax.live.inbox import Delivery
from bioreactor_jax.live.points import Point
from bioreactor_jax.live.sources import SetAside

MOST_BYTES = 2**16
BACKLOG = 0.5  # A message that comes within this many seconds of resuming a session was queued by the broker.


class Mqtt(Device):
    """A link to an MQTT broker, which keeps the session. A message is acknowledged only once it is in the journal.

    Messages published with a quality of service of 1 or 2 therefore survive a crash of this process.
    """

    def __init__(self, origin: Origin, set_aside: SetAside, folder: Path, resumed: bool) -> None:
        super().__init__(origin, set_aside, folder)
        paho, link = optional_module("paho.mqtt.client", "live", "MQTT"), self.link
        name = "bioreactor" + self.identity[:13]
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, name, False, manual_ack=True)
        with located(link.address):
            if "username" in link.settings:
                client.username_pw_set(link.settings["username"], link.password())
            if link.scheme == "mqtts":
                client.tls_set_context(_tls(link.settings))
            elif "username" in link.settings:
                self.notes.append(f"{link.address} is not encrypted, so the network can read its password.")
        client.on_connect, client.on_subscribe, client.on_message = self._connected, self._subscribed, self._received
        client.on_connect_fail, client.on_disconnect = self._failed, self._disconnected
        self._topics = sorted({point.name for point in link.points.values()})
        self._connection, self._resumed, self._backlog_until = 0, resumed, 0.0
        client.reconnect_delay_set(1, 10)
        client.connect_async(link.host, link.port, keepalive=20)
        # Use our own thread, because paho's would briefly listen on a port to wake itself. With this callback set, only
        # our thread writes to the socket.
        client.on_socket_register_write = lambda *_: None
        self._thread = threading.Thread(target=client.loop_forever, args=(0.2, True), daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._client.disconnect()
        self._thread.join(2)

    def _connected(self, client: Any, _: object, flags: Any, reason: Any, properties: object) -> None:
        self._connection += 1
        if reason.is_failure:
            self.problem, self.connecting = f"the broker refused the connection: {reason}. Check the password.", False
            return
        client.subscribe([(topic, 1) for topic in self._topics])  # A broker that has restarted has forgotten them.
        if self._resumed and not flags.session_present:
            self.missed("the broker kept no messages")
        self._resumed, self._backlog_until = True, time.monotonic() + BACKLOG * flags.session_present

    def _subscribed(self, client: object, _: object, number: int, reasons: list, properties: object) -> None:
        refused = [topic for topic, reason in zip(self._topics, reasons, strict=False) if reason.is_failure]
        self.problem = f"the broker refused the topic {', '.join(refused)}." if refused else None
        self.connecting = False

    def _failed(self, *_: object) -> None:
        error = sys.exception()  # paho calls this while it handles the error.
        self.problem, self.connecting = f"cannot connect{f': {error}' * (error is not None)}.", False

    def _disconnected(self, *_: object) -> None:
        self._connection += 1
        if self.problem is None or self.connecting:
            self.problem, self.connecting = "the connection was lost.", False

    def _acknowledge(self, connection: int, number: int, quality: int) -> None:
        if connection == self._connection:  # On a later connection, the same id may belong to another message.
            self._client.ack(number, quality)

    def _received(self, client: object, _: object, message: Any) -> None:
        delivery = Delivery()
        points = {column: point for column, point in self.link.points.items() if point.name == message.topic}
        if points and message.payload.strip():  # An empty payload only clears a retained message.
            try:
                delivery = self._read(points, message)
            except InputError as error:
                text = message.payload[:200].decode(errors="replace")
                delivery = Delivery(refusals=((str(error), f"{message.topic}: {text}"),))
        acknowledge = functools.partial(self._acknowledge, self._connection, message.mid, message.qos)
        self.inbox.put(delivery._replace(acknowledge=acknowledge))

    def _read(self, points: dict[str, Point], message: Any) -> Delivery:
        if len(message.payload) > MOST_BYTES:
            raise InputError(f"the message is larger than {MOST_BYTES // 1024} KiB")
        try:
            content = json.loads(message.payload)
        except (ValueError, RecursionError):
            raise InputError("the message is neither a number nor JSON") from None
        key = self.link.settings.get("timestamp", "timestamp")
        if (stamp := _field(content, key)) is None and (
            message.retain or message.dup or "timestamp" in self.link.settings
        ):
            raise InputError(f"the message has no '{key}', and may be old")
        if stamp is None and time.monotonic() < self._backlog_until:
            self._backlog_until = 0
            self.news.append(
                "Messages that the broker kept have no timestamp, so they count from now, which is too late."
            )
        moment = now() if stamp is None else _moment(stamp)
        return delivery_of(
            (column, moment, _field(content, point.field) if point.field else content)
            for column, point in points.items()
            if all(_field(content, field) == wanted for field, wanted in point.where.items())
        )


def _field(content: Any, path: str) -> Any:
    """Return the field at a dotted path in nested JSON objects, or None if there is none."""
    for key in path.split("."):
        content = content.get(key) if isinstance(content, dict) else None
    return content


def _moment(stamp: Any) -> datetime.datetime:
    """Parse a timestamp: ISO 8601 with a zone, or seconds or milliseconds since 1970."""
    try:
        if isinstance(stamp, str) and (moment := datetime.datetime.fromisoformat(stamp)).tzinfo:
            return moment.astimezone(datetime.UTC)
        if type(stamp) in (int, float) and stamp > 1e9:
            return datetime.datetime.fromtimestamp(stamp / 1000 if stamp > 1e11 else stamp, datetime.UTC)
    except (ValueError, OverflowError, OSError):
        pass
    raise InputError("the timestamp is neither ISO 8601 with a zone, nor a time since 1970")


def _tls(settings: dict[str, Any]) -> ssl.SSLContext:
    """Return a TLS context that verifies the broker's certificate and host name."""
    try:
        context = ssl.create_default_context(cafile=settings.get("ca_file"))
        if "certificate" in settings:
            context.load_cert_chain(settings["certificate"], settings["private_key"], password="")
    except OSError as error:
        raise InputError(f"cannot load `ca_file`, `certificate` or `private_key`: {error.strerror}.") from None
    return context
