"""An OpenTelemetry collector that keeps the spans it is sent."""

import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any, Self

from serving import fields

STATUS_ERROR = 2


@dataclass
class Span:
    trace: str
    id: str
    parent: str
    name: str
    attributes: dict[str, Any]
    failed: bool
    resource: dict[str, Any]


def attributes(pairs: Iterable[bytes]) -> dict[str, Any]:
    def value(any_value: dict[int, list[Any]]) -> Any:
        return any_value[1][0].decode() if any_value[1] else any_value[3][0]

    return {pair[1][0].decode(): value(fields(pair[2][0])) for pair in map(fields, pairs)}


def spans_of(export_request: bytes) -> Iterator[Span]:
    for resource_spans in map(fields, fields(export_request)[1]):
        resource = attributes(fields(resource_spans[1][0])[1])
        for span in (fields(span) for scope in resource_spans[2] for span in fields(scope)[2]):
            trace, own, parent = (b"".join(span[number]).hex() for number in (1, 2, 4))
            failed = fields(b"".join(span[15]))[3] == [STATUS_ERROR]
            yield Span(trace, own, parent, span[5][0].decode(), attributes(span[9]), failed, resource)


class Collector(HTTPServer):
    """Takes OTLP over HTTP, on loopback, for as long as its `with` block lasts."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Receiver)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests: list[tuple[str, Message, bytes]] = []
        self.status = 200

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def spans(self) -> list[Span]:
        return [span for _, _, body in self.requests for span in spans_of(body)]


class Receiver(BaseHTTPRequestHandler):
    server: Collector

    def do_POST(self) -> None:
        self.server.requests.append((self.path, self.headers, self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(self.server.status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_: object) -> None:
        pass
