"""The sockets over which the processes of one run exchange short JSON messages.

Process 0, the leader, has a connection to each of the others. No array ever crosses them. JAX's own
service for several hosts is not used, because it aborts the survivors when one process is lost.
"""

import contextlib
import json
import select
import socket
import sys
import time
from typing import Any

from phi4rg.errors import UserError

# How long a process waits for the others to start, and after how long it says that it is waiting.
JOINING_SECONDS = 300.0
_SILENT_SECONDS = 10.0
_RETRY_SECONDS = 0.2
_GREETING_SECONDS = 5.0
_MAX_MESSAGE_BYTES = 2**24
# A host that loses power closes nothing. The system notices that after about two minutes.
_KEEPALIVE_OPTIONS = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 6}
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
_IF_ALONE = "If this process is meant to run alone, give hosts.count=1"


class Connection:
    """One end of the line between the leader and another process.

    Once the other end is gone, sending and receiving raise an `OSError`.
    """

    def __init__(self, line: socket.socket) -> None:
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        line.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE_OPTIONS.items():
            if hasattr(socket, name):
                line.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self._socket = line
        self._reader = line.makefile("rb")

    def send(self, message: Any) -> None:
        """Send a JSON value."""
        self._socket.sendall(json.dumps(message).encode() + b"\n")

    def receive(self, timeout: float | None = None) -> Any:
        """Return the next message. By default there is no limit to the wait."""
        self._socket.settimeout(timeout)
        text = self._reader.readline(_MAX_MESSAGE_BYTES)
        self._socket.settimeout(None)
        try:
            return json.loads(text)
        except ValueError as error:
            raise ConnectionError("the connection has ended") from error

    @property
    def has_ended(self) -> bool:
        """Whether the other end is gone. This does not wait, and takes no message."""
        try:
            self._socket.setblocking(False)
            try:
                return self._socket.recv(1, socket.MSG_PEEK) == b""
            finally:
                self._socket.setblocking(True)
        except BlockingIOError:
            return False
        except OSError:
            return True

    def close(self) -> None:
        """End the connection, which the other end then sees."""
        self._reader.close()
        self._socket.close()


class _Patience:
    """The time that is left for joining. It tells the user once what is being waited for."""

    def __init__(self) -> None:
        self._since = time.monotonic()
        self._has_spoken = False

    def go_on_waiting_for(self, what: str) -> None:
        waited = time.monotonic() - self._since
        if waited > JOINING_SECONDS:
            raise UserError(
                f"waited {JOINING_SECONDS:g} s in vain for {what}; start every process with the "
                f"same hosts.count and hosts.coordinator. {_IF_ALONE}"
            )
        if waited > _SILENT_SECONDS and not self._has_spoken:
            print(f"Waiting for {what}. {_IF_ALONE}.", file=sys.stderr, flush=True)
            self._has_spoken = True


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and port.isdigit() and 0 < int(port) < 2**16):
        raise UserError(f"{address} is no address; give hosts.coordinator as HOST:PORT")
    return host.strip("[]"), int(port)


def _listen_at(address: str, count: int, *, on_that_host_only: bool) -> socket.socket:
    host, port = _host_and_port(address)
    try:
        if on_that_host_only or host in _LOOPBACK_HOSTS:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            return socket.create_server((host, port), family=family, backlog=count)
        if socket.has_dualstack_ipv6():
            return socket.create_server(
                ("", port), family=socket.AF_INET6, dualstack_ipv6=True, backlog=count
            )
        return socket.create_server(("", port), backlog=count)
    except OSError as error:
        raise UserError(
            f"process 0 cannot listen at {address} ({error.strerror}); give hosts.coordinator with "
            "another port"
        ) from error


def accept_followers(address: str, count: int, bind_address: str | None) -> dict[int, Connection]:
    """Wait as the leader for the other processes, and return the connection to each by its index.

    Args:
        address: HOST:PORT of the leader.
        count: the number of processes, the leader included.
        bind_address: where to listen, if not on that port of every interface.
    """
    followers: dict[int, Connection] = {}
    patience = _Patience()
    with _listen_at(bind_address or address, count, on_that_host_only=bool(bind_address)) as server:
        while len(followers) < count - 1:
            missing = count - 1 - len(followers)
            patience.go_on_waiting_for(f"{missing} of this run's {count} processes at {address}")
            someone_is_calling, _, _ = select.select([server], [], [], _RETRY_SECONDS)
            if someone_is_calling:
                _admit(Connection(server.accept()[0]), followers, count)
    return dict(sorted(followers.items()))


def _admit(caller: Connection, followers: dict[int, Connection], count: int) -> None:
    """Add a caller to the followers if it is one of them. Any other is sent away."""
    with contextlib.suppress(OSError, KeyError, TypeError):
        greeting = caller.receive(_GREETING_SECONDS)
        index = greeting["index"]
        is_expected = greeting["count"] == count and index not in followers
        is_welcome = is_expected and index in range(1, count)
        caller.send(is_welcome)
        if is_welcome:
            followers[index] = caller
            return
    caller.close()


def connect_to_leader(address: str, count: int, index: int) -> Connection:
    """Call the leader at HOST:PORT until it answers, as the process `index` of `count`."""
    host_and_port = _host_and_port(address)
    patience = _Patience()
    while True:
        try:
            leader = Connection(socket.create_connection(host_and_port, _GREETING_SECONDS))
            leader.send({"index": index, "count": count})
            is_welcome = leader.receive(JOINING_SECONDS)
        except OSError:
            patience.go_on_waiting_for(f"process 0 at {address}")
            time.sleep(_RETRY_SECONDS)
            continue
        if is_welcome is not True:
            raise UserError(
                f"process 0 at {address} does not expect process {index} of {count}; give all the "
                "same hosts.count, and each a hosts.index of its own"
            )
        return leader
