"""SQL in HoraeDB's dialect, and its series ids by another implementation of the hash."""

import json
from typing import Any

import mmh3

from harness import Node, SqlError


def horae_reply(node: Node, text: str) -> dict[str, Any]:
    headers = {"Content-Type": "application/json", **node.credentials()}
    response = node.http("POST", "/sql", json.dumps({"query": text}), headers)
    reply: dict[str, Any] = response.json()
    if response.status != 200:
        raise SqlError(response.status, reply["message"])
    return reply


def horae(node: Node, text: str) -> Any:
    """As `Node.sql`, through HoraeDB's route."""
    reply = horae_reply(node, text)
    return reply.get("rows", reply)


def varint(kind: int, number: int) -> bytes:
    groups = [number >> shift & 0x7F for shift in range(0, max(number.bit_length(), 1), 7)]
    return bytes([kind, *(group | 0x80 for group in groups[:-1]), groups[-1]])


def tsid(tags: dict[int, str | bytes | bool | int | None]) -> int:
    """`tags` has each tag's value under its column's number, counted from 1. An `int` is of a signed type."""
    encoded = b""
    for number, value in sorted(tags.items()):
        if value is None:
            continue
        encoded += varint(9, number)
        if isinstance(value, bool):
            encoded += varint(9, value)
        elif isinstance(value, int):
            encoded += varint(8, 2 * value if value >= 0 else -2 * value - 1)
        else:
            data = value.encode() if isinstance(value, str) else value
            encoded += varint(2, 2 * len(data)) + data
    return mmh3.hash64(encoded, signed=False)[0]
