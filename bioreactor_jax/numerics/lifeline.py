"""End this process when another of its cluster has died, since a wait inside compiled code cannot be interrupted.

Each process keeps an idle connection to the leader, on which it sends its exit status.
"""

import contextlib
import os
import socket
import sys
import threading
from typing import NoReturn

LOST = "another process of the cluster failed or was lost. See its output for the cause, and start all of them again."

_connections: list[socket.socket] = []
_ending = threading.Lock()


def watch(connection: socket.socket) -> None:
    def wait() -> None:
        try:
            farewell = connection.recv(1)
        except OSError:
            farewell = b""
        if farewell != b"\0":
            end(farewell[0] if farewell else 1, LOST)

    connection.settimeout(None)
    _connections.append(connection)
    threading.Thread(target=wait, daemon=True).start()


def announce(status: int) -> None:
    for connection in _connections:
        with contextlib.suppress(OSError):
            connection.send(bytes([status]))


def end(status: int, message: object = None) -> NoReturn:
    """Exit at once. An orderly exit would wait for the other processes, which are waiting for this one's work."""
    with _ending:
        try:
            if message is not None:
                print(f"error: {message}", file=sys.stderr)
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            announce(status)
            os._exit(status)
