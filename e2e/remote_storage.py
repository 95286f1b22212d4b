"""Prometheus' remote write and read: a client that can send anything, and the real server."""

import json
import math
import shutil
import struct
import subprocess
from collections.abc import Iterable, Mapping
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlencode

import pyarrow as pa

from harness import REQUEST_SECONDS, Node, Response, environment, wait_until
from programs import MissingInstaller, conda_programs
from s3_server import free_ports
from serving import field, fields, varint

CONDA_PIN = "prometheus=2.34.0"
HEADERS = {"Content-Type": "application/x-protobuf", "Content-Encoding": "snappy"}
OPERATORS = ["=", "!=", "=~", "!~"]
EARLIEST, LATEST = -(2**63), 2**63 - 1
# A float given as bytes is sent with exactly those bits.
STALE = struct.pack("<Q", 0x7FF0000000000002)

Value = float | bytes
Matcher = tuple[str, str, str]
Series = tuple[dict[str, str], list[tuple[int, Value]]]


def double(number: int, value: Value) -> bytes:
    return varint(number << 3 | 1) + (value if isinstance(value, bytes) else struct.pack("<d", value))


def int64(number: int, value: int) -> bytes:
    return field(number, value % 2**64)


def labels(pairs: Mapping[str, str | bytes]) -> bytes:
    return b"".join(field(1, field(1, name) + field(2, value)) for name, value in pairs.items())


def series(name: str, pairs: Mapping[str, str | bytes], *samples: tuple[int, Value], more: bytes = b"") -> bytes:
    encoded = b"".join(field(2, double(1, value) + int64(2, time)) for time, value in samples)
    return field(1, labels({"__name__": name, **pairs}) + encoded + more)


def post(node: Node, path: str, message: bytes, headers: Mapping[str, str] | None = None) -> Response:
    packed = pa.compress(message, "snappy", asbytes=True)
    return node.http("POST", path, packed, {**HEADERS, **node.credentials(), **(headers or {})})


def write(node: Node, *parts: bytes, path: str = "/api/v1/write") -> None:
    response = post(node, path, b"".join(parts))
    assert response.status == 204, response.body


def query(matchers: Iterable[Matcher], start: int = EARLIEST, end: int = LATEST) -> bytes:
    encoded = (field(1, OPERATORS.index(op)) + field(2, name) + field(3, value) for name, op, value in matchers)
    return field(1, int64(1, start) + int64(2, end) + b"".join(field(3, matcher) for matcher in encoded))


def results(response: Response) -> list[list[Series]]:
    """Each query's series. A NaN is given as its bytes."""
    assert response.status == 200, response.body
    assert all(response.headers[name] == value for name, value in HEADERS.items())
    size_bytes = next(at for at, byte in enumerate(response.body) if byte < 0x80) + 1
    [size] = fields(b"\x08" + response.body[:size_bytes])[1]
    message = pa.decompress(response.body, size, "snappy", asbytes=True)

    def sample(parts: Mapping[int, list[Any]]) -> tuple[int, Value]:
        bits = b"".join(parts[1]) or bytes(8)
        [value] = struct.unpack("<d", bits)
        return (sum(parts[2]) + 2**63) % 2**64 - 2**63, bits if math.isnan(value) else value

    def one(parts: Mapping[int, list[Any]]) -> Series:
        pairs = {label[1][0].decode(): label[2][0].decode() for label in map(fields, parts[1])}
        return pairs, [sample(fields(encoded)) for encoded in parts[2]]

    return [[one(fields(encoded)) for encoded in fields(result)[1]] for result in fields(message)[1]]


def read(
    node: Node,
    name: str | None,
    *matchers: Matcher,
    start: int = EARLIEST,
    end: int = LATEST,
    path: str = "/api/v1/read",
) -> list[Series]:
    named = [("__name__", "=", name)] if name else []
    [found] = results(post(node, path, query([*named, *matchers], start, end)))
    return found


def program() -> Path:
    try:
        return conda_programs(CONDA_PIN) / "prometheus"
    except MissingInstaller:
        if found := shutil.which("prometheus"):
            return Path(found)
        raise


class Prometheus:
    """A Prometheus server on loopback, for as long as its `with` block lasts."""

    def __init__(self, folder: Path, config: Mapping[str, Any]) -> None:
        folder.mkdir()
        (folder / "prometheus.yml").write_text(json.dumps(config))
        self.address = f"127.0.0.1:{free_ports(1)[0]}"
        self.log_path = folder / "log"
        flags = [f"--web.listen-address={self.address}", "--enable-feature=exemplar-storage"]
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen([program(), *flags], cwd=folder, stdout=log, stderr=log, env=environment())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
        # pytest shows this only when the test failed.
        print(self.log_path.read_text()[-4000:])

    def wait_until_ready(self) -> None:
        wait_until(lambda: self.process.poll() is not None or "Server is ready" in self.log_path.read_text())
        assert self.process.poll() is None

    def ask(self, expression: str, time_ms: int) -> list[dict[str, Any]]:
        """The answer to a PromQL query, sorted by labels."""
        connection = HTTPConnection(self.address, timeout=REQUEST_SECONDS)
        with closing(connection):
            connection.request("GET", "/api/v1/query?" + urlencode({"query": expression, "time": time_ms / 1000}))
            reply = json.load(connection.getresponse())
        # A failed remote read is only a warning.
        assert reply["status"] == "success" and "warnings" not in reply, reply
        return sorted(reply["data"]["result"], key=lambda found: sorted(found["metric"].items()))


def reader_of(node: Node, folder: Path) -> Prometheus:
    """A Prometheus that has no samples of its own."""
    return Prometheus(folder, {"remote_read": [{**endpoint(node, "/api/v1/read"), "read_recent": True}]})


def endpoint(node: Node, path: str) -> dict[str, Any]:
    password = node.env.get("TICKWELL_ADMIN_PASSWORD")
    login = {"basic_auth": {"username": "admin", "password": password}} if password else {}
    return {"url": node.http_url + path, **login}
