"""PostgreSQL's own clients, pointed at a node."""

import functools
import shutil
import socket
import struct
import subprocess
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import psycopg

from harness import REQUEST_SECONDS, Argument, Node, environment
from programs import MissingInstaller, conda_programs

CONDA_PIN = "postgresql=18.6"


@functools.cache
def program(name: str) -> Path:
    """One of PostgreSQL's programs: conda-forge's build, or the PATH's where nothing can install that."""
    try:
        return conda_programs(CONDA_PIN) / name
    except MissingInstaller as missing:
        if found := shutil.which(name):
            return Path(found)
        raise FileNotFoundError(f"install PostgreSQL's {name}, or {missing}") from None


def url(node: Node, database: str | None = None) -> str:
    """Signs in as the administrator. Without `database` it names none."""
    host, port = node.postgres_addr
    password = quote(node.env.get("TICKWELL_ADMIN_PASSWORD", ""), safe="")
    path = f"/{quote(database, safe='')}" if database else ""
    return f"postgresql://admin{':' * bool(password)}{password}@{host}:{port}{path}"


def connect(node: Node, **options: Any) -> psycopg.Connection[Any]:
    """A psycopg connection, by default with autocommit."""
    return psycopg.connect(url(node), **{"autocommit": True, **options})


def psql(
    node: Node, *args: Argument, stdin: str | None = None, database: str | None = None
) -> subprocess.CompletedProcess[str]:
    """Runs psql without the developer's own settings."""
    env = {name: value for name, value in environment({"LC_ALL": "C.UTF-8"}).items() if not name.startswith("PG")}
    command = [program("psql"), "--no-psqlrc", "--no-password", *args, url(node, database)]
    return subprocess.run(
        command, input=stdin or "", capture_output=True, encoding="utf-8", env=env, timeout=REQUEST_SECONDS, check=False
    )


def notices(connection: psycopg.Connection[Any]) -> list[str]:
    """A list that grows by each warning that the connection gets."""
    heard: list[str] = []
    connection.add_notice_handler(lambda notice: heard.append(notice.message_primary or ""))
    return heard


class Wire:
    """A bare socket that has sent its start-up message, for what no driver would send."""

    def __init__(self, node: Node) -> None:
        self.socket = socket.create_connection(node.postgres_addr, timeout=REQUEST_SECONDS)
        self._input = self.socket.makefile("rb")
        self.send(b"", struct.pack("!HH", 3, 0) + b"user\0admin\0\0")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._input.close()
        self.socket.close()

    def send(self, kind: bytes, body: bytes) -> None:
        self.socket.sendall(kind + struct.pack("!I", len(body) + 4) + body)

    def receive(self) -> tuple[bytes, bytes]:
        """A message's letter and body. Both are empty once the node has closed the connection."""
        head = self._input.read(5)
        return head[:1], self._input.read(int.from_bytes(head[1:]) - 4) if head else b""

    def until_ready(self) -> list[str]:
        """Each message's letter, or for an error its SQLSTATE."""
        seen = []
        while (message := self.receive())[0] not in (b"Z", b""):
            kind, body = message
            seen.append((body.partition(b"\0C")[2][:5] if kind == b"E" else kind).decode())
        return seen

    def until_closed(self) -> list[str]:
        """The errors that come before the node closes the connection."""
        codes = [code for code in self.until_ready() if len(code) > 1]
        assert self.receive() == (b"", b"")
        return codes
