"""How ranks reach their worker: by a Unix socket on one machine, and by TCP across several.

Each rank connects twice. One connection carries calls. The other, its lifeline, carries nothing:
the rank ends when it closes.
"""

from __future__ import annotations

import os
import secrets
import socket
import struct
import tempfile
from contextlib import ExitStack, suppress
from multiprocessing import AuthenticationError
from multiprocessing.connection import Connection, answer_challenge, deliver_challenge
from typing import Any

from .wire import CALLS

SILENT_SECONDS = 30  # after which a machine that does not answer counts as lost
_GREETING_SECONDS = 10
_LONGEST_FOLDER = 60  # a socket's whole path must fit in about 100 bytes


class Listener:
    """The worker's end, which is open only until every rank has connected."""

    def __init__(self, ranks: int, hosts: tuple[str, ...]) -> None:
        _allow_descriptors(2 * ranks)
        self._key = secrets.token_bytes(32)
        with ExitStack() as stack:
            family = socket.AF_INET if hosts else socket.AF_UNIX
            self.socket = stack.enter_context(socket.socket(family))
            if hosts:
                self.socket.bind((_address_towards(hosts[-1]), 0))
            else:
                short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_FOLDER
                folder = tempfile.TemporaryDirectory("", "mlmc-dask-", None if short else "/tmp")
                self.socket.bind(os.path.join(stack.enter_context(folder), CALLS))
            self.socket.listen(2 * ranks)
            self.close = stack.pop_all().close

    @property
    def contact(self) -> list[Any]:
        """What a rank needs for `connect`. It holds the key, so keep it off command lines."""
        return [self.socket.getsockname(), self._key.hex()]

    def accept(self) -> tuple[str, Connection] | None:
        """A rank's connection and its purpose, or None if the caller was no rank of this group."""
        try:
            with self.socket.accept()[0] as accepted:
                _configure(accepted)
                connection = Connection(os.dup(accepted.fileno()))
                # The key is proved both ways before anything is unpickled.
                _limit_waits(
                    accepted, _GREETING_SECONDS if accepted.family != socket.AF_UNIX else 0
                )
                deliver_challenge(connection, self._key)
                answer_challenge(connection, self._key)
                purpose = connection.recv_bytes(64).decode()
                _limit_waits(accepted, 0)
        except (AuthenticationError, AssertionError, EOFError, OSError):
            return None
        return purpose, connection


def connect(contact: list[Any], purpose: str) -> Connection:
    """A rank's end. It calls again if a busy machine made it too slow to answer the worker."""
    address, key = contact[0], bytes.fromhex(contact[1])
    while True:
        if isinstance(address, str):
            line = socket.socket(socket.AF_UNIX)
            line.connect(address)
        else:
            line = socket.create_connection(tuple(address), SILENT_SECONDS)
        _configure(line)
        connection = Connection(line.detach())
        with suppress(EOFError, ConnectionError):
            answer_challenge(connection, key)
            deliver_challenge(connection, key)
            connection.send_bytes(purpose.encode())
            return connection


def _configure(line: socket.socket) -> None:
    line.setblocking(True)
    if line.family == socket.AF_UNIX:
        return
    # A machine that is lost closes nothing. Its kernel answers probes however busy a rank is.
    line.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in [
        ("TCP_NODELAY", 1),
        ("TCP_KEEPIDLE", 5),
        ("TCP_KEEPINTVL", 5),
        ("TCP_USER_TIMEOUT", 1000 * SILENT_SECONDS),
    ]:
        if hasattr(socket, name):
            line.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _limit_waits(line: socket.socket, seconds: int) -> None:
    """`settimeout` would make the descriptor non-blocking, which a Connection cannot use."""
    line.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", seconds, 0))


def _address_towards(host: str) -> str:
    """One address, not all. This machine's own name will not do: it often resolves to loopback."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.connect((host, 1))  # looks the route up, and sends nothing
        except OSError:  # the batch system's name for a node need not be a host name
            return socket.gethostbyname(socket.gethostname())
        return probe.getsockname()[0]


def _allow_descriptors(count: int) -> None:
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < 4 * count:  # the launcher needs some for each rank too
        with suppress(OSError, ValueError):
            wanted = soft + 4 * count
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
            )
