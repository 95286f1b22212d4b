"""What the tests of line protocol share."""

from collections.abc import Iterable
from typing import Any

from influxdb_client.client.influxdb_client import InfluxDBClient
from influxdb_client.client.write_api import SYNCHRONOUS

from harness import Node, Response


def post(node: Node, lines: str | bytes | Iterable[bytes], path: str = "/write", **headers: str) -> Response:
    return node.http("POST", path, lines, {name.replace("_", "-"): value for name, value in headers.items()})


def write(node: Node, lines: str | bytes | Iterable[bytes], path: str = "/write", **headers: str) -> None:
    response = post(node, lines, path, **headers)
    assert response.status == 204, response.body


def refused(node: Node, lines: str | bytes, path: str = "/write", **headers: str) -> str:
    """The message of a write that a sender must not repeat."""
    response = post(node, lines, path, **headers)
    assert response.status == 400, response.body
    return str(response.json()["error"])


def send(node: Node, records: Any, bucket: str = "public", token: str = "any", **options: Any) -> None:
    """Writes through InfluxDB's own client. `options` go to its constructor."""
    with InfluxDBClient(node.http_url, token=token, org="acme", timeout=300_000, **options) as client:
        client.write_api(SYNCHRONOUS).write(bucket, record=records)


def types(node: Node, table: str) -> dict[str, str]:
    return {column["name"]: column["type"] for column in node.reply(f"SELECT * FROM {table} LIMIT 0")["columns"]}
