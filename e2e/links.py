"""Carries the calls between nodes, so that a test can cut them. Linux only.

A node listens on one loopback address and advertises another, where a relay listens on the same port. Clients use the
first address, and so still reach a node that its peers cannot.
"""

import os
import socket
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LISTEN_HOST = "127.0.0.2"
ADVERTISED_HOST = "127.0.0.3"

# The names of the nodes at a connection's two ends.
Link = frozenset[str]


class Links:
    def __init__(self, process_ids: Callable[[], dict[str, int]]) -> None:
        self._process_ids = process_ids
        self._listeners: list[socket.socket] = []
        self._connections: dict[socket.socket, Link] = {}
        self._stalled: list[set[Link]] = []
        self._broken: list[set[Link]] = []
        self._changed = threading.Condition()

    def open(self, name: str) -> list[str]:
        """Starts the relay to a node, and returns the flags that put the node behind it."""
        listener = socket.create_server((ADVERTISED_HOST, 0))
        self._listeners.append(listener)
        threading.Thread(target=self._accept, args=[listener, name], daemon=True).start()
        return ["--flight-addr", f"{LISTEN_HOST}:{listener.getsockname()[1]}", "--advertise-host", ADVERTISED_HOST]

    def close(self) -> None:
        for listener in self._listeners:
            _shut(listener)
            listener.close()

    @contextmanager
    def cut(self, name: str, others: Iterable[str], reset: bool = False) -> Iterator[None]:
        """Holds back all bytes between a node and the others. With `reset`, their connections break instead."""
        links = {frozenset([name, other]) for other in others if other != name}
        cuts = self._broken if reset else self._stalled
        with self._changed:
            cuts.append(links)
            for connection, link in self._connections.items():
                if reset and link in links:
                    _shut(connection)
        try:
            yield
        finally:
            with self._changed:
                cuts.remove(links)
                self._changed.notify_all()

    def _accept(self, listener: socket.socket, name: str) -> None:
        with suppress(OSError):
            while True:
                caller, _ = listener.accept()
                threading.Thread(target=self._relay, args=[caller, name], daemon=True).start()

    def _relay(self, caller: socket.socket, name: str) -> None:
        with suppress(OSError), caller, socket.create_connection((LISTEN_HOST, caller.getsockname()[1])) as callee:
            link = frozenset([name, self._node_behind(caller)])
            with self._changed:
                if any(link in links for links in self._broken):
                    return
                self._connections[caller] = link
            replies = threading.Thread(target=self._pump, args=[callee, caller, link], daemon=True)
            replies.start()
            self._pump(caller, callee, link)
            replies.join()
            with self._changed:
                del self._connections[caller]

    def _pump(self, source: socket.socket, sink: socket.socket, link: Link) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 18):
                self._wait_for(link)
                sink.sendall(data)
        # The news that a connection has closed does not cross a cut either.
        self._wait_for(link)
        _shut(source)
        _shut(sink)

    def _wait_for(self, link: Link) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not any(link in links for links in self._stalled))

    def _node_behind(self, caller: socket.socket) -> str:
        """All callers have the same address, so this finds the process that has the socket."""
        ends = [_as_in_proc(*caller.getpeername()), _as_in_proc(*caller.getsockname())]
        rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines() if ends[0] in line)
        sockets = {f"socket:[{row[9]}]" for row in rows if row[1:3] == ends}
        return next((name for name, pid in self._process_ids().items() if sockets & set(_open_files(pid))), "")


def _as_in_proc(host: str, port: int) -> str:
    return f"{int.from_bytes(socket.inet_aton(host), sys.byteorder):08X}:{port:04X}"


def _open_files(pid: int) -> Iterator[str]:
    with suppress(OSError):
        for number in os.listdir(f"/proc/{pid}/fd"):
            with suppress(OSError):
                yield os.readlink(f"/proc/{pid}/fd/{number}")


def _shut(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
