"""A fixed address for nodes' DolphinDB ports, which take turns. A test can cut its connections.

It is a process of its own, because DolphinDB's client keeps Python's lock while it subscribes.
"""

import socket
import subprocess
import sys
import threading
from collections import deque
from contextlib import suppress


class Relay:
    def __init__(self, *targets: tuple[str, int]) -> None:
        self._process = subprocess.Popen([sys.executable, __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.address = ("127.0.0.1", self._order(*targets))

    def cut(self) -> None:
        """Breaks all connections. New ones wait until `mend`."""
        self._order()

    def mend(self, target: tuple[str, int]) -> None:
        self._order(target)

    def close(self) -> None:
        self._process.communicate()

    def _order(self, *targets: tuple[str, int]) -> int:
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(b" ".join(b"%d" % port for _, port in targets) + b"\n")
        self._process.stdin.flush()
        return int(self._process.stdout.readline())


class _Server:
    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._changed = threading.Condition()
        self._ports: deque[int] = deque()
        self._sockets: list[socket.socket] = []

    def serve(self) -> None:
        """Each line of input has the ports to relay to, or none for a cut. The answer is the relay's own port."""
        threading.Thread(target=self._accept, daemon=True).start()
        for line in sys.stdin:
            with self._changed:
                self._ports = deque(map(int, line.split()))
                while self._sockets and not self._ports:
                    _shut(self._sockets.pop())
                self._changed.notify_all()
            print(self._listener.getsockname()[1], flush=True)

    def _accept(self) -> None:
        while True:
            client, _ = self._listener.accept()
            with self._changed:
                self._changed.wait_for(lambda: self._ports)
                self._ports.rotate()
                server = socket.create_connection(("127.0.0.1", self._ports[0]))
                self._sockets += [client, server]
            for ends in [(client, server), (server, client)]:
                threading.Thread(target=_pump, args=ends, daemon=True).start()


def _pump(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            sink.sendall(data)
    _shut(sink)


def _shut(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


if __name__ == "__main__":
    _Server().serve()
