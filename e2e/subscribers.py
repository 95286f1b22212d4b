"""Subscribers to stream tables over Flight and HTTP."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from http.client import HTTPConnection
from typing import Any, Self
from urllib.parse import urlencode, urlsplit

from pyarrow import flight

from harness import Node, SqlError
from serving import PATIENCE_SECONDS, metrics, wait_for


def wait_for_subscribers(node: Node, count: int) -> None:
    wait_for(lambda: metrics(node)["tickwell_stream_subscribers"] == count, f"{count} subscribers")


def follow(node: Node, stream: str, **ticket: Any) -> flight.FlightStreamReader:
    headers = [(name.lower().encode(), value.encode()) for name, value in node.credentials().items()]
    options = flight.FlightCallOptions(timeout=PATIENCE_SECONDS, headers=headers)
    return node.flight().do_get(flight.Ticket(json.dumps({"stream": stream, **ticket})), options)


@dataclass(frozen=True)
class Event:
    name: str
    data: Any


class EventStream:
    """Reads server-sent events by the rules that a browser follows."""

    def __init__(self, node: Node, stream: str, headers: Mapping[str, str] | None = None, **parameters: Any) -> None:
        query = urlencode({name: json.dumps(value) for name, value in parameters.items()})
        connection = HTTPConnection(urlsplit(node.http_url).netloc, timeout=PATIENCE_SECONDS)
        connection.request("GET", f"/v1/streams/{stream}?{query}", headers={**node.credentials(), **(headers or {})})
        self.response = connection.getresponse()
        self.last_id = ""
        if self.response.status != 200:
            raise SqlError(self.response.status, json.load(self.response)["message"])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.response.close()

    def block(self) -> dict[str, str] | None:
        """The fields up to a blank line, with a comment under the empty name. `None` at the end."""
        fields = {}
        while (line := self.response.readline().decode()) != "\n":
            if not line.endswith("\n"):
                return None
            name, _, value = line[:-1].partition(": ")
            assert name not in fields and "\r" not in line
            fields[name] = value
        self.last_id = fields.get("id", self.last_id)
        return fields

    def __iter__(self) -> Iterator[Event]:
        while (fields := self.block()) is not None:
            if "data" in fields:
                yield Event(fields.get("event", "message"), json.loads(fields["data"]))

    def event(self) -> Event:
        return next(iter(self))

    def rows(self, count: int) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = []
        while len(rows) < count:
            event = self.event()
            assert event.name != "error", event.data
            rows += event.data.get("rows", [])
        return rows
