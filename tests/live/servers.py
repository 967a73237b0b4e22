"""A real OPC UA server and a real MQTT broker on 127.0.0.1, each in a thread, and certificates for them."""

import asyncio
import datetime
import ipaddress
import logging
import shutil
import socket
import subprocess
import threading

import paho.mqtt.client as paho
from amqtt.broker import Broker as AmqttBroker
from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from pwdlib.hashers.argon2 import Argon2Hasher

HOST, NAMESPACE = "127.0.0.1", "urn:test:plant"
USER, PASSWORD = "operator", "correct-horse-battery"
START = datetime.datetime(2026, 3, 1, 9, tzinfo=datetime.UTC)
MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
logging.getLogger("transitions").setLevel(logging.ERROR)


def moment(hours):
    return START + datetime.timedelta(hours=hours)


def certify(folder, name):
    """NAME.pem signs itself, and its key is NAME_key.pem."""
    key, subject = rsa.generate_private_key(65537, 2048), x509.Name.from_rfc4514_string(f"CN={name}")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    names = [x509.UniformResourceIdentifier(f"urn:test:{name}"), x509.IPAddress(ipaddress.ip_address(HOST))]
    builder = x509.CertificateBuilder(
        subject, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    signed = builder.add_extension(x509.SubjectAlternativeName(names), False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    (folder / f"{name}.pem").write_bytes(signed.public_bytes(pem))
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / f"{name}_key.pem").write_bytes(private)


class Served:
    def __init__(self, folder, secure=False):
        with socket.create_server((HOST, 0)) as free:
            self.folder, self.secure, self.port = folder, secure, free.getsockname()[1]
        self.loop = asyncio.new_event_loop()
        threading.Thread(target=self.loop.run_forever, daemon=True).start()

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(60)

    def __enter__(self):
        self.call(self.start())
        return self

    def __exit__(self, *_):
        self.call(self.stop())
        self.loop.call_soon_threadsafe(self.loop.stop)


class Plant(Served):
    """Its nodes keep a history. If it is secure, it wants a password."""

    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(UserRole.User) if not self.secure or (username, password) == (USER, PASSWORD) else None

    async def start(self):
        self.server = server = Server(user_manager=self)
        await server.init()
        server.set_endpoint(f"opc.tcp://{HOST}:{self.port}")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        if self.secure:
            await server.set_application_uri("urn:test:server")
            await server.load_certificate(self.folder / "server.pem")
            await server.load_private_key(self.folder / "server_key.pem")
            server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        self.starts = getattr(self, "starts", 0) + 1
        for number in range(self.starts):  # So that the index of the namespace changes.
            await server.register_namespace(f"urn:test:other{number}")
        index, self.nodes = await server.register_namespace(NAMESPACE), {}
        for name in "XSF":
            self.nodes[name] = await server.nodes.objects.add_variable(ua.NodeId(name, index), name, 0.0)
            await self._write(name, 0, None, ua.StatusCodes.BadWaitingForInitialData)
        await server.start()
        for node in self.nodes.values():
            await server.historize_node_data_change(node, period=None)

    async def stop(self):
        await self.server.stop()

    async def _write(self, name, hours, value, status):
        data = ua.DataValue(ua.Variant(value), ua.StatusCode(status), SourceTimestamp=moment(hours))
        await self.server.write_attribute_value(self.nodes[name].nodeid, data)

    def write(self, name, hours, value, status=ua.StatusCodes.Good):
        self.call(self._write(name, hours, value, status))


class Broker(Served):
    """It wants a password, since amqtt keeps no messages for an anonymous client."""

    async def start(self):
        listener, users = {"type": "tcp", "bind": f"{HOST}:{self.port}"}, self.folder / "users"
        if self.secure:
            listener |= {
                "ssl": True,
                "certfile": f"{self.folder}/server.pem",
                "keyfile": f"{self.folder}/server_key.pem",
            }
        users.write_text(f"{USER}:{Argon2Hasher(1, 64, 1).hash(PASSWORD)}\n")
        plugins = {"amqtt.plugins.authentication.FileAuthPlugin": {"password_file": str(users)}}
        self.broker = AmqttBroker({"listeners": {"default": listener}, "plugins": plugins})
        await self.broker.start()
        self.client = None

    async def stop(self):
        if self.client:
            self.client.disconnect()
            await asyncio.to_thread(self.client.loop_stop)
        await self.shut_down()

    async def shut_down(self):
        await self.broker.shutdown()

    def publish(self, topic, payload, retain=False):
        if self.client is None:
            self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
            if self.secure:
                self.client.tls_set(str(self.folder / "server.pem"))
            self.client.username_pw_set(USER, PASSWORD)
            self.client.connect(HOST, self.port)
            self.client.loop_start()
        self.client.publish(topic, payload, 1, retain).wait_for_publish(20)


class Mosquitto(Broker):
    """It sends again what was not acknowledged, as the standard asks. amqtt drops that."""

    async def start(self):
        (self.folder / "broker.conf").write_text(f"listener {self.port} {HOST}\nallow_anonymous true\n")
        self.process = subprocess.Popen(
            [MOSQUITTO, "-c", self.folder / "broker.conf"], stderr=subprocess.PIPE, text=True
        )
        self.client = None
        assert any("running" in line for line in self.process.stderr)

    async def shut_down(self):
        self.process.terminate()
        self.process.communicate()
