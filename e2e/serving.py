"""What the tests of the protocols share: metrics, waiting, raw sockets and just enough protobuf."""

import shutil
import socket
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

import pytest

from harness import Node

PATIENCE_SECONDS = 60
# Neither ends in a lifetime. One works without a result, the other streams rows.
ENDLESS_WORK = "SELECT sum(value % 7) FROM generate_series(1, 9000000000000000000)"
ENDLESS_ROWS = "SELECT value FROM generate_series(1, 9000000000000000000)"
# Divides by zero after some megabytes of rows.
FAILS_LATE = "SELECT value, 1 / (3000000 - value) AS x FROM generate_series(1, 3000000)"


def metrics(node: Node) -> defaultdict[str, float]:
    """Samples by name and labels, as the page spells them. A missing one is 0."""
    page = node.http("GET", "/metrics", headers=node.credentials()).body.decode()
    samples = (line.rpartition(" ") for line in page.splitlines() if not line.startswith("#"))
    return defaultdict(float, {name: float(value) for name, _, value in samples})


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what}")
        time.sleep(0.01)


def ready_status(node: Node) -> int | None:
    try:
        return node.http("GET", "/ready").status
    except ConnectionResetError:
        # A drain began just then, and closed a connection that had not asked anything yet.
        return None


def wait_for_queries(node: Node, count: int) -> None:
    wait_for(lambda: metrics(node)["tickwell_running_queries"] == count, f"{count} running queries")


def isolate(node: Node, namespace: str, setup: str = "true") -> Node:
    """Makes the node start in a namespace of its own, after the shell command `setup`. Skips where there are none."""
    unshare = ["unshare", "--map-root-user", f"--{namespace}", "sh", "-c", f'{setup} && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"], capture_output=True, check=False).returncode:
        pytest.skip(f"needs leave to make a {namespace} namespace")
    node.command = [*unshare, *node.command]
    return node


def connect(url: str) -> socket.socket:
    parts = urlsplit(url)
    return socket.create_connection((parts.hostname, parts.port or 0), timeout=PATIENCE_SECONDS)


def begin_post(node: Node, path: str, body: bytes, length: int | None = None, version: str = "1.1") -> socket.socket:
    """Sends a request, or with a greater `length` the start of one, and leaves the reply unread."""
    sock = connect(node.http_url)
    head = f"POST {path} HTTP/{version}\r\nHost: localhost\r\nContent-Length: {length or len(body)}\r\n\r\n"
    sock.sendall(head.encode() + body)
    return sock


def varint(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + varint(value >> 7)


def field(number: int, value: bytes | str | int) -> bytes:
    """One field of a protobuf message."""
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    data = value.encode() if isinstance(value, str) else value
    return varint(number << 3 | 2) + varint(len(data)) + data


def command(name: str, *parts: bytes) -> bytes:
    """A packed Flight SQL command."""
    return field(1, f"type.googleapis.com/arrow.flight.protocol.sql.{name}") + field(2, b"".join(parts))


def fields(message: bytes) -> defaultdict[int, list[Any]]:
    """A protobuf message's values by field number: integers for varints, and otherwise bytes."""
    found: defaultdict[int, list[Any]] = defaultdict(list)
    at = 0

    def read_varint() -> int:
        nonlocal at
        byte = message[at]
        at += 1
        return byte if byte < 0x80 else byte & 0x7F | read_varint() << 7

    while at < len(message):
        number, wire_type = divmod(read_varint(), 8)
        if wire_type == 0:
            found[number].append(read_varint())
        else:
            size = read_varint() if wire_type == 2 else {1: 8, 5: 4}[wire_type]
            found[number].append(message[at : at + size])
            at += size
    return found
