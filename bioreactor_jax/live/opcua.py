"""Take readings from an OPC UA server. Nothing is ever written to it, and no method is called."""

import asyncio
import datetime
import logging
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from bioreactor_jax.errors import InputError, located, optional_module, unknown
from bioreactor_jax.live.description import Origin
from bioreactor_jax.live.device import Device, delivery_of, now
from bioreactor_jax.live.inbox import Delivery
from bioreactor_jax.live.sources import SetAside
from bioreactor_jax.storage import files

POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
# In seconds. A subscription is silent while a value stays the same, so all nodes are also polled.
PUBLISHING, READING, RETRYING = 0.2, 1.0, (1, 2, 4, 10)
_GOOD, _UNCERTAIN = 0, 1  # The top two bits of a status.


class OpcUa(Device):
    """A link to an OPC UA server. On connecting, it requests each node's history since its moment in `known`.

    Not every server keeps a history.
    """

    def __init__(
        self, origin: Origin, set_aside: SetAside, folder: Path, known: Mapping[str, datetime.datetime]
    ) -> None:
        super().__init__(origin, set_aside, folder)
        self._library = optional_module("asyncua", "live", "OPC UA")
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)  # It logs whole requests.
        with located(self.link.address):
            self._password, self._security = self.link.password(), self._checked_security()
            for point in self.link.points.values():
                self._node_id(point.name, None)
        if "username" in self.link.settings and not self._security:
            self.notes.append(f"{self.link.address} is neither signed nor encrypted, so its password is not safe.")
        self._known, self._last = dict(known), dict[str, tuple]()
        self._columns: dict[Any, list[str]] = {}
        self._closing = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._keep_connected()), daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(5)

    def _checked_security(self) -> dict[str, Any]:
        from asyncua.crypto import security_policies, uacrypto
        from cryptography import x509

        if "certificate" not in (settings := self.link.settings):
            return {}
        if (policy := settings.get("policy", POLICIES[0])) not in POLICIES:
            raise unknown("policy", policy, POLICIES)
        found = {"policy": getattr(security_policies, f"SecurityPolicy{policy}")}
        for key in ("server_certificate", "private_key", "certificate"):
            with located(key):
                content = files.read_bytes(settings[key], 2**20)
                found[key] = uacrypto.CertProperties(content, form := "pem" if b"-----BEGIN" in content else "der")
                load = uacrypto.load_private_key if key == "private_key" else uacrypto.load_certificate
                try:
                    loaded: Any = asyncio.run(load(content, extension=form))
                except (ValueError, TypeError):
                    raise InputError("the file is neither PEM nor DER, or it is locked with a password.") from None
        # A server compares the client's application URI with the one in its certificate.
        names = [own.value for own in loaded.extensions if isinstance(own.value, x509.SubjectAlternativeName)]
        self._application = [uri for own in names for uri in own.get_values_for_type(x509.UniformResourceIdentifier)]
        return found

    def _node_id(self, text: str, namespaces: list[str] | None) -> Any:
        """Parse a node id, or return None if the server does not have its namespace."""
        try:
            if text.startswith("nsu="):
                uri, _, rest = text.removeprefix("nsu=").partition(";")
                if namespaces is not None and uri not in namespaces:
                    return None
                text = f"ns={namespaces.index(uri) if namespaces else 0};{rest}"
            return self._library.ua.NodeId.from_string(text)
        except self._library.ua.UaError:
            raise InputError(f"'{text}' names no node. Write, for example, nsu=urn:plant;s=Glucose.") from None

    async def _keep_connected(self) -> None:
        failures = 0
        while not self._closing.is_set():
            try:
                await self._session()
            except Exception as error:  # Whatever went wrong, the only remedy is to connect again.
                failures = 0 if self.problem is None else failures + 1
                reason = str(error) or type(error).__name__
                reason = reason.replace(self._password, "...") if self._password else reason
                self.problem, self.connecting = f"no connection: {reason[:200]}", False
                await asyncio.to_thread(self._closing.wait, RETRYING[min(failures, len(RETRYING) - 1)])

    async def _session(self) -> None:
        url = self.link.address + urlsplit(self.link.settings["url"]).path
        client = self._library.Client(url, timeout=10)
        if "username" in self.link.settings:
            client.set_user(self.link.settings["username"])
            client.set_password(self._password or "")
        if self._security:
            client.application_uri = next(iter(self._application), client.application_uri)
            await client.set_security(**self._security)
        async with client:
            namespaces, self._columns = await client.get_namespace_array(), {}
            for column, point in self.link.points.items():
                if (identifier := self._node_id(point.name, namespaces)) is None:
                    self._fault(column, "the server has no such namespace")
                else:
                    self._columns.setdefault(identifier, []).append(column)
            nodes, gaps = list(map(client.get_node, self._columns)), dict(self._known)
            subscription = await client.create_subscription(1000 * PUBLISHING, self, queue_maxsize=0)
            await subscription.subscribe_data_change(nodes, queuesize=1000) if nodes else None
            for node in nodes:
                await self._recall(node, gaps)
            while not self._closing.is_set():
                values = await client.read_attributes(nodes) if nodes else await client.check_connection() or []
                for node, value in zip(nodes, values, strict=True):
                    self._take(node, value, polled=True)
                self.problem, self.connecting = None, False
                await asyncio.sleep(READING)

    async def _recall(self, node: Any, gaps: Mapping[str, datetime.datetime]) -> None:
        since = min(gaps[column] for column in self._columns[node.nodeid])
        try:
            values = await node.read_raw_history(since, now(), return_bounds=False)
        except self._library.ua.UaStatusCodeError:
            return self.missed(f"the server keeps no history of {self._columns[node.nodeid][0]}")
        for value in values:
            self._take(node, value, present=False)

    def datachange_notification(self, node: Any, _: object, data: Any) -> None:
        """Take a changed value. asyncua calls this method by its name."""
        self._take(node, data.monitored_item.Value)

    def _fault(self, column: str, fault: str | None) -> None:
        for heading in (own for entry, own in self.origin.headings.items() if entry.column == column):
            if fault:
                self.faults[heading] = f"{fault}, for {column} at {self.link.address}"
            else:
                self.faults.pop(heading, None)
                self.confirmed[heading] = time.time()

    def _take(self, node: Any, value: Any, polled: bool = False, present: bool = True) -> None:
        status, number = value.StatusCode, value.Value and value.Value.Value
        quality = status.value >> 30 if status is not None else _GOOD
        usable = quality == _GOOD or (quality == _UNCERTAIN and self.link.settings.get("accept_uncertain", False))
        moment = value.SourceTimestamp or value.ServerTimestamp or now()
        moment = moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)
        for column in self._columns[node.nodeid]:
            if present:
                self._fault(column, None if usable else f"the status is {status.name}")
            seen = (moment, quality, repr(number)) if usable else (quality,)
            # Without a source timestamp, a polled value would be mistaken for a new reading.
            if self._last.get(column) == seen or (polled and usable and not value.SourceTimestamp):
                continue
            self._last[column] = seen
            if usable:
                self._known[column] = max(self._known[column], min(moment, now()))
                self.inbox.put(delivery_of([(column, moment, number)]))
            else:
                self.inbox.put(
                    Delivery(refusals=((f"the status is {status.name}", f"{column} at {moment.isoformat()}"),))
                )
