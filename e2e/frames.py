"""DolphinDB's protocol on a bare socket, for requests that its client would never send."""

import socket
from typing import Self

from harness import Node
from serving import PATIENCE_SECONDS


def frame(text: bytes, objects: bytes = b"", tail: str = "32_1_4_64") -> bytes:
    return f"API2 0 {len(text)} / {tail}\n".encode() + text + objects


def call(function: str, *objects: bytes, tail: str = "32_1_4_64") -> bytes:
    return frame(f"function\n{function}\n{len(objects)}\n1".encode(), b"".join(objects), tail)


def int32(*values: int) -> bytes:
    return b"".join(value.to_bytes(4, "little", signed=True) for value in values)


class Wire:
    def __init__(self, node: Node) -> None:
        self.socket = socket.create_connection(node.dolphindb_addr, timeout=PATIENCE_SECONDS)
        self.replies = self.socket.makefile("rb")
        self.messages: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.replies.close()
        self.socket.close()

    def status(self) -> str:
        """`OK` or the error of the next reply, whose object is left unread."""
        while (head := self.replies.readline()) == b"MSG\n":
            self.messages.append(b"".join(iter(lambda: self.replies.read(1) or b"\0", b"\0")).decode())
        assert len(head.split()) == 3
        return self.replies.readline().decode().removesuffix("\n")

    def ask(self, request: bytes) -> str:
        self.socket.sendall(request)
        return self.status()

    def ask_int(self, request: bytes) -> int:
        status = self.ask(request)
        assert status == "OK", status
        assert self.replies.read(2) == b"\x04\x00"
        return int.from_bytes(self.replies.read(4), "little", signed=True)

    def is_closed(self) -> bool:
        return self.replies.read(1) == b""
